"""From the fitted Wiener gains to the two stems."""

from functools import partial
from typing import Any, NamedTuple

import numpy as np

from audiobayes.dsp.chunks import Chunk, Stems
from audiobayes.inference.posterior import Posterior
from audiobayes.inference.scope import Arrays
from audiobayes.jobs import draws
from audiobayes.jobs.base import Rendered
from audiobayes.jobs.denoise import guard
from audiobayes.jobs.denoise.front_end import Spectra
from audiobayes.jobs.options import removed_share

#: The model removes more than the steady noise if the two shares differ by more than this.
_ROUNDING = 1e-3


class Filtered(NamedTuple):
    #: (frames, bins) each: the noise's share of a coefficient, the posterior variance of the rest,
    #: and the noise's own variance.
    removed: np.ndarray
    variance: np.ndarray
    noise: np.ndarray
    #: From 0 to 1: how much of that share the guard let go.
    trust: float
    #: The share that was taken out in the end, after the guard and before any limit.
    taken: np.ndarray
    #: How much further the output lies from the truth, in power, than `variance` says.
    offset: Any = 0.0


def _filtered(spectra: Spectra, posterior: Posterior, guarded: bool) -> Filtered:
    frames, live = len(spectra.power), spectra.live
    gain, variance, noise = (
        posterior.output(name)[:frames] for name in ("output", "spread", "noise")
    )
    if posterior.chain_variances:  # Var s = E[g r] + |x|² Var g
        variance = variance + spectra.power * posterior.output_variance()[:frames]
    trust = guard.trust(spectra, noise) if guarded else 1.0
    removed = live * (1 - gain)
    return Filtered(removed, live * variance, noise, trust, removed)


def _offset(spectra: Spectra, posterior: Posterior, filtered: Filtered) -> np.ndarray:
    """The floor and the guard move the output off the mean. Held tones keep their noise."""
    gaps = 1 - filtered.taken - posterior.output("source")[: len(spectra.power)]
    cells = np.where(
        spectra.live_bins, gaps**2 * spectra.power, np.minimum(filtered.noise, spectra.power)
    )
    return spectra.live_frames[:, None] * cells


def split(
    chunk: Chunk,
    spectra: Spectra | None,
    posterior: Posterior | None,
    max_reduction: float | None,
    guarded: bool,
) -> Rendered:
    noise, filtered, vary = np.zeros_like(chunk.audio), None, None
    if spectra:
        level = spectra.sounding * (spectra.scale * removed_share(max_reduction))
        if spectra.hum:
            noise += spectra.hum.wave
        if posterior:
            filtered, grid = _filtered(spectra, posterior, guarded), spectra.grid
            removed = filtered.removed
            if guarded:
                # The guard doubts only the steady noise. All else that the model removes, goes.
                acted = filtered.trust * guard.trust_by_bin(spectra, filtered.noise)
                other = removed - posterior.output("steady")[: len(removed)]
                other = other * (other > _ROUNDING)
                removed = (removed - other) * acted + other
            filtered = filtered._replace(taken=removed)
            filtered = filtered._replace(offset=_offset(spectra, posterior, filtered))
            noise += spectra.coefficients.filtered(removed, grid.widths)
            vary = partial(_deviation, spectra, posterior.output(), filtered.offset, level)
        noise *= level
    stems = {"clean": chunk.audio - noise, "noise": noise}
    return Rendered(stems, None, (spectra, filtered), vary)


def _deviation(
    spectra: Spectra,
    mean: np.ndarray,
    offset: np.ndarray,
    level: np.ndarray,
    drawn: Arrays,
    rng: np.random.Generator,
) -> Stems:
    """s | x, the variances ~ Normal(gain x, spread).

    The draws are centred on the output, so they scatter by its `offset` too.
    """
    x, grid, frames = spectra.coefficients.cells, spectra.grid, len(spectra.power)
    cells = grid.spread(spectra.live * (drawn["output"] - mean)[:frames]) * x
    cells += draws.gaussian(rng, grid.spread(spectra.live * drawn["spread"][:frames] + offset), x)
    wave = level * draws.resynthesised(grid.transform, cells, len(level))
    return {"clean": wave, "noise": -wave}

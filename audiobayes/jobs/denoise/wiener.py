"""From the fitted Wiener gains to the two stems."""

from typing import NamedTuple

import numpy as np

from audiobayes.dsp.chunks import Chunk
from audiobayes.inference.posterior import Posterior
from audiobayes.jobs.base import Rendered
from audiobayes.jobs.denoise import guard
from audiobayes.jobs.denoise.front_end import Spectra
from audiobayes.jobs.options import removed_share


class Filtered(NamedTuple):
    #: (frames, bins) each: the noise's share of a coefficient, the posterior variance of the rest,
    #: and the noise's own variance.
    removed: np.ndarray
    variance: np.ndarray
    noise: np.ndarray
    #: From 0 to 1: how much of that share the guard let go.
    trust: float


def _filtered(spectra: Spectra, posterior: Posterior, guarded: bool) -> Filtered:
    frames, live = len(spectra.power), spectra.live
    gain, variance, noise = (
        posterior.output(name)[:frames] for name in ("gain", "spread", "noise")
    )
    if posterior.chain_variances:  # Var s = E[g r] + |x|² Var g
        variance = variance + spectra.power * posterior.output_variance("gain")[:frames]
    trust = guard.trust(spectra, noise) if guarded else 1.0
    return Filtered(live * (1 - gain), live * variance, noise, trust)


def split(
    chunk: Chunk,
    spectra: Spectra | None,
    posterior: Posterior | None,
    max_reduction: float | None,
    guarded: bool,
) -> Rendered:
    noise, filtered = np.zeros_like(chunk.audio), None
    if spectra:
        if spectra.hum:
            noise += spectra.hum.wave
        if posterior:
            filtered, grid = _filtered(spectra, posterior, guarded), spectra.grid
            removed = filtered.removed
            if guarded:
                removed = removed * (filtered.trust * guard.trust_by_bin(spectra, filtered.noise))
            noise += grid.transform.inverse(
                grid.spread(removed) * spectra.coefficients, noise.shape[1]
            )
        noise *= spectra.sounding * (spectra.scale * removed_share(max_reduction))
    return Rendered({"clean": chunk.audio - noise, "noise": noise}, facts=(spectra, filtered))

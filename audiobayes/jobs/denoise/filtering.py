"""From the fitted Wiener gains to the two stems."""

from typing import NamedTuple

import numpy as np

from audiobayes.dsp.chunks import Chunk, Stems
from audiobayes.inference.posterior import Posterior
from audiobayes.inference.scope import Arrays
from audiobayes.jobs import draws
from audiobayes.jobs.base import Output
from audiobayes.jobs.denoise.front_end import Noisy
from audiobayes.jobs.wiener import Wiener


class Filtered(NamedTuple):
    """Arrays are (frames, columns)."""

    #: The share of a coefficient that the model removes, and that after any guard.
    removed: np.ndarray
    taken: np.ndarray
    #: The posterior variance of what is kept, and the noise's own variance.
    variance: np.ndarray
    noise: np.ndarray
    #: How much further the output lies from the truth, in power, than `variance` says.
    offset: np.ndarray
    #: From 0 to 1: how far the guard trusted the fit.
    trust: float


class Cleaned(NamedTuple):
    """A chunk's facts."""

    noisy: Noisy | None
    filtered: Filtered | None = None
    #: (frames,): by how much a voice prevails over music, if the network was asked.
    spoken: np.ndarray | None = None


def hum_only(chunk: Chunk, noisy: Noisy | None, share: float) -> Output:
    """For a chunk with nothing to fit. That `share` of any hum and rumble is removed."""
    noise = np.zeros_like(chunk.audio)
    if noisy and noisy.steady is not None:
        sound = noisy.spectra.sound
        noise += noisy.steady * (sound.sounding * (share * sound.scale))
    return Output({"clean": chunk.audio - noise, "noise": noise}, Cleaned(noisy))


def split(
    chunk: Chunk,
    noisy: Noisy,
    posterior: Posterior,
    share: float,
    guarded: np.ndarray | None = None,
    trust: float = 1.0,
) -> Output:
    """That `share` of the noise is removed. A guard may give other gains than the model's."""
    frames = noisy.spectra.frames
    observed = noisy.observed
    gain, variance, noise, own = (
        posterior.output(name)[:frames] for name in ("output", "spread", "noise", "source")
    )
    if posterior.chain_variances:  # Var s = E[g r] + |x|² Var g
        variance = variance + noisy.power * posterior.output_variance()[:frames]
    removed = observed * (1 - gain)
    taken = removed if guarded is None else observed * (1 - guarded)
    # The floor and the guard move the output off the mean. Held tones keep their noise.
    moved = (1 - taken - own) ** 2 * noisy.power
    offset = np.where(noisy.observed_bands, moved, np.minimum(noise, noisy.power))
    offset *= noisy.sounding

    wiener = Wiener(noisy.spectra)
    whole = hum_only(chunk, noisy, share).stems["noise"] + share * wiener.audio(
        noisy.by_channel(taken)
    )

    def vary(state: Arrays, rng: np.random.Generator) -> Stems:
        """The draws are centred on the output, so they scatter by its offset too."""
        spread = noisy.by_channel(observed * state["spread"][:frames] + offset)
        change = noisy.by_channel(observed * (state["output"][:frames] - gain))
        wave = share * wiener.deviation(change, wiener.scatter(spread, rng))
        return {"clean": wave, "noise": -wave}

    return Output(
        {"clean": chunk.audio - whole, "noise": whole},
        Cleaned(noisy, Filtered(removed, taken, observed * variance, noise, offset, trust)),
        draws.from_posterior(posterior, ("output", "spread"), vary),
    )

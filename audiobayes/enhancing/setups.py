"""From a chunk's magnitudes to each preset's model, data and starting point."""

from functools import cache
from typing import Any

import numpy as np

from audiobayes.enhancing.front_end import Spectra
from audiobayes.fitting import Setup
from audiobayes.inference import robust_nmf
from audiobayes.inference.recipe import Recipe
from audiobayes.inference.scope import Model
from audiobayes.models import robust_nmf as models

#: Quiet frames hold this many counts in each bin, summed over independent microphones' worth.
_QUIET_COUNTS = 4.0
#: The sampler's work grows with the counts, so a loud voice is scaled down to this many per cell.
_MOST_COUNTS = 2
_VOICE_MEAN = 0.4


def stock_model(as_published: bool, sampled: bool) -> Model:
    if not as_published:
        return models.shaped
    return models.published_proper if sampled else models.published


@cache
def recipe(model: Model) -> Recipe:
    parts = robust_nmf.scheme(model), robust_nmf.sampler(model), robust_nmf.start_factors
    return Recipe(f"robust NMF, {model.__name__}", *parts, 60, warmup_share=0.25, output="voice")


def _magnitudes(
    spectra: Spectra, counts: np.ndarray, reach: np.ndarray, frames: int, rounding: Any
) -> models.Magnitudes:
    """Padded to `frames`. Given a generator for `rounding`, the counts are rounded at random."""
    extra = frames - counts.shape[2]
    counts = np.pad(counts * spectra.live, ((0, 0), (0, 0), (0, extra)))
    tokens = np.zeros(0, np.int32)
    if rounding:
        counts = np.floor(counts + rounding.random(counts.shape, np.float32))
        tokens = np.repeat(np.arange(counts.size, dtype=np.int32), counts.astype(int).ravel())
        step = counts.size // 2 + 1  # a few lengths, so that few are compiled
        tokens = np.pad(tokens, (0, step - len(tokens) % step), constant_values=-1)
    live = np.pad(spectra.live_frames, ((0, 0), (0, extra))), spectra.live_bins
    arrays: list[Any] = [np.asarray(each, np.float32) for each in (counts, reach, *live)]
    return models.Magnitudes(*arrays, tokens)  # type: ignore[call-arg]


def _start(
    rng: np.random.Generator, data: models.Magnitudes, bases: int, w: Any, h: Any, s: Any
) -> dict[str, np.ndarray]:
    """The bases are scattered around `w` and `h`."""
    microphones, bins, frames = data.counts.shape
    start = {
        "w": w * rng.uniform(0.5, 1.5, (microphones, bins, bases)),
        "h": h * rng.uniform(0.5, 1.5, (microphones, bases, frames)),
        "s": np.broadcast_to(s, (bins, frames)),
    }
    if microphones > 1:
        start["g"] = np.ones((microphones, frames))
    return {site: mean.astype(np.float32) for site, mean in start.items()}


def paper_setup(
    spectra: Spectra, frames: int, rng: np.random.Generator, sampled: bool
) -> tuple[Setup, np.ndarray]:
    """The setup, and the (microphones, bins) counts per unit of magnitude."""
    ones = np.ones(spectra.coefficients.shape[:2], np.float32)
    data = _magnitudes(spectra, spectra.magnitude, ones, frames, sampled and rng)
    spread = models.PAPER_BASES**-0.5
    s = 0.3 * np.asarray(data.counts).mean(0) + 1e-6
    start = _start(rng, data, models.PAPER_BASES, spread, spread, s)
    start["beta"] = models.VOICE_SHAPE / start["s"]
    return Setup(recipe(stock_model(True, sampled)), (data,), start), ones


def default_setup(
    spectra: Spectra, frames: int, rng: np.random.Generator, sampled: bool
) -> tuple[Setup, np.ndarray]:
    """As `paper_setup`. Every bin of every microphone is whitened, whatever its noise or gain."""
    magnitude, speech = spectra.magnitude, spectra.speech
    mean = spectra.mean(magnitude) + 1e-4
    # Microphones that hear the same noise repeat the same evidence, and so count as fewer.
    phases = (spectra.coefficients * (1 / (magnitude + 1e-20))).transpose(1, 0, 2)
    coherence = phases @ phases.conj().transpose(0, 2, 1) / spectra.live_frames.any(0).sum()
    noise_counts = _QUIET_COUNTS / np.maximum(np.linalg.norm(coherence, axis=(1, 2)), 1)
    loudness = ((spectra.speech_weights / mean)[:, None] @ magnitude)[:, 0]
    quiet = np.maximum(spectra.quantile(loudness, 0.2), 0.05)
    if sampled:
        noise_counts *= min(1, _MOST_COUNTS / (noise_counts.mean() * np.mean(1 / quiet)))
    weight = (noise_counts / (quiet[:, None] * mean)).astype(np.float32)
    # The voice has one spectrum at all microphones, scaled to each one's level in the speech band.
    reach = weight * np.exp(np.log(mean / speech) @ spectra.speech_weights)[:, None]
    data = _magnitudes(spectra, weight[:, :, None] * magnitude, reach, frames, sampled and rng)
    voice_mean, bases = _VOICE_MEAN * speech, models.DEFAULT_BASES
    start = _start(rng, data, bases, noise_counts[:, None] / bases, 1.0, voice_mean[:, None])
    args = data, noise_counts.astype(np.float32), voice_mean
    return Setup(recipe(models.shaped), args, start), weight

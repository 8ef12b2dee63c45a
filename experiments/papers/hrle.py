"""Histogram-based recursive level estimation: Nakajima, Ince, Nakadai and Hasegawa, IROS 2010."""

import numpy as np

#: Ours, since Bando et al. give none: the histogram's step in dB, its memory in seconds, and the
#: quantile of it that is taken for the noise.
_STEP_DB, _MEMORY_SECONDS, _QUANTILE = 1.0, 2.0, 0.5


def subtracted(magnitude: np.ndarray, frame_seconds: float) -> np.ndarray:
    """(bins, frames), less each bin's noise power: a quantile of its fading histogram of levels."""
    levels = 20 * np.log10(magnitude + 1e-5 * magnitude.mean())
    steps = ((levels - levels.min()) / _STEP_DB).astype(int)
    counts, noise = np.zeros((len(steps), steps.max() + 1)), np.empty(levels.shape)
    for frame, step in enumerate(steps.T):
        counts *= 1 - frame_seconds / _MEMORY_SECONDS
        counts[np.arange(len(step)), step] += 1
        below = counts.cumsum(1)
        noise[:, frame] = (below < _QUANTILE * below[:, -1:]).sum(1) + 0.5
    return np.sqrt(np.maximum(magnitude**2 - 10 ** ((levels.min() + _STEP_DB * noise) / 10), 0))

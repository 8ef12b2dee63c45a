"""What the presets of `pitch` have in common: they give candidates with probabilities."""

from typing import NamedTuple

import numpy as np

from audiobayes.jobs.pitch.tuning import KEPT, LOUD_QUANTILE, LOUD_RANGE


class Candidates(NamedTuple):
    """(frames, `KEPT`) each."""

    keys: np.ndarray
    #: The preset's own measure of a candidate; 0 for one that is not real.
    strength: np.ndarray
    #: In dB: the level, and how much it rises around this frame.
    level: np.ndarray
    rise: np.ndarray


def strongest(keys: np.ndarray, strength: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    best = np.argsort(-strength, axis=1, kind="stable")[:, :KEPT]
    return np.take_along_axis(keys, best, 1), np.take_along_axis(strength, best, 1)


def loud_level(levels: np.ndarray) -> float:
    """In dB. Long pauses do not lower it."""
    return float(
        np.quantile(levels[levels > np.quantile(levels, 0.998) - LOUD_RANGE], LOUD_QUANTILE)
    )

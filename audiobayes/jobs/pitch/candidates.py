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
    #: The probability that it is struck here, if a network says so; else NaN.
    strike: np.ndarray


def strongest(strength: np.ndarray, *others: np.ndarray) -> list[np.ndarray]:
    """The `KEPT` greatest of each frame, and the others' entries for them."""
    best = np.argsort(-strength, axis=1, kind="stable")[:, :KEPT]
    return [np.take_along_axis(each, best, 1) for each in (strength, *others)]


def loud_level(levels: np.ndarray) -> float:
    """In dB. Long pauses do not lower it."""
    return float(
        np.quantile(levels[levels > np.quantile(levels, 0.998) - LOUD_RANGE], LOUD_QUANTILE)
    )

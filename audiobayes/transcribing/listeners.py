"""What the presets of `pitch` have in common: they give candidates with probabilities."""

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np

from audiobayes.chunks import Chunk, Chunking
from audiobayes.fitting import Fit

#: How many of a frame's candidates are kept.
KEPT = 12
DEFAULT_THRESHOLD = 0.4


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
    """The 80% quantile of the frames that sound, in dB. Long pauses do not lower it."""
    return float(np.quantile(levels[levels > np.quantile(levels, 0.998) - 35], 0.8))


class Listener(ABC):
    chunking: Chunking

    @abstractmethod
    def hear(self, chunk: Chunk, fit: Fit) -> Candidates | None:
        """Of all the chunk's frames. None if it is silent."""

    @abstractmethod
    def log_odds(self, found: Candidates, back: np.ndarray) -> np.ndarray:
        """For the whole recording, whose `tracks.links` are `back`."""

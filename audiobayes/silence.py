"""Tell digital silence from the zeros that any quantised sound has."""

import numpy as np

_SHORTEST_SECONDS = 0.02


def sounding_samples(audio: np.ndarray, rate: int) -> np.ndarray:
    """(samples,): False in long runs where all of (channels, samples) is exactly zero."""
    sounding = np.ones(audio.shape[1], bool)
    runs = np.flatnonzero(np.diff(~audio.any(axis=0), prepend=False, append=False)).reshape(-1, 2)
    for start, stop in runs[runs[:, 1] - runs[:, 0] >= _SHORTEST_SECONDS * rate]:
        sounding[start:stop] = False
    return sounding

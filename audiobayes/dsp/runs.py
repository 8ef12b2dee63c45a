"""Stretches of samples or frames."""

import numpy as np


def runs(marked: np.ndarray) -> np.ndarray:
    """(runs, 2): the start and the stop of each run of True."""
    return np.flatnonzero(np.diff(marked, prepend=False, append=False)).reshape(-1, 2)

"""Divide a recording into stretches of mostly speech and of mostly music."""

from itertools import pairwise
from typing import Any

import numpy as np

from audiobayes.dsp.runs import likeliest_path
from audiobayes.errors import listed

#: Evidence is summed over so many frames.
_BLOCK = 16
#: What a change of source costs, in seconds of clear speech.
_SWITCH = 1.0
Stretches = list[dict[str, Any]]


def presence(variances: np.ndarray) -> np.ndarray:
    """(2, frames): the voice's and the music's share of the magnitudes, from (3, frames, bands).

    A frame of nothing but noise has neither.
    """
    loudness = np.sqrt(variances.sum(0)) + 1e-20
    return (variances[:2] / loudness).sum(2) / loudness.sum(1)


def divided(evidence: np.ndarray, hop_seconds: float, seconds: float) -> Stretches:
    """Each frame's `evidence` is positive for speech. Each stretch has a start, end and source."""
    blocks = np.add.reduceat(evidence, np.arange(0, len(evidence), _BLOCK))
    path = likeliest_path(blocks * hop_seconds, _SWITCH)
    edges = np.flatnonzero(np.diff(path, prepend=~path[0], append=~path[-1]))
    times = np.r_[edges[:-1] * _BLOCK * hop_seconds, seconds].round(2).tolist()
    return [
        {"start": start, "end": end, "source": "speech" if path[first] else "music"}
        for first, (start, end) in zip(edges[:-1], pairwise(times), strict=True)
    ]


def spans(found: Stretches) -> str:
    return listed([f"{each['start']:.1f}-{each['end']:.1f} s" for each in found], 5)

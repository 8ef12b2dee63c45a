"""Tell digital silence from the zeros that any quantised sound has."""

from dataclasses import dataclass

import numpy as np

from audiobayes.dsp.runs import runs

_SHORTEST_SECONDS = 0.02


def sounding_samples(audio: np.ndarray, rate: int) -> np.ndarray:
    """(samples,): False in long runs where all of (channels, samples) is exactly zero."""
    sounding = np.ones(audio.shape[1], bool)
    zeros = runs(np.logical_not(audio.any(axis=0)))
    for start, stop in zeros[zeros[:, 1] - zeros[:, 0] >= _SHORTEST_SECONDS * rate]:
        sounding[start:stop] = False
    return sounding


@dataclass(frozen=True)
class Sound:
    #: (channels, samples) in float32, with no offset and an RMS of 1 where it is `sounding`.
    audio: np.ndarray
    scale: float
    sounding: np.ndarray


def levelled(audio: np.ndarray, rate: int) -> Sound | None:
    """None if the audio is silent or constant."""
    peak = max(audio.max(), -audio.min())
    if not peak:
        return None
    audio, sounding = audio / peak, sounding_samples(audio, rate)
    # An offset would leak into the low bins and hide them. Clicks in silence are no offset.
    if sounding.mean() > 0.01:
        audio -= sounding * (audio.sum(axis=1, keepdims=True) / sounding.sum())
    level = np.sqrt(np.vdot(audio, audio) / len(audio) / sounding.sum())
    if level < 1e-12:
        return None
    return Sound((audio / level).astype(np.float32), float(peak * level), sounding)

"""Find a turntable's or a building's rumble, to subtract it. Front end, not inference.

A frame of 32 ms cannot tell it from a bass note, so this filters the whole chunk. Rumble is
loudest where nothing is played, and only falls from there: its spectrum is the running minimum of
the sound's, from below the range of hearing upwards.
"""

import numpy as np
from scipy import fft, ndimage

#: In Hz: slower drift is an offset, and stays; the minimum starts at the second; and the filter
#: fades out between the last two.
_LOWEST, _UNPLAYED, _FADING, _HIGHEST = 2.0, 14.0, 45.0, 90.0
_SMOOTHING_HZ = 6.0
#: It is left under this share of the sound's energy; and under this share of the density of the
#: bass, since a kick drum too has some power down there.
_FAINTEST, _OF_THE_BASS = 3e-3, 0.5


def find_rumble(audio: np.ndarray, sounding: np.ndarray, rate: int) -> np.ndarray | None:
    """In (channels, samples). `sounding` marks the samples that are not digital silence."""
    size = fft.next_fast_len(audio.shape[1] + rate // 4, real=True)
    hertz = np.arange(0, _HIGHEST, rate / size)
    cells = fft.rfft(audio, size)[:, : len(hertz)]
    power = ndimage.uniform_filter1d(np.abs(cells) ** 2.0, round(_SMOOTHING_HZ * size / rate) + 1)
    unplayed = np.searchsorted(hertz, _UNPLAYED)
    if power[:, unplayed].sum() < _OF_THE_BASS * power[:, hertz > 2 * _UNPLAYED].mean(1).sum():
        return None
    floor = np.c_[power[:, :unplayed], np.minimum.accumulate(power[:, unplayed:], axis=1)]
    fade = np.interp(hertz, [0, _LOWEST, _FADING, _HIGHEST], [0, 1, 1, 0])
    cells *= fade * (floor / (np.abs(power) + 1e-20)).clip(0, 1)
    if 2 * np.vdot(cells, cells).real / size < _FAINTEST * np.vdot(audio, audio):
        return None
    return sounding * fft.irfft(cells, size)[:, : audio.shape[1]]

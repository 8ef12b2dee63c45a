"""The power spectra that the peaks and the network's input are read from."""

from typing import Any

import numpy as np

from audiobayes.dsp.transforms import STFT, fft_for
from audiobayes.jobs.coefficients import Coefficients


class FineSTFT(STFT):
    """The first `bins` of Hann frames that are padded to `size`. It has no inverse.

    A sine of amplitude 1 peaks at 1/2. With `centred`, each frame first loses its mean.
    """

    padding = "constant"

    def __init__(self, hop: int, half: int, size: int, bins: int, centred: bool = False) -> None:
        self.hop, self.size, self.bins, self.centred = hop, size, min(bins, size // 2), centred
        self.window = np.hanning(2 * half + 2)[1:-1].astype(np.float32) / np.float32(half)

    def _analyse(self, frames: Any) -> Any:
        if self.centred:
            frames -= frames.sum(-1, keepdims=True) / self.window.sum() * self.window
        return fft_for(frames).rfft(frames, self.size)[..., : self.bins]

    def power(self, audio: np.ndarray) -> np.ndarray:
        """(frames, bins) of (channels, samples). The channels add, so none can cancel another."""
        first, *others = (Coefficients(self, channel).read(_power)[0][:-1] for channel in audio)
        return sum(others, first)


def _power(cells: Any) -> tuple[Any]:
    return (abs(cells) ** 2,)

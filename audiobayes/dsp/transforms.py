"""Time-frequency transforms that reconstruct any length exactly, with no delay.

All centre frame t on sample t · hop, and are scaled so that white noise of variance 1 gives
coefficients with a mean |x|² of 1.
"""

from abc import ABC, abstractmethod
from functools import cached_property
from typing import Any, Self

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft


class Transform(ABC):
    """Maps (..., samples) to (..., frames, bins) and back, in float32.

    The window is a sine at 50% overlap, unless a subclass says otherwise.
    """

    #: Real numbers in one coefficient.
    parts: int
    #: NumPy's way to pad the ends.
    padding: Any = "reflect"

    def __init__(self, hop: int) -> None:
        self.hop = hop
        self.window = np.sin(np.pi * (np.arange(2 * hop) + 0.5) / (2 * hop)).astype(np.float32)

    def frames(self, samples: int) -> int:
        return -(-samples // self.hop) + 1

    def forward(self, audio: np.ndarray) -> np.ndarray:
        half = len(self.window) // 2
        edges = [(0, 0)] * (audio.ndim - 1) + [(half, half + -audio.shape[-1] % self.hop)]
        padded = np.pad(audio.astype(np.float32), edges, mode=self.padding)
        frames = sliding_window_view(padded, 2 * half, axis=-1)[..., :: self.hop, :]
        return self._analyse(frames * self.window)

    def inverse(self, coefficients: np.ndarray, samples: int) -> np.ndarray:
        return overlap_halves(self._synthesise(coefficients) * self.window)[..., :samples]

    @abstractmethod
    def frequencies(self, rate: float) -> np.ndarray:
        """Each bin's centre, in Hz."""

    @abstractmethod
    def _analyse(self, frames: np.ndarray) -> np.ndarray: ...

    @abstractmethod
    def _synthesise(self, coefficients: np.ndarray) -> np.ndarray: ...


def band_sums(cells: np.ndarray, widths: np.ndarray) -> np.ndarray:
    """Sum (..., bins) over consecutive runs of bins, `widths` long."""
    return np.add.reduceat(cells, np.cumsum(widths) - widths, axis=-1)


def overlap_halves(frames: np.ndarray) -> np.ndarray:
    """Add up half-overlapping (..., frames, length), from the first one's centre to the last's."""
    hop = frames.shape[-1] // 2
    return (frames[..., :-1, hop:] + frames[..., 1:, :hop]).reshape(*frames.shape[:-2], -1)


class STFT(Transform):
    """Complex bins: half the window's length, and one more."""

    parts = 2

    @classmethod
    def lasting(cls, hop_seconds: float, rate: float) -> "STFT":
        """The hop is rounded up to a fast FFT length."""
        return cls(fft.next_fast_len(round(hop_seconds * rate), real=True))

    def frequencies(self, rate: float) -> np.ndarray:
        return fft.rfftfreq(len(self.window), 1 / rate)

    def _analyse(self, frames: np.ndarray) -> np.ndarray:
        return fft.rfft(frames, norm="ortho") * 2**0.5

    def _synthesise(self, coefficients: np.ndarray) -> np.ndarray:
        return fft.irfft(coefficients, norm="ortho") / 2**0.5


class HannSTFT(STFT):
    """An STFT with a Hann window of even `length`, and any hop up to half of that."""

    def __init__(self, hop: int, length: int) -> None:
        self.hop = hop
        window = np.sin(np.pi * np.arange(length) / length) ** 2
        self.window = (window * np.sqrt(4 / 3)).astype(np.float32)

    @classmethod
    def sized(cls, window_seconds: float, hop_share: float, rate: float) -> Self:
        length = 2 * STFT.lasting(window_seconds / 2, rate).hop
        return cls(round(hop_share * length), length)

    def inverse(self, coefficients: np.ndarray, samples: int) -> np.ndarray:
        frames, length = self._synthesise(coefficients) * self.window, len(self.window)
        total = self._overlap_add(frames)
        weight = self._overlap_add(np.broadcast_to(self.window**2, frames.shape[-2:]))
        kept = slice(length // 2, length // 2 + samples)
        return total[..., kept] / weight[kept]

    def _overlap_add(self, frames: np.ndarray) -> np.ndarray:
        (*batch, count, length), hop = frames.shape, self.hop
        total = np.zeros((*batch, count + length // hop + 1, hop), np.float32)
        for shift, at in enumerate(range(0, length, hop)):
            part = frames[..., at : at + hop]
            total[..., shift : shift + count, : part.shape[-1]] += part
        return total.reshape(*batch, -1)


class ArraySTFT(HannSTFT):
    """For several microphones. Mirrored ends would reverse the delays between them."""

    padding = "constant"

    def __init__(self, hop: int, length: int, margin: int = 0) -> None:
        """A `margin` of zeros on each side of the window gives the bins of a longer one."""
        super().__init__(hop, length)
        self.window = np.pad(self.window, margin)


class MDCT(Transform):
    """hop real bins; orthogonal."""

    parts = 1

    def frequencies(self, rate: float) -> np.ndarray:
        return (np.arange(self.hop) + 0.5) * rate / (2 * self.hop)

    @cached_property
    def _basis(self) -> np.ndarray:
        hop = self.hop
        angles = np.pi / hop * np.outer(np.arange(2 * hop) + (hop + 1) / 2, np.arange(hop) + 0.5)
        return (np.sqrt(2 / hop) * np.cos(angles)).astype(np.float32)

    def _analyse(self, frames: np.ndarray) -> np.ndarray:
        return frames @ self._basis

    def _synthesise(self, coefficients: np.ndarray) -> np.ndarray:
        return coefficients @ self._basis.T

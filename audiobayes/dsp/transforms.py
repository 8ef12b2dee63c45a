"""Time-frequency transforms that reconstruct any length exactly, with no delay.

All centre frame t on sample t · hop, and are scaled so that white noise of variance 1 gives
coefficients with a mean |x|² of 1. What is typed `Any` takes JAX's arrays too.
"""

import zlib
from abc import ABC, abstractmethod
from functools import cached_property
from typing import Any, Self

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft


def fft_for(array: Any) -> Any:
    return fft if isinstance(array, np.ndarray) else array.__array_namespace__().fft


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

    def __repr__(self) -> str:
        """It tells any two apart, and so names their programs."""
        numbers = {name: x for name, x in vars(self).items() if isinstance(x, int)}
        return f"{type(self).__name__}({numbers}, window {zlib.crc32(self.window.tobytes())})"

    def frames(self, samples: int) -> int:
        return -(-samples // self.hop) + 1

    def forward(self, audio: np.ndarray) -> np.ndarray:
        return self.analysed(self.padded(audio))

    def inverse(self, coefficients: np.ndarray, samples: int) -> np.ndarray:
        return self.trimmed(self.overlapped(coefficients), coefficients.shape[-2], samples)

    def padded(self, audio: np.ndarray) -> np.ndarray:
        half = len(self.window) // 2
        edges = [(0, 0)] * (audio.ndim - 1) + [(half, half + -audio.shape[-1] % self.hop)]
        return np.pad(audio.astype(np.float32, copy=False), edges, mode=self.padding)

    def analysed(self, padded: Any) -> Any:
        length, xp = len(self.window), padded.__array_namespace__()
        if xp is np:
            frames = sliding_window_view(padded, length, axis=-1)[..., :: self.hop, :]
        else:
            starts = xp.arange(0, padded.shape[-1] - length + 1, self.hop)
            frames = padded[..., starts[:, None] + xp.arange(length)]
        return self._analyse(frames * self.window)

    def overlapped(self, coefficients: Any) -> Any:
        return overlap_halves(self._synthesise(coefficients) * self.window)

    def trimmed(self, total: np.ndarray, frames: int, samples: int) -> np.ndarray:
        """The sound, from so many frames that were `overlapped` with any empty ones after them."""
        return total[..., :samples]

    @abstractmethod
    def frequencies(self, rate: float) -> np.ndarray:
        """Each bin's centre, in Hz."""

    @abstractmethod
    def _analyse(self, frames: Any) -> Any: ...

    @abstractmethod
    def _synthesise(self, coefficients: Any) -> Any: ...


def band_sums(cells: Any, widths: np.ndarray) -> Any:
    """Sum (..., bins) over consecutive runs of bins, `widths` long."""
    if (xp := cells.__array_namespace__()) is np:
        return np.add.reduceat(cells, np.cumsum(widths) - widths, axis=-1)
    bands = np.repeat(np.arange(len(widths)), widths)
    return cells @ (xp.arange(len(widths)) == bands[:, None]).astype(cells.dtype)


def overlap_halves(frames: Any) -> Any:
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

    def _analyse(self, frames: Any) -> Any:
        return fft_for(frames).rfft(frames, norm="ortho") * 2**0.5

    def _synthesise(self, coefficients: Any) -> Any:
        return fft_for(coefficients).irfft(coefficients, norm="ortho") / 2**0.5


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

    def overlapped(self, coefficients: Any) -> Any:
        return self._overlap_add(self._synthesise(coefficients) * self.window)

    def trimmed(self, total: np.ndarray, frames: int, samples: int) -> np.ndarray:
        length = len(self.window)
        weight = self._overlap_add(np.broadcast_to(self.window**2, (frames, length)))
        kept = slice(length // 2, length // 2 + samples)
        return total[..., kept] / weight[kept]

    def _overlap_add(self, frames: Any) -> Any:
        (*batch, count, length), hop, xp = frames.shape, self.hop, frames.__array_namespace__()
        total = xp.zeros((*batch, count + length // hop + 1, hop), np.float32)
        for shift, at in enumerate(range(0, length, hop)):
            part = frames[..., at : at + hop]
            place = ..., slice(shift, shift + count), slice(part.shape[-1])
            if xp is np:
                total[place] += part
            else:
                total = total.at[place].set(total[place] + part)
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

    def _analyse(self, frames: Any) -> Any:
        return frames @ self._basis

    def _synthesise(self, coefficients: Any) -> Any:
        return coefficients @ self._basis.T

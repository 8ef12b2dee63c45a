"""Take a chunk's transforms where its fit runs: in NumPy on a CPU, and else on the accelerator.

There a transform and what is read from it are one program, so the coefficients stay on the device.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from audiobayes.dsp.transforms import Transform
from audiobayes.inference.compiling.devices import batched
from audiobayes.inference.compiling.programs import cached_export, program
from audiobayes.models.bases import library_of

#: `function(cells, *fixed)`, in NumPy and in JAX alike. Each result is (..., frames, anything).
Reader = Callable[..., tuple[Any, ...]]

_programs: dict[str, Any] = {}


def _room(frames: int) -> int:
    """The next of 64, 96, 128, 192 and so on, so that few programs are compiled."""
    step = max(2 ** (frames.bit_length() - 2), 32)
    return max(frames + -frames % step, 64)


def _lengthened(cells: np.ndarray) -> np.ndarray:
    frames = cells.shape[-2]
    return np.pad(cells, [*[(0, 0)] * (cells.ndim - 2), (0, _room(frames) - frames), (0, 0)])


def _on_device(function: Any, fixed: tuple[Any, ...], *arrays: Any) -> Any:
    """`function(*fixed, *arrays)`, as a program that is named by all that is `fixed`."""

    def named(each: Any) -> str:
        if callable(each):
            return f"{each.__module__}.{each.__name__}"
        return repr(each.tolist() if isinstance(each, np.ndarray) else each)

    name = ", ".join(map(named, (function, *fixed)))
    own = _programs.setdefault(name, program()(partial(function, *fixed)))
    return jax.device_get(cached_export(name, own, *arrays))


def _whole(cells: Any) -> tuple[Any]:
    return (cells,)


def _read(transform: Transform, function: Reader, *rest: Any) -> tuple[Array, ...]:
    """The frames that only fill the room repeat the last real one."""
    *fixed, padded, frames = rest
    cells = transform.analysed(padded)
    return function(cells[..., jnp.minimum(jnp.arange(cells.shape[-2]), frames - 1), :], *fixed)


def _gained(cells: Any, gains: Any, widths: np.ndarray | None) -> Any:
    xp = library_of(cells)
    gains = gains if widths is None else xp.repeat(gains, widths, axis=-1)
    if gains.ndim <= cells.ndim:
        return gains * cells
    first, *others = (gains[:, n] * cells[n] for n in range(len(cells)))
    return sum(others, first)


def _filtered(transform: Transform, widths: Any, padded: Array, gains: Array) -> Array:
    return transform.overlapped(_gained(transform.analysed(padded), gains, widths))


def _overlapped(transform: Transform, cells: Array) -> Array:
    return transform.overlapped(cells)


class Coefficients:
    """Those of (..., samples) of audio. All that its methods return is NumPy's."""

    def __init__(self, transform: Transform, audio: np.ndarray) -> None:
        self.transform, self.samples, self._stays = transform, audio.shape[-1], batched()
        self.frames, padded = transform.frames(self.samples), transform.padded(audio)
        self._cells: Any = None if self._stays else transform.analysed(padded)
        if self._stays:
            extra = (_room(self.frames) - self.frames) * transform.hop
            self._padded = np.pad(padded, [*[(0, 0)] * (audio.ndim - 1), (0, extra)])

    @property
    def cells(self) -> np.ndarray:
        """(..., frames, bins). Before Python 3.12 a `cached_property` would lock out the team."""
        if self._cells is None:
            (self._cells,) = self.read(_whole)
        return self._cells

    def read(self, function: Reader, *fixed: Any) -> tuple[np.ndarray, ...]:
        if not self._stays:
            return function(self._cells, *fixed)
        found = _on_device(_read, (self.transform, function, *fixed), self._padded, self.frames)
        return tuple(each[..., : self.frames, :].copy() for each in found)

    def filtered(self, gains: np.ndarray, widths: np.ndarray | None = None) -> np.ndarray:
        """The sound under (..., frames, bins) gains, or under those of bands of so many bins.

        Gains of (channels, channels, frames, bins) mix the channels.
        """
        gains = gains.astype(np.float32, copy=False)
        if not self._stays:
            return self.transform.inverse(_gained(self._cells, gains, widths), self.samples)
        total = _on_device(_filtered, (self.transform, widths), self._padded, _lengthened(gains))
        return self.transform.trimmed(total, self.frames, self.samples).copy()


def sound_of(transform: Transform, cells: np.ndarray, samples: int) -> np.ndarray:
    """The inverse, for a job that needs the coefficients themselves."""
    if not batched():
        return transform.inverse(cells, samples)
    total = _on_device(_overlapped, (transform,), _lengthened(cells.astype(np.complex64)))
    return transform.trimmed(total, cells.shape[-2], samples).copy()

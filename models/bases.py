"""Fixed shapes from which models build smooth curves and echoes."""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

_CURVE_HERTZ = np.array([50, 150, 500, 2000, 8000])


def library_of(array: Any) -> Any:
    """NumPy in gives NumPy out, so that front ends can share a model's helpers."""
    return jnp if isinstance(array, Array) else np


def triangles(axis: Any, knots: Any) -> Any:
    """(knots, axis): bumps that peak at the knots and sum to one."""
    xp = library_of(axis)
    knots = np.asarray(knots, float)
    # Each step rises from 0 to 1 between two knots, and a bump is the gap between two steps.
    steps = xp.clip((axis - knots[:-1, None]) / np.diff(knots)[:, None], 0, 1)
    return -xp.diff(steps, axis=0, prepend=1.0, append=0.0)


def curve(hertz: Any, values: Sequence[float]) -> Any:
    """Positive values at 50, 150, 500, 2000 and 8000 Hz, joined on logarithmic scales."""
    xp = library_of(hertz)
    logs = xp.log(xp.asarray(values))
    return xp.exp(logs @ triangles(xp.log1p(hertz / 20), np.log1p(_CURVE_HERTZ / 20)))


def convolve(signals: Array, kernels: Any) -> Array:
    """(frames, kernels, signals): each column of `signals` through each causal row of `kernels`.

    As a product of blocks, this and its gradient are several times faster than a convolution.
    """
    (frames, count), span = signals.shape, kernels.shape[1]
    lags = np.arange(span)[:, None] + span - np.arange(2 * span)
    matrices = kernels[:, np.clip(lags, 0, span - 1)] * ((lags >= 0) & (lags < span))
    blocks = jnp.pad(signals, ((span, -frames % span), (0, 0))).reshape(-1, span, count)
    pairs = jnp.concatenate([blocks[:-1], blocks[1:]], axis=1)
    return jnp.einsum("kts,bsj->btkj", matrices, pairs).reshape(-1, len(kernels), count)[:frames]


def delayed(signals: Any, lags: int) -> Any:
    """(..., rows · lags, frames): each row of (..., rows, frames) after 0, 1, … frames."""
    frames, edges = signals.shape[-1], [(0, 0)] * (signals.ndim - 1)
    xp = library_of(signals)
    copies = [xp.pad(signals, [*edges, (lag, 0)])[..., :frames] for lag in range(lags)]
    return xp.stack(copies, axis=-2).reshape(*signals.shape[:-2], -1, frames)


def local_mean(cells: np.ndarray) -> np.ndarray:
    """Over 3 × 3 cells of the last two axes, whose edges are repeated."""
    padded = np.pad(cells, [(0, 0)] * (cells.ndim - 2) + [(1, 1), (1, 1)], mode="edge")
    rows = padded[..., :-2, :] + padded[..., 1:-1, :] + padded[..., 2:, :]
    return (rows[..., :-2] + rows[..., 1:-1] + rows[..., 2:]) / 9

"""A small convolutional network on a grid of frames by bands or keys, in plain JAX.

Each layer adds to every cell's channels a function of a few other cells, at fixed offsets. Arrays
are (channels, recordings, frames, columns), the order in which XLA's products are fastest.
"""

from collections.abc import Mapping
from functools import cache
from importlib import resources
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

Weights = Mapping[str, Array]
#: A layer that sees whole frames gets their means over so many equal regions.
_REGIONS = 4


class Layer(NamedTuple):
    #: The other cells that it sees: so many frames later, and so many columns higher.
    frames: tuple[int, ...] = ()
    columns: tuple[int, ...] = ()
    whole_frame: bool = False


@cache
def bundled(name: str) -> Weights:
    """Weights that ship with the package. CREDITS.md beside them names their training audio."""
    with (resources.files(__package__) / f"weights/{name}.npz").open("rb") as file:
        return {key: each.astype(np.float32) for key, each in np.load(file).items()}


def _shifted(x: Array, frames: int, columns: int) -> Array:
    edges = [(0, 0, 0), (0, 0, 0), (-frames, frames, 0), (-columns, columns, 0)]
    return lax.pad(x, jnp.zeros((), x.dtype), edges)


def _dense(weights: Weights, name: str, x: Array) -> Array:
    flat = weights[name].T @ x.reshape(len(x), -1) + weights[f"{name}_bias"][:, None]
    return flat.reshape(-1, *x.shape[1:])


def _convolved(weights: Weights, name: str, x: Array, offsets: list[tuple[int, int]]) -> Array:
    """A dense layer on the cells at these offsets. Shifting its products saves stacking copies."""
    matrices = weights[name].reshape(len(offsets), len(x), -1).swapaxes(1, 2)
    products = (matrices.reshape(-1, len(x)) @ x.reshape(len(x), -1)).reshape(-1, *x.shape)
    shifted = (_shifted(each, *offset) for each, offset in zip(products, offsets, strict=True))
    return sum(shifted, weights[f"{name}_bias"][:, None, None, None])


class GridNetwork(NamedTuple):
    inputs: int
    channels: int
    layers: tuple[Layer, ...]
    outputs: int

    @property
    def shapes(self) -> dict[str, tuple[int, ...]]:
        width = self.channels
        matrices = {"entry": (self.inputs, width), "said": (width, self.outputs)}
        for number, (frames, columns, whole_frame) in enumerate(self.layers):
            matrices[f"layer{number}"] = (1 + len(frames) + len(columns)) * width, width
            matrices |= {f"frame{number}": (_REGIONS * width, width)} if whole_frame else {}
        return {**matrices, **{f"{name}_bias": size[1:] for name, size in matrices.items()}}

    def __call__(self, weights: Weights, seen: Array) -> Array:
        x = jax.nn.leaky_relu(_dense(weights, "entry", seen), 0.3)
        for number, (frames, columns, whole_frame) in enumerate(self.layers):
            offsets = [(0, 0), *((n, 0) for n in frames), *((0, n) for n in columns)]
            change = _convolved(weights, f"layer{number}", x, offsets)
            if whole_frame:
                means = jnp.moveaxis(x.reshape(*x.shape[:3], _REGIONS, -1).mean(-1), -1, 0)
                change += _dense(weights, f"frame{number}", jnp.concatenate(means))[..., None]
            x += jax.nn.relu(change)
        return _dense(weights, "said", x)

"""The shape of a live job, and the framing that each one needs."""

from abc import ABC, abstractmethod
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from audiobayes.models.networks import Weights


class Filter(ABC):
    """It is hashed by its fields, so that equal ones share a compiled step."""

    #: In samples: a step's length, and how far its output lies behind its input.
    hop: int
    delay: int
    #: The output's channels.
    outputs: int
    #: The share of the estimated noise that is taken out.
    removed: float
    #: Each site of its models, and what is carried of it.
    plan: dict[str, str]

    @abstractmethod
    def first(self) -> Any:
        """The state before any sound."""

    @abstractmethod
    def step(self, weights: Weights, state: Any, block: Array) -> tuple[Any, Array]:
        """The next state and (outputs, hop), from (channels, hop). It is pure."""

    def facts(self, state: Any) -> dict[str, Any]:
        """What a user may ask of the stream as it goes."""
        return {}


def pushed(history: Array, block: Array) -> Array:
    """The same length of it, ending in the block."""
    return jnp.concatenate([history, block], -1)[..., block.shape[-1] :]


def overlapped(tail: Array, frames: Array) -> tuple[Array, Array]:
    """From (..., frames, 2 hop) that overlap by half: the new tail, and the final samples."""
    heads, tails = jnp.split(frames, 2, -1)
    final = heads + jnp.concatenate([tail[..., None, :], tails[..., :-1, :]], -2)
    return tails[..., -1, :], final.reshape(*tail.shape[:-1], -1)


def sine(length: int) -> np.ndarray:
    return np.sin(np.pi * (np.arange(length) + 0.5) / length).astype(np.float32)


def either(condition: Array, new: Any, old: Any) -> Any:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), new, old)

"""A chunk while it is mended. Each fit is of the sound that the one before has left."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import numpy as np

from audiobayes.inference.compiling.programs import cached_export
from audiobayes.inference.posterior import Posterior
from audiobayes.models.frames import OVERLAP


class Repair(NamedTuple):
    channels: slice
    #: (those channels, samples): where it acted, and a draw's deviation from it for a seed.
    touched: np.ndarray
    deviation: Callable[[int], np.ndarray]
    #: Whether it did those samples anew, so that earlier repairs of them no longer count.
    anew: bool = False


@dataclass
class Work:
    """A chunk less its mean, scaled and padded. Arrays are (channels, samples)."""

    rate: int
    #: A third of the filling's hop.
    third: int
    #: The samples before the padding.
    length: int
    sound: np.ndarray
    #: The bounds on each sample. They count only where they differ.
    low: np.ndarray
    high: np.ndarray
    #: The samples that clipped in a lone burst. Those are likely pops, and are not filled.
    bursts: np.ndarray
    #: The probability of the click that was taken from a sample, or 0.
    clicks: np.ndarray
    #: What has the last word on clicks, like `classifier.probabilities`. With None, the model does.
    judge: Callable[..., np.ndarray] | None
    repairs: list[Repair] = field(default_factory=list)

    @property
    def free(self) -> np.ndarray:
        """The samples that are known only by their bounds."""
        return self.low < self.high

    def observed_frames(self, hop: int) -> np.ndarray:
        frames = np.arange(self.sound.shape[1] // hop + OVERLAP - 1)
        return (frames - OVERLAP + 1) * hop < self.length

    def apply(self, repair: Repair, sound: np.ndarray) -> None:
        np.copyto(self.sound[repair.channels], sound, where=repair.touched)
        self.repairs.append(repair)

    def deviation(self, rng: np.random.Generator) -> np.ndarray:
        """Of a draw. A sample's repairs vary independently, back to the last that did it anew."""
        found = np.zeros(self.sound.shape)
        open_ = np.ones(self.sound.shape, bool)
        for channels, touched, deviation, anew in reversed(self.repairs):
            if (own := touched & open_[channels]).any():
                found[channels] += own * deviation(int(rng.integers(2**31)))
                open_[channels] &= ~(own & anew)
        bounded = np.clip(self.sound + found, self.low, self.high) - self.sound
        return np.where(self.free & (self.clicks == 0), bounded, found)[:, : self.length]


def deviation(draw: Callable[..., jax.Array], posterior: Posterior, seed: int) -> np.ndarray:
    """Of `draw(model, key, data, sites)` from the posterior's output."""
    model = posterior.plan.model
    name = posterior.recipe.name("a draw") if model is posterior.recipe.model else ""

    def drawn(seed: int, data: Any, values: Mapping[str, jax.Array]) -> jax.Array:
        return draw(model, jax.random.key(seed), data, values)

    found = np.asarray(cached_export(name, drawn, seed, *posterior.data, posterior.state))
    return np.atleast_2d(found - posterior.output())

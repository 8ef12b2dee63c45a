"""A chunk is mended in stages. Each is one fit, of the sound that the one before has left."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Protocol

import jax
import numpy as np

from audiobayes.inference.compiling.programs import cached_export
from audiobayes.inference.posterior import Posterior
from audiobayes.inference.scope import Model
from audiobayes.jobs.base import Analysis
from audiobayes.models.frames import OVERLAP
from audiobayes.models.restoration import censored, clicked, trailed

_SITES = {
    censored: ("samples", "pan", "activations", "bases"),
    clicked: ("clicks", "v"),
    trailed: ("tail",),
}


class Repair(NamedTuple):
    channels: slice
    #: (those channels, samples): where it acted, and a draw's deviation from it for a seed.
    touched: np.ndarray
    deviation: Callable[[int], np.ndarray]
    #: Whether it did those samples anew, so that earlier repairs of them no longer count.
    anew: bool = False


@dataclass(frozen=True)
class Work:
    """A chunk less its mean, scaled and padded. Arrays are (channels, samples)."""

    rate: int
    #: A third of the filling's hop, and the samples before the padding.
    third: int
    length: int
    sound: np.ndarray
    #: The bounds on each sample. They count only where they differ.
    low: np.ndarray
    high: np.ndarray
    #: The probability of the click that was taken from a sample, or 0.
    clicks: np.ndarray
    #: Whether the judge has a say.
    judged: bool
    repairs: tuple[Repair, ...] = ()
    #: The stages to come.
    stages: tuple["Stage", ...] = ()

    def live(self, hop: int) -> np.ndarray:
        frames = np.arange(self.sound.shape[1] // hop + OVERLAP - 1)
        return (frames - OVERLAP + 1) * hop < self.length

    def after(self, repair: Repair, sound: np.ndarray) -> "Work":
        mended = self.sound.copy()
        mended[repair.channels] = np.where(repair.touched, sound, mended[repair.channels])
        return replace(self, sound=mended, repairs=(*self.repairs, repair))


class Stage(Protocol):
    def analysis(self, work: Work) -> Analysis:
        """With no data if there is nothing to do. Its view is a function from posterior to work."""


def others_than(model: Model) -> tuple[str, ...]:
    return tuple(site for other, sites in _SITES.items() if other is not model for site in sites)


def deviation(draw: Any, posterior: Posterior, spread: Any, seed: int) -> np.ndarray:
    model, (data,) = posterior.plan.model, posterior.data
    name = posterior.recipe.name("a draw") if model is posterior.recipe.model else ""

    def drawn(seed: int, data: Any, values: Mapping[str, Any]) -> Any:
        return draw(model, jax.random.key(seed), data, values)

    found = np.asarray(cached_export(name, drawn, seed, data, posterior.state))
    return spread * np.atleast_2d(found - posterior.output())

"""What goes into one chunk's fit, and what comes out."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from audiobayes.inference.recipe import Recipe
from audiobayes.summary import Evidence

Arrays = dict[str, np.ndarray]


@dataclass(frozen=True)
class Setup:
    recipe: Recipe
    args: tuple[Any, ...]
    start: Arrays


@dataclass(frozen=True)
class Fitted:
    #: Of the sampler's `averaged` quantities. VB gives their values at its centre, and no variance.
    mean: Arrays
    variance: Arrays
    evidence: Evidence
    #: The latent sites: the guide's centre, or the first chain's last state.
    values: Arrays = field(default_factory=dict)
    #: `mean` for each chain, along a first axis.
    chain_means: Arrays = field(default_factory=dict)

    def noting(self, **evidence: Any) -> "Fitted":
        return replace(self, evidence=replace(self.evidence, **evidence))


#: How a preset asks its worker to fit the current chunk.
Fit = Callable[[Setup], Fitted]

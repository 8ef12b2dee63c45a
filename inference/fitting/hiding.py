"""Hide some cells of a model's data, to judge a fit by how well it predicts them."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpyro.primitives import Messenger
from scipy.special import logsumexp

from audiobayes.inference.fitting.custom import CustomModel
from audiobayes.inference.posterior import Posterior, Reading
from audiobayes.inference.scope import Scope, Values

#: A cell's density is a mean over so many draws.
_DRAWS = 40


def _hidden(share: float, shape: tuple[int, ...]) -> np.ndarray:
    """The same for every model, so that their scores can be compared cell by cell."""
    return np.random.default_rng(0).random(shape) < share


class _Masked(Messenger):
    def __init__(self, model: Any, site: str, share: float) -> None:
        self.site, self.share = site, share
        super().__init__(model)

    def process_message(self, message: dict[str, Any]) -> None:
        if message["type"] == "sample" and message["name"] == self.site:
            law, shape = message["fn"], np.shape(message["value"])
            message["fn"] = law.mask(~_hidden(self.share, shape[: len(shape) - law.event_dim]))


@dataclass(frozen=True)
class Hiding:
    whole: CustomModel
    site: str
    share: float

    @cached_property
    def model(self) -> CustomModel:
        def masked(*data: Any) -> None:
            _Masked(self.whole.function, self.site, self.share)(*data)

        return replace(self.whole, function=masked, _digests={}, _inspected={})

    def _log_densities(self, scope: Scope) -> Values:
        terms = Scope.of(self.whole.function, scope.args, scope.values).log_terms()[self.site]
        return {"cells": terms[_hidden(self.share, terms.shape)]}

    def scores(self, posterior: Posterior) -> np.ndarray:
        """Under a fit of `model`: the log density of each hidden cell that was observed."""
        logs = posterior.read_draws(Reading((), self._log_densities), _DRAWS, 0)["cells"]
        return logsumexp(logs[:, logs.any(0)], axis=0) - np.log(_DRAWS)

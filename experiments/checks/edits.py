"""Ways to edit a stock model without copying its source, for the benchmarks and the tests."""

from collections.abc import Callable
from copy import copy
from typing import Any

import jax.numpy as jnp
import numpyro
import numpyro.distributions as dist
from jax import Array
from numpyro.primitives import Messenger

from audiobayes.inference.scope import Model

Change = Callable[[Any], dist.Distribution]


def _changed(law: dist.Distribution, change: Change) -> dist.Distribution:
    if isinstance(law, dist.MaskedDistribution):
        law = copy(law)
        law.base_dist = _changed(law.base_dist, change)
        return law
    if isinstance(law, dist.ExpandedDistribution):
        return _changed(law.base_dist, change).expand(law.batch_shape)
    if isinstance(law, dist.Independent):
        return _changed(law.base_dist, change).to_event(law.reinterpreted_batch_ndims)
    return change(law)


class _Replacing(Messenger):
    def __init__(self, model: Model, site: str, change: Change) -> None:
        self.site, self.change = site, change
        super().__init__(model)

    def process_message(self, message: dict[str, Any]) -> None:
        if message["type"] == "sample" and message["name"] == self.site:
            message["fn"] = _changed(message["fn"], self.change)


def with_law(model: Model, site: str, change: Change) -> Model:
    """`change` maps the site's distribution to another. Its shape and mask are kept."""
    return lambda *args: _Replacing(model, site, change)(*args)


def with_hyperprior(model: Model, site: str, change: Callable[[Any, Array], Any]) -> Model:
    """`change` also gets a new site, `scale`, which is log-normal."""

    def edited(*args: Any) -> None:
        scale = numpyro.sample("scale", dist.LogNormal(0.0, 0.5))
        with_law(model, site, lambda law: change(law, scale))(*args)

    return edited


def with_factor(model: Model, site: str, log_factor: Callable[[Array], Array]) -> Model:
    def edited(*args: Any) -> None:
        with numpyro.handlers.trace() as sites:
            model(*args)
        numpyro.factor("added", log_factor(sites[site]["value"]))

    return edited


def scaled_rate(law: Any, scale: Any = 3.0) -> dist.Distribution:
    if isinstance(law, dist.Exponential):
        return dist.Exponential(law.rate * scale)
    return type(law)(law.concentration, law.rate * scale)


def log_normal(law: Any) -> dist.LogNormal:
    return dist.LogNormal(jnp.log(law.mean), 1.0)


def smoothness(axis: int, strength: float = 1.0) -> Callable[[Array], Array]:
    return lambda value: -strength * jnp.diff(jnp.log(value), axis=axis) ** 2

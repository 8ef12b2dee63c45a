"""A NumPyro model evaluated at one state: all that an update may know."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpyro.distributions as dist
from jax import Array
from numpyro import handlers

Model = Callable[..., None]
Values = dict[str, Array]

_WRAPPERS = (dist.Independent, dist.ExpandedDistribution, dist.MaskedDistribution)


@dataclass(frozen=True)
class Scope:
    """The values and priors of a model's sites.

    Updates read hyperparameters from here, so they follow the declared model. Under jit, whatever
    they leave unread costs nothing.
    """

    model: Model
    args: tuple[Any, ...]
    values: Values
    sites: Mapping[str, Any]

    @classmethod
    def of(cls, model: Model, args: tuple[Any, ...], values: Values) -> "Scope":
        sites = handlers.trace(handlers.substitute(model, values)).get_trace(*args)
        return cls(model, args, values, sites)

    def with_values(self, changed: Values) -> "Scope":
        return Scope.of(self.model, self.args, self.values | changed)

    def __getitem__(self, name: str) -> Array:
        return self.sites[name]["value"]

    def prior(self, name: str) -> dist.Distribution:
        """A site's distribution, without its shape and mask wrappers."""
        law = self.sites[name]["fn"]
        while isinstance(law, _WRAPPERS):
            law = law.base_dist
        return law

    def log_terms(self) -> Values:
        """Each sample site's log density, not yet summed over its batch."""
        return {
            name: site["fn"].log_prob(site["value"])
            * (1 if site["scale"] is None else site["scale"])
            for name, site in self.sites.items()
            if site["type"] == "sample"
        }

    def log_density(self) -> Array:
        return total(self.log_terms())


def total(terms: Values) -> Array:
    return sum((jnp.sum(term) for term in terms.values()), jnp.zeros(()))

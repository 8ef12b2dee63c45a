"""Gaussian terms of a sum, given that sum."""

import jax
import jax.numpy as jnp
import numpyro.distributions as dist
from jax import Array
from jax.typing import ArrayLike


class Components(dist.Distribution):
    """(terms, parts, frames, bins), given that they and a rest add up to x in each observed cell.

    Variances are those of a whole coefficient, which its parts share. A bin may have fewer `parts`
    than x has room for.
    """

    def __init__(
        self, terms: Array, rest: Array, x: Array, parts: ArrayLike, observed: Array
    ) -> None:
        # With no rest the terms would lie on a plane, and have no density.
        self.terms, self.rest = terms[:, None] / parts, (rest + 1e-30) / parts
        self.used = jnp.arange(len(x))[:, None, None] < parts
        self.x, self.observed, self.total = x, observed, self.terms.sum(0) + self.rest
        super().__init__(event_shape=(len(terms), *x.shape), validate_args=False)

    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Array:
        """Matheron's rule: draw all from the prior, and share out what their sum lacks."""
        free = jax.random.normal(key, (len(self.terms) + 1, *self.x.shape))
        terms, rest = free[1:] * jnp.sqrt(self.terms), free[0] * jnp.sqrt(self.rest)
        return self.used * (terms + self.terms / self.total * (self.x - terms.sum(0) - rest))

    def log_prob(self, value: Array) -> Array:
        def normal(x: Array, variance: Array) -> Array:
            return -(x * x / variance + jnp.log(variance)) / 2

        rest = normal(self.x - value.sum(0), self.rest) - normal(self.x, self.total)
        return self.observed * self.used * (normal(value, self.terms).sum(0) + rest)

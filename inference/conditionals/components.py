"""Gaussian terms of a sum, given that sum."""

import jax
import jax.numpy as jnp
import numpyro.distributions as dist
from jax import Array


class Components(dist.Distribution):
    """(terms, parts, frames, bins), given that they and a rest add up to x in each observed cell.

    Variances are those of a whole coefficient, which its parts share.
    """

    def __init__(self, terms: Array, rest: Array, x: Array, observed: Array) -> None:
        # With no rest the terms would lie on a plane, and have no density.
        self.terms, self.rest = terms[:, None] / len(x), (rest + 1e-30) / len(x)
        self.x, self.observed, self.total = x, observed, self.terms.sum(0) + self.rest
        super().__init__(event_shape=(len(terms), *x.shape), validate_args=False)

    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Array:
        """Matheron's rule: draw all from the prior, and share out what their sum lacks."""
        free = jax.random.normal(key, (len(self.terms) + 1, *self.x.shape))
        terms, rest = free[1:] * jnp.sqrt(self.terms), free[0] * jnp.sqrt(self.rest)
        return terms + self.terms / self.total * (self.x - terms.sum(0) - rest)

    def log_prob(self, value: Array) -> Array:
        def normal(x: Array, variance: Array) -> Array:
            return -(x * x / variance + jnp.log(variance)) / 2

        rest = normal(self.x - value.sum(0), self.rest) - normal(self.x, self.total)
        return self.observed * (normal(value, self.terms).sum(0) + rest)

"""A Gaussian over chains: the Newton step, proposal and variational factor of a smooth curve."""

from typing import ClassVar

import jax
import jax.numpy as jnp
import numpyro.distributions as dist
from jax import Array, lax
from numpyro.distributions import constraints


class ChainNormal(dist.Distribution):
    """A normal with precision diag(curvature) + the chain Laplacian of `weights`.

    The last axis is the chain: `loc` and `curvature` have n entries, and `weights` the n - 1
    between them. Earlier axes are a batch.
    """

    support = constraints.real_vector
    arg_constraints: ClassVar = {
        "loc": constraints.real_vector,
        "curvature": constraints.independent(constraints.positive, 1),
        "weights": constraints.independent(constraints.nonnegative, 1),
    }

    def __init__(self, loc: Array, curvature: Array, weights: Array) -> None:
        self.loc, self.curvature, self.weights = loc, curvature, weights
        super().__init__(loc.shape[:-1], loc.shape[-1:], validate_args=False)

    @property
    def mean(self) -> Array:
        return self.loc

    def factorised(self) -> tuple[Array, Array]:
        """Precision = L diag(pivots) Lᵀ, where L has ones and, below them, -`carry`.

        Eliminating the curvature and the weights apart needs no subtraction. A general
        tridiagonal solver loses the curvature in float32 when the weights are 1e7 times larger.
        """
        weights = jnp.concatenate([self.weights, jnp.zeros_like(self.loc[..., :1])], -1)

        def eliminate(inherited: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
            curvature, weight = row
            pivot = curvature + inherited + weight
            return weight * (curvature + inherited) / pivot, pivot

        rows = jnp.moveaxis(self.curvature, -1, 0), jnp.moveaxis(weights, -1, 0)
        pivots = jnp.moveaxis(lax.scan(eliminate, jnp.zeros_like(rows[0][0]), rows)[1], 0, -1)
        return pivots, weights / pivots

    def solve(self, gradient: Array) -> Array:
        """Precision⁻¹ gradient."""
        pivots, carry = self.factorised()
        forward = recur(gradient, jnp.roll(carry, 1, -1), reverse=False)
        return recur(forward / pivots, carry, reverse=True)

    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Array:
        pivots, carry = self.factorised()
        noise = jax.random.normal(key, self.shape(sample_shape), self.loc.dtype)
        return self.loc + recur(noise * lax.rsqrt(pivots), carry, reverse=True)

    def log_prob(self, value: Array) -> Array:
        gap = value - self.loc
        energy = (self.curvature * gap**2).sum(-1) + (self.weights * jnp.diff(gap) ** 2).sum(-1)
        return (jnp.log(self.factorised()[0] / (2 * jnp.pi)).sum(-1) - energy) / 2


def recur(source: Array, carry: Array, reverse: bool) -> Array:
    """x_i = source_i + carry_i x_previous, along the last axis."""

    def step(previous: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
        current = row[0] + row[1] * previous
        return current, current

    rows = jnp.moveaxis(source, -1, 0), jnp.moveaxis(carry, -1, 0)
    return jnp.moveaxis(lax.scan(step, jnp.zeros_like(rows[0][0]), rows, reverse=reverse)[1], 0, -1)

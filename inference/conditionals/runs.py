"""The posterior of one window's click, summed exactly over the runs of `models/click_runs.py`.

The sound's likelihood of a click c is exp(cᵀe - cᵀQc/2), where Q is Toeplitz. For a kind with the
precision Π, let L Lᵀ = Q + Π, and for a start let z = L⁻¹e. Leading blocks of L are the factors of
leading blocks, so one factor serves every start and every length m:

    log evidence = Σ_(i ≤ m) (z²/2 - log L_ii) + log det Π_m/2,    E[c] = L⁻ᵀ z, cut off after m
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import solve_triangular

from audiobayes.models.click_runs import stretches

#: In float32, Q's diagonal needs this share more to stay definite.
_JITTER = 4


class Runs(NamedTuple):
    #: (kinds, length, length): L⁻¹. And (kinds, lengths, starts): z, and each run's chance.
    inverses: Array
    whitened: Array
    chances: Array
    #: Of some run against none, without their prior odds.
    log_evidence: Array

    @classmethod
    def of(cls, row: Array, pull: Array, precisions: Array, weights: Array) -> "Runs":
        """`row` is Q's first and `pull` is e. `weights` is the prior's log chances and volumes."""
        length = precisions.shape[1]
        lags, eye = np.abs(np.subtract.outer(*[np.arange(length)] * 2)), jnp.eye(length)
        ridge = _JITTER * length**0.5 * jnp.finfo(row.dtype).eps * row[0] * eye
        lower = jnp.linalg.cholesky(row[lags] + ridge + precisions, symmetrize_input=False)
        inverses = solve_triangular(lower, jnp.broadcast_to(eye, lower.shape), lower=True)
        inverses = jnp.where(
            jnp.isfinite(inverses).all((1, 2), keepdims=True), inverses, 1e-9 * eye
        )
        z = inverses @ pull[stretches(len(pull), length)]
        terms = z * z / 2 + jnp.log(inverses.diagonal(0, 1, 2))[..., None]
        logs = jnp.tri(length) @ terms + weights[..., None]  # a product is faster than a cumsum
        chances = jnp.exp(jnp.maximum(logs - logs.max(), -40))
        return cls(inverses, z, chances / chances.sum(), logs.max() + jnp.log(chances.sum()))

    def mean(self) -> Array:
        """(width,), given that there is a run."""
        _, length, starts = self.chances.shape
        still_on = jnp.tri(length).T @ self.chances
        by_start = (self.inverses.mT @ (self.whitened * still_on)).sum(0)
        index = stretches(length + starts - 1, length)
        return jnp.zeros(length + starts - 1).at[index].add(by_start)

    def sample(self, key: Array) -> Array:
        """Likewise."""
        (run_key, noise_key), (_, length, starts) = jax.random.split(key), self.chances.shape
        chosen = jax.random.choice(run_key, self.chances.size, p=self.chances.ravel())
        kind, last, start = jnp.unravel_index(chosen, self.chances.shape)
        z = self.whitened[kind, :, start] + jax.random.normal(noise_key, (length,))
        run = (z * (jnp.arange(length) <= last)) @ self.inverses[kind]
        return jnp.zeros(length + starts - 1).at[start + jnp.arange(length)].set(run)

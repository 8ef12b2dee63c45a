"""Weighted covariances of an array's spectra, and the demixing matrices that they imply."""

import jax.numpy as jnp
from jax import Array, lax

from audiobayes.models.complex_parts import packed_products, unpack


def weighted_sums(products: Array, weights: Array) -> Array:
    """(bins, J, M, M): Σ_t weight x xᴴ, for the packed products and (bins, J, frames) weights."""
    # Without the barrier XLA swaps the operands, and then copies the large one in every step.
    return unpack(lax.optimization_barrier(products @ weights.swapaxes(1, 2)).swapaxes(1, 2))


def scatters(x: Array, weights: Array) -> Array:
    return weighted_sums(packed_products(x[:, 0], x[:, 1]), weights)


def _solved(matrices: Array, vectors: Array) -> Array:
    """For positive definite (M, M, bins) and (M, bins), by elimination on all bins at once."""
    size = len(vectors)

    def eliminate(m: Array, both: Array) -> Array:
        row = both[m] * (1 / both[m, m].real)
        return (both - both[:, m, None] * row).at[m].set(row)

    both = jnp.concatenate([matrices, vectors[:, None]], axis=1)
    return lax.fori_loop(0, size, eliminate, both)[:, size]


def projected(q: Array, costs: Array, frames: Array) -> Array:
    """Each row r in turn minimises r S rᴴ - frames log|det Q|², for its own S among `costs`.

    So rᴴ is proportional to a column of S⁻¹ Q⁻¹, with r S rᴴ = frames (Ono's iterative projection).
    """
    costs = jnp.moveaxis(costs, 0, -1)

    def row(m: Array, both: tuple[Array, Array]) -> tuple[Array, Array]:
        q, inverse = both
        new = _solved(costs[m], inverse[:, m]).conj()
        new *= jnp.sqrt(frames / (new * inverse[:, m]).real.sum(0))
        new = jnp.where(jnp.isfinite(new).all(0), new, q[m])
        # Sherman and Morrison's formula keeps the inverse up to date.
        seen = (new[:, None] * inverse).sum(0)
        change = (seen - (jnp.arange(len(q)) == m)[:, None]) / seen[m]
        return q.at[m].set(new), inverse - inverse[:, m, None] * change

    both = tuple(jnp.moveaxis(each, 0, -1) for each in (q, jnp.linalg.inv(q)))
    return jnp.moveaxis(lax.fori_loop(0, q.shape[1], row, both)[0], -1, 0)

"""A Gamma field's cells given their links, shared by its samplers, its VB and its learners."""

import jax.numpy as jnp
import numpyro.distributions as dist
from jax import Array
from jax.typing import ArrayLike

from audiobayes.models.gamma_field import TIME, GammaField, onto_cells


def _inverse_gamma(field: GammaField, count: ArrayLike, rate: Array) -> dist.InverseGamma:
    """Add the anchor, and each cell's couplings to its shape. Border cells have fewer."""
    shape = field.anchor_shape + count
    for axis, a1, a2 in field.edges():
        links = field.event_shape[axis] - 1
        ones = jnp.ones((links, 1) if axis == TIME else (1, links))
        shape = shape + onto_cells(a1 * ones, a2 * ones, axis)
    return dist.InverseGamma(jnp.broadcast_to(shape, rate.shape), field.anchor_rate + rate)


def given_links(
    field: GammaField, links: dict[int, Array], count: ArrayLike = 0.0, energy: ArrayLike = 0.0
) -> dist.InverseGamma:
    """v | z ~ IG(Σ a + count, Σ a z + energy), under a likelihood v^-count exp(-energy/v)."""
    rate = jnp.asarray(energy)
    for axis, a1, a2 in field.edges():
        rate = rate + onto_cells(a1 * links[axis], a2 * links[axis], axis)
    return _inverse_gamma(field, count, rate)


def given_mean_links(
    field: GammaField, value: Array, count: ArrayLike, energy: ArrayLike
) -> dist.InverseGamma:
    """`given_links` at E[z | v] = (a1 + a2) v1 v2/(a1 v2 + a2 v1).

    This is VB's hot loop. As a stencil it runs twice as fast as it does through arrays of links.
    """
    padded = jnp.pad(value, 1)  # a neighbour of zero makes a link of zero
    before, after = (padded[:-2, 1:-1], padded[1:-1, :-2]), (padded[2:, 1:-1], padded[1:-1, 2:])
    pulls = jnp.zeros(())
    for axis, a1, a2 in field.edges():
        pulls += (a1 + a2) * a1 * after[axis] / (a1 * after[axis] + a2 * value)
        pulls += (a1 + a2) * a2 * before[axis] / (a1 * value + a2 * before[axis])
    return _inverse_gamma(field, count, value * pulls + energy)

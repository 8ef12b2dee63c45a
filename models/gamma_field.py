"""The Gamma Markov random field and its chains, as NumPyro distributions.

O. Dikmen and A. T. Cemgil, "Gamma Markov random fields for audio source modeling", section II. The
numbers are this file's own.

Between each two neighbouring variances v1 and v2 sits one *link* z, tied to them with the
couplings a1 and a2. With y = z/v on each such edge,

    log p(v, z) = Σ_edges a (log y - y) - Σ log v - Σ log z + const               (1)
    z | v ~ Gamma(a1 + a2, a1/v1 + a2/v2)                                           (2)
    log p(log v2 | v1) = a1 log(v2/v1) - (a1 + a2) log(a1 v2/v1 + a2) + const       (3)

The distributions here have the links summed out, which gives eq. 3 for each link.
"""

from collections.abc import Iterator
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpyro.distributions as dist
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero
from jax.scipy.special import gammaln
from jax.typing import ArrayLike
from numpyro.distributions import constraints

from audiobayes.models import prior_draws

TIME, FREQUENCY = 0, 1
LINK_NAMES = ("z_time", "z_freq")


def neighbours(cells: Array, axis: int) -> tuple[Array, Array]:
    """The cells before and after each link along an axis of a (..., frames, bins) array."""
    axis += cells.ndim - 2
    return lax.slice_in_dim(cells, 0, -1, axis=axis), lax.slice_in_dim(cells, 1, None, axis=axis)


def onto_cells(before: Array, after: Array, axis: int) -> Array:
    """Add what each link gives to the cell before it and to the cell after it."""

    def pad(links: Array, widths: tuple[int, int]) -> Array:
        return jnp.pad(links, [widths if each == axis else (0, 0) for each in (TIME, FREQUENCY)])

    return pad(before, (0, 1)) + pad(after, (1, 0))


def pair_potential(a1: Array, a2: Array, v1: Array, v2: Array) -> Array:
    """Eq. 3, with its constant."""
    log_beta = gammaln(a1) + gammaln(a2) - gammaln(a1 + a2)
    constant = a1 * jnp.log(a1) + a2 * jnp.log(a2) - log_beta
    ratio = v2 / v1
    return constant + a1 * jnp.log(ratio) - (a1 + a2) * jnp.log(a1 * ratio + a2)


def link_pulls(axes: tuple[int, ...], couplings: Array, v: Array) -> Array:
    """Σ a E[z | v]/v over each cell's links, with E[z | v] = (a1 + a2) v1 v2/(a1 v2 + a2 v1).

    This is the hot loop of VB and of HMC. As a stencil it runs twice as fast as it does through
    arrays of links, and several times faster than differentiating eq. 3.
    """
    padded = jnp.pad(v, [(0, 0)] * (v.ndim - 2) + [(1, 1)] * 2)  # a neighbour of 0 gives no link
    before = padded[..., :-2, 1:-1], padded[..., 1:-1, :-2]
    after = padded[..., 2:, 1:-1], padded[..., 1:-1, 2:]
    pulls = jnp.zeros(())
    for axis, (a1, a2) in zip(axes, couplings, strict=True):
        pulls += (a1 + a2) * a1 * after[axis] / (a1 * after[axis] + a2 * v)
        pulls += (a1 + a2) * a2 * before[axis] / (a1 * v + a2 * before[axis])
    return pulls


def link_shapes(
    axes: tuple[int, ...], couplings: Array, shape: tuple[int, ...], shapes: Any = 0.0
) -> Array:
    """`shapes` + Σ a over each cell's links. Border cells have fewer."""
    for axis, (a1, a2) in zip(axes, couplings, strict=True):
        ones = jnp.ones((shape[axis] - 1, 1) if axis == TIME else (1, shape[axis] - 1))
        shapes = shapes + onto_cells(a1 * ones, a2 * ones, axis)
    return shapes


def _cell_terms(axes: tuple[int, ...], v: Array, couplings: Array, shape: Any, rate: Any) -> Array:
    cells = -(shape + 1) * jnp.log(v) - rate / v
    for axis, (a1, a2) in zip(axes, couplings, strict=True):
        widths = [(0, int(each == axis + v.ndim - 2)) for each in range(v.ndim)]
        cells += jnp.pad(pair_potential(a1, a2, *neighbours(v, axis)), widths)
    return cells


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _log_density(axes: tuple[int, ...], v: Array, *prior: Any) -> Array:
    return _cell_terms(axes, v, *prior).sum((-2, -1))


@partial(_log_density.defjvp, symbolic_zeros=True)
def _log_density_jvp(axes: tuple[int, ...], at: Any, moves: Any) -> tuple[Array, Array]:
    """∂/∂v = (rate/v - shape - 1 + Σ a (E[z | v]/v - 1))/v. The prior's own are left to JAX."""
    (v, couplings, shape, rate), found = at, _log_density(axes, *at)
    change = jnp.zeros_like(found)
    if not isinstance(moves[0], SymbolicZero):
        v = lax.optimization_barrier(v)  # or else each neighbour's exp is computed anew
        pulls = link_pulls(axes, couplings, v) - link_shapes(axes, couplings, v.shape[-2:])
        change += ((rate / v - shape - 1 + pulls) / v * moves[0]).sum((-2, -1))
    for place in (n for n in (1, 2, 3) if not isinstance(moves[n], SymbolicZero)):

        def along(own: Array, place: int = place) -> Array:
            moved = [own if n == place else each for n, each in enumerate(at)]
            return _cell_terms(axes, *moved).sum((-2, -1))

        change += jax.jvp(along, (at[place],), (moves[place],))[1]
    return found, change


def _is_zero(anchor: Any) -> bool:
    return isinstance(anchor, int | float) and not anchor


class GammaField(dist.Distribution):
    """Variances on a (frames, bins) lattice that change slowly. The density is unnormalised.

    Args:
        shape: (frames, bins).
        couplings: a row (a1, a2) for each of `axes`: how tightly a link holds the cell before it
            and the cell after it. Unequal couplings make the field drift.
        axes: `(TIME,)` gives horizontal chains, `(FREQUENCY,)` vertical ones, both a lattice.
        anchor_shape, anchor_rate: an inverse-Gamma factor on every cell. Without one the field is
            improper, since scaling all of it changes nothing.
    """

    support = constraints.independent(constraints.positive, 2)
    pytree_data_fields = ("couplings", "anchor_shape", "anchor_rate")
    pytree_aux_fields = ("axes", "proper")

    def __init__(
        self,
        shape: tuple[int, ...],
        couplings: ArrayLike,
        axes: tuple[int, ...] = (TIME, FREQUENCY),
        anchor_shape: ArrayLike = 0.0,
        anchor_rate: ArrayLike = 0.0,
    ) -> None:
        self.couplings = jnp.asarray(couplings, float).reshape(len(axes), 2)
        self.axes, self.proper = axes, not _is_zero(anchor_shape)
        self.anchor_shape, self.anchor_rate = anchor_shape, anchor_rate
        super().__init__(event_shape=tuple(shape), validate_args=False)

    def edges(self) -> Iterator[tuple[int, Array, Array]]:
        """Yield (axis, a1, a2) for each coupled axis."""
        for row, axis in enumerate(self.axes):
            yield axis, self.couplings[row, 0], self.couplings[row, 1]

    def log_prob(self, value: Array) -> Array:
        return _log_density(self.axes, value, self.couplings, self.anchor_shape, self.anchor_rate)

    def cell_terms(self, value: Array) -> Array:
        """`log_prob` before its sum. Each link is counted with the cell before it."""
        return _cell_terms(self.axes, value, self.couplings, self.anchor_shape, self.anchor_rate)

    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Array:
        """By Gibbs sweeps from the anchors, so it is approximate, and takes seconds."""
        if not self.proper:
            raise prior_draws.improper("A Gamma field with no anchor", "Give it a pull")

        def sweep(key: Array, v: Array) -> Array:
            shape, rate = self.anchor_shape + 0 * v, self.anchor_rate + 0 * v
            for axis, a1, a2 in self.edges():
                law, ones = self.links(v)[axis], jnp.ones_like(neighbours(v, axis)[0])
                z = prior_draws.gamma(jax.random.fold_in(key, axis), (a1 + a2) * ones) / law.rate
                shape += onto_cells(a1 * ones, a2 * ones, axis)
                rate += onto_cells(a1 * z, a2 * z, axis)
            return jnp.clip(
                rate / prior_draws.gamma(jax.random.fold_in(key, 2), shape), 1e-18, 1e18
            )

        start = jnp.broadcast_to(self.anchor_rate / self.anchor_shape, self.event_shape)
        return prior_draws.by_sweeps(sweep, key, start.astype(float), sample_shape, 300)

    def links(self, value: Array) -> dict[int, dist.Gamma]:
        """Eq. 2, for each axis."""
        links = {}
        for axis, a1, a2 in self.edges():
            v1, v2 = neighbours(value, axis)
            links[axis] = dist.Gamma(a1 + a2, a1 / v1 + a2 / v2, validate_args=False)
        return links


class LogGammaChain(dist.Distribution):
    """The logs of Gamma chains with equal couplings, along the last axis. Unnormalised.

    A step Δ has the potential cosh(Δ/2)^(-2 coupling): quadratic for small steps and linear for
    large ones. Each entry has an inverse-Gamma anchor. Logs keep very stiff chains accurate.
    """

    pytree_data_fields = ("coupling", "anchor_shape", "anchor_rate")

    def __init__(
        self,
        shape: tuple[int, ...],
        coupling: ArrayLike,
        anchor_shape: ArrayLike,
        anchor_rate: ArrayLike,
    ) -> None:
        self.coupling, self.anchor_shape, self.anchor_rate = coupling, anchor_shape, anchor_rate
        super().__init__(event_shape=tuple(shape), validate_args=False)

    @constraints.dependent_property(is_discrete=False)
    def support(self) -> constraints.Constraint:
        return constraints.independent(constraints.real, self.event_dim)

    def log_prob(self, value: Array) -> Array:
        log_cosh = jnp.log1p(2 * jnp.sinh(jnp.diff(value) / 4) ** 2)
        anchors = self.anchor_shape * value + self.anchor_rate * jnp.exp(-value)
        event = tuple(range(-self.event_dim, 0))
        return -(2 * self.coupling * log_cosh).sum(event) - anchors.sum(event)

    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Array:
        """By Hamiltonian steps under the curvature of a flat chain, so it is approximate."""
        if _is_zero(self.anchor_shape):
            raise prior_draws.improper("A chain with no anchor", "Give it one")
        ones = jnp.ones(self.event_shape)
        shape, rate = self.anchor_shape * ones, self.anchor_rate * ones
        flat = jnp.log(rate.sum(-1, keepdims=True) / shape.sum(-1, keepdims=True)) * ones
        steps = self.coupling * ones[..., 1:] / 2
        return prior_draws.of_chains(self.log_prob, key, flat, shape, steps, sample_shape)

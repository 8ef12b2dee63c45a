"""Weighted covariances of an array's spectra, and the demixing matrices that they imply."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from audiobayes.inference.scope import Scope, Values
from audiobayes.inference.updates import Conditional, Update
from audiobayes.inference.variates import log_gamma
from audiobayes.inference.variational import Point, Step
from audiobayes.models.complex_parts import adjoint, as_complex, as_pairs, packed_products, unpack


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


def inverted(matrices: Array) -> tuple[Array, Array]:
    """The inverses of many small complex (..., M, M), and the logs of |det|.

    This is Gauss-Jordan with row pivoting, on all at once. LAPACK's takes 2 s longer to compile.
    """
    size, planes = matrices.shape[-1], jnp.moveaxis(matrices, (-2, -1), (0, 1))
    rows = jnp.arange(size).reshape(-1, *[1] * (planes.ndim - 1))

    def eliminate(m: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        both, log_det = state
        best = jnp.where(rows >= m, jnp.abs(both[:, m, None]), -1).argmax(0)
        row = jnp.take_along_axis(both, best[None], 0, mode="clip")[0]
        both, unit = jnp.where(rows == best, both[m], both), row * (1 / row[m])
        both = jnp.where(rows == m, unit, both - both[:, m, None] * unit)
        return both, log_det + jnp.log(jnp.abs(row[m]))

    eye = jnp.broadcast_to(rows == rows.swapaxes(0, 1), planes.shape)
    start = jnp.concatenate([planes, eye], 1), jnp.zeros_like(planes[0, 0].real)
    both, log_det = lax.fori_loop(0, size, eliminate, start)
    return jnp.moveaxis(both[:, size:], (0, 1), (-2, -1)), log_det


def _row_by_row(q: Array, new_row: Callable[[Array, Array], Array]) -> Array:
    """`new_row(m, column m of Q⁻¹)` replaces each row in turn. Both are (M, bins)."""

    def row(m: Array, both: tuple[Array, Array]) -> tuple[Array, Array]:
        q, inverse = both
        new = new_row(m, inverse[:, m])
        new = jnp.where(jnp.isfinite(new).all(0), new, q[m])
        # Sherman and Morrison's formula keeps the inverse up to date.
        seen = (new[:, None] * inverse).sum(0)
        change = (seen - (jnp.arange(len(q)) == m)[:, None]) / seen[m]
        return q.at[m].set(new), inverse - inverse[:, m, None] * change

    both = tuple(jnp.moveaxis(each, 0, -1) for each in (q, inverted(q)[0]))
    return jnp.moveaxis(lax.fori_loop(0, q.shape[1], row, both)[0], -1, 0)


def projected(q: Array, costs: Array, frames: Array) -> Array:
    """Each row r in turn minimises r S rᴴ - frames log|det Q|², for its own S among `costs`.

    So rᴴ is proportional to a column of S⁻¹ Q⁻¹, with r S rᴴ = frames (Ono's iterative projection).
    """
    costs = jnp.moveaxis(costs, 0, -1)

    def best(m: Array, column: Array) -> Array:
        new = _solved(costs[m], column).conj()
        return new * jnp.sqrt(frames / (new * column).real.sum(0))

    return _row_by_row(q, best)


def _row_costs(scope: Scope) -> Array:
    """S = Σ_t x xᴴ/variance + the prior's precision + any nulls."""
    data, size = scope.data, scope["Q"].shape[1]
    ridge = jnp.eye(size) / (2 * scope.prior("Q").scale ** 2)
    nulls = as_complex(scope["nulls"]).swapaxes(0, 1) if "nulls" in scope.sites else 0
    return scatters(data.x, data.live / scope["variance"]) + nulls + ridge


def _definite_costs(scope: Scope) -> Array:
    """In float32, rounding could leave one indefinite."""
    costs = _row_costs(scope)
    return costs + 2 * jnp.finfo(scope["Q"].dtype).eps * costs * jnp.eye(costs.shape[-1])


class _Rows(Conditional):
    """p(row r | the rest) ∝ |r a|^(2 frames) exp(-r S rᴴ), where a is its column of Q⁻¹.

    With S = L Lᴴ, the vector Lᴴ rᴴ is white but for its part along L⁻¹ a, whose squared length is
    Gamma(frames + 1). That part's phase changes no density, and is kept.
    """

    def __init__(self, scope: Scope) -> None:
        self.costs, self.frames = _definite_costs(scope), scope.data.live.sum()
        super().__init__(event_shape=scope["Q"].shape, validate_args=False)

    def log_prob(self, value: Array) -> Array:
        q = as_complex(value)
        leaks = (q[..., None] * self.costs * q[..., None, :].conj()).real.sum()
        return 2 * self.frames * inverted(q)[1].sum() - leaks

    def move(self, key: Array, current: Array) -> Array:
        keys, (bins, size) = jax.random.split(key), current.shape[:2]
        roots = jnp.moveaxis(inverted(jnp.linalg.cholesky(self.costs))[0], 0, -1)
        white = as_complex(jax.random.normal(keys[0], (size, size, bins, 2))) / 2**0.5
        lengths = jnp.exp(log_gamma(keys[1], jnp.full((size, bins), self.frames + 1.0)) / 2)

        def drawn(m: Array, column: Array) -> Array:
            along = (roots[m] * column).sum(1)
            along /= jnp.linalg.norm(along, axis=0)
            free = white[m] + along * (lengths[m] - (along.conj() * white[m]).sum(0))
            return (free.conj()[:, None] * roots[m]).sum(0)

        return as_pairs(_row_by_row(as_complex(current), drawn))


#: For a site Q whose outputs Q x have the site `variance`.
UPDATE = Update("Q", lambda scope, _: _Rows(scope))


def _factor(scope: Scope, shared: Values) -> Point:
    costs = _definite_costs(scope)
    return Point(as_pairs(projected(as_complex(scope["Q"]), costs, scope.data.live.sum())))


def _gradient(scope: Scope) -> Array:
    q = as_complex(scope["Q"])
    pull = (q[..., None] * _row_costs(scope)).sum(2)
    return 2 * as_pairs(scope.data.live.sum() * adjoint(jnp.linalg.inv(q)) - pull)


def step(every: int = 1) -> Step:
    """For a site Q whose outputs Q x have the site `variance`."""
    return Step("Q", _factor, _gradient, every)

"""Random variates that are fast on a CPU and right in the tails.

`jax.random.gamma` loops over its elements, and the truncated normals of JAX and NumPyro return
infinities far from the mean. docs/benchmarks.md has the timings.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpyro.distributions as dist
from jax import Array, lax
from jax.scipy.special import log_ndtr, ndtr, ndtri
from jax.typing import ArrayLike
from numpyro.distributions import constraints

#: Maps a key and an array of parameters to candidates, and to whether each one is accepted.
_Proposer = Callable[[Array, Array], tuple[Array, Array]]


def keep_in_range(positive: Array) -> Array:
    """Clip to where the product or ratio of two values stays finite: about 1e±18 in float32."""
    floor = 10 * float(jnp.finfo(positive.dtype).tiny) ** 0.5
    return jnp.clip(positive, floor, 1 / floor)


def _until_accepted(propose: _Proposer, key: Array, parameter: Array) -> Array:
    """Rejection sampling, in rounds over the whole array. NaN parameters give NaN."""

    def retry(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        key, value, done = state
        key, round_key = jax.random.split(key)
        candidate, accepted = propose(round_key, parameter)
        return key, jnp.where(done, value, candidate), done | accepted

    start = key, jnp.full_like(parameter, jnp.nan), ~jnp.isfinite(parameter)
    return lax.while_loop(lambda state: ~state[2].all(), retry, start)[1]


def _rejection_sample(propose: _Proposer, key: Array, parameter: Array) -> Array:
    """Exact draws: one round for all elements, and more only for the few that it rejects."""
    if parameter.size < 1024:
        return _until_accepted(propose, key, parameter)
    flat, room = parameter.ravel(), parameter.size // 16 + 64

    def mend(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        key, value, done = state
        key, round_key = jax.random.split(key)
        (where,) = jnp.nonzero(~done, size=room, fill_value=flat.size)
        redrawn = _until_accepted(propose, round_key, flat.at[where].get(mode="clip"))
        return key, value.at[where].set(redrawn, mode="drop"), done.at[where].set(True, mode="drop")

    key, first_key = jax.random.split(key)
    state = lax.while_loop(lambda state: ~state[2].all(), mend, (key, *propose(first_key, flat)))
    return state[1].reshape(parameter.shape)


def _open_uniform(key: Array, like: Array) -> Array:
    """Uniform on (0, 1), with no exact zero for a logarithm to meet."""
    least = float(jnp.finfo(like.dtype).eps) / 2
    return jax.random.uniform(key, like.shape, like.dtype, minval=least)


def _propose_log_gamma(key: Array, shape: Array) -> tuple[Array, Array]:
    """Marsaglia and Tsang's proposal, which is accepted at least 95% of the time."""
    normal_key, accept_key, boost_key = jax.random.split(key, 3)
    small = shape < 1
    d = jnp.where(small, shape + 1, shape) - 1 / 3
    x = jax.random.normal(normal_key, shape.shape, shape.dtype)
    t = x * lax.rsqrt(9 * d)
    log_cube = 3 * jnp.log1p(t)  # NaN below t = -1, which rejects
    bound = x * x / 2 + d * (log_cube - t * (3 + t * (3 + t)))
    # Gamma(a) = Gamma(a + 1) U^(1/a).
    boost = jnp.where(small, jnp.log(_open_uniform(boost_key, shape)) / shape, 0)
    return jnp.log(d) + log_cube + boost, jnp.log(_open_uniform(accept_key, shape)) < bound


def log_gamma(key: Array, shape: ArrayLike) -> Array:
    """Logs of exact Gamma(shape, 1) draws. They stay finite where the draws would underflow."""
    return _rejection_sample(_propose_log_gamma, key, jnp.asarray(shape, float))


def _propose_excess(key: Array, cut: Array) -> tuple[Array, Array]:
    """How far a standard normal lies above `cut`, given that it does."""
    first, second = (_open_uniform(each, cut) for each in jax.random.split(key))
    inverted = -ndtri(first * ndtr(-cut)) - cut
    # In the tail the survival function underflows: take Robert's exponential proposal.
    rate = (cut + jnp.hypot(cut, 2)) / 2
    excess = -jnp.log(first) / rate
    accepted = jnp.log(second) < -((excess - 1 / rate) ** 2) / 2
    return jnp.where(cut < 3, inverted, excess), (cut < 3) | accepted


class PositiveNormal(dist.Distribution):
    """Normal(loc, scale) restricted to positive values, however far below zero `loc` lies."""

    support = constraints.positive
    pytree_data_fields = ("loc", "scale")

    def __init__(self, loc: ArrayLike, scale: ArrayLike) -> None:
        self.loc, self.scale = jnp.asarray(loc, float), jnp.asarray(scale, float)
        shape = jnp.broadcast_shapes(self.loc.shape, self.scale.shape)
        super().__init__(shape, validate_args=False)

    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Array:
        cut = jnp.broadcast_to(-self.loc / self.scale, self.shape(sample_shape))
        return keep_in_range(self.scale * _rejection_sample(_propose_excess, key, cut))

    def log_prob(self, value: Array) -> Array:
        cut, excess = -self.loc / self.scale, value / self.scale
        body = dist.Normal().log_prob(cut + excess) - log_ndtr(-cut)
        # Far out those two terms cancel, so divide by the series of Mills' ratio instead.
        far = jnp.maximum(cut, 10.0)
        series = far**-2 * (-1 + far**-2 * (3 + far**-2 * (-15 + 105 * far**-2)))
        tail = jnp.log(far) - jnp.log1p(series) - excess * (cut + excess / 2)
        return jnp.where(value > 0, jnp.where(cut < 10, body, tail) - jnp.log(self.scale), -jnp.inf)


_GAMMA_FAMILIES = (dist.Gamma, dist.InverseGamma)


def _shapes(law: dist.Distribution) -> Array:
    return jnp.broadcast_to(jnp.asarray(law.concentration, float), law.batch_shape)


def _scaled(law: dist.Distribution, log_unit: Array) -> Array:
    if isinstance(law, dist.InverseGamma):
        return keep_in_range(law.rate * jnp.exp(-log_unit))
    return keep_in_range(jnp.exp(log_unit) / law.rate)


def draw(key: Array, law: dist.Distribution) -> Array:
    """An exact draw from any distribution, by the fast route where there is one."""
    if isinstance(law, _GAMMA_FAMILIES):
        return _scaled(law, log_gamma(key, _shapes(law)))
    return law.sample(key)


def move(key: Array, law: dist.Distribution, current: Array) -> Array:
    """A step that leaves `law` invariant, from the chain's `current` value.

    The Gamma families make one proposal and stay put where it is rejected. Rejection ignores the
    current value, so this mixes an exact draw with no move, at half the cost of `draw`.
    """
    if isinstance(law, _GAMMA_FAMILIES):
        log_unit, accepted = _propose_log_gamma(key, _shapes(law))
        return jnp.where(accepted, _scaled(law, log_unit), current)
    return law.sample(key)

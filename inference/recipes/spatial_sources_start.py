"""Where the fits of `models/spatial_sources.py` begin: who owns each cell, and first factors."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from audiobayes.inference.compiling.programs import program
from audiobayes.inference.conditionals.demixing import projected, scatters, weighted_sums
from audiobayes.inference.scope import Arrays, Values
from audiobayes.models.bases import delayed
from audiobayes.models.complex_parts import as_complex, as_pairs, pack, packed_products
from audiobayes.models.spatial_sources import BASES, FLOOR, LAGS, ArraySpectra, output_variances


@program()
def ownership(data: ArraySpectra) -> Array:
    """(sources, bins, frames), by EM on a mixture of angular Gaussians.

    Each starts from its direction and is pulled towards it. The weights vary by frame and are
    shared by all bins, which ties the bins together.
    """
    size, expected = data.x.shape[2], as_complex(data.expected).swapaxes(0, 1)
    unit = data.x * lax.rsqrt((data.x**2).sum((1, 2), keepdims=True) + 1e-20)
    products = packed_products(unit[:, 0], unit[:, 1])

    def step(_: int, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        covariances, weights = state[:2]
        inverse = jnp.linalg.inv(covariances)
        inverse *= jnp.exp(jnp.linalg.slogdet(covariances)[1] / size)[..., None, None]
        closeness = 1 / jnp.maximum(pack(inverse) @ products, 1e-6)
        shares = weights * (closeness / closeness.max(1, keepdims=True)) ** size
        shares /= shares.sum(1, keepdims=True)
        heard = weighted_sums(products, shares * closeness * data.live) / data.live.sum()
        pull = 0.1 * expected / (pack(inverse) * pack(expected)).sum(-1)[..., None, None]
        return heard + pull + 1e-5 * jnp.eye(size), shares.mean(0) + 1e-3, shares

    shares = jnp.ones((*expected.shape[:2], len(data.live)))
    return lax.fori_loop(0, 11, step, (expected, shares[0], shares))[2].swapaxes(0, 1)


def _factors(key: Array, target: Array, live: Array) -> Values:
    """b and h after Kullback-Leibler steps towards the (sources, bins, frames) target."""
    (sources, bins, frames), keys = target.shape, jax.random.split(key)
    fading = 0.3 ** jnp.arange(LAGS)
    b = fading * jax.random.uniform(keys[0], (sources, bins, BASES, LAGS), minval=0.5)
    b = b.reshape(sources, bins, -1) * target.mean(2, keepdims=True) / BASES
    h = jax.random.uniform(keys[1], (sources, BASES, frames), minval=0.1)

    def step(_: int, factors: tuple[Array, Array]) -> tuple[Array, Array]:
        b, h = factors
        shifted, gather = jax.vjp(partial(delayed, lags=LAGS), h)
        b *= (live * target / (b @ shifted)) @ shifted.swapaxes(1, 2) / (shifted @ live)[:, None]
        up = gather(b.swapaxes(1, 2) @ (live * target / (b @ shifted)))[0]
        return b + 1e-12, h * (up + 1e-9) / (gather(b.sum(1)[..., None] * live)[0] + 1e-9) + 1e-12

    return dict(zip("bh", lax.fori_loop(0, 10, step, (b, h)), strict=True))


@program()
def first_values(seed: Array, data: ArraySpectra, shares: Array) -> Values:
    """Every site, from the (sources, bins, frames) share of each cell."""
    (sources, bins, size), frames = data.expected.shape[:3], data.live.sum()
    target = (shares + 0.01) * (data.x**2).sum(1).mean(1) + FLOOR
    values = _factors(jax.random.key(seed), target, data.live)
    if sources > size:
        weights = data.live * shares / (shares @ data.live + 1e-6)[..., None] / target
        heard = scatters(data.x, weights.swapaxes(0, 1)).swapaxes(0, 1)
        covariances = heard + 0.01 * as_complex(data.expected) + 1e-4 * jnp.eye(size)
        scale = jnp.trace(covariances, axis1=2, axis2=3).real[..., None] / size
        root = as_pairs(jnp.linalg.cholesky(covariances / scale[..., None]))
        return values | {"b": values["b"] * scale, "root": root}
    served = jnp.arange(sources)[:, None] == jnp.arange(size) % sources
    g = jnp.where(served, 1, 0.05).astype(target.dtype)
    costs = scatters(data.x, data.live / output_variances(g, target)) + 1e-3 * jnp.eye(size)
    q = jnp.broadcast_to(jnp.eye(size, dtype=costs.dtype), (bins, size, size))
    q = lax.fori_loop(0, 3, lambda _, q: projected(q, costs, frames), q)
    return values | {"g": g, "Q": as_pairs(q)}


def start(rng: np.random.Generator, data: ArraySpectra) -> Arrays:
    return first_values(int(rng.integers(2**31)), data, ownership(data))

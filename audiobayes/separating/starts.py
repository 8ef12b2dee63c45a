"""How the default's fit begins: who owns each cell, first factors, and the removal of echoes."""

from functools import partial

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import cho_solve

from audiobayes.inference import variational
from audiobayes.inference.scope import Scope, Values
from audiobayes.inference.spatial_sources import projected, recipe, scatters, weighted_sums
from audiobayes.models.bases import delayed
from audiobayes.models.complex_parts import (
    as_complex,
    as_pairs,
    demixed,
    pack,
    packed_products,
    unpack,
)
from audiobayes.models.spatial_sources import (
    BASES,
    FLOOR,
    LAGS,
    ArraySpectra,
    output_variances,
    spatial_sources,
)

#: Echoes are predicted from this many frames, which begin this many frames back.
_TAPS, _FIRST_TAP = 6, 2
_RIDGE = 50
#: The first pass fits this many times, and takes out the echoes between them. Full-rank
#: covariances allow no such step, and get half as many.
_ROUNDS, _ROUND_ITERATIONS = 4, 6
_exactly = jax.default_matmul_precision("highest")


def _ownership(data: ArraySpectra) -> Array:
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


@jax.jit
@_exactly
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


def _without_echoes(data: ArraySpectra, values: Values) -> Array:
    """x, less what earlier frames predict of each output: weighted prediction error."""
    size = data.x.shape[2]
    weights = data.live / Scope.of(spatial_sources, (data,), values)["variance"]

    def one_bin(both: tuple[Array, Array, Array]) -> Array:
        x, outputs, weights = both
        past = delayed(x, _FIRST_TAP + _TAPS).reshape(2, size, -1, x.shape[-1])[:, :, _FIRST_TAP:]
        re, im = past.reshape(2, size * _TAPS, -1)
        # As in `packed_products`, one real product gives each output's Hermitian Gram matrix.
        weights, side_by_side = jnp.tile(weights, 2), jnp.hstack([re, im])
        packed = (weights[:, None] * jnp.hstack([re + im, im - re])).reshape(-1, weights.shape[1])
        gram = unpack((packed @ side_by_side.T).reshape(size, -1))
        turned = jnp.stack([jnp.hstack([*outputs]), jnp.hstack([-outputs[1], outputs[0]])])
        cross = lax.complex(*(turned * weights) @ side_by_side.T)
        lower = lax.linalg.cholesky(gram + _RIDGE * jnp.eye(len(re)), symmetrize_input=False)
        taps = jnp.nan_to_num(cho_solve((lower, True), cross[..., None])[..., 0])
        real_form = jnp.block([[taps.real, taps.imag], [-taps.imag, taps.real]])
        return (real_form @ past.reshape(2 * len(re), -1)).reshape(x.shape)

    echoes = lax.map(one_bin, (data.x, demixed(values["Q"], data.x), weights))
    return data.live * (data.x - demixed(as_pairs(jnp.linalg.inv(as_complex(values["Q"]))), echoes))


@jax.jit
@_exactly
def first_pass(seed: Array, heard: ArraySpectra) -> Array:
    """The sources' images, with fewer echoes. As one program it reuses its buffers."""
    full_rank = len(heard.expected) > heard.x.shape[2]
    stock, values = recipe(full_rank), first_values(seed, heard, _ownership(heard))

    def fitted(data: ArraySpectra, values: Values, iterations: int) -> Values:
        factors = stock.start_factors(values)
        return variational.fit(stock.scheme, (data,), factors, iterations).centres

    def round_(number: Array, state: tuple[Array, Values]) -> tuple[Array, Values]:
        x = lax.cond(number > 0, lambda: _without_echoes(heard, state[1]), lambda: heard.x)
        return x, fitted(heard._replace(x=x), state[1], _ROUND_ITERATIONS)

    if full_rank:
        x, values = heard.x, fitted(heard, values, _ROUNDS // 2 * _ROUND_ITERATIONS)
    else:
        x, values = lax.fori_loop(0, _ROUNDS, round_, (heard.x, values))
    scope = Scope.of(spatial_sources, (heard._replace(x=x),), values)
    return stock.sampler.averaged(scope)["images"]

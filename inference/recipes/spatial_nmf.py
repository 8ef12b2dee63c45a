"""The paper's multiplicative updates for `models/spatial_nmf.py`, and a Gibbs sampler.

E is the residual X - X̂, and x̂ the magnitude. Axes: f bins, d packed entries, t frames,
k components, l lags, and o and p directions.
"""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array, lax

from audiobayes.inference.conditionals.gamma_conditionals import gradient_at
from audiobayes.inference.conditionals.missing import imputing
from audiobayes.inference.conditionals.normal_factors import NormalFactors
from audiobayes.inference.recipe import Recipe, shifted
from audiobayes.inference.scope import Arrays, Model, Scope, Values
from audiobayes.inference.updates import Block, Conditional, Distributions, Sampler, Update
from audiobayes.inference.variational import Point, Scheme, Step
from audiobayes.models import spatial_nmf as models
from audiobayes.models.bases import delayed
from audiobayes.models.complex_parts import adjoint, pack, unpack

_SMALLEST = 1e-7
#: A step of the kernels costs as much as several iterations, and moves them little.
KERNEL_EVERY = 25


class _Positive(Point):
    """A mode on the site's own scale, as the paper's cost has it."""

    arg_constraints = {"value": dist.constraints.positive}  # noqa: RUF012
    support = dist.constraints.positive


def _residual(scope: Scope) -> Array:
    return scope.data.live * (scope["x"] - scope["covariance"])


def _rate(site: str, scope: Scope) -> Array | float:
    prior = scope.prior(site)
    return 0.0 if isinstance(prior, dist.ImproperUniform) else prior.rate


def _gradient(site: str, scope: Scope) -> Array:
    return scope["precision"] * scope.pull_back(site, "covariance", _residual(scope)) - _rate(
        site, scope
    )


def _multiplied(site: str, scope: Scope, shared: Values) -> Point:
    """Eqs. 27 to 29: θ ← θ (Σ x̂ ∂x̂ + Σ tr(E ∂X̂))/(Σ x̂ ∂x̂ + the prior's rate/the precision)."""
    base = scope.pull_back(site, "magnitude", scope.data.live * scope["magnitude"]) + 1e-20
    gain = scope.pull_back(site, "covariance", _residual(scope))
    ratio = (base + gain) / (base + _rate(site, scope) / scope["precision"])
    return _Positive(jnp.maximum(scope[site] * ratio, _SMALLEST))


def _kernel_factor(scope: Scope, shared: Values) -> Point:
    """Eq. 30: Ŵ = W + Σ z s E/Σ z s x̂, made semidefinite, with its first phases and unit norm."""
    data, b = scope.data, scope["b"]
    overlap = (data.live * scope["magnitude"]) @ delayed(scope["g"], b.shape[2]).T
    base = (overlap.reshape(b.shape) * b).sum(2) @ scope["z"] + 1e-20
    free = scope["W"] + scope.pull_back("W", "covariance", _residual(scope)) / base[..., None]
    values, vectors = jnp.linalg.eigh(unpack(free))
    sizes = jnp.abs((vectors * jnp.maximum(values, 1e-7)[..., None, :]) @ adjoint(vectors))
    kernels = pack(sizes * unpack(data.plane_waves))
    return Point(kernels / jnp.linalg.norm(kernels, axis=2, keepdims=True))


def _lengths(scope: Scope, factors: Distributions) -> Values:
    """Of the rows of g and z. They stay as they are if an edit has fixed any of the three."""
    free = {"b", "g", "z"} <= set(factors)
    rows = {"g": scope["g"] * scope.data.live, "z": scope["z"]}
    return {s: jnp.linalg.norm(row, axis=1, keepdims=True) ** free for s, row in rows.items()}


def _normalised(site: str, scope: Scope, lengths: Values) -> Point:
    return _Positive(
        scope[site] * (lengths["g"] * lengths["z"] if site == "b" else 1 / lengths[site])
    )


def _precision(scope: Scope, auxiliary: Values) -> dist.Gamma:
    prior, count = scope.prior("precision"), scope.data.live.sum() * scope["x"][..., 0].size
    return dist.Gamma(
        prior.concentration + count / 2, prior.rate + (_residual(scope) ** 2).sum() / 2
    )


class _ByComponent(Conditional):
    """One of b, g and z, a component at a time on a running residual.

    Given the others, a component's entries have a Gaussian likelihood with a small Gram matrix.
    """

    def __init__(self, site: str, scope: Scope, auxiliary: Values) -> None:
        if not isinstance(scope.prior(site), dist.Exponential | dist.ImproperUniform):
            raise TypeError("The prior is neither exponential nor flat.")
        self.site, self.scope, self.live = site, scope, scope.data.live
        self.rates = self._leading(jnp.broadcast_to(_rate(site, scope), scope[site].shape))
        super().__init__(event_shape=scope[site].shape, validate_args=False)

    def _leading(self, value: Array) -> Array:
        """With the components first: b as (k, l, f)."""
        return value.transpose(1, 2, 0) if self.site == "b" else value

    def _factors(self, k: Array, own: Array) -> tuple[Array, Array, Array]:
        """A component's (l, f) spectra, (l, t) delayed activation and (f, d) kernel."""
        scope = self.scope
        parts = {"b": scope["b"][:, k].T, "g": scope["g"][k], "z": scope["z"][k]} | {self.site: own}
        shifted = delayed(parts["g"][None], len(parts["b"])) * self.live
        return parts["b"], shifted, jnp.einsum("fod,o->fd", scope["W"], parts["z"])

    def _image(self, k: Array, own: Array) -> Array:
        b, shifted, kernel = self._factors(k, own)
        return kernel[:, :, None] * (b.T @ shifted)[:, None]

    def _given(self, k: Array, own: Array, without: Array) -> NormalFactors:
        """`without` is the residual of the other components."""
        (b, shifted, kernel), kernels = self._factors(k, own), self.scope["W"]
        cross, size = jax.vjp(partial(self._image, k), own)[1](without)[0], (kernel**2).sum(1)
        if self.site == "b":
            gram = (shifted @ shifted.T)[..., None] * size
        elif self.site == "z":
            gram = jnp.einsum("f,fod,fpd->op", ((b.T @ shifted) ** 2).sum(1), kernels, kernels)
        else:  # frame t reaches frame t + l through lag l
            lags, frames = len(b), len(own)
            reach = delayed(jnp.eye(frames), lags).reshape(frames, lags, frames) * self.live
            gram = ((b * size) @ b.T @ reach).reshape(frames, -1) @ reach.reshape(frames, -1).T
        precision = self.scope["precision"]
        prior = dist.Exponential(self.rates[k], validate_args=False)
        return NormalFactors(prior, precision * cross, precision * gram)

    def log_prob(self, value: Array) -> Array:
        def add(residual: Array, turn: tuple[Array, Array]) -> tuple[Array, Array]:
            return residual - self._image(*turn), self._given(*turn, residual).log_prob(turn[1])

        turns = jnp.arange(len(self.rates)), self._leading(value)
        return lax.scan(add, self.live * self.scope["x"], turns)[1].sum()

    def move(self, key: Array, current: Array) -> Array:
        def redraw(residual: Array, turn: tuple[Array, Array, Array]) -> tuple[Array, Array]:
            k, own, key = turn
            without = residual + self._image(k, own)
            new = self._given(k, own, without).move(key, own)
            return without - self._image(k, new), new

        count = len(self.rates)
        turns = jnp.arange(count), self._leading(current), jax.random.split(key, count)
        new = lax.scan(redraw, _residual(self.scope.with_values({self.site: current})), turns)[1]
        return new.transpose(2, 0, 1) if self.site == "b" else new


def _explained_share(scope: Scope) -> Array:
    return 1 - (_residual(scope) ** 2).sum() / (scope.data.live * scope["x"] ** 2).sum()


def _averaged(scope: Scope) -> Values:
    """Chains are compared on the magnitude, which ignores the components' order and scale."""
    own = {"output": scope["output"], "g": scope["g"], "z": scope["z"]}
    return own | {"magnitude": scope.data.live * scope["magnitude"]}


def _points(values: Values, data: models.Covariances) -> Distributions:
    return {s: (Point if s == "W" else _Positive)(jnp.asarray(v)) for s, v in values.items()}


def _precision_gradient(scope: Scope) -> Array:
    return gradient_at(_precision(scope, {}), scope["precision"])


#: These never raise the cost. The normalisation and the step of the kernels can.
MULTIPLICATIVE = tuple(Step(s, partial(_multiplied, s), partial(_gradient, s)) for s in "bgz")


def _start(
    known: Arrays,
    rng: np.random.Generator,
    data: models.Covariances,
    components: int = models.COMPONENTS,
    lags: int = models.LAGS,
    **other_keywords: Any,
) -> Arrays:
    """Uniform draws, with b scaled to the data's mean trace, and the kernels of plane waves."""
    (bins, directions, squares), x = data.plane_waves.shape, np.asarray(data.x)
    microphones, frames = round(squares**0.5), len(data.live)
    sizes = (components, directions), (components, frames), (bins, components, lags)
    z, g, b = (rng.uniform(0.1, 1, size) for size in sizes)
    trace = x[:, :: microphones + 1].sum(dtype=float) / (bins * np.sum(data.live))
    start = {"b": b * trace / (0.3 * lags * z.sum()), "g": g, "z": z}
    start |= known | {"W": np.asarray(data.plane_waves) / microphones}
    return {site: each.astype(np.float32) for site, each in start.items()}


def _recipe(model: Model, start: Arrays) -> Recipe:
    steps = (
        *(Step(site, partial(_normalised, site), partial(_gradient, site)) for site in "bgz"),
        *MULTIPLICATIVE,
        Step("W", _kernel_factor, partial(_gradient, "W"), every=KERNEL_EVERY),
        Step(
            "precision", lambda scope, _: _Positive(_precision(scope, {}).mean), _precision_gradient
        ),
    )
    updates = tuple(Update(site, partial(_ByComponent, site)) for site in "bgz")
    block = Block((*updates, Update("precision", _precision)))
    return Recipe(
        Scheme(model, steps, lambda at, _: at.log_density(), _explained_share, _lengths, False),
        Sampler(
            (block,), (), lambda at: {"explained_share": _explained_share(at)}, _averaged, ("W",)
        ),
        {"map": (1, 500), "gibbs": (2, 40)},
        partial(_start, start),
        _points,
        start_iterations=200,
        warmup_share=0.3,
        apart=partial(shifted, reach=0.1),
        several_modes=True,
        closed_form="map",
        likelihood={"x": (2,)},
        outputs=("magnitude", "output"),
        for_mask=imputing,
    )


RECIPES = _recipe(models.published, {}), _recipe(models.proper, {"precision": np.array(2.0)})

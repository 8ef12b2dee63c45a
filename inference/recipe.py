"""All that the engine knows of how one model is inferred, and how a start is made to fit it."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpyro.distributions as dist
from jax import Array, lax
from numpyro import handlers

from audiobayes.inference import predictive, variational
from audiobayes.inference.compiling.programs import cached_export, in_one_batch, program
from audiobayes.inference.scope import (
    POSITIVE,
    Arrays,
    Model,
    Scope,
    Values,
    base_of,
    bijection,
    kind_of,
)
from audiobayes.inference.updates import Distributions, Sampler

#: The usual (chains, iterations) of each method. The first method is the default.
Methods = Mapping[str, tuple[int, int]]
#: Chains start with each site up to this many nats too large or too small, which is 3 dB. Much more
#: would reach other modes, as one in which the noise has taken in the music.
_APART = 0.7
#: A prior is vague about a large centre if it is no more than this many nats lower at the origin.
_PLAUSIBLE = 15.0
#: A start is scattered too far if its log density is lower by more than this multiple.
_UNLIKELY = 30.0


@dataclass(frozen=True, eq=False)
class Recipe:
    """Its compiled programs are kept by its identity, so each one is built once."""

    scheme: variational.Scheme
    sampler: Sampler
    methods: Methods
    #: `start(rng, *data)` gives a value for each latent site. It takes the model's keywords too.
    start: Callable[..., Arrays]
    #: The scheme's first factors, from such values and the model's first argument.
    start_factors: Callable[[Values, Any], Distributions] = variational.positive_points
    #: Chains and SVI start from the scheme's result after this many iterations.
    start_iterations: int = 0
    warmup_share: float = 0.5
    #: `apart(key, values, the first argument)` moves a chain's start well away from the others'.
    apart: Callable[[Array, Values, Any], Values] | None = None
    #: If its chains can converge: the sweeps after which four or more are first judged. Unless the
    #: user gives the iterations, they then run on until they pass.
    thorough: int = 0
    #: Whether its posterior has several modes, by which chains that disagree are then grouped.
    several_modes: bool = False
    #: The method that the scheme's steps carry out: "vb", or "map" if they find a mode.
    closed_form: str = "vb"
    #: The sites of the likelihood, the data first, each with the axes that count its frames.
    likelihood: Mapping[str, tuple[int, ...]] = field(default_factory=dict)
    #: The averaged quantities that make the sound. Chains must agree on the first, by cell.
    outputs: tuple[str, ...] = ("output",)
    residuals: predictive.Residuals = predictive.standardised
    #: `for_sampler(rng, data)` is the first argument as the sampler needs it, if that differs.
    for_sampler: Callable[..., Any] = lambda rng, data: data
    #: `for_mask(recipe)` serves a mask on any cells, where its own updates need whole frames.
    for_mask: Callable[["Recipe"], "Recipe"] | None = None
    #: `for_sites(recipe, priors)` has updates and a start for the new sites of an edit too.
    for_sites: Callable[["Recipe", Any], "Recipe"] = lambda recipe, priors: recipe
    #: Whether the model is one of ours, whose traces may be stored.
    stock: bool = True
    #: Whether it is the one for any model that has no other: no updates, no steps and no start.
    plain: bool = False

    @property
    def model(self) -> Model:
        return self.scheme.model

    @property
    def own_starts(self) -> bool:
        """Whether each chain gets a `start` of its own."""
        return self.several_modes and not self.apart

    def name(self, use: str) -> str:
        """Of one of its programs, for `cached_export`."""
        return f"{self.model.__module__}.{self.model.__name__}, {use}" if self.stock else ""

    def for_model(self, model: Model) -> "Recipe":
        return replace(self, scheme=replace(self.scheme, model=model), stock=False)

    def solve(self, iterations: int, args: tuple[Any, ...], start: Any) -> tuple[Any, ...]:
        """After the scheme's steps: the centres, the curves, the factors' arguments, and `read`."""
        solve = partial(_solve, self, iterations)
        return cached_export(self.name(f"{iterations} iterations"), solve, args, start)

    def solve_each(self, iterations: int, given: Sequence[tuple[Any, Any]]) -> list[Any]:
        """`solve` as one call, for (args, start) pairs of the same shapes."""
        solve = partial(_solve, self, iterations)
        return in_one_batch(self.name(f"{iterations} iterations"), solve, given)


@program(0, 1)
def read(sampler: Sampler, model: Model, args: tuple[Any, ...], values: Values) -> Any:
    """The averaged and the traced quantities at one state."""
    scope = Scope.of(model, args, values)
    return sampler.averaged(scope), sampler.traced(scope)


@program(0, 1)
def _solve(recipe: Recipe, iterations: int, args: tuple[Any, ...], start: Values) -> Any:
    first, stride = recipe.start_factors(start, args[0]), variational.stride_for(iterations)
    factors, centres, curves = variational.solve(recipe.scheme, args, first, iterations, stride)
    # A point's argument is its centre, and XLA would copy it to return it twice.
    arguments: dict[str, Values] = {
        site: {} if isinstance(factor, variational.Point) else factor.get_args()
        for site, factor in factors.items()
    }
    return centres, tuple(curves), arguments, read(recipe.sampler, recipe.model, args, centres)


def shifted(key: Array, values: Values, data: Any, reach: float = _APART) -> Values:
    """For `apart`: each whole site moves by up to `reach` in logs, which a site log_… is in."""
    shifts = jax.random.uniform(key, (len(values),), minval=-reach, maxval=reach)
    return {
        site: value + shift if site.startswith("log_") else value * jnp.exp(shift)
        for (site, value), shift in zip(sorted(values.items()), shifts, strict=True)
    }


def _resized(value: Array, shape: tuple[int, ...], key: Array) -> Array:
    """Cut or repeated along each axis. Repeats are disturbed, so that they can part."""
    if value.shape == shape:
        return value
    for axis, size in enumerate(shape):
        value = jnp.take(value, jnp.arange(size) % value.shape[axis], axis)
    if not jnp.issubdtype(value.dtype, jnp.floating):
        return value
    return value * jax.random.uniform(key, shape, minval=0.7, maxval=1.3)


def _middle(site: dict[str, Any], shape: tuple[int, ...]) -> Array:
    """The unconstrained centre of a site's prior; or 0 if it has none, or is too vague to tell."""
    base = base_of(site["fn"])
    onto = dist.biject_to(base.support)
    free = origin = jnp.zeros(onto.inverse_shape(shape))
    with suppress(NotImplementedError):
        free = onto.inv(jnp.broadcast_to(variational.centre(base), shape).astype(float))
        free = jnp.where(jnp.isfinite(free), free, 0)
        if not base.event_shape:
            here, there = (
                base.log_prob(onto(x)) + onto.log_abs_det_jacobian(x, onto(x))
                for x in (free, origin)
            )
            free = jnp.where((free > 0) & (here - there < _PLAUSIBLE), 0, free)
    return free


def completed(
    model: Model, args: tuple[Any, ...], known: Values, key: Array | None = None, reach: float = 0.5
) -> Values:
    """A start for each latent site: the known one, made to fit, or else near its prior's centre.

    Each new entry is moved by up to `reach` in unconstrained units, so that like components part.
    That is cut down while it makes the data far less likely, as it does for a large predictor.
    """
    real = []

    def choose(reach: Any, site: dict[str, Any]) -> Array | None:
        if site["type"] != "sample" or site["is_observed"]:
            return None
        prior, value, own_key = site["fn"], known.get(site["name"]), site["kwargs"]["rng_key"]
        shape = prior.shape(site["kwargs"].get("sample_shape", ()))
        if value is not None and "_scan_current_index" in site["infer"]:
            return value  # the whole series, from which NumPyro's scan takes each step
        if value is None or jnp.ndim(value) != len(shape):
            if prior.support.is_discrete:
                return None
            free = _middle(site, shape)
            real.append(kind_of(prior.support) != POSITIVE)
            if isinstance(reach, Array) or reach:
                free += reach * jax.random.uniform(own_key, free.shape, float, -1)
            return bijection(site)(free)
        value = _resized(jnp.asarray(value), shape, own_key)
        inside = prior.support(value)
        inside = jnp.reshape(inside, jnp.shape(inside) + (1,) * prior.support.event_dim)
        if prior.support.is_discrete:  # a fraction is the mean of its factor
            return jnp.where(inside | (value.dtype.kind == "f"), value, 0)
        onto = bijection(site)
        return jnp.where(inside, value, onto(jnp.zeros(onto.inverse_shape(shape))))

    def within(reach: Any) -> Values:
        seeded = handlers.seed(model, jax.random.key(0) if key is None else key)
        chosen = handlers.substitute(seeded, substitute_fn=partial(choose, reach))
        sites = handlers.trace(chosen).get_trace(*args)
        latent = (
            n for n, each in sites.items() if each["type"] == "sample" and not each["is_observed"]
        )
        return {name: sites[name]["value"] for name in latent}

    values = within(reach)
    if not (reach and any(real)):
        return values
    reaches = reach * jnp.append(0.2 ** jnp.arange(7), 0)
    densities = lax.map(lambda each: Scope.of(model, args, within(each)).log_density(), reaches)
    return within(
        reaches[jnp.argmax(densities > densities[-1] - _UNLIKELY * (1 + abs(densities[-1])))]
    )


start_for = program(0)(completed)

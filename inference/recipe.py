"""A stock model's whole inference, and how it is fitted to an edited copy of the model."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import lru_cache, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpyro.distributions as dist
from jax import Array
from numpyro import handlers
from numpyro.infer import init_to_median

from audiobayes.inference import predictive, variational
from audiobayes.inference.plan import (
    FIXED,
    Plan,
    PlanLine,
    make_plan,
    runs,
    site_shapes,
    unserved_sites,
)
from audiobayes.inference.scope import Model, Scope, Values
from audiobayes.inference.updates import Laws, Sampler


@dataclass(frozen=True)
class Recipe:
    """Equal recipes share their compiled programs."""

    #: Tells it from every other recipe, in the cache on disk.
    name: str
    scheme: variational.Scheme
    sampler: Sampler
    start_factors: Callable[[Values], Laws]
    #: Chains start from draws of the guide after this many iterations.
    start_iterations: int
    warmup_share: float
    #: The method that the scheme's steps carry out: "vb", or "map" if they find a mode.
    method: str = "vb"
    #: The averaged quantity on which the chains must agree, cell by cell.
    output: str = ""
    residuals: predictive.Residuals = predictive.standardised

    def for_model(self, model: Model, difference: str) -> "Recipe":
        """The same inference on another model, which `difference` names."""
        scheme = replace(self.scheme, model=model)
        return replace(self, name=f"{self.name}, {difference}", scheme=scheme)


@dataclass(frozen=True)
class Route:
    """How a model is fitted, whether it is the stock one or not."""

    #: What closed-form steps can fit: the model itself, or else the stock one, as a start.
    first: Recipe
    plan: Plan
    #: The sites that those steps would fit wrongly.
    unserved: tuple[str, ...] = ()


def stock_route(recipe: Recipe, args: tuple[Any, ...]) -> Route:
    leaves, tree = jax.tree.flatten(args)
    shapes = (jax.ShapeDtypeStruct(jnp.shape(leaf), jnp.result_type(leaf)) for leaf in leaves)
    return _stock_route(recipe, tree, *shapes)


@lru_cache
def _stock_route(recipe: Recipe, tree: Any, *shapes: jax.ShapeDtypeStruct) -> Route:
    """Planning traces the model, which takes longer than a short chunk's sweeps."""
    args = jax.tree.unflatten(tree, shapes)
    return Route(recipe, make_plan(recipe.scheme.model, recipe.sampler, args, check=False))


def edited_route(recipe: Recipe, scope: Scope) -> Route:
    """`scope` holds the edited model at its start."""
    model, args = scope.model, scope.args
    plan = make_plan(model, recipe.sampler, args, values=scope.values)
    planned = {line.site for line in plan.lines}
    fixed = (site for site in site_shapes(recipe.scheme.model, args)[0] if site not in planned)
    lines = *plan.lines, *(PlanLine(site, "frozen", FIXED) for site in fixed)
    plan = replace(plan, lines=tuple(sorted(lines)))
    unserved = unserved_sites(recipe.scheme, plan, scope)
    first = recipe.for_model(model, "edited")
    if not unserved and not runs(partial(_iterate_once, first), scope):
        unserved = list(scope.values)
    if unserved or not scope.values:
        stock = partial(_stock_with_conditions, recipe.scheme.model, model)
        first = recipe.for_model(stock, "as the start of an edit")
    return Route(first, plan, tuple(unserved))


def _iterate_once(recipe: Recipe, scope: Scope) -> None:
    variational.fit(recipe.scheme, scope.args, recipe.start_factors(scope.values), 1)


def _stock_with_conditions(stock: Model, edited: Model, *args: Any) -> None:
    """The stock model, with those sites fixed that the edited one fixes."""
    with handlers.block():
        latent = site_shapes(stock, args)[0]
        sites = Scope.of(edited, args, completed(edited, args, {})).sites
    fixed = {
        name: site["value"]
        for name, site in sites.items()
        if name in latent
        and site.get("is_observed", True)
        and jnp.shape(site["value"]) == latent[name].shape
    }
    handlers.condition(stock, fixed)(*args)


def _resized(value: Array, shape: tuple[int, ...], key: Array) -> Array:
    """Cut or repeated along each axis. Repeats are disturbed, so that they can part."""
    if value.shape == shape:
        return value
    for axis, size in enumerate(shape):
        value = jnp.take(value, jnp.arange(size) % value.shape[axis], axis)
    if not jnp.issubdtype(value.dtype, jnp.floating):
        return value
    return value * jax.random.uniform(key, shape, minval=0.7, maxval=1.3)


def completed(model: Model, args: tuple[Any, ...], known: Values) -> Values:
    """A start for each latent site: the known one, made to fit, or else the prior's median."""

    def choose(site: dict[str, Any]) -> Array | None:
        if site["type"] != "sample" or site["is_observed"]:
            return None
        law, value = site["fn"], known.get(site["name"])
        shape = law.shape(site["kwargs"].get("sample_shape", ()))
        if value is None or jnp.ndim(value) != len(shape):
            return None if law.support.is_discrete else init_to_median(site, num_samples=7)
        value = _resized(jnp.asarray(value), shape, site["kwargs"]["rng_key"])
        inside = law.support(value)
        inside = jnp.reshape(inside, jnp.shape(inside) + (1,) * law.support.event_dim)
        if law.support.is_discrete:  # a fraction is the mean of its factor
            return jnp.where(inside | (value.dtype.kind == "f"), value, 0)
        transform = dist.biject_to(law.support)
        return jnp.where(inside, value, transform(jnp.zeros(transform.inverse_shape(shape))))

    started = handlers.substitute(handlers.seed(model, jax.random.key(0)), substitute_fn=choose)
    sites = handlers.trace(started).get_trace(*args)
    return {
        n: s["value"] for n, s in sites.items() if s["type"] == "sample" and not s["is_observed"]
    }

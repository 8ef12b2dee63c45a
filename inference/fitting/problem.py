"""One call of `fit`, once its model is known and its arguments are checked."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import lru_cache, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from numpyro.infer.gibbs import prototype_trace

from audiobayes.inference import variates
from audiobayes.inference.errors import AudioBayesError, one_line
from audiobayes.inference.fitting.custom import CustomModel
from audiobayes.inference.fitting.settings import Settings
from audiobayes.inference.plan import Plan, make_plan
from audiobayes.inference.recipe import Recipe, read, start_for
from audiobayes.inference.scope import Model


@dataclass(frozen=True)
class Problem:
    #: Its model is what closed-form steps fit: the plan's, or else the stock one as a start.
    recipe: Recipe
    plan: Plan
    data: tuple[Any, ...]
    #: The shape and type of each of the plan's latent sites.
    latent: dict[str, Any]
    #: For the recipe's model; and what the user gave for any other site or parameter.
    start: dict[str, Any]
    extra: dict[str, Any]
    settings: Settings
    keep: tuple[str, ...]
    #: Tells apart the fits that share a seed, such as a recording's chunks.
    stream: int
    warnings: tuple[str, ...]

    @property
    def key(self) -> jax.Array:
        return _key(self.settings.seed, self.stream)


@jax.jit
def _key(seed: int, stream: int) -> jax.Array:
    return jax.random.fold_in(variates.fast_key(seed), stream)


class Sites(NamedTuple):
    """Shapes and types, by name."""

    latent: dict[str, Any]
    deterministic: dict[str, Any]
    param: dict[str, Any]


def _sites(data: tuple[Any, ...], model: Model) -> Sites:
    def values(data: tuple[Any, ...]) -> Sites:
        sites = prototype_trace(model, jax.random.key(0), data, {})
        free = {name: site for name, site in sites.items() if not site.get("is_observed")}
        kinds = "sample", "deterministic", "param"
        return Sites(*({n: s["value"] for n, s in free.items() if s["type"] == k} for k in kinds))

    return jax.eval_shape(values, data)


@lru_cache
def _remembered(function: Any, tree: Any, shapes: tuple[Any, ...], subject: Any) -> Any:
    return function(jax.tree.unflatten(tree, shapes), subject)


def _by_shapes(function: Any, data: tuple[Any, ...], subject: Any) -> Any:
    """Tracing a model takes longer than a short chunk's fit, and depends only on the shapes."""
    leaves, tree = jax.tree.flatten(data)
    shapes = tuple(jax.ShapeDtypeStruct(jnp.shape(leaf), jnp.result_type(leaf)) for leaf in leaves)
    return _remembered(function, tree, shapes, subject)


def _stock_plan(data: tuple[Any, ...], recipe: Recipe) -> Plan:
    return make_plan(recipe.model, recipe.sampler, data, check=False)


def sites_of(recipe: Recipe, custom: CustomModel | None, data: tuple[Any, ...]) -> Sites:
    """Those of the custom model if there is one, and else of the recipe's."""
    if custom:
        return custom.attempt(partial(_sites, data))
    try:
        sites = _by_shapes(_sites, data, recipe.model)
    except (AttributeError, IndexError, TypeError, ValueError) as error:
        name = getattr(recipe.model, "func", recipe.model).__name__
        raise AudioBayesError(
            f"{name} cannot run on these data ({one_line(error)}). help() on it names its "
            "arguments, and audiobayes.prepare makes them from audio."
        ) from None
    if not all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(data)):
        raise AudioBayesError("The data hold NaN or infinity. Mask those cells, and fill them in.")
    return sites


def shaped(values: Mapping[str, Any], kinds: dict[str, Any]) -> dict[str, Any]:
    """Those of the values that are among `kinds`, with their shapes, and as floats if they are."""
    found = {}
    for site in (site for site in kinds if site in values):
        value, kind = values[site], kinds[site]
        if not isinstance(value, jax.Array):
            value = np.asarray(value, kind.dtype if kind.dtype.kind == "f" else None)
        try:
            found[site] = value if value.shape == kind.shape else np.broadcast_to(value, kind.shape)
        except ValueError:
            raise AudioBayesError(
                f"The site {site!r} has the shape {kind.shape}, not {value.shape}. Give it that."
            ) from None
    return found


def require_sites(option: str, names: Any, known: Any) -> None:
    if unknown := [name for name in names if name not in known]:
        raise AudioBayesError(
            f"{option} names {unknown[0]!r}, which is no site. Choose from {', '.join(known)}."
        )


def posed(
    recipe: Recipe,
    custom: CustomModel | None,
    data: tuple[Any, ...],
    settings: Settings,
    stream: int,
    keep: tuple[str, ...],
    given: Mapping[str, Any],
) -> Problem:
    rng, sites = np.random.default_rng([settings.seed, stream]), sites_of(recipe, custom, data)
    usual = {} if recipe.plain else sites_of(recipe, None, data).latent if custom else sites.latent
    names = sites.latent | sites.deterministic | sites.param
    require_sites("keep", keep, names)
    warnings: tuple[str, ...] = ()
    if (
        settings.method == "gibbs"
        and data
        and (own := recipe.for_sampler(rng, data[0])) is not data[0]
    ):
        data, warnings = (own, *data[1:]), ("The counts were rounded at random for the sampler.",)
    if not given.keys() <= (names | usual).keys():  # a posterior's mean holds outputs too
        outputs = jax.eval_shape(
            partial(read, recipe.sampler, recipe.model), data, usual or sites.latent
        )
        require_sites("start", given, names | usual | outputs[0])
    start: dict[str, Any] = (
        dict(given) if given.keys() >= usual.keys() else recipe.start(rng, *data) | dict(given)
    )
    extra = shaped(given, {n: k for n, k in (sites.latent | sites.param).items() if n not in usual})
    if custom:
        start = {site: jnp.asarray(start[site]) for site in usual}
        recipe, plan = custom.planned(data, extra | start)
        start = {} if recipe.plain else start_for(recipe.model, data, start)
    else:
        # A closed-form fit writes its own plan, so the command need not trace the sampler's.
        plan, start = Plan(recipe.model, recipe.sampler, ()), shaped(start, usual)
        if settings.method != recipe.closed_form or not recipe.scheme.steps or sites.param:
            plan = _by_shapes(_stock_plan, data, recipe)
    keep = (*sites.latent, *sites.deterministic) if recipe.plain and not keep else keep
    return Problem(recipe, plan, data, sites.latent, start, extra, settings, keep, stream, warnings)

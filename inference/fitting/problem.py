"""One call of `fit`, once its model is known and its arguments are checked."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from audiobayes.inference import variates
from audiobayes.inference.fitting.custom import CustomModel
from audiobayes.inference.fitting.outline import Outline, outline
from audiobayes.inference.fitting.planning import ONLY_GIBBS, Planned, step_lines
from audiobayes.inference.fitting.settings import Settings
from audiobayes.inference.plan import Plan, PlanLine, make_plan
from audiobayes.inference.recipe import Recipe, read, start_for
from audiobayes.inference.scope import by_shapes
from audiobayes.models.errors import AudioBayesError, one_line


@dataclass(frozen=True)
class Problem:
    #: Its steps fit the plan's model. For chains they may fit the stock one, as a start.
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
    #: For a custom model, whose steps may be derived.
    planned: Planned | None
    #: Whether it has new latent sites in place of any of the stock model's.
    replaces: bool
    #: For the posterior.
    axes: dict[str, Any]
    #: The starts of the later chains, if each has its own.
    other_starts: tuple[dict[str, Any], ...] = ()
    by_vb: Callable[..., Any] | None = None
    #: What `Recipe.solve` gives, if that was found in a batch.
    solution: Any = None

    @property
    def shared(self) -> dict[str, Any]:
        """The fields that every posterior takes from it."""
        return {name: getattr(self, name) for name in ("recipe", "data", "keep", "axes", "by_vb")}

    @property
    def key(self) -> jax.Array:
        return _key(self.settings.seed, self.stream)


@jax.jit
def _key(seed: int, stream: int) -> jax.Array:
    return jax.random.fold_in(variates.fast_key(seed), stream)


def _stock_sweep(data: tuple[Any, ...], recipe: Recipe) -> Plan:
    return make_plan(recipe.model, recipe.sampler, data, check=False)


def _stock_steps(recipe: Recipe, sites: Outline) -> Plan:
    frozen = (PlanLine(name, "frozen", ONLY_GIBBS) for name in sites.param)
    return Plan(recipe.model, recipe.sampler, ()).saying(
        (*step_lines(recipe, sites.latent), *frozen)
    )


def sites_of(recipe: Recipe, custom: CustomModel | None, data: tuple[Any, ...]) -> Outline:
    """Those of the custom model if there is one, and else of the recipe's."""
    if custom:
        return custom.outline(data)
    try:
        sites = by_shapes(outline, data, recipe.model)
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
        if value.shape == (1, *kind.shape):  # one draw of many
            value = value[0]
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
    usual = sites if not custom or recipe.plain else sites_of(recipe, None, data)
    names = sites.latent | sites.deterministic | sites.param
    require_sites("keep", keep, names)
    warnings: tuple[str, ...] = ()
    sampled = settings.method == "gibbs"
    if sampled and data and (own := recipe.for_sampler(rng, data[0])) is not data[0]:
        data, warnings = (own, *data[1:]), ("The counts were rounded at random for the sampler.",)
    if custom:
        updated = (site for block in custom.blocks for each in block.updates for site in each.sites)
        require_sites("updates", updated, sites.latent)
        recipe, noted = custom.on(data).adapted(data)
        warnings += noted
    elif recipe.for_mask and data[0].mask is not None:
        recipe = recipe.for_mask(recipe)
    if not given.keys() <= (names | usual.latent).keys():  # a posterior's mean holds outputs too
        model = custom.on(data).model if custom else recipe.model
        outputs = jax.eval_shape(partial(read, recipe.sampler, model), data, sites.latent)
        require_sites("start", given, names | usual.latent | outputs[0])
    # A start can cost as much as a fit. Only one that was widened to an edit knows its new sites.
    widened = custom and recipe.start is not custom.recipe.start
    whole = given.keys() >= (usual.latent | sites.latent if widened else usual.latent).keys()
    start: dict[str, Any] = dict(given) if whole else recipe.start(rng, *data) | dict(given)
    later = [recipe.start(rng, *data) for _ in range(settings.chains - 1) if recipe.own_starts]
    stock = {} if recipe.plain else usual.latent
    new = {n: kind for n, kind in sites.latent.items() if custom and n not in stock}
    extra, planned = shaped(start, new | sites.param), None
    if custom:
        start = {site: jnp.asarray(start[site]) for site in stock if site in start} | extra
        planned, unused = custom.on(data).planned(data, start, settings.method)
        recipe, plan = planned.recipe, planned.plan
        warnings += unused
        later = [start_for(recipe.model, data, each) for each in later]
        if planned.sampled:
            start = {} if recipe.plain else start_for(recipe.model, data, start)
        if planned.sampled and not sampled:
            settings = replace(settings, method="gibbs", iterations=max(settings.iterations, 20))
            warnings += (
                "The model has a discrete site that only a sampler can fit, so one was run.",
            )
    else:
        plan = by_shapes(_stock_sweep, data, recipe) if sampled else _stock_steps(recipe, sites)
        start, later = shaped(start, usual.latent), [shaped(each, usual.latent) for each in later]
    return Problem(
        recipe=recipe,
        plan=plan,
        data=data,
        latent=sites.latent,
        start=start,
        extra=extra,
        settings=settings,
        keep=(*sites.latent, *sites.deterministic) if recipe.plain and not keep else keep,
        stream=stream,
        warnings=warnings,
        planned=planned,
        replaces=bool(new and stock.keys() - sites.latent.keys()),
        # Where an edit drops the plates, its sites take the names of the stock ones' axes.
        axes=usual.axes | {name: own for name, own in sites.axes.items() if any(own)},
        other_starts=tuple(later),
    )

"""`fit`: the one way into the engine, for any model and any method."""

import warnings
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from functools import cache, partial
from inspect import signature
from typing import Any, NamedTuple

import numpy as np

from audiobayes.inference import recipes
from audiobayes.inference.compiling.threads import tracing
from audiobayes.inference.fitting import guides, progress
from audiobayes.inference.fitting.chains import by_chains
from audiobayes.inference.fitting.custom import PLAIN_METHODS, CustomModel
from audiobayes.inference.fitting.hiding import Hiding
from audiobayes.inference.fitting.problem import Problem, posed
from audiobayes.inference.fitting.settings import Settings
from audiobayes.inference.plan import Plan
from audiobayes.inference.posterior import Posterior
from audiobayes.inference.recipe import Recipe
from audiobayes.inference.scope import Model
from audiobayes.inference.updates import Block, Update
from audiobayes.models.errors import AudioBayesError, whole_number

__all__ = [
    "PLAIN_METHODS",
    "Case",
    "CustomModel",
    "Posterior",
    "Settings",
    "fit",
    "fit_each",
    "held_out",
    "plan",
]


def fit(
    model: Model | Recipe | CustomModel,
    *data: Any,
    method: str | None = None,
    chains: int | None = None,
    iterations: int | None = None,
    seed: int | tuple[int, int] = 0,
    keep: str | Iterable[str] = (),
    start: Mapping[str, Any] | None = None,
    until_converged: bool = False,
    device: str | None = None,
    updates: Iterable[Update | Block] = (),
    quiet: bool = False,
    **keywords: Any,
) -> Posterior:
    """Infer the latent sites of `model(*data)`.

    Each site gets the fastest update that agrees with the model: a stock one, one that is derived
    from the log density, or else steps along its gradient. `plan` tells which.

    Args:
        model: a NumPyro function.
        method: "gibbs" samples, "vb" fits a guide, and "map" finds a mode. The default is that of
            a stock model's job, and else "gibbs".
        chains, iterations: as for the job. Sweeps include the warm-up.
        seed: a whole number; or a pair, whose second tells apart many fits under one seed.
        keep: the sites whose draws are stored. A plain model keeps all unless some are named.
        start: values for any of the latent sites. Where a posterior has several modes, they are
            the first chain's, and each other chain makes its own.
        until_converged: sample until R-hat < 1.05 and ESS > 100, or up to a cap. Most
            stock models do so unasked, given four chains and no iterations.
        device: "cpu", "gpu" or "tpu". The default is JAX's choice.
        updates: your own for the sampler, which are checked like the stock ones.
        quiet: show no plan and no progress bar on a terminal.
        keywords: the model's own, such as its sizes.

    Raises:
        AudioBayesError: for a bad option, data that do not suit the model, a broken model, or a
            fit that diverges.
    """
    subject, data = _recognised(model, data, keywords, updates)
    seed, stream = seed if isinstance(seed, tuple) and len(seed) == 2 else (seed, 0)
    settings = _settings(subject, method, chains, iterations, seed, until_converged, device)
    stream = whole_number("seed", stream, 0, 2**31 - 1)
    names = (keep,) if isinstance(keep, str) else tuple(keep)
    with progress.shown(quiet):
        (posterior,) = fit_each(subject, settings, names, [Case(data, start or {}, stream)])
    if isinstance(subject, CustomModel) and subject is not model:  # a job lists them in its summary
        for warning in posterior.info.warnings:
            warnings.warn(warning, stacklevel=2)
    return posterior


def plan(
    model: Model | Recipe | CustomModel,
    *data: Any,
    method: str | None = None,
    updates: Iterable[Update | Block] = (),
    **keywords: Any,
) -> Plan:
    """How `fit` would infer each site, without fitting. The arguments are those of `fit`.

    The plan prints as a line for each site, and iterates as (site, method, reason). One for "gibbs"
    also runs under NumPyro's `MCMC`, as `BlockKernel(plan)`.
    """
    subject, data = _recognised(model, data, keywords, updates)
    settings = _settings(subject, method)
    with settings.on_device(), tracing():
        return _posed(subject, settings, (), Case(data, {}, 0)).plan


def held_out(model: Model, *data: Any, share: float = 0.05, **options: Any) -> np.ndarray:
    """Fit with a random share of the observed cells hidden, and give each one's log density.

    The mean is a score, of which more is better. The same cells are hidden from every model of the
    same data, so two results can be subtracted. Unlike LOO, it holds where each cell or frame has
    latent sites of its own. The other arguments are those of `fit`.

    Raises:
        AudioBayesError: as `fit` does, and if no cell was hidden.
    """
    own = {name: options.pop(name) for name in options.keys() - signature(fit).parameters.keys()}
    subject, data = _recognised(model, data, own, options.pop("updates", ()))
    if not (isinstance(share, float) and 0 < share < 1):
        raise AudioBayesError(f"share cannot be {share!r}. Give a number between 0 and 1.")
    whole = subject if isinstance(subject, CustomModel) else _as_edit(subject)
    if not (sites := [*whole.recipe.likelihood, *whole.outline(data).observed]):
        raise AudioBayesError(
            f"{whole.name} observes no site, so none can be hidden. Give it obs=."
        )
    hiding = Hiding(whole, sites[0], share)
    scores = hiding.scores(fit(hiding.model, *data, **options))
    if not len(scores):
        raise AudioBayesError("No cell was hidden. Give a larger share, or more data.")
    return scores


class Case(NamedTuple):
    """What differs among the fits of one model."""

    data: tuple[Any, ...]
    start: Mapping[str, Any]
    #: Tells apart the fits that share a seed, such as a recording's chunks.
    stream: int


def fit_each(
    subject: Recipe | CustomModel, settings: Settings, keep: tuple[str, ...], cases: Sequence[Case]
) -> list[Posterior]:
    """The cases must have the same shapes. A stock model's closed-form fits run as one batch."""
    with settings.on_device(), tracing():
        problems = [_posed(subject, settings, keep, case) for case in cases]
        if (
            len(problems) > 1
            and settings.method != "gibbs"
            and all(p.recipe.stock for p in problems)
        ):
            given = [(each.data, each.start) for each in problems]
            solutions = problems[0].recipe.solve_each(settings.iterations, given)
            problems = [replace(p, solution=s) for p, s in zip(problems, solutions, strict=True)]
        if isinstance(subject, CustomModel):
            for each in dict.fromkeys(problem.plan for problem in problems):
                progress.tell(each)
        return [_finite(_solved(problem), subject) for problem in problems]


def _settings(subject: Recipe | CustomModel, method: str | None, *others: Any) -> Settings:
    recipe = subject.recipe if isinstance(subject, CustomModel) else subject
    if isinstance(subject, CustomModel) and subject.blocks:
        if method not in (None, "gibbs"):
            raise AudioBayesError(f"The {method} method takes no updates. Choose the method gibbs.")
        method = "gibbs"
    methods = {**recipe.methods, **{m: (1, 400) for m in PLAIN_METHODS if m not in recipe.methods}}
    return Settings.checked(methods, method, *others, thorough=recipe.thorough)


@cache
def _as_edit(recipe: Recipe) -> CustomModel:
    """A stock model under a method for which its recipe has no steps gets derived ones."""
    return CustomModel(recipe.model, _name(recipe.model), recipe)


def _posed(
    subject: Recipe | CustomModel, settings: Settings, keep: tuple[str, ...], case: Case
) -> Problem:
    custom = subject if isinstance(subject, CustomModel) else None
    recipe = subject.recipe if isinstance(subject, CustomModel) else subject
    own_methods = ("gibbs", recipe.closed_form) if recipe.scheme.steps else ("gibbs",)
    if settings.method not in own_methods:
        custom = custom or _as_edit(recipe)
    problem = posed(recipe, custom, case.data, settings, case.stream, keep, case.start)
    guided = replace(subject, blocks=()) if isinstance(subject, CustomModel) else subject
    again = partial(fit, guided, *problem.data, method="vb", seed=settings.seed, quiet=True)
    return replace(problem, by_vb=lambda state: again(start=state, device=settings.device))


def _finite(posterior: Posterior, subject: Recipe | CustomModel) -> Posterior:
    found = {**posterior.chain_means, **posterior.info.traces}
    if isinstance(subject, CustomModel):
        found = posterior.state | found
        if curves := posterior.info.curves:
            found["objective"] = np.asarray(curves.objective)[-1]
    if not (broken := [name for name, each in found.items() if not np.isfinite(each).all()]):
        return posterior
    if isinstance(subject, CustomModel):
        raise AudioBayesError(
            f"The fit of {subject.name} diverged: {broken[0]!r} is not finite. Check that each "
            "site has a proper prior, and give it a less extreme one, or a start nearer the data."
        )
    raise FloatingPointError("The fit broke down. Please report this recording.")


def _name(model: Model) -> str:
    return getattr(getattr(model, "func", model), "__name__", "The model")


def _blocks(updates: Any) -> tuple[Block, ...]:
    given = tuple(updates) if isinstance(updates, Iterable) else (updates,)
    for wrong in (each for each in given if not isinstance(each, Update | Block)):
        raise AudioBayesError(
            f"updates cannot hold a {type(wrong).__name__}. Give each as Update(site, proposal), "
            "from audiobayes.inference.updates."
        )
    return tuple(Block((each,)) if isinstance(each, Update) else each for each in given)


def _recognised(
    model: Any, data: tuple[Any, ...], keywords: dict[str, Any], updates: Any
) -> tuple[Recipe | CustomModel, tuple[Any, ...]]:
    if isinstance(model, Recipe | CustomModel):
        return model, data
    if not callable(model):
        raise AudioBayesError(f"model cannot be {type(model).__name__}. Give a NumPyro function.")
    data = tuple(np.asarray(each) if isinstance(each, list) else each for each in data)
    model = partial(model, **keywords) if keywords else model
    custom = CustomModel(model, _name(model), blocks=_blocks(updates))
    if recipe := recipes.find(model):
        return custom.as_edit_of(recipe) if custom.blocks else recipe, data
    if edit := custom.recognised(data):
        return edit, data
    # As under NumPyro's MCMC, it holds its data, and so may use them in Python and NumPy.
    return CustomModel(lambda *_: model(*data), custom.name, blocks=custom.blocks), ()


def _solved(problem: Problem) -> Posterior:
    if not problem.latent and not problem.plan.moving:
        return guides.at_values(problem.plan, {}, problem.warnings, **problem.shared)
    return by_chains(problem) if problem.settings.method == "gibbs" else guides.by_steps(problem)

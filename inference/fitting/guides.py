"""Fit by closed-form steps, or else by SVI from their result."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax

from audiobayes.inference import svi
from audiobayes.inference.diagnostics import FitInfo
from audiobayes.inference.fitting.problem import Problem
from audiobayes.inference.plan import Plan, PlanLine
from audiobayes.inference.posterior import GuidedPosterior, Posterior
from audiobayes.inference.recipe import Recipe, read, start_for
from audiobayes.inference.scope import Scope, Values
from audiobayes.inference.updates import Laws
from audiobayes.inference.variational import Curves, Point

#: SVI takes at least this many steps where it stands in for closed-form ones.
_FALLBACK_STEPS = 400


def _guided(
    subject: tuple[Recipe, Plan, tuple[Any, ...], tuple[str, ...]],
    lines: list[PlanLine],
    found: tuple[Any, ...],
    factors: Callable[[], Laws],
    **notes: Any,
) -> Posterior:
    """`found` is the centres, the curves, and what `read` gives there."""
    (recipe, plan, data, keep), (centres, curves, (means, traced)) = subject, jax.device_get(found)
    still = (line for line in plan.lines if line.site not in centres)
    lines += [
        line if line.method == "frozen" else PlanLine(line.site, "frozen", "only Gibbs learns it")
        for line in still
    ]
    plan = replace(plan, lines=tuple(sorted(lines)))
    traces = {name: value[None, None] for name, value in traced.items()}
    return GuidedPosterior(
        plan=plan,
        recipe=recipe,
        data=data,
        keep=keep,
        info=FitInfo(plan.lines, traces, curves and Curves(*curves), **notes),
        state=centres,
        chain_means={name: each[None] for name, each in means.items()},
        chain_variances={},
        make_factors=factors,
    )


def _subject(problem: Problem) -> tuple[Any, ...]:
    return problem.recipe, problem.plan, problem.data, problem.keep


def _points(values: Values) -> Laws:
    return {site: Point(value) for site, value in values.items()}


def at_values(recipe: Recipe, plan: Plan, data: tuple[Any, ...], values: Values) -> Posterior:
    """All of the mass on one state, with nothing fitted."""
    lines = [PlanLine(site, "frozen", "its value is given") for site in values]
    found = values, None, read(recipe.sampler, plan.model, data, values)
    return _guided((recipe, plan, data, ()), lines, found, lambda: _points(values))


def in_closed_form(problem: Problem) -> Posterior:
    recipe, method, data = problem.recipe, problem.settings.method, problem.data
    centres, arguments, *rest = recipe.solve(problem.settings.iterations, data, problem.start)

    def factors() -> Laws:
        families = recipe.start_factors(centres, data[0])
        return {s: type(q)(**arguments[s]) if arguments[s] else q for s, q in families.items()}

    reason = "a factor of the guide" if method == "vb" else "closed-form steps find its mode"
    lines = [PlanLine(site, method.upper(), reason + recipe.scheme.caveat) for site in centres]
    found = centres, *rest
    return _guided(_subject(problem), lines, found, factors, monotone=recipe.scheme.monotone)


def by_gradients(problem: Problem) -> Posterior:
    recipe, settings, data, start = problem.recipe, problem.settings, problem.data, problem.start
    model, point = problem.plan.model, settings.method == "map"
    iterations, steps = recipe.start_iterations, settings.iterations
    if stands_in := bool(recipe.scheme.steps) and settings.method == recipe.closed_form:
        iterations, steps = steps, max(steps, _FALLBACK_STEPS)
    if recipe.scheme.steps:
        start = recipe.solve(iterations, data, start)[0]
    start = start_for(model, data, problem.extra | start)
    centres, scales, curves, skipped = svi.solve(
        recipe, model, steps, point, problem.key, data, start
    )

    def line(site: str) -> PlanLine:
        if site not in start:
            return PlanLine(site, "learned", "SVI maximises the objective along it")
        if not stands_in:
            return PlanLine(site, "SVI", "its factor has no closed form")
        if site in problem.plan.unserved:
            return PlanLine(site, "SVI", "no closed-form step agrees with the log density")
        return PlanLine(site, "SVI", "it is fitted along with the edited sites")

    def factors() -> Laws:
        if point:
            return _points({site: centres[site] for site in start})
        return svi.factors_of(Scope.of(model, data, centres), scales)

    found = centres, tuple(curves), read(recipe.sampler, model, data, centres)
    lines = [line(site) for site in centres]
    return _guided(_subject(problem), lines, found, factors, skipped=float(skipped))

"""Fit a chunk by closed-form steps, or else by SVI from their result."""

from dataclasses import replace
from functools import partial
from typing import Any

import jax
import numpy as np

from audiobayes.compilation import call_remembered
from audiobayes.fitting.records import Fitted, Setup
from audiobayes.inference import stochastic, variational
from audiobayes.inference.plan import PlanLine
from audiobayes.inference.recipe import Recipe, Route, completed
from audiobayes.inference.scope import Model, Scope, Values
from audiobayes.options import Run
from audiobayes.summary import Evidence

_FALLBACK_STEPS = 400
start_for = jax.jit(completed, static_argnums=0)


def frozen(route: Route, moved: Any) -> list[PlanLine]:
    return [
        line if line.method == "frozen" else PlanLine(line.site, "frozen", "only Gibbs learns it")
        for line in route.plan.lines
        if line.site not in moved
    ]


@partial(jax.jit, static_argnums=(0, 1))
def _read(
    recipe: Recipe, model: Model, args: tuple[Any, ...], values: Values
) -> tuple[Values, Values]:
    with jax.default_matmul_precision("highest"):
        scope = Scope.of(model, args, values)
        return recipe.sampler.averaged(scope), recipe.sampler.traced(scope)


def _at_centre(lines: list[PlanLine], read: Any, values: Any, curves: Any) -> Fitted:
    (mean, centre), values, curves = jax.device_get((read, values, curves))
    traces = {name: value[None, None] for name, value in centre.items()}
    evidence = Evidence(lines, traces, variational.Curves(*curves))
    return Fitted(mean, {}, evidence, values, {name: each[None] for name, each in mean.items()})


def as_fixed(setup: Setup, route: Route) -> Fitted:
    values = start_for(route.plan.model, setup.args, setup.start)
    read = _read(setup.recipe, route.plan.model, setup.args, values)
    return _at_centre(list(route.plan.lines), read, values, np.zeros((2, variational.CHECKPOINTS)))


@partial(jax.jit, static_argnums=(0, 1))
def _solve(
    recipe: Recipe, iterations: int, args: tuple[Any, ...], start: Values
) -> tuple[Any, ...]:
    stride = -(-iterations // variational.CHECKPOINTS)
    fit = variational.fit(recipe.scheme, args, recipe.start_factors(start), iterations, stride)
    return _read(recipe, recipe.scheme.model, args, fit.centres), fit.centres, tuple(fit.curves)


def in_closed_form(setup: Setup, run: Run, remembered: bool) -> Fitted:
    solve = partial(_solve, setup.recipe, run.iterations)
    if remembered:
        solve = partial(call_remembered, f"{setup.recipe.name} {run.iterations}", solve)
    reason = "a factor of the guide" if run.method == "vb" else "closed-form steps find its mode"
    lines = [PlanLine(site, run.method.upper(), reason) for site in setup.start]
    fitted = _at_centre(lines, *solve(setup.args, setup.start))
    return fitted.noting(monotone=setup.recipe.scheme.monotone)


def by_gradients(setup: Setup, route: Route, run: Run, key: jax.Array) -> Fitted:
    recipe, args, start, model = setup.recipe, setup.args, setup.start, route.plan.model
    iterations, steps = recipe.start_iterations, run.iterations
    if run.method == recipe.method:
        iterations, steps = run.iterations, max(run.iterations, _FALLBACK_STEPS)
    if recipe.scheme.steps:
        start = _solve(recipe, iterations, args, start)[1]
    scheme, begun = replace(recipe.scheme, model=model), start_for(model, args, start)
    values, curves = stochastic.fit(scheme, steps, run.method == "map", key, args, begun)

    def reason(site: str) -> str:
        if run.method != recipe.method:
            return "its factor has no closed form"
        if site in route.unserved:
            return "no closed-form step agrees with the log density"
        return "it is fitted along with the edited sites"

    lines = sorted(
        [*(PlanLine(site, "SVI", reason(site)) for site in values), *frozen(route, values)]
    )
    return _at_centre(lines, _read(recipe, model, args, values), values, curves)

"""Run the engine on one chunk of any job, by either method."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import numpy as np

from audiobayes.compilation import call_remembered
from audiobayes.inference import variates, variational
from audiobayes.inference.kernel import Chains, run_chains
from audiobayes.inference.plan import Plan, PlanLine, make_plan
from audiobayes.inference.scope import Scope, Values
from audiobayes.inference.updates import Laws, Sampler
from audiobayes.options import Run
from audiobayes.summary import Evidence

#: Points on the objective's curve.
_CHECKPOINTS = 4


@dataclass(frozen=True)
class Recipe:
    """A stock model's inference. Equal recipes share their compiled programs."""

    #: Tells it from every other recipe, in the cache on disk.
    name: str
    scheme: variational.Scheme
    sampler: Sampler
    start_factors: Callable[[Values], Laws]
    #: Chains start from draws of the guide after this many iterations.
    start_iterations: int
    warmup_share: float


@dataclass(frozen=True)
class Setup:
    recipe: Recipe
    args: tuple[Any, ...]
    start: dict[str, np.ndarray]


@dataclass(frozen=True)
class Fitted:
    #: Of the sampler's `averaged` quantities. VB gives their values at its centre, and no variance.
    mean: dict[str, np.ndarray]
    variance: dict[str, np.ndarray]
    evidence: Evidence


@partial(jax.jit, static_argnums=(0, 1))
def _solve(
    recipe: Recipe, iterations: int, args: tuple[Any, ...], start: Values
) -> tuple[Values, Values, tuple[jax.Array, ...]]:
    stride = -(-iterations // _CHECKPOINTS)
    fit = variational.fit(recipe.scheme, args, recipe.start_factors(start), iterations, stride)
    scope = Scope.of(recipe.scheme.model, args, fit.centres)
    return recipe.sampler.averaged(scope), recipe.sampler.traced(scope), tuple(fit.curves)


@partial(jax.jit, static_argnums=(0, 1, 2, 3))
def _sample(
    recipe: Recipe,
    plan: Plan,
    chains: int,
    sweeps: int,
    seeds: tuple[int, int],
    args: tuple[Any, ...],
    start: Values,
) -> Chains:
    start_key, run_key = jax.random.split(jax.random.fold_in(variates.fast_key(seeds[0]), seeds[1]))
    begun, iterations = recipe.start_factors(start), recipe.start_iterations
    fit = variational.fit(recipe.scheme, args, begun, iterations, stride=iterations)

    def draw(key: jax.Array) -> Values:
        keys = jax.random.split(key, len(fit.factors))
        return {
            name: variates.move(key, factor, fit.centres[name])
            for key, (name, factor) in zip(keys, fit.factors.items(), strict=True)
        }

    starts = jax.vmap(draw)(jax.random.split(start_key, chains))
    warmup = int(recipe.warmup_share * sweeps)
    return run_chains(plan, run_key, args, starts, warmup, sweeps - warmup)


def fit_chunk(setup: Setup, run: Run, index: int) -> Fitted:
    """`index` numbers the chunk, so that each one gets its own random numbers."""
    recipe, data = setup.recipe, (setup.args, setup.start)
    if run.method == "vb":
        name, solve = f"{recipe.name} {run.iterations}", partial(_solve, recipe, run.iterations)
        mean, centre, curves = jax.device_get(call_remembered(name, solve, *data))
        plan_lines = [PlanLine(site, "VB", "a factor of the guide") for site in setup.start]
        traces = {name: value[None, None] for name, value in centre.items()}
        return Fitted(mean, {}, Evidence(plan_lines, traces, variational.Curves(*curves)))
    plan = make_plan(recipe.scheme.model, recipe.sampler, setup.args, check=False)
    chains = jax.device_get(
        _sample(recipe, plan, run.chains, run.iterations, (run.seed, index), *data)
    )
    acceptance = {site: float(share) for site, share in chains.acceptance.items()}
    evidence = Evidence(plan.lines, chains.traces, acceptance=acceptance)
    return Fitted(chains.mean, chains.variance, evidence)

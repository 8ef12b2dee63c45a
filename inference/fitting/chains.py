"""Fit by sampling."""

from dataclasses import replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from audiobayes.inference import diagnostics, kernel, nuts, variates, variational
from audiobayes.inference.compiling.programs import cached_export, program
from audiobayes.inference.fitting.problem import Problem
from audiobayes.inference.groups import STATISTIC
from audiobayes.inference.kernel import KernelState
from audiobayes.inference.plan import Plan
from audiobayes.inference.posterior import Posterior, Reading, SampledPosterior
from audiobayes.inference.recipe import Recipe, completed
from audiobayes.inference.scope import Model, Scope, Values

#: `until_converged` stops at this multiple of the iterations.
MOST_EXTENSION = 32
#: How far apart chains start around a mode, in natural logs.
_SCATTER = 0.2


@program(0, 1, 2, 3)
def _starts(
    recipe: Recipe, model: Model, held: tuple[str, ...], chains: int, key: jax.Array, *given: Any
) -> Values:
    """Draws from the guide that the recipe's steps reach. Sites that it lacks are scattered."""
    args, centres, extra = given
    factors = {} if recipe.plain else recipe.start_factors(centres, args[0])
    if count := recipe.start_iterations:
        factors, centres, _ = variational.solve(recipe.scheme, args, factors, count, count)

    def drawn(key: jax.Array, name: str) -> jax.Array:
        factor, centre = factors[name], centres[name]
        if isinstance(factor, variational.PositivePoint) and name not in held:
            return centre * jnp.exp(_SCATTER * jax.random.normal(key, centre.shape))
        return variates.move(key, factor, centre)

    def draw(key: jax.Array) -> Values:
        keys = jax.random.split(key, len(factors))
        values = extra | {name: drawn(key, name) for key, name in zip(keys, factors, strict=True)}
        if model is recipe.model and not recipe.plain:
            return values
        apart, middle = (completed(model, args, values, k) for k in (variates.usual_key(key), None))
        possible = jnp.isfinite(Scope.of(model, args, apart).log_density())
        return extra | jax.tree.map(partial(jnp.where, possible), apart, middle)

    return jax.lax.map(draw, jax.random.split(key, chains))


def _first_round(problem: Problem, plan: Plan, warmup: int) -> tuple[Any, dict[str, Any]]:
    """For a stock model this is one stored program, which the command need not trace again."""
    recipe, settings, key = problem.recipe, problem.settings, problem.key
    kind, devices = jax.random.key_impl(key), settings.devices()

    def run(bits: jax.Array, args: tuple[Any, ...], *start: Values) -> tuple[Any, ...]:
        keys = jax.random.split(jax.random.wrap_key_data(bits, impl=kind))
        held, chains = plan.sampler.held, settings.chains
        starts = _starts(recipe, plan.model, held, chains, keys[0], args, *start)
        state = kernel.begin(plan, keys[1], args, starts, warmup)
        state, traces = kernel.advance(plan, settings.iterations, devices, args, state)
        plain = state._replace(rng_key=jax.random.key_data(state.rng_key), tuning=None)
        return tuple(plain), tuple(state.tuning or ()), traces

    use = f"{settings.chains} chains of {settings.iterations}, keeping {problem.keep}"
    name = recipe.name(use) if len(devices) == 1 else ""
    given = jax.random.key_data(key), problem.data, problem.start, problem.extra
    fields, tuning, traces = cached_export(name, run, *given)
    state = KernelState(*fields)._replace(tuning=nuts.Tuning(*tuning) if tuning else None)
    return state._replace(rng_key=jax.random.wrap_key_data(state.rng_key, impl=kind)), traces


def by_chains(problem: Problem) -> Posterior:
    settings, plan, keep, warnings = problem.settings, problem.plan, problem.keep, problem.warnings
    averaged = Reading((*plan.moving, *plan.sampler.held, *keep), plan.sampler.averaged)
    likelihood = (*problem.recipe.likelihood.items(),)
    traced = Reading(keep, plan.sampler.traced, (), likelihood, density=bool(keep))
    sampler = replace(plan.sampler, traced=traced, averaged=averaged)
    plan, warmup = (
        replace(plan, sampler=sampler),
        int(problem.recipe.warmup_share * settings.iterations),
    )
    state, traces = _first_round(problem, plan, warmup)
    traces, rounds = {name: np.asarray(each)[:, warmup:] for name, each in traces.items()}, 1
    # A kept site may be large, or change with the order of the bases, so it is not judged.
    judged = [n for n in traces if n not in (*keep, "divergences") and "/" not in n] or list(keep)
    while settings.until_converged and not diagnostics.has_mixed({n: traces[n] for n in judged}):
        if rounds >= MOST_EXTENSION:
            warnings += (
                f"The chains had not converged at the cap of {rounds * settings.iterations} "
                f"sweeps, which is {MOST_EXTENSION} times the iterations.",
            )
            break
        # The run doubles, and all that came before becomes its warm-up.
        state, pieces = state._replace(warmup=state.sweep), []
        for _ in range(rounds):
            given = settings.iterations, settings.devices(), problem.data, state
            state, piece = kernel.advance(plan, *given)
            pieces.append(piece)
        traces = {name: np.concatenate([p[name] for p in pieces], axis=1) for name in traces}
        rounds *= 2
    last, output_r_hat = jax.device_get(state._replace(rng_key=None)), None
    counts = traces.pop("divergences", np.zeros(next(iter(traces.values())).shape[:2]))
    traces[STATISTIC + "diverging"] = np.diff(counts, axis=1, prepend=0) > 0
    for output in (name for name in problem.recipe.heard[:1] if name in last.mean):
        moments = last.mean[output], last.variance[output]
        output_r_hat = diagnostics.cell_r_hat(*moments, int(last.sweep - last.warmup))
    info = diagnostics.FitInfo(
        plan.lines,
        {name: traces[name] for name in judged},
        acceptance={site: float(shares.mean()) for site, shares in last.acceptance.items()},
        divergences=int(last.divergences.sum()),
        output_r_hat=output_r_hat,
        warnings=warnings,
    )
    return SampledPosterior(
        plan=plan,
        info=info,
        state={name: value[0] for name, value in last.values.items()},
        chain_means=last.mean,
        chain_variances=last.variance,
        traces=traces,
        last=last,
        **problem.shared,
    )

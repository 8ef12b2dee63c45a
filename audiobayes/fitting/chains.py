"""Fit a chunk by sampling."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from audiobayes.compilation import call_remembered
from audiobayes.devices import devices_of
from audiobayes.fitting.records import Fitted, Setup
from audiobayes.inference import diagnostics, kernel, variates, variational
from audiobayes.inference.kernel import KernelState
from audiobayes.inference.plan import Plan
from audiobayes.inference.recipe import Recipe, Route, completed
from audiobayes.inference.scope import Model, Values
from audiobayes.options import Run
from audiobayes.summary import Evidence

#: `until_converged` stops at this multiple of the iterations.
MOST_EXTENSION = 32
#: How far apart chains start around a mode, in natural logs.
_SCATTER = 0.2


@partial(jax.jit, static_argnums=(0, 1, 2, 3))
def _starts(
    recipe: Recipe,
    model: Model,
    held: tuple[str, ...],
    chains: int,
    key: jax.Array,
    args: tuple[Any, ...],
    start: Values,
) -> Values:
    factors, centres = recipe.start_factors(start), start
    if iterations := recipe.start_iterations:
        factors, centres, _ = variational.fit(recipe.scheme, args, factors, iterations, iterations)

    def drawn(key: jax.Array, name: str) -> jax.Array:
        factor, centre = factors[name], centres[name]
        if isinstance(factor, variational.PositivePoint) and name not in held:
            return centre * jnp.exp(_SCATTER * jax.random.normal(key, centre.shape))
        return variates.move(key, factor, centre)

    def draw(key: jax.Array) -> Values:
        keys = jax.random.split(key, len(factors))
        values = {name: drawn(key, name) for key, name in zip(keys, factors, strict=True)}
        return values if model is recipe.scheme.model else completed(model, args, values)

    return jax.lax.map(draw, jax.random.split(key, chains))


def _begun(setup: Setup, plan: Plan, run: Run, key: jax.Array) -> KernelState:
    start_key, run_key = jax.random.split(key)
    recipe, args, held = setup.recipe, setup.args, plan.sampler.held
    starts = _starts(recipe, plan.model, held, run.chains, start_key, args, setup.start)
    return kernel.begin(plan, run_key, args, starts, _warmup(recipe, run))


def _warmup(recipe: Recipe, run: Run) -> int:
    return int(recipe.warmup_share * run.iterations)


def _remembered_run(setup: Setup, plan: Plan, run: Run, key: jax.Array) -> tuple[Any, Values]:
    """A stock model's whole run as one program, which the command need not trace again."""
    kind = jax.random.key_impl(key)

    def whole(bits: jax.Array, args: tuple[Any, ...], start: Any) -> tuple[Any, Values]:
        own_key = jax.random.wrap_key_data(bits, impl=kind)
        state = _begun(Setup(setup.recipe, args, start), plan, run, own_key)
        state, traces = kernel.advance(plan, run.iterations, args, state)
        return tuple(state._replace(rng_key=None, tuning=None)), traces

    name = f"{setup.recipe.name}, {run.chains} chains of {run.iterations}"
    state, traces = call_remembered(name, whole, jax.random.key_data(key), setup.args, setup.start)
    return KernelState(*state), traces


def by_chains(setup: Setup, route: Route, run: Run, key: jax.Array) -> Fitted:
    recipe, plan, devices = setup.recipe, route.plan, tuple(devices_of(run.device))
    advance = partial(kernel.advance, plan, run.iterations, setup.args, devices=devices)
    if run.model or run.until_converged or len(devices) > 1:
        state, traces = advance(_begun(setup, plan, run, key))
    else:
        state, traces = _remembered_run(setup, plan, run, key)
    traces = {name: np.asarray(each)[:, _warmup(recipe, run) :] for name, each in traces.items()}
    rounds, warnings = 1, []
    while run.until_converged and not diagnostics.has_mixed(traces):
        if rounds >= MOST_EXTENSION:
            warnings.append(
                f"The chains had not converged at the cap of {rounds * run.iterations} sweeps, "
                f"which is {MOST_EXTENSION} times the iterations."
            )
            break
        # The run doubles, and all that came before becomes its warm-up.
        state, pieces = state._replace(warmup=state.sweep), []
        for _ in range(rounds):
            state, piece = advance(state)
            pieces.append(piece)
        traces = {name: np.concatenate([p[name] for p in pieces], axis=1) for name in traces}
        rounds *= 2
    state = jax.device_get(state._replace(rng_key=None, tuning=None))
    chains: Any = kernel.pooled(state, traces)
    output_r_hat = None
    if recipe.output:
        moments = state.mean[recipe.output], state.variance[recipe.output]
        output_r_hat = diagnostics.cell_r_hat(*moments, int(state.sweep - state.warmup))
    acceptance = {site: float(share) for site, share in chains.acceptance.items()}
    evidence = Evidence(
        plan.lines, traces, None, acceptance, output_r_hat, warnings=tuple(warnings)
    )
    values = {name: value[0] for name, value in state.values.items()}
    return Fitted(chains.mean, chains.variance, evidence, values, state.mean)

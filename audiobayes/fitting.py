"""Run the engine on one chunk of any job, by any method."""

from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from audiobayes.compilation import call_remembered
from audiobayes.devices import devices_of
from audiobayes.errors import AudioBayesError
from audiobayes.inference import diagnostics, kernel, predictive, stochastic, variates, variational
from audiobayes.inference.plan import PlanLine, site_shapes
from audiobayes.inference.recipe import Recipe, Route, completed, stock_route
from audiobayes.inference.scope import Model, Scope, Values
from audiobayes.options import Run
from audiobayes.summary import Evidence

#: Points on the objective's curve.
_CHECKPOINTS = 4
_FALLBACK_STEPS = 400
#: `until_converged` stops at this multiple of the iterations.
MOST_EXTENSION = 32
#: How far apart chains start around a mode, in natural logs.
_SCATTER = 0.2
_Arrays = dict[str, np.ndarray]


@dataclass(frozen=True)
class Setup:
    recipe: Recipe
    args: tuple[Any, ...]
    start: _Arrays


@dataclass(frozen=True)
class Fitted:
    #: Of the sampler's `averaged` quantities. VB gives their values at its centre, and no variance.
    mean: _Arrays
    variance: _Arrays
    evidence: Evidence
    #: The latent sites: the guide's centre, or the first chain's last state.
    values: _Arrays = field(default_factory=dict)
    #: `mean` for each chain, along a first axis.
    chain_means: _Arrays = field(default_factory=dict)

    def noting(self, **evidence: Any) -> "Fitted":
        return replace(self, evidence=replace(self.evidence, **evidence))


def fit_chunk(setup: Setup, run: Run, index: int) -> Fitted:
    """`index` numbers the chunk, so that each one gets its own random numbers."""
    recipe, args = setup.recipe, setup.args
    key = _chunk_key(run.seed, index)
    if run.model is None and run.method == recipe.method:
        fitted = _in_closed_form(setup, run, remembered=True)
    else:
        route = (
            run.model.route(recipe, args, setup.start) if run.model else stock_route(recipe, args)
        )
        if run.model:
            setup = Setup(
                route.first, args, _completed(route.first.scheme.model, args, setup.start)
            )
        fitted = _by_route(setup, route, run, key)
    if not all(np.isfinite(each).all() for each in (fitted.mean | fitted.evidence.traces).values()):
        if run.model:
            raise AudioBayesError(
                f"The fit of {run.model.name} broke down. Give its sites less extreme priors."
            )
        raise FloatingPointError("The fit broke down. Please report this recording.")
    if not run.report:
        return fitted
    try:
        residuals = _residuals(recipe, run.model or recipe.scheme.model, key, args, fitted.values)
    except NotImplementedError:  # an edited likelihood that cannot be simulated
        return fitted
    return fitted.noting(predictive=predictive.quantiles(np.asarray(residuals)))


def _by_route(setup: Setup, route: Route, run: Run, key: jax.Array) -> Fitted:
    if not route.plan.moving and run.model:
        return _as_fixed(setup, route)
    if run.method == "gibbs":
        return _by_chains(setup, route, run, key)
    latent = site_shapes(route.plan.model, setup.args)[0]
    if route.unserved and any(site.dtype.kind != "f" for site in latent.values()):
        fitted = _by_chains(setup, route, replace(run, iterations=max(run.iterations, 20)), key)
        warning = (
            "The edited model has a discrete site that only a sampler can fit, so one was run."
        )
        return fitted.noting(warnings=(warning,))
    if route.unserved or run.method != setup.recipe.method:
        return _by_gradients(setup, route, run, key)
    fitted = _in_closed_form(setup, run, remembered=False)
    lines = sorted([*fitted.evidence.plan, *_frozen(route, fitted.values)])
    return fitted.noting(plan=lines)


def _frozen(route: Route, moved: Any) -> list[PlanLine]:
    return [
        line if line.method == "frozen" else PlanLine(line.site, "frozen", "only Gibbs learns it")
        for line in route.plan.lines
        if line.site not in moved
    ]


@jax.jit
def _chunk_key(seed: int, index: int) -> jax.Array:
    return jax.random.fold_in(variates.fast_key(seed), index)


_completed = jax.jit(completed, static_argnums=0)


@partial(jax.jit, static_argnums=(0, 1))
def _residuals(
    recipe: Recipe, model: Model, key: jax.Array, args: tuple[Any, ...], values: Values
) -> jax.Array:
    return recipe.residuals(key, Scope.of(model, args, values))


@partial(jax.jit, static_argnums=(0, 1))
def _read(
    recipe: Recipe, model: Model, args: tuple[Any, ...], values: Values
) -> tuple[Values, Values]:
    with jax.default_matmul_precision("highest"):
        scope = Scope.of(model, args, values)
        return recipe.sampler.averaged(scope), recipe.sampler.traced(scope)


def _at_centre(lines: list[PlanLine], read: Any, values: Values, curves: Any) -> Fitted:
    (mean, centre), values, curves = jax.device_get((read, values, curves))
    traces = {name: value[None, None] for name, value in centre.items()}
    evidence = Evidence(lines, traces, variational.Curves(*curves))
    return Fitted(mean, {}, evidence, values, {name: each[None] for name, each in mean.items()})


def _as_fixed(setup: Setup, route: Route) -> Fitted:
    values = _completed(route.plan.model, setup.args, setup.start)
    read = _read(setup.recipe, route.plan.model, setup.args, values)
    return _at_centre(list(route.plan.lines), read, values, np.zeros((2, _CHECKPOINTS)))


@partial(jax.jit, static_argnums=(0, 1))
def _solve(
    recipe: Recipe, iterations: int, args: tuple[Any, ...], start: Values
) -> tuple[Any, ...]:
    stride = -(-iterations // _CHECKPOINTS)
    fit = variational.fit(recipe.scheme, args, recipe.start_factors(start), iterations, stride)
    return _read(recipe, recipe.scheme.model, args, fit.centres), fit.centres, tuple(fit.curves)


def _in_closed_form(setup: Setup, run: Run, remembered: bool) -> Fitted:
    solve = partial(_solve, setup.recipe, run.iterations)
    if remembered:
        solve = partial(call_remembered, f"{setup.recipe.name} {run.iterations}", solve)
    reason = "a factor of the guide" if run.method == "vb" else "closed-form steps find its mode"
    lines = [PlanLine(site, run.method.upper(), reason) for site in setup.start]
    fitted = _at_centre(lines, *solve(setup.args, setup.start))
    return fitted.noting(monotone=setup.recipe.scheme.monotone)


def _by_gradients(setup: Setup, route: Route, run: Run, key: jax.Array) -> Fitted:
    recipe, args, start, model = setup.recipe, setup.args, setup.start, route.plan.model
    iterations, steps = recipe.start_iterations, run.iterations
    if run.method == recipe.method:
        iterations, steps = run.iterations, max(run.iterations, _FALLBACK_STEPS)
    if recipe.scheme.steps:
        start = _solve(recipe, iterations, args, start)[1]
    scheme, begun = replace(recipe.scheme, model=model), _completed(model, args, start)
    values, curves = stochastic.fit(scheme, steps, run.method == "map", key, args, begun)

    def reason(site: str) -> str:
        if run.method != recipe.method:
            return "its factor has no closed form"
        if site in route.unserved:
            return "no closed-form step agrees with the log density"
        return "it is fitted along with the edited sites"

    lines = sorted(
        [*(PlanLine(site, "SVI", reason(site)) for site in values), *_frozen(route, values)]
    )
    return _at_centre(lines, _read(recipe, model, args, values), values, curves)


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


def _by_chains(setup: Setup, route: Route, run: Run, key: jax.Array) -> Fitted:
    recipe, args, plan = setup.recipe, setup.args, route.plan
    start_key, run_key = jax.random.split(key)
    starts = _starts(
        recipe, plan.model, plan.sampler.held, run.chains, start_key, args, setup.start
    )
    warmup = int(recipe.warmup_share * run.iterations)
    advance = partial(
        kernel.advance, plan, run.iterations, args, devices=tuple(devices_of(run.device))
    )
    state = kernel.begin(plan, run_key, args, starts, warmup)
    state, traces = advance(state)
    traces = {name: np.asarray(trace)[:, warmup:] for name, trace in traces.items()}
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
    state = jax.device_get(state._replace(rng_key=None, tuning=None))  # type: ignore[arg-type]
    chains = kernel.pooled(state, traces)
    output_r_hat = None
    if recipe.output:
        output_r_hat = diagnostics.cell_r_hat(
            state.mean[recipe.output], state.variance[recipe.output]
        )
    acceptance = {site: float(share) for site, share in chains.acceptance.items()}
    evidence = Evidence(
        plan.lines, traces, None, acceptance, output_r_hat, warnings=tuple(warnings)
    )
    values = {name: value[0] for name, value in state.values.items()}
    return Fitted(chains.mean, chains.variance, evidence, values, state.mean)

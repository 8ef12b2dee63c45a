"""Run the engine on one chunk of any job, by any method."""

from dataclasses import replace
from functools import partial
from typing import Any

import jax
import numpy as np

from audiobayes.errors import AudioBayesError
from audiobayes.fitting.chains import by_chains
from audiobayes.fitting.guides import as_fixed, by_gradients, frozen, in_closed_form, start_for
from audiobayes.fitting.records import Fit, Fitted, Setup
from audiobayes.inference import predictive, variates
from audiobayes.inference.plan import site_shapes
from audiobayes.inference.recipe import Recipe, Route, stock_route
from audiobayes.inference.scope import Model, Scope, Values
from audiobayes.options import Run

__all__ = ["Fit", "Fitted", "Recipe", "Setup", "fit_chunk"]


def fit_chunk(setup: Setup, run: Run, index: int) -> Fitted:
    """`index` numbers the chunk, so that each one gets its own random numbers."""
    recipe, args = setup.recipe, setup.args
    if run.model is None and run.method == recipe.method:
        fitted = in_closed_form(setup, run, remembered=True)
    else:
        route = (
            run.model.route(recipe, args, setup.start) if run.model else stock_route(recipe, args)
        )
        if run.model:
            setup = Setup(route.first, args, start_for(route.first.scheme.model, args, setup.start))
        fitted = _by_route(setup, route, run, _chunk_key(run.seed, index))
    if not all(np.isfinite(each).all() for each in (fitted.mean | fitted.evidence.traces).values()):
        if run.model:
            raise AudioBayesError(
                f"The fit of {run.model.name} broke down. Give its sites less extreme priors."
            )
        raise FloatingPointError("The fit broke down. Please report this recording.")
    if not run.report:
        return fitted
    key = _chunk_key(run.seed, index)
    try:
        residuals = _residuals(recipe, run.model or recipe.scheme.model, key, args, fitted.values)
    except NotImplementedError:  # an edited likelihood that cannot be simulated
        return fitted
    return fitted.noting(predictive=predictive.quantiles(np.asarray(residuals)))


def _by_route(setup: Setup, route: Route, run: Run, key: jax.Array) -> Fitted:
    if not route.plan.moving and run.model:
        return as_fixed(setup, route)
    if run.method == "gibbs":
        return by_chains(setup, route, run, key)
    latent = site_shapes(route.plan.model, setup.args)[0] if route.unserved else {}
    if any(site.dtype.kind != "f" for site in latent.values()):
        fitted = by_chains(setup, route, replace(run, iterations=max(run.iterations, 20)), key)
        warning = (
            "The edited model has a discrete site that only a sampler can fit, so one was run."
        )
        return fitted.noting(warnings=(warning,))
    if route.unserved or run.method != setup.recipe.method:
        return by_gradients(setup, route, run, key)
    fitted = in_closed_form(setup, run, remembered=False)
    lines = sorted([*fitted.evidence.plan, *frozen(route, fitted.values)])
    return fitted.noting(plan=lines)


@jax.jit
def _chunk_key(seed: int, index: int) -> jax.Array:
    return jax.random.fold_in(variates.fast_key(seed), index)


@partial(jax.jit, static_argnums=(0, 1))
def _residuals(
    recipe: Recipe, model: Model, key: jax.Array, args: tuple[Any, ...], values: Values
) -> jax.Array:
    return recipe.residuals(variates.usual_key(key), Scope.of(model, args, values))

"""Run the engine on one chunk, by either method."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import numpy as np

from audiobayes.compilation import call_remembered
from audiobayes.denoising.setups import Setup
from audiobayes.inference import gamma_mrf, variates, variational
from audiobayes.inference.kernel import Chains, run_chains
from audiobayes.inference.plan import Plan, PlanLine, make_plan
from audiobayes.inference.scope import Scope, Values
from audiobayes.options import Run
from audiobayes.summary import Evidence

#: Points on the objective's curve.
_CHECKPOINTS = 4
#: The paper drops half of its sweeps, while the couplings settle. The default starts from VB.
_WARMUP_SHARE = {"default": 0.25, "paper": 0.5}
_START_ITERATIONS = {"default": 20, "paper": 1}


@dataclass(frozen=True)
class Posterior:
    """(frames, bins) each, in the spectrogram's units."""

    #: The mean of the Wiener gain: the clean coefficient's mean is gain · x.
    gain: np.ndarray
    #: The clean coefficient's variance.
    variance: np.ndarray
    #: The mean of the noise's variance.
    noise: np.ndarray
    evidence: Evidence


@partial(jax.jit, static_argnums=(0, 1))
def _solve(
    scheme: variational.Scheme, iterations: int, args: tuple[Any, ...], start: Values
) -> tuple[Values, Values, tuple[jax.Array, ...]]:
    stride = -(-iterations // _CHECKPOINTS)
    fit = variational.fit(scheme, args, gamma_mrf.start_factors(start), iterations, stride)
    scope = Scope.of(scheme.model, args, fit.centres)
    return gamma_mrf.filter_moments(scope), gamma_mrf.traced(scope), tuple(fit.curves)


@partial(jax.jit, static_argnums=(0, 1, 2, 3, 4, 5))
def _sample(
    plan: Plan,
    scheme: variational.Scheme,
    start_iterations: int,
    chains: int,
    warmup: int,
    draws: int,
    seeds: tuple[int, int],
    args: tuple[Any, ...],
    start: Values,
) -> Chains:
    start_key, run_key = jax.random.split(jax.random.fold_in(variates.fast_key(seeds[0]), seeds[1]))
    begun = gamma_mrf.start_factors(start)
    fit = variational.fit(scheme, args, begun, start_iterations, start_iterations)

    def draw(key: jax.Array) -> Values:
        keys = jax.random.split(key, len(fit.factors))
        return {
            name: variates.move(key, factor, fit.centres[name])
            for key, (name, factor) in zip(keys, fit.factors.items(), strict=True)
        }

    starts = jax.vmap(draw)(jax.random.split(start_key, chains))
    return run_chains(plan, run_key, args, starts, warmup, draws)


def fit_chunk(setup: Setup, run: Run, index: int, frames: int) -> Posterior:
    """The posterior of the first `frames` frames of chunk number `index`."""
    scheme = gamma_mrf.scheme(setup.model, setup.penalty)
    if run.method == "vb":
        name = f"{setup.model.__name__}, penalty {setup.penalty}, {run.iterations} iterations"
        solve = partial(_solve, scheme, run.iterations)
        moments, centre, curves = jax.device_get(
            call_remembered(name, solve, setup.args, setup.start)
        )
        variance = moments["spread"]
        evidence = Evidence(
            plan=[PlanLine(site, "VB", "a factor of the guide") for site in setup.start],
            traces={name: value[None, None] for name, value in centre.items()},
            curves=variational.Curves(*curves),
        )
    else:
        plan = make_plan(setup.model, gamma_mrf.sampler(setup.model), setup.args, check=False)
        warmup = int(_WARMUP_SHARE[run.preset] * run.iterations)
        sizes = _START_ITERATIONS[run.preset], run.chains, warmup, run.iterations - warmup
        chains = jax.device_get(
            _sample(plan, scheme, *sizes, (run.seed, index), setup.args, setup.start)
        )
        moments = chains.mean
        # Var s = E[g r] + |x|² Var g.
        variance = moments["spread"] + setup.args[0].power * chains.variance["gain"]
        acceptance = {site: float(share) for site, share in chains.acceptance.items()}
        evidence = Evidence(plan.lines, chains.traces, acceptance=acceptance)
    return Posterior(
        moments["gain"][:frames], variance[:frames], moments["noise"][:frames], evidence
    )

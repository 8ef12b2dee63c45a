"""Fit by sampling."""

from dataclasses import replace
from typing import Any

import jax
import numpy as np

from audiobayes.inference import diagnostics, hmc, kernel, labels, modes, nuts
from audiobayes.inference.compiling.programs import cached_export
from audiobayes.inference.fitting.problem import Problem
from audiobayes.inference.fitting.progress import Progress, tell
from audiobayes.inference.fitting.starts import starts
from audiobayes.inference.groups import STATISTIC
from audiobayes.inference.kernel import KernelState
from audiobayes.inference.plan import Plan
from audiobayes.inference.posterior import Posterior, Reading, SampledPosterior
from audiobayes.inference.scope import Arrays, Values

#: `until_converged` stops at this multiple of the iterations; a `thorough` run at the second,
#: unless its chains agree by then and lack only draws.
MOST_EXTENSION, _MOST_THOROUGH = 32, 16
#: A run that has not converged grows by this share. Above this R-hat its chains are taken to be
#: still on their way, so it doubles, and all that came before becomes its warm-up.
_GROWTH, _DRIFTING = 0.35, 1.15
#: A run that goes on is thinned to store at most this many draws, or as many as its iterations.
_MOST_STORED = 1000
#: Progress is told after this many sweeps, or after a fortieth of a long run.
_PIECE, _PIECES = 10, 40


def _plain(state: KernelState) -> tuple[Any, ...]:
    """As a stored program takes it: in tuples and dicts, and with the bits of its keys."""
    tunings = {name: tuple(getattr(state, name) or ()) for name in ("tuning", "hamiltonian")}
    return tuple(state._replace(rng_key=jax.random.key_data(state.rng_key), **tunings))  # type: ignore[arg-type]


def _whole(fields: tuple[Any, ...], like: jax.Array) -> KernelState:
    state = KernelState(*fields)
    return state._replace(
        rng_key=jax.random.wrap_key_data(state.rng_key, impl=jax.random.key_impl(like)),
        tuning=nuts.Tuning(*state.tuning) if state.tuning else None,
        hamiltonian=hmc.Tuning(*state.hamiltonian) if state.hamiltonian else None,
    )


class _Chains:
    """Runs them piece by piece. A stock model's programs are stored, and need no tracing again."""

    def __init__(self, problem: Problem, plan: Plan) -> None:
        settings, self.problem, self.plan = problem.settings, problem, plan
        self.devices, self.key = settings.devices(), problem.key
        self.piece = max(_PIECE, settings.iterations // (_PIECES * _PIECE) * _PIECE)
        self.done, self.warmup = 0, int(problem.recipe.warmup_share * settings.iterations)
        #: Those after the warm-up, one sweep in `thinning`; and the shapes of all.
        self.traces, self.thinning = dict[str, list[np.ndarray]](), 1
        given = jax.random.key_data(self.key), problem.data, self.warmup, problem.extra
        firsts = problem.start, *problem.other_starts
        self.fields = cached_export(self._name("starts"), self._begin, *given, *firsts)

    def _name(self, use: str) -> str:
        use += f" of {self.problem.settings.chains} chains, keeping {self.problem.keep}"
        return self.problem.recipe.name(use) if len(self.devices) == 1 else ""

    def _begin(
        self, bits: jax.Array, args: Any, warmup: int, extra: Values, *firsts: Values
    ) -> Any:
        keys = jax.random.split(jax.random.wrap_key_data(bits, impl=jax.random.key_impl(self.key)))
        plan, recipe, count = self.plan, self.problem.recipe, self.problem.settings.chains
        values = starts(recipe, plan.model, plan.sampler.held, count, keys[0], args, extra, *firsts)
        return _plain(kernel.begin(plan, keys[1], args, values, warmup))

    def _advance(self, args: Any, fields: tuple[Any, ...], count: int) -> Any:
        given = self.devices, args, _whole(fields, self.key), count
        state, traces = kernel.advance(self.plan, self.piece, *given)
        return _plain(state), traces

    @property
    def state(self) -> KernelState:
        return _whole(self.fields, self.key)

    @property
    def draws(self) -> Arrays:
        return {name: np.concatenate(pieces, axis=1) for name, pieces in self.traces.items()}

    def run_to(self, planned: int) -> None:
        most = max(_MOST_STORED, self.problem.settings.iterations)
        while planned - self.warmup > most * self.thinning:
            self.traces = {name: [each[:, ::2]] for name, each in self.draws.items()}
            self.thinning *= 2
        name = self._name(f"{self.piece} sweeps")
        while count := min(self.piece, planned - self.done):
            given = self.problem.data, self.fields, count
            self.fields, traces = cached_export(name, self._advance, *given)
            since = self.done + np.arange(count) - self.warmup
            stored = np.flatnonzero((since >= 0) & (since % self.thinning == 0))
            for quantity, trace in jax.device_get(traces).items():
                self.traces.setdefault(quantity, []).append(trace[:, stored])
            self.done += count
            tell(Progress(self.done, planned, self.warmup, self.thinning))

    def forget(self) -> None:
        """All so far becomes warm-up."""
        self.fields = _plain(self.state._replace(warmup=self.state.sweep))
        self.warmup, self.traces, self.thinning = self.done, {}, 1


def _until_converged(chains: _Chains) -> Posterior:
    """With a warning if they never do."""
    first, thorough = chains.done, chains.done == chains.problem.recipe.thorough
    while True:
        posterior = _posterior(chains)
        r_hat, ess = diagnostics.worst_of(posterior.info.traces)
        r_hat = max(r_hat, posterior.info.output_r_hat or 0)
        if r_hat < diagnostics.R_HAT_LIMIT and ess > diagnostics.ESS_LIMIT:
            return posterior
        apart = thorough and not r_hat < diagnostics.R_HAT_LIMIT
        if chains.done >= (cap := first * (_MOST_THOROUGH if apart else MOST_EXTENSION)):
            warning = (
                f"The chains had not converged at the cap of {chains.done} sweeps, which is "
                f"{chains.done // first} times the iterations."
            )
            info = replace(posterior.info, warnings=(*posterior.info.warnings, warning))
            return replace(posterior, info=info)
        if drifting := r_hat > _DRIFTING and 2 * chains.done <= cap:
            chains.forget()
        more = chains.done if drifting else max(round(_GROWTH * chains.done), 1)
        chains.run_to(min(chains.done + more, cap))


def _output_r_hat(state: KernelState, outputs: tuple[str, ...]) -> float | None:
    if not outputs or outputs[0] not in state.mean:
        return None
    moments = np.asarray(state.mean[outputs[0]]), np.asarray(state.variance[outputs[0]])
    return diagnostics.cell_r_hat(*moments, int(state.sweep - state.warmup))


def by_chains(problem: Problem) -> Posterior:
    plan, keep = problem.plan, problem.keep
    averaged = Reading((*plan.moving, *plan.sampler.held, *keep), plan.sampler.averaged)
    likelihood = tuple(problem.recipe.likelihood.items())
    traced = Reading(keep, plan.sampler.traced, (), likelihood, density=bool(keep))
    if problem.recipe.plain and set(keep) >= set(plan.moving):  # the draws give the rest, if asked
        traced = Reading(keep)
    if problem.recipe.several_modes and problem.settings.chains > 1:
        traced = replace(traced, cells=likelihood[0][0])
    plan = replace(plan, sampler=replace(plan.sampler, traced=traced, averaged=averaged))
    chains = _Chains(problem, plan)
    chains.run_to(problem.settings.iterations)
    return _until_converged(chains) if problem.settings.until_converged else _posterior(chains)


def _posterior(chains: _Chains) -> Posterior:
    problem, plan, keep = chains.problem, chains.plan, chains.problem.keep
    # A kept site may be large, so it is judged only where the recipe traces nothing else.
    judged = [n for n in chains.traces if n not in (*keep, "divergences") and "/" not in n]
    last = jax.device_get(chains.state._replace(rng_key=None))  # type: ignore[arg-type]
    traces = chains.draws
    counts = traces.pop("divergences", np.zeros(next(iter(traces.values())).shape[:2]))
    traces[STATISTIC + "diverging"] = np.diff(counts, axis=1, prepend=0) > 0
    info = diagnostics.FitInfo(
        plan.lines,
        {name: traces[name] for name in judged or keep},
        acceptance={site: float(shares.mean()) for site, shares in last.acceptance.items()},
        divergences=int(last.divergences.sum()),
        output_r_hat=_output_r_hat(last, problem.recipe.outputs),
        warnings=problem.warnings,
        length=diagnostics.Length(chains.done, chains.warmup, chains.thinning),
    )
    if (cells := traces.pop(modes.CELLS, None)) is not None:
        means, variances = (each[problem.recipe.outputs[0]] for each in (last.mean, last.variance))
        info = replace(info, modes=modes.modes_of(means, variances, info.traces, cells))
    posterior = SampledPosterior(
        plan=plan,
        info=info,
        state={name: value[0] for name, value in last.values.items()},
        chain_means=last.mean,
        chain_variances=last.variance,
        traces=traces,
        last=last,
        **problem.shared,
    )
    if judged:
        return posterior
    return replace(
        posterior, info=replace(info, traces=labels.in_order(posterior.orders, info.traces))
    )

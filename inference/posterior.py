"""What a fit returns: the same for chains, for a guide and for a mode."""

import warnings
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import jax
import numpy as np
from numpyro import handlers
from numpyro.infer import Trace_ELBO

from audiobayes.inference import diagnostics as judging
from audiobayes.inference import groups, kernel, labels, modes, predictive, variates
from audiobayes.inference.compiling.programs import program
from audiobayes.inference.groups import LIKELIHOOD, STATISTIC, Groups, Variable
from audiobayes.inference.plan import Plan
from audiobayes.inference.recipe import Recipe
from audiobayes.inference.scope import Arrays, Model, Scope, Values
from audiobayes.inference.updates import Distributions
from audiobayes.inference.variational import Point, as_guide
from audiobayes.models.errors import AudioBayesError, whole_number

#: A guide is summed up in this many draws, or in the fewest if its sites hold millions of numbers.
_MOST_DRAWS, _FEWEST_DRAWS, _MOST_NUMBERS = 2000, 100, 20_000_000
#: The data sets that ArviZ gets of the posterior predictive, for each chain.
_SIMULATIONS = 20


@dataclass(frozen=True)
class Reading:
    """What to take from each state. Equal ones share their compiled programs."""

    sites: tuple[str, ...] = ()
    #: A sampler's `traced` or `averaged`; and if any are named, only those of its quantities.
    quantities: Callable[[Scope], Values] | None = None
    only: tuple[str, ...] = ()
    #: A recipe's `likelihood` as pairs, to take the log likelihood; and whether to add the density.
    likelihood: tuple[Any, ...] | None = None
    density: bool = False
    #: The site of whose log likelihood `modes.py` needs some cells.
    cells: str = ""

    def __call__(self, scope: Scope) -> Values:
        found = {site: scope[site] for site in self.sites}
        own = self.quantities(scope) if self.quantities else {}
        found |= {name: own[name] for name in self.only or own}
        found |= modes.some_cells(scope, self.cells) if self.cells else {}
        if self.likelihood is not None:
            found |= groups.log_likelihood(scope, dict(self.likelihood))
        return found | ({STATISTIC + "lp": scope.log_density()} if self.density else {})


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Posterior(ABC):
    """What `fit` returns.

    Attributes:
        mean, variance: by name, of each latent site, each kept site and a stock model's outputs.
            A guide gives the means of those outputs at its centre. A mode has no variance.
        plan: a line of (site, method, reason) for each site.
        diagnostics: `converged`, a `verdict` in plain words, the figures behind them, `warnings`.
        guide: a NumPyro guide for the same model and data, or None for chains.
    """

    plan: Plan
    recipe: Recipe
    data: tuple[Any, ...]
    info: judging.FitInfo
    #: The latent sites and learned parameters: a guide's centre, or the first chain's last state.
    state: Arrays
    #: (chains, ...): each chain's moments of the averaged quantities. A guide has no variances.
    chain_means: Arrays
    chain_variances: Arrays
    keep: tuple[str, ...] = ()
    #: The names of each site's axes.
    axes: Mapping[str, Any]
    #: Fits a guide to the same model from given values.
    by_vb: Callable[[Arrays], "Posterior"] | None = None

    def __repr__(self) -> str:
        return f"<Posterior\n{self.plan}>"

    @property
    def weights(self) -> np.ndarray:
        """Of the chains. They are equal unless those lie in several modes."""
        weights = np.full(len(next(iter(self.chain_means.values()))), 1, np.float32)
        for mode in self.info.modes:
            weights[mode.chains] = mode.weight / len(mode.chains)
        return weights / weights.sum()

    def pooled(self, by_chain: np.ndarray) -> np.ndarray:
        return by_chain[0] if len(by_chain) == 1 else np.tensordot(self.weights, by_chain, 1)

    def _pooled_variance(self, means: np.ndarray, variances: np.ndarray) -> np.ndarray:
        return self.pooled(variances + (means - self.pooled(means)) ** 2)

    def output(self, name: str = "output") -> np.ndarray:
        return self.pooled(self.chain_means[name])

    def output_variance(self, name: str = "output") -> np.ndarray:
        return self._pooled_variance(self.chain_means[name], self.chain_variances[name])

    @property
    @abstractmethod
    def mean(self) -> Arrays: ...

    @property
    @abstractmethod
    def variance(self) -> Arrays: ...

    @cached_property
    def diagnostics(self) -> dict[str, Any]:
        return judging.diagnose([self.info]) | {"warnings": list(self.info.warnings)}

    @cached_property
    def guide(self) -> Model | None:
        return None

    @property
    def is_mode(self) -> bool:
        return False

    def draw(self, n: int, seed: int = 0) -> Arrays:
        """n joint draws of the latent and the kept sites, along a first axis. A mode repeats."""
        seed, n = whole_number("seed", seed, 0, 2**31 - 1), whole_number("n", n, 1, 10**7)
        return self.read_draws(Reading((*self.state, *self.keep)), n, seed)

    @abstractmethod
    def read_draws(self, reading: Reading, count: int, seed: int) -> Arrays: ...

    @abstractmethod
    def _stored(self) -> Arrays:
        """(chains, draws, ...) of the traced quantities, the kept sites and the log likelihood."""

    def groups(self) -> Groups:
        stored, likelihood = dict(self._stored()), self.recipe.likelihood
        found: Groups = {"posterior": {}, "sample_stats": {}, "log_likelihood": {}}
        for path, values in stored.items():
            group, _, name = (
                path.rpartition("/") if path.startswith((LIKELIHOOD, STATISTIC)) else ("", "", path)
            )
            axes = ["time"] if likelihood and group == "log_likelihood" else self.axes.get(name, ())
            found[group or "posterior"][name] = Variable(values, axes)
        chains, model = len(next(iter(stored.values()))), self.plan.model
        states = self.read_draws(Reading(tuple(self.state)), chains * _SIMULATIONS, 0)
        with suppress(NotImplementedError):  # an edited likelihood may have no draws
            seen, new = jax.device_get(_simulated(model, (*likelihood.items(),), self.data, states))
            found["observed_data"] = {n: Variable(x, self.axes.get(n, ())) for n, x in seen.items()}
            found["posterior_predictive"] = {
                name: Variable(
                    x.reshape(-1, chains, *x.shape[1:]).swapaxes(0, 1), self.axes.get(name, ())
                )
                for name, x in new.items()
            }
        return found

    def to_arviz(self) -> Any:
        """`InferenceData` on ArviZ 0.x, and a `DataTree` on 1.x. See docs/fitting.md."""
        found = self.groups()
        return groups.assembled(
            found, groups.coordinates(found, self.data[0] if self.data else None)
        )

    def elbo(self) -> float:
        """NumPyro's `Trace_ELBO`, in nats, which lacks any constant that the model omits.

        Chains and modes have no guide with a spread, so one is first fitted from their state.
        """
        guided = self.by_vb and self.by_vb(self.state)
        if not isinstance(guided, GuidedPosterior) or guided.is_mode:
            raise AudioBayesError(
                "No guide can be fitted to this model, so it has no ELBO. Use LOO."
            )
        return guided.elbo()

    def residual_quantiles(self) -> np.ndarray | None:
        """For a predictive check at `state`. None if the likelihood cannot be simulated."""
        try:
            residuals = _residuals(self.recipe.residuals, self.plan.model, self.data, self.state)
        except NotImplementedError:
            return None
        return predictive.quantiles(np.asarray(residuals))


@program(0, 1)
def _residuals(residuals: Any, model: Model, args: tuple[Any, ...], values: Values) -> jax.Array:
    return residuals(jax.random.key(0), Scope.of(model, args, values))


@program(0, 1)
def _simulated(model: Model, likelihood: Any, args: tuple[Any, ...], states: Values) -> Any:
    """The data, and new ones from each state."""

    def one(own: tuple[jax.Array, Values]) -> Values:
        return groups.simulated(own[0], Scope.of(model, args, own[1]), dict(likelihood))

    first = Scope.of(model, args, {site: each[0] for site, each in states.items()})
    keys = jax.random.split(jax.random.key(0), len(next(iter(states.values()))))
    new = jax.lax.map(one, (keys, states))
    return {name: first[name] for name in new}, new


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class SampledPosterior(Posterior):
    traces: Arrays
    last: kernel.KernelState

    @cached_property
    def orders(self) -> list[labels.Order]:
        """Of each chain's exchangeable components. Chains from one solution share its order."""
        alike = self.recipe.stock and not self.recipe.own_starts
        if alike or len(self.last.divergences) < 2:
            return []
        moments = self.chain_means, self.chain_variances
        return labels.orders_of(self.plan, self.data, self.state, *moments)

    @cached_property
    def mean(self) -> Arrays:
        means = labels.moments_in_order(self.orders, self.chain_means)
        return {name: self.pooled(each) for name, each in means.items()}

    @cached_property
    def variance(self) -> Arrays:
        means = labels.moments_in_order(self.orders, self.chain_means)
        variances = labels.moments_in_order(self.orders, self.chain_variances)
        return {name: self._pooled_variance(means[name], each) for name, each in variances.items()}

    def read_draws(self, reading: Reading, count: int, seed: int) -> Arrays:
        """From the stored draws if they hold all that is asked, or by running the chains on."""
        chains, kept = next(iter(self.traces.values())).shape[:2]
        # Each chain's draws are due at a pace that follows its weight, and the first due are taken.
        due = (np.arange(count)[:, None] + 0.5) / (self.weights + 1e-9)
        turns, whose = np.divmod(np.argsort(due, axis=None, kind="stable")[:count], chains)
        rounds = int(turns.max()) + 1
        if not reading.quantities and self.traces.keys() >= set(reading.sites) and rounds <= kept:
            chosen = np.random.default_rng(seed).permutation(kept)[:rounds]
            drawn = {site: self.traces[site][:, chosen] for site in reading.sites}
        else:  # the draws span as many sweeps as the run kept
            state = self.last._replace(rng_key=jax.random.split(variates.fast_key(seed), chains))
            drawn = _thinned(self.plan, reading, rounds, -(-kept // rounds), self.data, state)
            drawn = {name: np.asarray(each).swapaxes(0, 1) for name, each in drawn.items()}
        if reading.sites:
            drawn = labels.in_order(self.orders, drawn)
        return {name: each[whose, turns] for name, each in drawn.items()}

    def _stored(self) -> Arrays:
        traces = labels.in_order(self.orders, self.traces)
        if not self.recipe.plain or STATISTIC + "lp" in traces:
            return traces
        states = {site: traces[site] for site in self.state}
        reading = Reading(likelihood=(), density=True)
        return traces | jax.device_get(_at_each(self.plan.model, reading, self.data, states))

    def of_chains(self, chains: list[int]) -> "SampledPosterior":
        """For chains in different modes, whose average would belong to none."""
        counts: dict[str, Any] = {"sweep": self.last.sweep, "warmup": self.last.warmup}
        none: dict[str, Any] = dict.fromkeys(counts)
        own = self.chain_means, self.chain_variances, self.traces, self.last._replace(**none)
        means, variances, traces, last = jax.tree.map(lambda each: each[np.array(chains)], own)
        return replace(
            self,
            info=replace(self.info, modes=()),
            state={name: each[0] for name, each in last.values.items()},
            chain_means=means,
            chain_variances=variances,
            traces=traces,
            last=last._replace(**counts),
        )


@program(0, 1)
def _at_each(model: Model, reading: Reading, args: Any, states: Values) -> Values:
    """Of (chains, draws, ...) states."""
    return jax.lax.map(
        partial(jax.lax.map, lambda own: reading(Scope.of(model, args, own))), states
    )


@program(0, 1, 2, 3)
def _thinned(plan: Plan, reading: Reading, rounds: int, sweeps: int, args: Any, state: Any) -> Any:
    def round_(state: kernel.KernelState, _: None) -> tuple[kernel.KernelState, Values]:
        state = kernel.advance(plan, sweeps, (), args, state)[0]
        return state, jax.lax.map(
            lambda own: reading(Scope.of(plan.model, args, own)), state.values
        )

    return jax.lax.scan(round_, state, length=rounds)[1]


@program(0, 1, 2)
def _from_factors(model: Model, reading: Reading, count: int, seed: int, *given: Any) -> Values:
    args, state, factors = given

    def one(key: jax.Array) -> Values:
        return reading(Scope.of(model, args, state | variates.draw(key, factors)))

    return jax.lax.map(one, jax.random.split(variates.fast_key(seed), count))


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class GuidedPosterior(Posterior):
    #: Called on first use, since a job seldom needs the factors.
    make_factors: Callable[[], Distributions]

    @cached_property
    def _factors(self) -> Distributions:
        return self.make_factors()

    @property
    def is_mode(self) -> bool:
        return all(isinstance(factor, Point) for factor in self._factors.values())

    @property
    def _model(self) -> Model:
        learned = {name: value for name, value in self.state.items() if name not in self._factors}
        return handlers.substitute(self.plan.model, learned)

    @property
    def _enough(self) -> int:
        numbers = sum(each.size for each in self.state.values())
        return int(np.clip(_MOST_NUMBERS // max(numbers, 1), _FEWEST_DRAWS, _MOST_DRAWS))

    def read_draws(self, reading: Reading, count: int, seed: int) -> Arrays:
        own, given = 1 if self.is_mode else count, (self.data, self.state, self._factors)
        drawn = jax.device_get(_from_factors(self.plan.model, reading, own, seed, *given))
        return {name: np.broadcast_to(x, (count, *x.shape[1:])) for name, x in drawn.items()}

    def _stored(self) -> Arrays:
        likelihood = (*self.recipe.likelihood.items(),)
        reading = Reading(self.keep, self.plan.sampler.traced, (), likelihood, density=True)
        drawn = self.read_draws(reading, 1 if self.is_mode else self._enough, 0)
        return {name: each[None] for name, each in drawn.items()}

    def _moments(self, moment: str, outputs: Callable[[Scope], Values] | None) -> Arrays:
        """A factor's own, or else that of many draws."""
        found: dict[str, Any] = {}
        for site, factor in self._factors.items():
            with suppress(NotImplementedError):
                found[site] = np.broadcast_to(getattr(factor, moment), factor.shape()).copy()
        rest = Reading(tuple(s for s in (*self._factors, *self.keep) if s not in found), outputs)
        drawn = self.read_draws(rest, self._enough, 0) if rest.sites or outputs else {}
        reduce = np.mean if moment == "mean" else np.var
        return {name: reduce(each, axis=0) for name, each in drawn.items()} | found

    @cached_property
    def mean(self) -> Arrays:
        outputs = {name: self.output(name) for name in self.chain_means}
        return self.state | outputs | self._moments("mean", None)

    @cached_property
    def variance(self) -> Arrays:
        zeros = {name: np.zeros(np.shape(each), np.float32) for name, each in self.mean.items()}
        return (
            zeros if self.is_mode else zeros | self._moments("variance", self.plan.sampler.averaged)
        )

    @cached_property
    def guide(self) -> Model:
        guide = as_guide(self._factors, self._model)
        return lambda *args: guide(*args[: len(self.data)])  # a plain model holds its own data

    def elbo(self) -> float:
        if self.is_mode:
            return super().elbo()
        model, guide, data = self._model, self.guide, self.data
        loss = Trace_ELBO(self._enough // 5, vectorize_particles=False).loss
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Missing a plate")
            return -float(
                program()(lambda key: loss(key, {}, model, guide, *data))(jax.random.key(0))
            )

"""What a fit returns: the same for chains, for a guide and for a mode."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import jax
import numpy as np
from numpyro import handlers
from numpyro.infer import Trace_ELBO

from audiobayes.inference import diagnostics as judging
from audiobayes.inference import kernel, predictive, variates
from audiobayes.inference.compiling.programs import program
from audiobayes.inference.errors import AudioBayesError, whole_number
from audiobayes.inference.plan import Plan
from audiobayes.inference.recipe import Recipe
from audiobayes.inference.scope import Arrays, Model, Scope, Values
from audiobayes.inference.updates import Laws
from audiobayes.inference.variational import Point, as_guide

#: A guide is summed up in this many draws, or in the fewest if its sites hold millions of numbers.
_MOST_DRAWS, _FEWEST_DRAWS, _MOST_NUMBERS = 2000, 50, 20_000_000


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Posterior(ABC):
    """What `fit` returns.

    Attributes:
        mean, variance: by name, of each latent site, each kept site and a stock model's outputs.
            A guide gives the means of those outputs at its centre. A mode has no variance.
        plan: a line of (site, method, reason) for each site.
        diagnostics: `converged`, a `verdict` in plain words, and the figures behind them.
        guide: a NumPyro guide for the same model and data, or None for chains.
    """

    plan: Plan
    recipe: Recipe
    data: tuple[Any, ...]
    keep: tuple[str, ...]
    info: judging.FitInfo
    #: The latent sites and learned parameters: a guide's centre, or the first chain's last state.
    state: Arrays
    #: (chains, ...): each chain's moments of the averaged quantities. A guide has no variances.
    chain_means: Arrays
    chain_variances: Arrays

    def __repr__(self) -> str:
        return f"<Posterior\n{self.plan}>"

    def output(self, name: str) -> np.ndarray:
        means = self.chain_means[name]
        return means[0] if len(means) == 1 else means.mean(0)

    def output_variance(self, name: str) -> np.ndarray:
        return self.chain_variances[name].mean(0) + self.chain_means[name].var(0)

    @cached_property
    def mean(self) -> Arrays:
        return {name: self.output(name) for name in self.chain_means}

    @cached_property
    def variance(self) -> Arrays:
        return {name: self.output_variance(name) for name in self.chain_variances}

    @cached_property
    def diagnostics(self) -> dict[str, Any]:
        return judging.diagnose([self.info]) | {"warnings": list(self.info.warnings)}

    @cached_property
    def guide(self) -> Model | None:
        return None

    def draw(self, n: int, seed: int = 0) -> Arrays:
        """n joint draws of the latent and the kept sites, along a first axis. A mode repeats."""
        key = variates.fast_key(whole_number("seed", seed, 0, 2**31 - 1))
        return jax.device_get(self._draws(whole_number("n", n, 1, 10**7), key))

    @abstractmethod
    def _draws(self, count: int, key: jax.Array) -> Values: ...

    @abstractmethod
    def to_arviz(self) -> Any:
        """The draws of the traced quantities and the kept sites, as (chain, draw, ...)."""

    def elbo(self) -> float:
        """The guide's `Trace_ELBO`, in nats. A constant that the model omits is omitted."""
        raise AudioBayesError('Only a guide with a spread has an ELBO. Fit with method="vb".')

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


@dataclass(frozen=True)
class WithSites:
    """A sampler's `traced` or `averaged`, and these sites too. Equal ones share their programs."""

    sites: tuple[str, ...]
    quantities: Callable[[Scope], Values] | None = None

    def __call__(self, scope: Scope) -> Values:
        own = {site: scope[site] for site in self.sites}
        return own | self.quantities(scope) if self.quantities else own


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class SampledPosterior(Posterior):
    #: (chains, draws, ...) of the traced quantities and the kept sites.
    traces: Arrays
    last: kernel.KernelState

    def _draws(self, count: int, key: jax.Array) -> Values:
        """From the stored draws if they hold all sites, and else by running the chains on."""
        sites, (chains, kept) = (
            (*self.state, *self.keep),
            next(iter(self.traces.values())).shape[:2],
        )
        if self.traces.keys() >= set(sites) and count <= chains * kept:
            chosen = np.unravel_index(
                jax.random.permutation(key, chains * kept)[:count], (chains, kept)
            )
            return {site: self.traces[site][chosen] for site in sites}  # type: ignore[misc]
        rounds, state = (
            -(-count // chains),
            self.last._replace(rng_key=jax.random.split(key, chains)),
        )
        # The draws span as many sweeps as the run kept.
        drawn = _thinned(self.plan, WithSites(sites), rounds, -(-kept // rounds), self.data, state)
        return {site: each.reshape(-1, *each.shape[2:])[:count] for site, each in drawn.items()}

    def to_arviz(self) -> Any:
        return judging.to_arviz(self.traces)


@program(0, 1, 2, 3)
def _thinned(plan: Plan, read: WithSites, rounds: int, sweeps: int, args: Any, state: Any) -> Any:
    def round_(state: kernel.KernelState, _: None) -> tuple[kernel.KernelState, Values]:
        state = kernel.advance(plan, sweeps, (), args, state)[0]
        return state, jax.lax.map(lambda own: read(Scope.of(plan.model, args, own)), state.values)

    return jax.lax.scan(round_, state, length=rounds)[1]


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class GuidedPosterior(Posterior):
    #: Called on first use, since a job needs no factors.
    make_factors: Callable[[], Laws]

    @cached_property
    def _factors(self) -> Laws:
        return self.make_factors()

    @property
    def _model(self) -> Model:
        learned = {name: value for name, value in self.state.items() if name not in self._factors}
        return handlers.substitute(self.plan.model, learned)

    @property
    def _enough(self) -> int:
        numbers = sum(each.size for each in self.state.values())
        return int(np.clip(_MOST_NUMBERS // max(numbers, 1), _FEWEST_DRAWS, _MOST_DRAWS))

    def _read(self, read: Callable[[Scope], Values], count: int, key: jax.Array) -> Values:
        factors, state = self._factors, dict[str, Any](self.state)

        def one(key: jax.Array) -> Values:
            return read(Scope.of(self.plan.model, self.data, state | variates.draw(key, factors)))

        return program()(partial(jax.lax.map, one))(jax.random.split(key, count))

    def _draws(self, count: int, key: jax.Array) -> Values:
        return self._read(WithSites((*self._factors, *self.keep)), count, key)

    def _moments(self, moment: str, outputs: Callable[[Scope], Values] | None) -> Arrays:
        """A factor's own, or else that of many draws."""
        found: dict[str, Any] = {}
        for site, factor in self._factors.items():
            try:
                found[site] = np.broadcast_to(getattr(factor, moment), factor.shape()).copy()
            except NotImplementedError:
                continue
        rest = WithSites(tuple(s for s in (*self._factors, *self.keep) if s not in found), outputs)
        if rest.sites or outputs:
            drawn = self._read(rest, self._enough, variates.fast_key(0))
            reduce = np.mean if moment == "mean" else np.var
            found = {name: reduce(np.asarray(each), axis=0) for name, each in drawn.items()} | found
        return found

    @cached_property
    def mean(self) -> Arrays:
        outputs = {name: self.output(name) for name in self.chain_means}
        return self.state | outputs | self._moments("mean", None)

    @cached_property
    def variance(self) -> Arrays:
        zeros = {name: np.zeros(np.shape(each), np.float32) for name, each in self.mean.items()}
        return (
            zeros
            if self._is_mode
            else zeros | self._moments("variance", self.plan.sampler.averaged)
        )

    @property
    def _is_mode(self) -> bool:
        return all(isinstance(factor, Point) for factor in self._factors.values())

    @cached_property
    def guide(self) -> Model:
        guide = as_guide(self._factors, self._model)
        return lambda *args: guide(*args[: len(self.data)])  # a plain model holds its own data

    def to_arviz(self) -> Any:
        read, count = (
            WithSites(self.keep, self.plan.sampler.traced),
            1 if self._is_mode else self._enough,
        )
        drawn = self._read(read, count, variates.fast_key(0))
        return judging.to_arviz({name: np.asarray(each)[None] for name, each in drawn.items()})

    def elbo(self) -> float:
        if self._is_mode:
            return super().elbo()
        model, guide, data = self._model, self.guide, self.data
        loss = Trace_ELBO(self._enough // 5, vectorize_particles=False).loss
        return -float(program()(lambda key: loss(key, {}, model, guide, *data))(jax.random.key(0)))

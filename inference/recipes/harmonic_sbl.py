"""Variational and Gibbs updates of the models in `models/harmonic_sbl.py`, batched over frames.

Equation numbers are those of the authors' technical report. m is θ, or its mean under the guide.
"""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array, lax
from scipy import fft

from audiobayes.inference import variates
from audiobayes.inference.conditionals import sinusoids
from audiobayes.inference.conditionals.missing import imputing
from audiobayes.inference.conditionals.pitch_jumps import PitchJumps
from audiobayes.inference.conditionals.special import digamma
from audiobayes.inference.recipe import Recipe
from audiobayes.inference.scope import Arrays, Model, Scope, Values
from audiobayes.inference.updates import Block, Conditional, Distributions, Sampler, Update
from audiobayes.inference.variational import Scheme, Step
from audiobayes.models import harmonic_sbl as models
from audiobayes.models.complex_parts import as_complex, as_pairs
from audiobayes.models.harmonic_sbl import Dictionary, Frames

#: Gives an indicator's new value from its pitch, its harmonic, the pitch's (harmonics, frames)
#: indicators, and 2 γ Re(u* zᴴ r), with r the residual without that harmonic.
_Choice = Callable[[Array, Array, Array, Array], Array]


def _power(values: Array) -> Array:
    return values.real**2 + values.imag**2


def _residual(scope: Scope) -> Array:
    mean = scope.data.dictionary.synthesise(scope["theta"] * as_complex(scope["u"]))
    return as_complex(scope["y"]) - mean


def _in_turn(scope: Scope, theta: Array, choose: _Choice, backwards: Array | bool = False) -> Array:
    """Visit one indicator after another on a running residual.

    A pitch touches the residual only twice, by matrix products. Its harmonics meet through their
    small Gram matrix.
    """
    dictionary = scope.data.dictionary
    (pitches, harmonics), dtype = dictionary.bins.shape, scope["gamma"].dtype
    residual = _residual(scope.with_values({"theta": theta})).T
    u, samples = scope["u"].transpose(1, 2, 3, 0), dictionary.samples
    roots = np.exp(2j * np.pi * np.arange(dictionary.size) / dictionary.size) / samples**0.5
    cosines, sines, bins = (jnp.asarray(each) for each in (roots.real, roots.imag, dictionary.bins))

    # In real arithmetic, which XLA vectorises: rows of `atoms` are each harmonic's z and i z.
    def pitch(visit: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        p, (theta, residual) = jnp.where(backwards, pitches - 1 - visit, visit), state
        turns = bins[p, :, None] * jnp.arange(samples) % dictionary.size
        re, im = cosines[turns], sines[turns]
        atoms = jnp.concatenate([re, im, -im, re], axis=1).reshape(2 * harmonics, 2 * samples)
        gram = (atoms @ atoms.T).reshape(harmonics, 2, harmonics, 2, 1)

        def harmonic(visit: Array, own: tuple[Array, Array]) -> tuple[Array, Array]:
            h, (gates, inner) = jnp.where(backwards, harmonics - 1 - visit, visit), own
            match = 2 * scope["gamma"] * sum(u[p, h] * (inner[h] + gates[h] * u[p, h]))
            new = choose(p, h, gates, match)
            moved = (new - gates[h]) * u[p, h]
            inner -= gram[:, :, h, 0] * moved[0] + gram[:, :, h, 1] * moved[1]
            return gates.at[h].set(new), inner

        inner = (atoms @ residual).reshape(harmonics, 2, -1)
        gates = lax.fori_loop(0, harmonics, harmonic, (theta[p], inner))[0]
        moved = ((gates - theta[p])[:, None] * u[p]).reshape(2 * harmonics, -1)
        return theta.at[p].set(gates), residual - atoms.T @ moved

    start = theta.transpose(1, 2, 0).astype(dtype), jnp.concatenate([residual.real, residual.imag])
    return lax.fori_loop(0, pitches, pitch, start)[0].transpose(2, 0, 1)


def _amplitudes(scope: Scope, variance: Array) -> tuple[sinusoids.Amplitudes, sinusoids.Solved]:
    """Eq. 7: μ = v m Zᴴ C⁻¹ y."""
    dictionary: Dictionary = scope.data.dictionary
    gate, gamma = scope["theta"].astype(variance.dtype), scope["gamma"]
    variance = jnp.broadcast_to(variance, gate.shape)
    solved = sinusoids.solve(dictionary, gate**2 * variance, gamma, as_complex(scope["y"]))
    loc = as_pairs(variance * gate * dictionary.analyse(solved.whitened))
    return sinusoids.amplitudes_over(dictionary)(loc, variance, gate, gamma), solved


def _prior_variance(scope: Scope) -> Array:
    return 2 * scope.prior("u").scale[..., 0] ** 2


def _precision(site: str, scope: Scope, count: int, squares: Array) -> dist.Gamma:
    """Eqs. 9 and 12: Gamma(a + the number of complex terms, b + the sum of their squares)."""
    prior = scope.prior(site)
    shape = jnp.broadcast_to(prior.concentration + count, squares.shape)
    return dist.Gamma(shape, prior.rate + squares, validate_args=False)


class _Indicators(Conditional):
    """logit θ_j = the change in all clustering terms + γ (2 Re(u_j* z_jᴴ r_j) - |u_j|²)."""

    def __init__(self, scope: Scope) -> None:
        self.scope, self.prior = scope, scope.prior("theta")
        super().__init__(event_shape=scope["theta"].shape, validate_args=False)

    def log_prob(self, value: Array) -> Array:
        scope = self.scope
        misfit = _power(_residual(scope.with_values({"theta": value}))).sum(1)
        prior = models.clustering(value, scope["counts"]) + self.prior.log_prob(value)
        return prior.sum() - scope["gamma"] @ misfit

    def move(self, key: Array, current: Array) -> Array:
        scope, (key, order_key) = self.scope, jax.random.split(key)
        uniforms = variates.open_uniforms(key, current.shape)
        cost = scope["gamma"][:, None, None] * _power(as_complex(scope["u"])) - self.prior.logits
        thresholds = (cost + jnp.log(uniforms / (1 - uniforms))).transpose(1, 2, 0)

        def choose(p: Array, h: Array, gates: Array, match: Array) -> Array:
            on, off = (models.clustering(gates.at[h].set(x).T, scope["counts"]) for x in (1, 0))
            return ((on - off).sum(1) + match > thresholds[p, h]).astype(gates.dtype)

        # A random direction makes the scan reversible.
        return _in_turn(scope, current, choose, jax.random.bernoulli(order_key)).astype(
            current.dtype
        )


def _collapsed(scope: Scope) -> tuple[sinusoids.Amplitudes, Array]:
    """The amplitudes' conditional, and each frame's log p(y, α, θ | γ), up to a constant."""
    (amplitudes, solved), y = _amplitudes(scope, _prior_variance(scope)), as_complex(scope["y"])
    density = -solved.log_det - (y.conj() * solved.whitened).real.sum(1)
    density += scope.prior("alpha").log_prob(scope["alpha"]).sum(1)
    if "counts" in scope.sites:
        theta = scope["theta"]
        terms = models.clustering(theta, scope["counts"]) + scope.prior("theta").log_prob(theta)
        density += terms.sum((1, 2))
    return amplitudes, density


_UPDATES = (
    Update("u", lambda scope, _: _amplitudes(scope, _prior_variance(scope))[0]),
    Update("theta", lambda scope, _: _Indicators(scope)),
    Update("alpha", lambda scope, _: _alpha(scope, _power(as_complex(scope["u"])))),
    Update("gamma", lambda scope, _: _gamma(scope, _power(_residual(scope)).sum(1))),
)


def _alpha(scope: Scope, power: Array) -> dist.Gamma:
    return _precision("alpha", scope, power.shape[2], power.sum(2))


def _gamma(scope: Scope, misfit: Array) -> dist.Gamma:
    return _precision("gamma", scope, scope["y"].shape[1], misfit)


def _guide_variance(scope: Scope) -> Array:
    """v = 1/(α + γ m (1 - m))."""
    m = scope["theta"]
    return 1 / (1 / _prior_variance(scope) + scope["gamma"][:, None, None] * m * (1 - m))


def _moments(scope: Scope, factors: Distributions) -> Values:
    """The new q(u), its ⟨|u|²⟩ = |μ|² + v - (v m)² zᴴC⁻¹z, and ⟨|y - Z θ u|²⟩."""
    m, v, gamma = scope["theta"], _guide_variance(scope), scope["gamma"]
    factor, solved = _amplitudes(scope, v)
    explained = jnp.clip(m * m * v * sinusoids.leverages(scope.data.dictionary, solved), 0, 1)
    power = _power(as_complex(factor.loc)) + v * (1 - explained)
    misfit = _power(solved.whitened).sum(1) / gamma**2 + explained.sum((1, 2)) / gamma
    return factor.get_args() | {
        "power": power,
        "misfit": misfit + (m * (1 - m) * power).sum((1, 2)),
    }


def _amplitude_factor(scope: Scope, shared: Values) -> sinusoids.Amplitudes:
    family = sinusoids.amplitudes_over(scope.data.dictionary)
    return family(**{name: shared[name] for name in family.arg_constraints})


def _indicator_factor(scope: Scope, shared: Values) -> dist.Distribution:
    """Eq. 5: logit m = ⟨log π - log(1 - π)⟩ + γ (2 Re(μ* zᴴ r) - ⟨|u|²⟩).

    As published, it ignores the terms in which θ is a parent and the amplitudes' correlations, so
    it only approximates mean field. q(π) = Beta(e + c m, f + c (1 - m)) for a pattern of chance c.
    """
    m, (e, f) = scope["theta"], scope["counts"].T[..., None, None, None]
    c = models.patterns(m)
    prior = sum(c * (digamma(e + c * m) - digamma(f + c * (1 - m))))
    cost = scope["gamma"][:, None, None] * shared["power"] - scope.prior("theta").logits
    base = (prior - cost).transpose(1, 2, 0)
    # The clip keeps float32 from slow subnormal numbers.
    new = _in_turn(
        scope, m, lambda p, h, _, match: jax.nn.sigmoid(jnp.clip(base[p, h] + match, -16, 16))
    )
    return dist.BernoulliProbs(new, validate_args=False)


def _log_evidence(scope: Scope, factors: Distributions) -> Array:
    """log p(y | m, α, γ), with the amplitudes summed out. The published steps climb no bound."""
    solved, y = _amplitudes(scope, _prior_variance(scope))[1], as_complex(scope["y"])
    return -(solved.log_det.sum() + (y.conj() * solved.whitened).real.sum())


def _explained_share(scope: Scope) -> Array:
    return 1 - _power(_residual(scope)).sum() / (_power(as_complex(scope["y"])).sum() + 1e-12)


def _traced(scope: Scope) -> Values:
    return {
        "explained_share": _explained_share(scope),
        "noise_db": -10 * jnp.log10(scope["gamma"]).mean(),
    }


def _start(indicators: bool, rng: np.random.Generator, data: Frames) -> Arrays:
    """The authors' start, from each frame's periodogram."""
    y, dictionary = as_complex(np.asarray(data.y, float)), data.dictionary
    power = np.abs(fft.fft(y, dictionary.size))[:, dictionary.bins] ** 2 / dictionary.samples
    gamma = 100 / (y.var(1) + 1e-4)
    alpha = 1 / (np.abs(power.mean(2) - 1 / gamma[:, None]) + 1e-9)
    start = {"gamma": gamma, "alpha": alpha, "u": np.zeros((*power.shape, 2))}
    if indicators:
        falling = 1 - np.arange(1, dictionary.harmonics + 1) / (dictionary.harmonics + 1)
        start["theta"] = np.broadcast_to(falling, power.shape)
    return {site: value.astype(np.float32) for site, value in start.items()}


def _start_factors(values: Values, data: Frames) -> Distributions:
    def centred(site: str, value: Array) -> dist.Distribution:
        if site == "theta":
            return dist.BernoulliProbs(value * 1.0, validate_args=False)
        if site == "u":
            ones = jnp.ones(value.shape[:-1])
            return sinusoids.amplitudes_over(data.dictionary)(value, ones, ones, ones[:, 0, 0])
        return dist.Gamma(jnp.ones_like(value), 1 / value, validate_args=False)

    return {site: centred(site, jnp.asarray(value)) for site, value in values.items()}


def _recipe(model: Model, indicators: bool) -> Recipe:
    steps = (
        Step("u", _amplitude_factor),
        Step("theta", _indicator_factor),
        Step("alpha", lambda scope, shared: _alpha(scope, shared["power"])),
        Step("gamma", lambda scope, shared: _gamma(scope, shared["misfit"])),
    )
    updates = tuple(u for u in _UPDATES if u.site != "theta" or indicators)
    jumping = ("alpha", "u", "theta") if indicators else ("alpha", "u")
    updates += (Update(jumping, lambda scope, _: PitchJumps(scope, _collapsed), stepped=True),)
    return Recipe(
        Scheme(model, steps, _log_evidence, _explained_share, _moments, monotone=False),
        Sampler((Block(updates),), traced=_traced, averaged=lambda at: {"output": at["output"]}),
        {"vb": (1, 40), "gibbs": (2, 100)},
        partial(_start, indicators),
        _start_factors,
        start_iterations=40,
        warmup_share=0.25,
        likelihood={"y": (0,)},
        for_mask=imputing,
    )


RECIPES = _recipe(models.clustered, indicators=True), _recipe(models.unclustered, indicators=False)

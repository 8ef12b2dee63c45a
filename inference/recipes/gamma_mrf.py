"""Gibbs, Metropolis-Hastings and variational updates of the models in `models/gamma_mrf.py`.

Notation: v and r are the variances of the source and of the rest, g = v/(v + r) is the Wiener
gain, u = 1 - g, P = |x|², and d is half the real numbers in a coefficient.
"""

from collections.abc import Callable
from functools import partial

import jax.numpy as jnp
import numpyro.distributions as dist
from jax import Array

from audiobayes.inference import gamma_couplings
from audiobayes.inference.conditionals.chain_normal import ChainNormal
from audiobayes.inference.conditionals.gamma_conditionals import given_links, given_mean_links
from audiobayes.inference.recipe import Recipe
from audiobayes.inference.recipes import gamma_mrf_start as starts
from audiobayes.inference.scope import Arrays, Model, Scope, Values
from audiobayes.inference.updates import Block, Laws, Learner, Sampler, Update
from audiobayes.inference.variational import Scheme, Step
from audiobayes.models import gamma_mrf as models
from audiobayes.models.gamma_field import GammaField

ANCHORED_METHODS = {"vb": (1, 20), "gibbs": (2, 200)}
PAPER_METHODS = {"gibbs": (1, 400), "vb": (1, 25)}


def _penalty(scope: Scope) -> Array | float:
    """Plain VB ignores the posterior's volume, and lets v fit the noise. So VB charges each cell
    penalty · d · g, a tuned stand-in for that volume. The paper's models have none.
    """
    return scope.args[1].penalty if len(scope.args) > 1 else 0.0


def _weights(scope: Scope) -> Array:
    """d in each observed cell, and 0 in the others."""
    data = scope.data
    return data.live * (data.parts / 2)


def _shares(scope: Scope) -> tuple[Array, Array]:
    """g and u, each by its own ratio, because 1 - g rounds to zero in loud cells."""
    precision = 1 / (scope["v"] + scope["r"])
    return scope["v"] * precision, scope["r"] * precision


def _observed(scope: Scope) -> Array:
    """x as (parts, frames, bins), turned so that all of it lies in the first part."""
    first = jnp.arange(scope.data.parts)[:, None, None] == 0
    return first * jnp.sqrt(scope["power"])


def _source_and_links(scope: Scope) -> Laws:
    """s | x, v, r ~ Normal(g x, g r), and the links of each field."""
    gain, _ = _shares(scope)
    spread = jnp.sqrt(gain * scope["r"] / scope.data.parts)
    laws = {"s": dist.Normal(gain * _observed(scope), spread).mask(scope.data.live)}
    for site in ("v", "r"):
        if site in scope.values and isinstance(prior := scope.prior(site), GammaField):
            laws |= {f"{site} {axis}": law for axis, law in prior.links(scope[site]).items()}
    return laws


def _variance_given_source(site: str, scope: Scope, auxiliary: Values) -> dist.InverseGamma:
    """A field's cell: IG(Σ a + d, Σ a z + d|s|²). One variance: IG(α + Σ d, β + Σ d|s|²)."""
    own = auxiliary["s"] if site == "v" else _observed(scope) - auxiliary["s"]
    count = _weights(scope)
    energy, prior = count * sum(own**2), scope.prior(site)  # faster than a reduction
    if isinstance(prior, GammaField):
        links = {axis: auxiliary[f"{site} {axis}"] for axis in prior.axes}
        return given_links(prior, links, count, energy)
    return dist.InverseGamma(prior.concentration + count.sum(), prior.rate + energy.sum())


def _variance_factor(site: str, scope: Scope, shared: Values) -> dist.InverseGamma:
    """The same conditionals with E|s|² = g²P + g r and E[z] in place of draws."""
    gain, rest = _shares(scope)
    share, weights, prior = gain if site == "v" else rest, _weights(scope), scope.prior(site)
    energy = weights * (share * share * scope["power"] + gain * scope["r"])
    # The slope of -penalty g is -penalty g u along log v, and its opposite along log r.
    slope = weights * _penalty(scope) * gain * rest
    if isinstance(prior, GammaField):
        count = weights + (slope if site == "v" else -slope)
        return given_mean_links(prior, scope[site], count, energy)
    shape = prior.concentration + (weights - slope).sum()
    return dist.InverseGamma(shape, prior.rate + energy.sum())


def _newton(site: str, scope: Scope, slope: Array, curvature: Array) -> tuple[ChainNormal, Array]:
    """A Gaussian at the current logs l of a noise chain, and the gradient of the log density there.

    `slope` and `curvature` are the likelihood's along log r, in each cell. With F = b tanh(Δ/2):

        gradient  = Σ slope - α + β exp(-l) + F_i - F_(i-1)
        precision = diag(Σ curvature + max(α, β exp(-l))) + Laplacian(F/Δ)
    """
    prior, logs = scope.prior(site), scope[site]
    # As matrix products, the sums run faster on a CPU than as reductions.
    if site == "log_level":
        slope, curvature = scope["bands"] @ slope.T, scope["bands"] @ curvature.T
    else:
        slope, curvature = jnp.ones(len(slope)) @ slope, jnp.ones(len(slope)) @ curvature
    step = jnp.diff(logs)
    safe = jnp.where(jnp.abs(step) < 1e-6, 1e-6, step)
    weights = prior.coupling * jnp.tanh(safe / 2) / safe
    force = jnp.diff(weights * step, prepend=0.0, append=0.0)
    pull = prior.anchor_rate * jnp.exp(-logs)
    local = ChainNormal(logs, curvature + jnp.maximum(prior.anchor_shape, pull), weights)
    return local, slope - prior.anchor_shape + pull + force


def _noise_slope(scope: Scope, penalty: Array | float = 0.0) -> Array:
    """d u (P/(v + r) - 1 + penalty g): the derivative along log r, with s summed out."""
    gain, rest = _shares(scope)
    surprise = scope["power"] / (scope["v"] + scope["r"])
    return _weights(scope) * rest * (surprise - 1 + penalty * gain)


def _chain_factor(site: str, scope: Scope, shared: Values) -> ChainNormal:
    """A clipped Newton step. The curvature d u exceeds the expected d u², which damps it."""
    curvature = _weights(scope) * _shares(scope)[1]
    local, gradient = _newton(site, scope, _noise_slope(scope, _penalty(scope)), curvature)
    return ChainNormal(
        local.loc + jnp.clip(local.solve(gradient), -1, 1), local.curvature, local.weights
    )


def _chain_slope(site: str, scope: Scope) -> Array:
    return _newton(site, scope, _noise_slope(scope), _weights(scope))[1]


def _step_size(scope: Scope) -> Laws:
    # Full steps suit a stiff chain, but are nearly always rejected in a loose one.
    return {"step": dist.LogUniform(0.1, 1.0)}


def _chain_proposal(site: str, scope: Scope, auxiliary: Values) -> ChainNormal:
    """Normal(l + ε H⁻¹ gradient, ε (2 - ε) H⁻¹), always accepted if the target is Gaussian."""
    curvature = _weights(scope) * _shares(scope)[1] ** 2
    local, gradient = _newton(site, scope, _noise_slope(scope), curvature)
    step = auxiliary["step"]
    spread = step * (2 - step)
    mean = local.loc + step * local.solve(gradient)
    return ChainNormal(mean, local.curvature / spread, local.weights / spread)


def _objective(scope: Scope, factors: Laws) -> Array:
    """The log density over the logs of the variances, less the penalty.

    With no penalty this is, up to a constant, the evidence bound of the inverse-Gamma factors.
    """
    jacobian = sum(jnp.log(scope[site]).sum() for site in ("v", "r") if site in factors)
    charge = _penalty(scope) * (_weights(scope) * _shares(scope)[0]).sum()
    return scope.log_density() + jacobian - charge


def _filter_moments(scope: Scope) -> Values:
    """What the output needs: g, the variance g r of the source given the state, and r."""
    gain, _ = _shares(scope)
    return {
        "gain": gain,
        "spread": gain * scope["r"],
        "noise": jnp.broadcast_to(scope["r"], gain.shape),
    }


def _removed_amplitude(scope: Scope) -> Array:
    """The RMS of what the filter removes, over that of the input."""
    power = scope.data.live * scope["power"]
    return jnp.sqrt((_shares(scope)[1] ** 2 * power).sum() / power.sum())


def _traced(scope: Scope) -> Values:
    """Averages over the observed cells, and any couplings that are being learned."""
    live = scope.data.live
    learned = {name: scope[name] for name in scope.values if name.endswith("_couplings")}
    return learned | {
        "noise_db": 10 * jnp.log10((live * scope["r"]).sum() / live.sum()),
        "removed_amplitude": _removed_amplitude(scope),
        "cell_log_likelihood": scope.log_terms()["power"].sum() / live.sum(),
    }


def _learn_source(key: Array, scope: Scope, sweep: Array) -> Array:
    gain = 20 / jnp.sqrt(1 + sweep / 25)
    return gamma_couplings.latent_cd_step(key, scope.prior("v"), scope["v"], scope.data.live, gain)


def chain_learner(site: str) -> Learner:
    """For the couplings of a site whose prior is a chain in each bin or frame."""

    def step(key: Array, scope: Scope, sweep: Array) -> Array:
        return gamma_couplings.mcem_step(key, scope.prior(site), scope[site], scope.data.live)

    return Learner(f"{site}_couplings", step, "Monte Carlo EM")


def _start_factors(values: Values, data: models.Spectrogram) -> Laws:
    """Factors centred on starting values of a model's sites."""

    def centred(site: str, value: Array) -> dist.Distribution:
        ones = jnp.ones_like(value)
        if site in ("v", "r"):
            return dist.InverseGamma(ones, value)
        return ChainNormal(value, ones, ones[..., 1:])

    return {site: centred(site, jnp.asarray(value)) for site, value in values.items()}


def _recipe(model: Model, start: Callable[..., Arrays], noise: str, anchored: bool) -> Recipe:
    """`noise` names the sites that make up r. An iteration of VB updates v four times."""
    chains = [site for site in noise.split() if site != "r"]
    proposals = tuple(Update(site, partial(_chain_proposal, site), exact=False) for site in chains)
    variances = ["v"] if chains else ["v", "r"]
    conditionals = tuple(Update(site, partial(_variance_given_source, site)) for site in variances)
    blocks = Block(proposals, _step_size), Block(conditionals, _source_and_links)
    learners = Learner("v_couplings", _learn_source, "contrastive divergence"), chain_learner("r")
    v, r = (Step(site, partial(_variance_factor, site)) for site in "vr")
    rest = [Step(s, partial(_chain_factor, s), partial(_chain_slope, s)) for s in chains] or [r]
    steps = rest[0], v, v, rest[-1], v, v
    caveat = anchored * ", under the beliefs' penalty on the gain, which the model does not declare"
    return Recipe(
        Scheme(model, steps, _objective, _removed_amplitude, caveat=caveat),
        Sampler(blocks, learners, _traced, _filter_moments),
        ANCHORED_METHODS if anchored else PAPER_METHODS,
        start,
        _start_factors,
        # The default's chains start from VB. The paper's need half their sweeps to learn couplings.
        start_iterations=20 if anchored else 1,
        warmup_share=0.25 if anchored else 0.5,
        output="gain",
    )


RECIPES = (
    _recipe(
        models.anchored_varying, partial(starts.anchored, "varying"), "log_spectrum log_level", True
    ),
    _recipe(
        models.anchored_stationary, partial(starts.anchored, "stationary"), "log_spectrum", True
    ),
    _recipe(models.anchored_white, partial(starts.anchored, "white"), "r", True),
    _recipe(models.white_noise, starts.white, "r", False),
    _recipe(models.chain_noise, starts.flat, "r", False),
    _recipe(models.tonal_percussive, starts.halves, "r", False),
)

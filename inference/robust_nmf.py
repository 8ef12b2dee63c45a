"""Gibbs and variational updates of the models in `models/robust_nmf.py`.

Both split each count among the K noise terms and the voice. Given that split, every site is

    Gamma(prior shape + the counts that it explains, prior rate + its load),

where a site's load is the derivative along it of the summed Poisson rate.
"""

from functools import cache, partial

import jax.numpy as jnp
import numpyro.distributions as dist
from jax import Array, lax

from audiobayes.inference.scope import Model, Scope, Values
from audiobayes.inference.special import digamma, exp_digamma, gammaln
from audiobayes.inference.updates import Block, Laws, Sampler, Update
from audiobayes.inference.variational import Scheme, Step
from audiobayes.models import robust_nmf as models


def _load(site: str, scope: Scope) -> Array:
    data = scope.args[0]
    frames, reach = data.live_frames, data.reach * data.live_bins
    if site == "w":
        return data.live_bins[:, None] * (scope["h"] * frames[:, None]).sum(2)[:, None]
    if site == "h":
        return (data.live_bins @ scope["w"])[:, :, None] * frames[:, None]
    if site == "g":
        return (reach @ scope["s"]) * frames
    return reach.T @ (scope["g"] * frames)


def _conditional(site: str, scope: Scope, explained: Values) -> dist.Gamma:
    prior, shape = scope.prior(site), scope[site].shape
    if site == "beta":  # β | s ~ Gamma(a + the shape of s, b + s)
        added = scope.prior("s").concentration, scope["s"]
    else:
        added = explained[site], _load(site, scope)
    both = prior.concentration + added[0], prior.rate + added[1]
    return dist.Gamma(*(jnp.broadcast_to(each, shape) for each in both), validate_args=False)


def _token_cells(scope: Scope) -> tuple[Array, ...]:
    data = scope.args[0]
    return jnp.unravel_index(jnp.maximum(data.tokens, 0), data.counts.shape)


def _token_sources(scope: Scope) -> Laws:
    """Which term made each single count. The last one is the voice.

    With about one count in a cell, this is far cheaper than a multinomial for every cell.
    """
    m, f, t = _token_cells(scope)
    noise = scope["w"][m, f] * scope["h"].transpose(0, 2, 1)[m, t]
    terms = jnp.concatenate([noise, scope["voice"][m, f, t][:, None]], axis=1)
    law = dist.Categorical(terms / terms.sum(1, keepdims=True), validate_args=False)
    return {"source": law.mask(scope.args[0].tokens >= 0)}


def _given_tokens(site: str, scope: Scope, auxiliary: Values) -> dist.Gamma:
    if site == "beta":
        return _conditional(site, scope, {})
    (m, f, t), k = _token_cells(scope), auxiliary["source"]
    is_voice = k == scope["w"].shape[2]
    counted = (scope.args[0].tokens >= 0) & (is_voice if site in ("g", "s") else ~is_voice)
    where = {"w": (m, f, k), "h": (m, k, t), "g": (m, t), "s": (f, t)}[site]
    explained = jnp.zeros_like(scope[site]).at[where].add(counted, mode="drop")
    return _conditional(site, scope, {site: explained})


def _mean_log(factor: dist.Gamma) -> Array:
    return digamma(factor.concentration) - jnp.log(factor.rate)


def _geometric(scope: Scope, factors: Laws) -> Scope:
    """The model at the factors' geometric means exp E[log x]."""
    return scope.with_values({s: exp_digamma(q.concentration) / q.rate for s, q in factors.items()})


def _explained(at: Scope) -> Values:
    """The counts that each site explains: its terms' share of C, that is of the Poisson rate D.

    One microphone at a time, so that the cells stay in the processor's cache.
    """
    w, h, g, s = (at[site] for site in "whgs")

    def microphone(voice: Array, own: tuple[Array, ...]) -> tuple[Array, Values]:
        counts, reach, w, h, g = own
        ratio = counts / (w @ h + reach[:, None] * g * s + 1e-30)
        noise = {"w": w * (ratio @ h.T), "h": h * (w.T @ ratio)}
        return voice + ratio * reach[:, None] * g, noise

    data = at.args[0]
    voice, noise = lax.scan(microphone, jnp.zeros_like(s), (data.counts, data.reach, w, h, g))
    # In each frame, the counts that the noise leaves are the voice's.
    return noise | {"s": s * voice, "g": jnp.maximum(data.counts.sum(1) - noise["h"].sum(1), 0)}


def _expected_counts(scope: Scope, factors: Laws) -> Values:
    return _explained(_geometric(scope, factors))


def _slope(site: str, scope: Scope) -> Array:
    """With the counts split as the state itself expects, a step's factor has the model's slope."""
    law = _conditional(site, scope, _explained(scope))
    return (law.concentration - 1) / scope[site] - law.rate


def elbo(scope: Scope, factors: Laws) -> Array:
    """The evidence bound, with Jensen's C log D in place of E[C log rate]."""
    counts, at = scope.args[0].counts, _geometric(scope, factors)
    bound = (counts * jnp.log(at["noise"] + at["voice"] + 1e-30)).sum() - gammaln(counts + 1).sum()
    bound -= (scope["w"] * _load("w", scope)).sum() + (scope["s"] * _load("s", scope)).sum()
    for site, factor in factors.items():
        prior, shape = scope.prior(site), factor.concentration
        terms = (prior.concentration - 1) * _mean_log(factor) - prior.rate * factor.mean
        if isinstance(prior, dist.Gamma):
            random_rate = site == "s" and "beta" in factors
            log_rate = _mean_log(factors["beta"]) if random_rate else jnp.log(prior.rate)
            terms += prior.concentration * log_rate - gammaln(jnp.asarray(prior.concentration))
        entropy = shape - jnp.log(factor.rate) + gammaln(shape) + (1 - shape) * digamma(shape)
        bound += (terms + entropy).sum()
    return bound


def _voice_share(scope: Scope) -> Array:
    """The voice's part of all the counts that the model expects."""
    voice, noise = ((scope[site] * _load(site, scope)).sum() for site in "sw")
    return voice / (voice + noise)


def _traced(scope: Scope) -> Values:
    """Both ignore the order and the scale of the bases."""
    cells = scope.args[0].live_frames.sum() * scope.args[0].live_bins.sum()
    likelihood = scope.log_terms()["counts"].sum() / cells
    return {"voice_share": _voice_share(scope), "cell_log_likelihood": likelihood}


def _averaged(scope: Scope) -> Values:
    return {"voice": scope["voice"], "noise": scope["noise"]}


#: In the order of a sweep. The plan drops the sites that a model lacks.
_SITES = ("beta", "w", "h", "g", "s")


@cache
def sampler(model: Model) -> Sampler:
    """Needs whole counts with their `tokens`, and a proper prior."""
    sites = _SITES[1:] if model is models.shaped else _SITES
    updates = tuple(Update(site, partial(_given_tokens, site)) for site in sites)
    return Sampler((Block(updates, _token_sources),), traced=_traced, averaged=_averaged)


@cache
def scheme(model: Model) -> Scheme:
    """An iteration splits the counts once, and then updates each site in turn."""
    steps = tuple(Step(site, partial(_conditional, site), partial(_slope, site)) for site in _SITES)
    return Scheme(model, steps, elbo, _voice_share, _expected_counts)


def start_factors(values: Values) -> Laws:
    """Narrow factors with these means."""
    return {site: dist.Gamma(jnp.full_like(mean, 100), 100 / mean) for site, mean in values.items()}

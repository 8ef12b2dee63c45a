"""Gibbs and variational updates of the models in `models/robust_nmf.py`.

Both split each count among the K noise terms and the voice. Given that split, every site is

    Gamma(prior shape + the counts that it explains, prior rate + its load),

where a site's load is the derivative along it of the summed Poisson rate. These are the paper's
equations 11 to 15, and the split is its 16 and 17.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import cache, partial
from typing import Any

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array, lax
from numpy.random import Generator

from audiobayes.inference.conditionals.gamma_conditionals import gradient_at
from audiobayes.inference.conditionals.special import digamma, exp_digamma, gamma_entropy, gammaln
from audiobayes.inference.recipe import Recipe, shifted
from audiobayes.inference.recipes.patches import patch_means
from audiobayes.inference.scope import Arrays, Model, Scope, Values
from audiobayes.inference.updates import Block, Distributions, Hamiltonian, Sampler, Update
from audiobayes.inference.variational import Scheme, Step
from audiobayes.models import robust_nmf as models


def _load(site: str, scope: Scope, dense: bool = True) -> Array:
    """Not `dense`, it is faster, but knows only of whole frames and bins that are unobserved."""
    data, seen = scope.data, 1.0 * scope.observed("counts")
    if dense and site in "wh":
        return seen @ scope["h"].mT if site == "w" else scope["w"].mT @ seen
    if dense:
        seen *= data.reach[:, :, None]
        return (seen * scope["s"]).sum(1) if site == "g" else (seen * scope["g"][:, None]).sum(0)
    frames, reach = data.live_frames, data.reach * data.live_bins
    if site == "w":
        return data.live_bins[:, None] * (scope["h"] * frames[:, None]).sum(2)[:, None]
    if site == "h":
        return (data.live_bins @ scope["w"])[:, :, None] * frames[:, None]
    if site == "g":
        return (reach @ scope["s"]) * frames
    return reach.T @ (scope["g"] * frames)


def _conditional(site: str, scope: Scope, explained: Values, dense: bool = True) -> dist.Gamma:
    prior, shape = scope.prior(site), scope[site].shape
    if site == "beta":  # β | s ~ Gamma(a + the shape of s, b + s)
        added = scope.prior("s").concentration, scope["s"]
    else:
        added = explained[site], _load(site, scope, dense)
    both = prior.concentration + added[0], prior.rate + added[1]
    return dist.Gamma(*(jnp.broadcast_to(each, shape) for each in both), validate_args=False)


def _token_cells(scope: Scope) -> tuple[Array, ...]:
    data = scope.data
    return jnp.unravel_index(jnp.maximum(data.tokens, 0), data.counts.shape)


def _counted(scope: Scope) -> Array:
    """Which tokens are of observed cells."""
    return (scope.data.tokens >= 0) & scope.observed("counts")[_token_cells(scope)]


def _token_sources(scope: Scope) -> Distributions:
    """Which term made each single count. The last one is the voice.

    With about one count in a cell, this is far cheaper than a multinomial for every cell.
    """
    m, f, t = _token_cells(scope)
    noise = scope["w"][m, f] * scope["h"].transpose(0, 2, 1)[m, t]
    terms = jnp.concatenate([noise, scope["voice"][m, f, t][:, None]], axis=1)
    source = dist.Categorical(terms / terms.sum(1, keepdims=True), validate_args=False)
    return {"source": source.mask(_counted(scope))}


def _given_tokens(site: str, scope: Scope, auxiliary: Values) -> dist.Gamma:
    if site == "beta":
        return _conditional(site, scope, {})
    (m, f, t), k = _token_cells(scope), auxiliary["source"]
    is_voice = k == scope["w"].shape[2]
    counted = _counted(scope) & (is_voice if site in ("g", "s") else ~is_voice)
    where = {"w": (m, f, k), "h": (m, k, t), "g": (m, t), "s": (f, t)}[site]
    explained = jnp.zeros_like(scope[site]).at[where].add(counted, mode="drop")
    return _conditional(site, scope, {site: explained})


def _mean_log(factor: dist.Gamma) -> Array:
    return digamma(factor.concentration) - jnp.log(factor.rate)


def _geometric(scope: Scope, factors: Distributions) -> Scope:
    """The model at the factors' geometric means exp E[log x]."""
    return scope.with_values({s: exp_digamma(q.concentration) / q.rate for s, q in factors.items()})


def _counts(scope: Scope, dense: bool) -> Array:
    return scope.data.counts * scope.observed("counts") if dense else scope.data.counts


def _explained(at: Scope, dense: bool) -> Values:
    """The counts that each site explains: its terms' share of C, that is of the Poisson rate D.

    One microphone at a time, so that the cells stay in the processor's cache.
    """
    w, h, g, s = (at[site] for site in "whgs")

    def microphone(voice: Array, own: tuple[Array, ...]) -> tuple[Array, Values]:
        counts, reach, w, h, g = own
        ratio = counts / (w @ h + reach[:, None] * g * s + 1e-30)
        noise = {"w": w * (ratio @ h.T), "h": h * (w.T @ ratio)}
        return voice + ratio * reach[:, None] * g, noise

    counts = _counts(at, dense)
    voice, noise = lax.scan(microphone, jnp.zeros_like(s), (counts, at.data.reach, w, h, g))
    # In each frame, the counts that the noise leaves are the voice's.
    return noise | {"s": s * voice, "g": jnp.maximum(counts.sum(1) - noise["h"].sum(1), 0)}


def _expected_counts(dense: bool, scope: Scope, factors: Distributions) -> Values:
    return _explained(_geometric(scope, factors), dense)


def _gradient(site: str, dense: bool, scope: Scope) -> Array:
    """With the counts split as the state expects, a step's factor has the model's gradient."""
    conditional = _conditional(site, scope, _explained(scope, dense), dense)
    return gradient_at(conditional, scope[site])


def _mass(dense: bool, site: str, scope: Scope) -> Array:
    """Along its log, a Gamma conditional has its shape as its mean curvature."""
    return _conditional(site, scope, _explained(scope, dense), dense).concentration


def _log_gradients(sites: tuple[str, ...], dense: bool, scope: Scope) -> Values:
    """`_gradient` along the logs. It is several times faster than differentiating the model."""
    explained = _explained(scope, dense)
    conditionals = {s: _conditional(s, scope, explained, dense) for s in sites if s in scope.values}
    return {
        site: conditional.concentration - conditional.rate * scope[site]
        for site, conditional in conditionals.items()
    }


def _hamiltonian(sites: tuple[str, ...], dense: bool) -> Hamiltonian:
    """A split pins the terms to where they are. HMC sums it out."""
    return Hamiltonian(sites, partial(_mass, dense), 6.0, partial(_log_gradients, sites, dense))


def elbo(scope: Scope, factors: Distributions, dense: bool = False) -> Array:
    """The evidence bound, with Jensen's C log D in place of E[C log rate]."""
    counts, at = _counts(scope, dense), _geometric(scope, factors)
    bound = (counts * jnp.log(at["noise"] + at["voice"] + 1e-30)).sum() - gammaln(counts + 1).sum()
    bound -= sum((scope[site] * _load(site, scope, dense)).sum() for site in "ws")
    for site, factor in factors.items():
        prior = scope.prior(site)
        terms = (prior.concentration - 1) * _mean_log(factor) - prior.rate * factor.mean
        if isinstance(prior, dist.Gamma):
            random_rate = site == "s" and "beta" in factors
            log_rate = _mean_log(factors["beta"]) if random_rate else jnp.log(prior.rate)
            terms += prior.concentration * log_rate - gammaln(jnp.asarray(prior.concentration))
        bound += (terms + gamma_entropy(factor.concentration, factor.rate)).sum()
    return bound


def _voice_share(scope: Scope) -> Array:
    """The voice's part of all the counts that the model expects."""
    voice, noise = ((scope[site] * _load(site, scope, False)).sum() for site in "sw")
    return voice / (voice + noise)


def _traced(scope: Scope) -> Values:
    """All ignore the order and the scale of the bases."""
    cells = scope.data.live_frames.sum() * scope.data.live_bins.sum()
    likelihood = scope.log_terms()["counts"].sum() / cells
    voice, noise = (scope[site].sum(0).T for site in ("voice", "noise"))
    live = scope.data.live_frames.max(0), scope.data.live_bins
    return {
        "voice_share": _voice_share(scope),
        "patch_shares": patch_means(voice / (voice + noise + 1e-30), *live),
        "cell_log_likelihood": likelihood,
    }


def _averaged(scope: Scope) -> Values:
    """`noise` is all of the rate that is not the voice, since an edit may add terms."""
    voice, noise = scope["voice"], scope["noise"]
    if isinstance(likelihood := scope.prior("counts"), dist.Poisson):
        noise = jnp.maximum(likelihood.rate - voice, noise)
    return {"output": scope["output"], "voice": voice, "noise": noise}


def whole_counts(rng: Generator, data: models.Magnitudes) -> models.Magnitudes:
    """Unless each count has its token: the counts rounded at random, with their tokens."""
    counts = np.asarray(data.counts)
    if (np.asarray(data.tokens) >= 0).sum() == counts.sum(dtype=float) > 0:
        return data
    counts = np.floor(counts + rng.random(counts.shape, np.float32))
    tokens = np.repeat(np.arange(counts.size, dtype=np.int32), counts.astype(int).ravel())
    step = counts.size // 2 + 1  # a few lengths, so that few are compiled
    tokens = np.pad(tokens, (0, step - len(tokens) % step), constant_values=-1)
    return data._replace(counts=np.float32(counts), tokens=tokens)  # type: ignore[arg-type]


def _scattered(rng: Generator, data: models.Magnitudes, bases: int, *means: Any) -> Arrays:
    """The bases are scattered around the means of w and h. The third is that of s."""
    microphones, bins, frames = data.counts.shape
    start = {
        "w": means[0] * rng.uniform(0.5, 1.5, (microphones, bins, bases)),
        "h": means[1] * rng.uniform(0.5, 1.5, (microphones, bases, frames)),
        "s": np.broadcast_to(means[2], (bins, frames)),
    }
    if microphones > 1:
        start["g"] = np.ones((microphones, frames))
    return {site: mean.astype(np.float32) for site, mean in start.items()}


def _paper_start(rng: Generator, data: models.Magnitudes, rank: int = models.PAPER_BASES) -> Arrays:
    """The noise has a mean of 1, and the voice is 0.3 of the counts."""
    spread, s = rank**-0.5, 0.3 * np.asarray(data.counts).mean(0) + 1e-6
    start = _scattered(rng, data, rank, spread, spread, s)
    return start | {"beta": models.VOICE_SHAPE / start["s"]}


def _shaped_start(
    rng: Generator,
    data: models.Magnitudes,
    noise: Any,
    voice: Any,
    rank: int = models.DEFAULT_BASES,
) -> Arrays:
    return _scattered(rng, data, rank, np.asarray(noise)[:, None] / rank, 1, voice[:, None])


def _following_start(rng: Generator, data: models.Magnitudes, spectra: Any, voice: Any) -> Arrays:
    return _scattered(rng, data, spectra[0].shape[2], spectra[0] / spectra[1], 1, voice[:, None])


def _start_factors(values: Values, data: models.Magnitudes) -> Distributions:
    """Narrow factors with these means."""
    return {site: dist.Gamma(jnp.full_like(mean, 100), 100 / mean) for site, mean in values.items()}


def _scheme(model: Model, sites: list[str], dense: bool) -> Scheme:
    steps = (
        Step(s, partial(_conditional, s, dense=dense), partial(_gradient, s, dense)) for s in sites
    )
    bound, split = partial(elbo, dense=dense), partial(_expected_counts, dense)
    return Scheme(model, tuple(steps), bound, _voice_share, split)


@cache
def _for_mask(recipe: Recipe) -> Recipe:
    sites = [site for step in recipe.scheme.steps for site in step.sites]
    move = recipe.sampler.hamiltonian and _hamiltonian(tuple(sites), dense=True)
    scheme = _scheme(recipe.model, sites, dense=True)
    sampler = replace(recipe.sampler, hamiltonian=move)
    return replace(recipe, scheme=scheme, sampler=sampler, stock=False)


def _recipe(model: Model, start: Callable[..., Arrays], sites: str, iterations: int) -> Recipe:
    """A sweep or an iteration splits the counts once, and then updates the `sites` in turn."""
    updates = tuple(Update(site, partial(_given_tokens, site)) for site in sites.split())
    move = None if model is models.published else _hamiltonian(tuple(sites.split()), dense=False)
    block = Block(updates, _token_sources, every=4)
    return Recipe(
        _scheme(model, sites.split(), dense=False),
        Sampler((block,), traced=_traced, averaged=_averaged, hamiltonian=move),
        {"vb": (1, iterations), "gibbs": (2, 100)},
        start,
        _start_factors,
        start_iterations=60,
        warmup_share=0.25,
        apart=shifted,
        thorough=160,
        likelihood={"counts": (2,)},
        outputs=("output", "noise"),
        for_mask=_for_mask,
        for_sampler=whole_counts,
    )


RECIPES = (
    _recipe(models.shaped, _shaped_start, "w h g s", 60),
    _recipe(models.following, _following_start, "w h g s", 60),
    _recipe(models.published, _paper_start, "beta w h g s", 200),
    _recipe(models.published_proper, _paper_start, "beta w h g s", 200),
)

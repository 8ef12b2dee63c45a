"""The updates of the fields and the chains in a sum of `models/sources.py`.

Notation: P = |x|², V is the variance of x, and d is half the real numbers in an observed cell. For
one site, `own` is the part of V that it scales, `rest` is the other part, and g = own/V. The source
named v is the one whose share VB's penalty is on.
"""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array

from audiobayes.inference.conditionals.chain_normal import ChainNormal
from audiobayes.inference.conditionals.components import Components
from audiobayes.inference.conditionals.gamma_conditionals import (
    given_links,
    given_mean_links,
    gradient_at,
)
from audiobayes.inference.recipe import Recipe
from audiobayes.inference.recipes import gamma_mrf_start as starts
from audiobayes.inference.scope import Scope, Values
from audiobayes.inference.updates import Block, Distributions, Hamiltonian, Update
from audiobayes.inference.variational import Step
from audiobayes.models.gamma_field import GammaField, LogGammaChain

#: Each site's kind: "field" for a source's own variance, "logs" for a `LogGammaChain`, and
#: "inverse" for an inverse Gamma site that scales a source. The last has no variational step here.
Kinds = Mapping[str, str]
#: At a draw, a chain's squared Newton decrement is about its length. This multiple of it is far.
_FAR = 3
#: In HMC's mass: the likelihood's curvature in a field's cell, as a share of its most; and the
#: share of its own curvature that a chain gets. Both were set by the effective draws per second.
_FIELD_LOAD, _LIGHTER = 0.3, 0.5
#: Beside HMC, the other updates run once in this many sweeps. They free cells from far out.
_GIBBS_EVERY = 5


def _half_parts(scope: Scope) -> Any:
    """d"""
    return scope.data.parts / 2 * scope.data.pooled


def _weights(scope: Scope) -> Array:
    """d in each observed cell, and 0 in the others."""
    return scope.observed("power") * _half_parts(scope)


def _along(site: str, scope: Scope) -> Callable[[Array], Array]:
    return lambda value: scope.with_values({site: value})["variance"]


def _own(site: str, scope: Scope, logs: bool = False) -> Array:
    value = scope[site]
    return jax.jvp(_along(site, scope), (value,), (jnp.ones_like(value) if logs else value,))[1]


def _rest(site: str, scope: Scope) -> Array:
    """Not V - own, which rounds to zero in loud cells."""
    return _along(site, scope)(jnp.zeros_like(scope[site]))


def _pulled(site: str, scope: Scope, cells: Array) -> Array:
    """Σ cells · ∂V/∂site."""
    return jax.vjp(_along(site, scope), scope[site])[1](cells)[0]


def _penalty(scope: Scope) -> Array | None:
    return getattr(scope.args[-1], "penalty", None) if "v" in scope.sites else None


def _charge(scope: Scope) -> Array | float:
    """Plain VB ignores the posterior's volume, and lets v fit the noise. So VB charges each cell
    d times this, a tuned stand-in for that volume. Only the default's beliefs set a penalty.
    """
    return 0.0 if (penalty := _penalty(scope)) is None else penalty * scope["v"] / scope["variance"]


def _coefficients(scope: Scope, parts: int) -> Array:
    """x as (parts, frames, bins), turned so that all of it lies in the first part."""
    return (jnp.arange(parts)[:, None, None] == 0) * jnp.sqrt(scope["power"])


def _source_and_links(sites: tuple[str, ...], scope: Scope) -> Distributions:
    """The first site's source, s | x ~ Normal(g x, g rest), and the links of each field.

    In pooled bins s is only the part along x. Of the other 2d - 1, their energy is enough.
    """
    gain, half = _own(sites[0], scope) / scope["variance"], _half_parts(scope)
    variance, seen = gain * _rest(sites[0], scope) / (2 * half), scope.observed("power")
    x = _coefficients(scope, 1 if np.ndim(half) else scope.data.parts)
    auxiliaries = {"s": dist.Normal(gain * x, jnp.sqrt(variance)).mask(seen)}
    if np.ndim(half):
        auxiliaries["across"] = dist.Gamma(half - 0.5 + 0 * variance, 0.5 / variance).mask(seen)
    for site in sites:
        if site in scope.values and isinstance(prior := scope.prior(site), GammaField):
            auxiliaries |= {
                f"{site} {axis}": link for axis, link in prior.links(scope[site]).items()
            }
    return auxiliaries


def _given_source(site: str, first: bool, scope: Scope, auxiliary: Values) -> dist.InverseGamma:
    """A field's cell: IG(Σ a + d, Σ a z + d|s|²). Any other: IG(α + Σ d, β + Σ d|s|² site/own)."""
    source, count, prior = auxiliary["s"], _weights(scope), scope.prior(site)
    source = source if first else _coefficients(scope, len(source)) - source
    energy = count * sum(source**2, auxiliary.get("across", 0.0))  # faster than a reduction
    if isinstance(prior, GammaField):
        links = {axis: auxiliary[f"{site} {axis}"] for axis in prior.axes}
        return given_links(prior, links, count, energy)
    unit = scope.with_values({site: jnp.ones_like(scope[site])})
    each = _own(site, unit)
    count, energy = (_pulled(site, unit, cells / each) for cells in (count, energy / each))
    return dist.InverseGamma(prior.concentration + count, prior.rate + energy)


def _components(name: str, scope: Scope) -> Distributions:
    """The source of each term of an NMF, given x."""
    terms = scope[f"{name}_activations"].T[:, :, None] * scope[f"{name}_bases"][:, None]
    rest, parts = _rest(f"{name}_bases", scope), 2 * _half_parts(scope)
    x = _coefficients(scope, int(np.max(parts)))
    return {"c": Components(terms, rest, x, parts, scope.observed("power"))}


def _given_components(site: str, scope: Scope, auxiliary: Values) -> dist.InverseGamma:
    """IG(α + Σ d, β + Σ d|c|²/the other factor), summed along the other factor."""
    (name, part), prior, count = site.rsplit("_", 1), scope.prior(site), _weights(scope)
    energy = count * (auxiliary["c"] ** 2).sum(1)
    if part == "bases":
        added = count.sum(0), jnp.einsum("ktf,tk->kf", energy, 1 / scope[f"{name}_activations"])
    else:
        added = count.sum(1)[:, None], jnp.einsum("ktf,kf->tk", energy, 1 / scope[f"{name}_bases"])
    shape = jnp.broadcast_to(prior.concentration + added[0], added[1].shape)
    return dist.InverseGamma(shape, prior.rate + added[1])


def _field_factor(
    site: str, scope: Scope, shared: Values, charged: bool = True
) -> dist.InverseGamma:
    """`_given_source` with E|s|² = g²P + g rest and E[z] in place of draws."""
    precision, rest = 1 / scope["variance"], _rest(site, scope)
    gain, weights, prior = scope[site] * precision, _weights(scope), scope.prior(site)
    energy = weights * (gain * gain * scope["power"] + gain * rest)
    # The charge has the gradient charge (1 - g) along log v, and -charge g along any other log.
    count = weights * (1 + charged * _charge(scope) * (rest * precision if site == "v" else -gain))
    if isinstance(prior, GammaField):
        return given_mean_links(prior, scope[site], count, energy)
    shared_axes = tuple(range(energy.ndim - jnp.ndim(scope[site])))
    count, energy = (cells.sum(shared_axes) for cells in (count, energy))
    return dist.InverseGamma(prior.concentration + count, prior.rate + energy)


def _field_gradient(site: str, scope: Scope) -> Array:
    return gradient_at(_field_factor(site, scope, {}, charged=False), scope[site])


def _newton(
    site: str, scope: Scope, power: int, charged: bool = False
) -> tuple[ChainNormal, Array]:
    """A Gaussian at the current logs l of a chain, and the gradient of the log density there.

    In each cell, the gradient along log own is d g (P/V - 1 + charge), and the curvature is taken
    as d g^power. With F = b tanh(Δ/2):

        gradient  = Σ the cells' - α + β exp(-l) + F_i - F_(i-1)
        precision = diag(Σ curvature + max(α, β exp(-l))) + Laplacian(F/Δ)
    """
    prior, logs, precision = scope.prior(site), scope[site], 1 / scope["variance"]
    gain = _own(site, scope, logs=True) * precision
    gradient = _weights(scope) * gain * (scope["power"] * precision - 1 + charged * _charge(scope))
    curvature = _weights(scope) * gain**power
    # As matrix products, the sums run faster on a CPU than as reductions.
    if logs.ndim == 2:
        gradient, curvature = scope["bands"] @ gradient.T, scope["bands"] @ curvature.T
    else:
        gradient, curvature = (
            jnp.ones(len(gradient)) @ gradient,
            jnp.ones(len(gradient)) @ curvature,
        )
    step = jnp.diff(logs)
    safe = jnp.where(jnp.abs(step) < 1e-6, 1e-6, step)
    weights = prior.coupling * jnp.tanh(safe / 2) / safe
    force = jnp.diff(weights * step, prepend=0.0, append=0.0)
    pull = prior.anchor_rate * jnp.exp(-logs)
    local = ChainNormal(logs, curvature + jnp.maximum(prior.anchor_shape, pull), weights)
    return local, gradient - prior.anchor_shape + pull + force


def _chain_factor(site: str, scope: Scope, shared: Values) -> ChainNormal:
    """A clipped Newton step. The curvature d g exceeds the expected d g², which damps it."""
    local, gradient = _newton(site, scope, 1, charged=True)
    moved = local.loc + jnp.clip(local.solve(gradient), -1, 1)
    return ChainNormal(moved, local.curvature, local.weights)


def _chain_gradient(site: str, scope: Scope) -> Array:
    return _newton(site, scope, 1)[1]


def _step_size(scope: Scope) -> Distributions:
    # Full steps suit a stiff chain, but are nearly always rejected in a loose one.
    return {"step": dist.LogUniform(0.1, 1.0)}


def _chain_proposal(site: str, scope: Scope, auxiliary: Values) -> ChainNormal:
    """Normal(l + c ε H⁻¹ gradient, ε (2 - ε) H⁻¹), always accepted if the target is Gaussian.

    That has c = 1. Far above the noise the density is nearly linear in l, and the way back from a
    full drift would be just as unlikely as the move is good. So c falls to a half, once the
    gradient is longer than a draw's could be.
    """
    (local, gradient), step = _newton(site, scope, 2), auxiliary["step"]
    spread, newton = step * (2 - step), local.solve(gradient)
    usual = _FAR * gradient.shape[-1] / ((gradient * newton).sum(-1, keepdims=True) + 1e-20)
    mean = local.loc + step * (1 + jnp.minimum(usual, 1)) / 2 * newton
    return ChainNormal(mean, local.curvature / spread, local.weights / spread)


def _mass(site: str, scope: Scope) -> Any:
    """The expected curvature along a site's logs. Chains are few, so they are made lighter."""
    prior = scope.prior(site)
    if isinstance(prior, GammaField):  # a link's potential bends by a1 a2/(a1 + a2) at most
        a1, a2 = prior.couplings.T
        return (
            (2 * a1 * a2 / (a1 + a2)).sum() + prior.anchor_shape + _FIELD_LOAD * _half_parts(scope)
        )
    if isinstance(prior, LogGammaChain):
        local = _newton(site, scope, 2)[0]
        return ChainNormal(local.loc, _LIGHTER * local.curvature, _LIGHTER * local.weights)
    gain = _own(site, scope) / scope["variance"]
    information = scope[site] * _pulled(site, scope, _weights(scope) * gain / scope["variance"])
    return getattr(prior, "concentration", 1.0) + information


def hamiltonian(kinds: Kinds) -> Hamiltonian:
    """On all sites, with the sources and the links summed out."""
    return Hamiltonian(tuple(kinds), _mass)


def objective(scope: Scope, factors: Distributions) -> Array:
    """The log density over the logs of the variances, less the charge.

    With no charge this is, up to a constant, the evidence bound of the fields' factors.
    """
    positive = (site for site, factor in factors.items() if not isinstance(factor, ChainNormal))
    jacobian = sum(jnp.log(scope[site]).sum() for site in positive)
    return scope.log_density() + jacobian - (_weights(scope) * _charge(scope)).sum()


def blocks(kinds: Kinds, pair: bool = False) -> tuple[Block, ...]:
    """In a `pair` of sources with nothing else, one draw of the first gives the second too."""
    chains = (site for site, kind in kinds.items() if kind == "logs")
    proposals = tuple(Update(site, partial(_chain_proposal, site), exact=False) for site in chains)
    found = [Block(proposals, _step_size)]
    alone = [site for site, kind in kinds.items() if kind in ("field", "inverse")]
    for name in [site.removesuffix("_bases") for site in alone if site.endswith("_bases")]:
        if (activations := f"{name}_activations") in alone:
            both = activations, f"{name}_bases"
            updates = tuple(Update(site, partial(_given_components, site)) for site in both)
            found.append(Block(updates, partial(_components, name)))
            alone = [site for site in alone if site not in both]
    for sites in [tuple(alone)] if pair else [(site,) for site in alone]:
        updates = tuple(
            Update(site, partial(_given_source, site, site == sites[0])) for site in sites
        )
        found.append(Block(updates, partial(_source_and_links, sites)))
    return tuple(replace(block, every=_GIBBS_EVERY) for block in found)


def steps(kinds: Kinds) -> tuple[Step, ...]:
    """A field moves slowly, so an iteration updates the first one four times."""
    rules: dict[str, Any] = {
        "field": (_field_factor, _field_gradient),
        "logs": (_chain_factor, _chain_gradient),
    }
    each = {
        site: Step(site, partial(rules[kind][0], site), partial(rules[kind][1], site))
        for site, kind in kinds.items()
        if kind in rules
    }
    fields = [site for site, kind in kinds.items() if kind == "field"]
    first = [each.pop(fields[0])] * 2 if fields else []
    others = list(each.values())
    return *others[:1], *first, *(others[1:] or others), *first


def start_factors(kinds: Kinds, values: Values, data: Any) -> Distributions:
    def centred(kind: str, value: Array) -> dist.Distribution:
        ones = jnp.ones_like(value)
        if kind == "logs":
            return ChainNormal(value, ones, ones[..., 1:])
        return dist.InverseGamma(ones, value)

    return {s: centred(kinds[s], jnp.asarray(value)) for s, value in values.items() if s in kinds}


def extended(known: Kinds, recipe: Recipe, priors: Mapping[str, Any]) -> Recipe:
    """For a model with these latent sites, as (family, shape, a field's axes), by name.

    It has updates for the new ones of the kinds above, and a start for all that may be sources.
    """
    if not (new := {site: prior for site, prior in priors.items() if site not in known}):
        return recipe
    by_family = {GammaField: "field", LogGammaChain: "logs", dist.InverseGamma: "inverse"}
    kinds = {s: by_family[prior[0]] for s, prior in priors.items() if prior[0] in by_family}
    kinds = {**kinds, **known}
    move = recipe.sampler.hamiltonian and hamiltonian(kinds)
    return replace(
        recipe,
        scheme=replace(recipe.scheme, steps=steps(kinds)),
        sampler=replace(recipe.sampler, blocks=blocks(kinds), hamiltonian=move),
        start=partial(starts.with_sources, recipe.start, new),
        start_factors=partial(start_factors, kinds),
        start_iterations=max(recipe.start_iterations, 20),
        stock=False,
    )

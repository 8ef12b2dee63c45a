"""The Gibbs and Metropolis-Hastings updates of `models/group_sparse_nmf.py`.

The mean is linear in each factor, so its conditional is the prior times a Gaussian. That needs
only Gram matrices and one product with the data X. Axes: l segments, n bins, m frames, and j and k
bases.
"""

from functools import partial

import jax.numpy as jnp
import numpyro.distributions as dist
from jax import Array

from audiobayes.inference.conditionals.missing import imputing
from audiobayes.inference.conditionals.normal_factors import NormalFactors, rate_given, shape_given
from audiobayes.inference.recipe import Recipe
from audiobayes.inference.recipes.group_sparse_nmf_start import start
from audiobayes.inference.recipes.patches import patch_means
from audiobayes.inference.scope import Model, Scope, Values
from audiobayes.inference.updates import Block, Sampler, Update
from audiobayes.inference.variational import Scheme, point_objective
from audiobayes.models import group_sparse_nmf as models

_OTHER = {"r": "h", "h": "r"}


def _bases(group: str, scope: Scope) -> Array:
    """(j, l, n), for either group."""
    bases = scope[f"A_{group}"]
    if group == "h":
        return bases
    return jnp.broadcast_to(bases[:, None], (len(bases), *scope["tau"].shape))


def _bases_given_rest(group: str, scope: Scope, auxiliary: Values) -> NormalFactors:
    """cross = τ (X - the other group) Sᵀ and gram = τ S Sᵀ; summed over segments if shared."""
    other, tau = _OTHER[group], scope["tau"]
    weights = scope[f"S_{group}"] * scope.data.live
    overlap = jnp.einsum("jlm,klm->jkl", weights, scope[f"S_{other}"] * scope.data.live)
    cross = jnp.einsum("lnm,jlm->jln", scope["magnitudes"], weights)
    cross = tau * (cross - jnp.einsum("jkl,kln->jln", overlap, _bases(other, scope)))
    gram = jnp.einsum("jlm,klm->jkl", weights, weights)
    if group == "r":
        return NormalFactors(scope.prior("A_r"), cross.sum(1), gram @ tau)
    return NormalFactors(scope.prior("A_h"), cross, gram[..., None] * tau)


def _weights_given_rest(group: str, scope: Scope, auxiliary: Values) -> NormalFactors:
    """cross = Aᵀ τ (X - the other group) and gram = Aᵀ τ A, in the observed frames."""
    other, live, bases = _OTHER[group], scope.data.live, _bases(group, scope)
    weighted = bases * scope["tau"]
    overlap = jnp.einsum("jln,kln->jkl", weighted, _bases(other, scope))
    cross = jnp.einsum("jln,lnm->jlm", weighted, scope["magnitudes"])
    cross -= jnp.einsum("jkl,klm->jlm", overlap, scope[f"S_{other}"] * live)
    gram = jnp.einsum("jln,kln->jkl", weighted, bases)[..., None]
    return NormalFactors(scope.prior(f"S_{group}"), cross * live, gram * live)


def _precision_given_rest(scope: Scope, auxiliary: Values) -> dist.Gamma:
    """τ ~ Gamma(a + frames/2, b + Σ residual²/2)."""
    prior, live = scope.prior("tau"), scope.data.live
    residual = scope["magnitudes"] - scope["rhythmic"] - scope["harmonic"]
    squares = (jnp.where(live[:, None], residual, 0) ** 2).sum(2)
    shape = prior.concentration + live.sum(1, keepdims=True) / 2
    return dist.Gamma(shape, prior.rate + squares / 2, validate_args=False)


def _rhythmic_share(scope: Scope) -> Array:
    live = scope.data.live[:, None]
    rhythmic, harmonic = (jnp.where(live, scope[s], 0).sum() for s in ("rhythmic", "harmonic"))
    return rhythmic / (rhythmic + harmonic)


def _traced(scope: Scope) -> Values:
    """All ignore the order and the scale of the bases."""
    live, shares = scope.data.live, _averaged(scope)["output"].swapaxes(1, 2)
    cells = live.sum() * scope["magnitudes"].shape[1]
    return {
        "model_percussive_share": _rhythmic_share(scope),
        "patch_shares": patch_means(shares.reshape(-1, shares.shape[2]), live.ravel()),
        "noise_db": -10 * (live.sum(1) @ jnp.log10(scope["tau"])).sum() / cells,
        "cell_log_likelihood": scope.log_terms()["magnitudes"].sum() / cells,
    }


def _averaged(scope: Scope) -> Values:
    factors = {site: scope[site] for site in ("A_r", "S_r", "A_h", "S_h")}
    return factors | {"output": jnp.where(scope.data.live[:, None], scope["output"], 0)}


def _group_updates(group: str, mixed: bool) -> list[Update]:
    def parent(site: str, child: str, is_shape: bool = False) -> Update:
        site, given = f"{site}_{group}", shape_given if is_shape else rate_given
        return Update(site, partial(given, site, f"{child}_{group}"), stepped=is_shape)

    mixture = [parent("gamma", "lambda", is_shape=True), parent("delta", "lambda")]
    return [
        Update(f"A_{group}", partial(_bases_given_rest, group), stepped=True),
        Update(f"S_{group}", partial(_weights_given_rest, group)),
        parent("alpha", "A", is_shape=True),
        parent("beta", "A"),
        parent("lambda", "S"),
        *(mixture if mixed else ()),
    ]


def _recipe(model: Model, mixed: bool) -> Recipe:
    """The paper has no variational method, so that is left to the engine's SVI.

    Its one chain has 200 sweeps of warm-up and 800 more. Here four chains share those 800.
    """
    updates = *_group_updates("r", mixed), *_group_updates("h", mixed)
    block = Block((*updates, Update("tau", _precision_given_rest)))
    return Recipe(
        Scheme(model, (), point_objective, _rhythmic_share),
        Sampler((block,), traced=_traced, averaged=_averaged),
        {"gibbs": (4, 400), "vb": (1, 400)},
        partial(start, mixed),
        several_modes=True,
        likelihood={"magnitudes": (0, 2)},
        for_mask=imputing,
    )


RECIPES = _recipe(models.scale_mixture, mixed=True), _recipe(models.laplace, mixed=False)

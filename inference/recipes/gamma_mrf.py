"""The recipes of `models/gamma_mrf.py`: sums of sources, whose couplings may be learned."""

import inspect
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import jax.numpy as jnp
from jax import Array

from audiobayes.inference import gamma_couplings
from audiobayes.inference.recipe import Recipe, shifted
from audiobayes.inference.recipes import gamma_mrf_start as starts
from audiobayes.inference.recipes import sources
from audiobayes.inference.recipes.patches import patch_means
from audiobayes.inference.scope import Arrays, Model, Scope, Values
from audiobayes.inference.updates import Learner, Sampler
from audiobayes.inference.variational import Scheme
from audiobayes.models import gamma_mrf as models


def _noise(scope: Scope) -> Array:
    """The noise r with any background, or in a sum with no such site, all that is not kept."""
    gain, total = scope["output"], scope["variance"]
    if "r" not in scope.sites:
        return (1 - gain) * total
    background = scope["background"] if "background" in scope.sites else 0
    return jnp.broadcast_to(scope["r"] + background, gain.shape)


def _averaged(scope: Scope) -> Values:
    """Also the kept source's share and variance, and the steady noise with its share."""
    gain, total = scope["output"], scope["variance"]
    noise = _noise(scope)
    own = scope["source"] if "source" in scope.sites else gain  # the output may have a floor
    shares = {name: scope[name] for name in scope.sites if name.endswith("_share")}
    # In loud cells the rest rounds to zero, though it is at least the noise.
    spread = own * jnp.maximum((1 - own) * total, jnp.minimum(noise, 1e-4 * total))
    found = {"output": gain, "spread": jnp.abs(spread), "noise": noise} | shares
    found |= {"steady": noise / total, "source": own}
    return found | ({"variance": total} if shares or scope.data.mask is not None else {})


def _removed_amplitude(scope: Scope) -> Array:
    """The RMS of what the filter removes, over that of the input."""
    power = scope.data.live * scope["power"]
    return jnp.sqrt(((1 - scope["output"]) ** 2 * power).sum() / power.sum())


def _traced(scope: Scope) -> Values:
    """Averages over all observed cells and over patches, and any couplings that are learned."""
    live = scope.data.live
    learned = {name: scope[name] for name in scope.values if name.endswith("_couplings")}
    return learned | {
        "noise_db": 10 * jnp.log10((live * _noise(scope)).sum() / live.sum() + 1e-30),
        "removed_amplitude": _removed_amplitude(scope),
        "patch_outputs": patch_means(scope["output"], scope.data.live_frames, scope.data.live_bins),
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


def sum_recipe(
    model: Model, start: Callable[..., Arrays], noise: str, anchored: bool, loose: bool = True
) -> Recipe:
    """Of a model whose variance is a sum of v and more. `noise` names the other sites.

    Under `loose` anchors, Gibbs steps move a patch of cells only slowly, so HMC follows them.
    """
    kinds = {site: "logs" if "log" in site else "field" for site in ("v", *noise.split())}
    pair = list(kinds.values()).count("field") <= 2
    learners = Learner("v_couplings", _learn_source, "contrastive divergence"), chain_learner("r")
    charged = "beliefs" in inspect.signature(model).parameters
    caveat = charged * ", under the beliefs' penalty on the gain, which the model does not declare"
    move = sources.hamiltonian(kinds) if anchored and loose else None
    return Recipe(
        Scheme(model, sources.steps(kinds), sources.objective, _removed_amplitude, caveat=caveat),
        Sampler(sources.blocks(kinds, pair), learners, _traced, _averaged, hamiltonian=move),
        {"vb": (1, 20), "gibbs": (2, 100)} if anchored else {"gibbs": (1, 400), "vb": (1, 25)},
        start,
        partial(sources.start_factors, kinds),
        # The default's chains start from VB. The paper's need half their sweeps to learn couplings.
        start_iterations=20 if anchored else 1,
        warmup_share=0.25 if anchored else 0.5,
        apart=shifted if anchored else None,
        thorough=200 * anchored,
        likelihood={"power": (0,)},
        for_sites=partial(sources.extended, kinds),
    )


RECIPES = (
    sum_recipe(
        models.anchored_varying, partial(starts.anchored, "varying"), "log_spectrum log_level", True
    ),
    sum_recipe(
        models.anchored_stationary, partial(starts.anchored, "stationary"), "log_spectrum", True
    ),
    sum_recipe(models.anchored_white, partial(starts.anchored, "white"), "r", True),
    sum_recipe(models.white_noise, starts.white, "r", False),
    sum_recipe(models.chain_noise, starts.tracked, "r", False),
    sum_recipe(models.tonal_percussive, starts.halves, "r", False),
    sum_recipe(models.white_noise_proper, starts.white, "r", True),
    # Either of two fields can explain a steady tone or a single hit.
    replace(sum_recipe(models.chain_noise_proper, starts.tracked, "r", True), several_modes=True),
    replace(
        sum_recipe(models.tonal_percussive_proper, starts.halves, "r", True), several_modes=True
    ),
)

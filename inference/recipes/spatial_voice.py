"""Variational EM for `models/spatial_voice.py`: factors for v and r, and points for the rest.

The log likelihood is -Σ (power/variance + log variance) over the beams. Sampling holds Q where
those steps leave it, and gives all else to HMC.
"""

from functools import partial

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array

from audiobayes.inference.conditionals import demixing, multiplicative
from audiobayes.inference.patches import patch_means
from audiobayes.inference.recipe import Recipe, shifted
from audiobayes.inference.scope import Arrays, Scope, Values
from audiobayes.inference.updates import Hamiltonian, Laws, Sampler
from audiobayes.inference.variational import Point, PositivePoint, Scheme, Step
from audiobayes.models.spatial_voice import VoiceSpectra, spatial_voice

#: Each variance over the cells, and what weighs it in the beams.
_WEIGHTS = {"v": "a", "r": "c"}
_CELLS = {weight: site for site, weight in _WEIGHTS.items()}


def _pulls(site: str, scope: Scope) -> tuple[Array, Array]:
    """The likelihood's gradient along a site, as up - down."""
    down = scope.data.live / scope["variance"]
    both = scope["power"] * down**2, down
    if site in _WEIGHTS:
        up, down = ((scope[_WEIGHTS[site]][..., None] * each).sum(1) for each in both)
    else:
        cells = scope[_CELLS[site]][:, None] if site in _CELLS else 1
        up, down = ((cells * each).sum(2) for each in both)
    return up, down


def _cell_factor(site: str, scope: Scope, shared: Values) -> dist.InverseGamma:
    """InverseGamma(the prior's shape + v down, its rate + v² up).

    A source's term in a beam has the share G of its variance, and counts as G observations of
    the energy G² |y|²/a. At a fixed point this is the mode of log v.
    """
    (up, down), prior, now = _pulls(site, scope), scope.prior(site), scope[site]
    return dist.InverseGamma(prior.concentration + now * down, prior.rate + now**2 * up)


def _cell_slope(site: str, scope: Scope) -> Array:
    law = _cell_factor(site, scope, {})
    return (law.rate / scope[site] - law.concentration - 1) / scope[site]


def _mass(site: str, scope: Scope) -> Array:
    if site in _WEIGHTS:
        return _cell_factor(site, scope, {}).concentration
    return multiplicative.mass(_pulls, site, scope)


def _objective(scope: Scope, factors: Laws) -> Array:
    """The log density over the logs of the positive sites."""
    return scope.log_density() + sum(jnp.log(scope[site]).sum() for site in factors if site != "Q")


def _shares(scope: Scope) -> Array:
    """(bins, frames): the voice's part of the last beam's variance."""
    return (scope["voice"] / scope["variance"])[:, -1]


def _voice_share(scope: Scope) -> Array:
    return _shares(scope).mean(0) @ scope.data.live / scope.data.live.sum()


def _kept_amplitude(scope: Scope) -> Array:
    """The RMS of what is kept of the last beam, over that of the beam."""
    power = scope["power"][:, -1] * scope.data.live
    return jnp.sqrt((scope["output"][:, -1] ** 2 * power).sum() / power.sum())


def _traced(scope: Scope) -> Values:
    cells = scope.data.live.sum() * scope["power"][..., 0].size
    return {
        "voice_share": _voice_share(scope),
        "patch_shares": patch_means(_shares(scope).T, scope.data.live),
        "cell_log_likelihood": scope.log_terms()["power"].sum() / cells,
    }


def _averaged(scope: Scope) -> Values:
    """`spread` is the variance of the voice in each beam, given the sites."""
    voice = scope["voice"]
    return {"output": scope["output"], "spread": voice * (1 - voice / scope["variance"])}


def _start(rng: np.random.Generator, data: VoiceSpectra) -> Arrays:
    """Each beam hears the voice as much as its power rises with it."""
    x, live, speech, noise = (np.asarray(each) for each in data[:4])
    share, power = speech / (speech + noise), x[:, 0] ** 2 + x[:, 1] ** 2
    weights = np.stack([share, (1 - share) ** 2], axis=-1) * live[:, None] + 1e-20
    on, off = np.moveaxis(power @ (weights / weights.sum(1, keepdims=True)), -1, 0) + 1e-9
    rise = np.maximum(on - off, 1e-4 * off)
    start = {"v": speech, "r": noise, "a": rise / rise[:, -1:], "steady": off / 2}
    start["c"] = off / 2 / (noise @ live / live.sum())[:, None]
    start["Q"] = np.broadcast_to(
        np.eye(x.shape[2])[..., None] * [1, 0], (*off.shape, x.shape[2], 2)
    )
    return {site: value.astype(np.float32) for site, value in start.items()}


def _start_factors(values: Values, data: VoiceSpectra) -> Laws:
    def factor(site: str, value: Array) -> dist.Distribution:
        if site in _WEIGHTS:
            return dist.InverseGamma(jnp.ones_like(value), value)
        return (Point if site == "Q" else PositivePoint)(value)

    return {site: factor(site, jnp.asarray(value)) for site, value in values.items()}


_POINTS = "a", "c", "steady"
_STEPS = (
    *(multiplicative.step(site, _pulls) for site in _POINTS),
    *(Step(site, partial(_cell_factor, site), partial(_cell_slope, site)) for site in _WEIGHTS),
    demixing.step(every=2),
)
_MOVE = Hamiltonian((*_WEIGHTS, *_POINTS), _mass, duration=2.0)
RECIPES = (
    Recipe(
        Scheme(spatial_voice, _STEPS, _objective, _kept_amplitude),
        Sampler((), (), _traced, _averaged, ("Q",), _MOVE),
        {"vb": (1, 4), "gibbs": (2, 60)},
        _start,
        _start_factors,
        start_iterations=4,
        warmup_share=0.3,
        apart=partial(shifted, 0.3),
        thorough=160,
        likelihood={"power": (2,), "jacobian": ()},
    ),
)

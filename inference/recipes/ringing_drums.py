"""The inference of `models/ringing_drums.py`: multiplicative steps to a mode, and HMC from there.

With the weight ν, a cell's likelihood is exp(-ν power/heard)/total^ν.
"""

from functools import partial
from typing import Any

import jax
import numpy as np
from jax import Array
from numpy.random import Generator

from audiobayes.inference.conditionals import multiplicative
from audiobayes.inference.patches import patch_means
from audiobayes.inference.recipe import Recipe, shifted
from audiobayes.inference.scope import Arrays, Scope, Values
from audiobayes.inference.updates import Hamiltonian, Sampler
from audiobayes.inference.variational import Scheme, point_objective
from audiobayes.models import ringing_drums as models
from audiobayes.models.bases import triangles

# The start's numbers were fitted along with the model's: see docs/benchmarks.md.
#: The level of each stage of the ringing, and of the attack, in a drum's own register over two.
_RING, _ATTACK = [0.029, 0.052, 0.02, 0.013, 0.03], 0.075
#: A note's gain away from its own moment, and the frames over which the first fit blurs it.
_ELSEWHERE, _BLUR_FRAMES = 0.26, 32


def _pulls(site: str, scope: Scope) -> tuple[Array, Array]:
    weight = scope.observed("power") * scope.prior("power").concentration
    up = scope.pull_back(site, "heard", weight * scope["power"] / scope["heard"] ** 2)
    return up, scope.pull_back(site, "total", weight / scope["total"])


def _share(scope: Scope) -> Array:
    return scope.output(lambda at: at["percussive"] / (at["percussive"] + at["harmonic"]))


def _percussive_share(scope: Scope) -> Array:
    power = scope.data.live[:, None] * scope["power"]
    return (_share(scope) * power).sum() / power.sum()


def _traced(scope: Scope) -> Values:
    """All ignore the order and the scale of the drums and the notes."""
    cells = scope.data.live.sum() * scope["power"].shape[1]
    likelihood = scope.log_terms()["power"].sum() / cells
    return {
        "percussive_share": _percussive_share(scope),
        "patch_shares": patch_means(_share(scope), scope.data.live),
        "cell_log_likelihood": likelihood,
    }


def _averaged(scope: Scope) -> Values:
    return {"output": _share(scope), "heard": scope["heard"]}


def start(rng: Generator | None, data: Any, ring: Any = None) -> Arrays:
    """Read from the data, so no seed can spoil it. Then a fit in which notes barely move.

    That fit leaves all quick changes to the drums, which learn their spectra from them. A `ring`
    from other data counts half.
    """
    data = jax.device_get(data)
    (length, knots), (_, bands) = data.bumps.shape, data.power.shape
    gaps = np.abs(np.arange(knots)[:, None] - np.arange(knots)) * length / max(knots - 1, 1)
    blur = np.maximum(1 - gaps / _BLUR_FRAMES, 0)
    blur /= blur.sum(1, keepdims=True)
    usual = np.multiply.outer(_RING, triangles(models.octaves_of(data.hertz), models.REGISTERS) + 1)
    # Each note starts as the tonal sound of its own moment of the segment.
    moments = triangles(np.arange(knots), np.linspace(0, knots - 1, models.NOTES)).T + _ELSEWHERE
    active = data.bumps @ moments
    tonal = (data.power * data.tonality / (1 + data.tonality)).reshape(-1, length, bands)
    first = {
        "hits": models.onsets_of(data),
        "attack": _ATTACK * (triangles(models.ATTACK_KNOTS, models.REGISTERS) + 1),
        "ring": np.sqrt(usual * ring) if np.shape(ring) == usual.shape else usual,
        "notes": ((active / active.sum(0)).T @ tonal + 0.01) / models.NOTES,
        "gains": np.broadcast_to(moments / moments.mean(), (len(tonal), knots, models.NOTES)),
    }
    slow = data._replace(bumps=np.float32(data.bumps @ blur))
    first = {site: np.float32(each) for site, each in first.items()}
    values = jax.device_get(_RECIPE.solve(_RECIPE.start_iterations, (slow,), first)[0])
    return values | {"gains": blur.astype(np.float32) @ values["gains"]}


_SITES = "hits", "gains", "attack", "ring", "notes"
_STEPS = tuple(multiplicative.step(site, _pulls) for site in _SITES)
_MOVE = Hamiltonian(_SITES, partial(multiplicative.mass, _pulls), duration=10.0)
_RECIPE = Recipe(
    Scheme(models.ringing_drums, _STEPS, point_objective, _percussive_share),
    Sampler((), traced=_traced, averaged=_averaged, hamiltonian=_MOVE),
    {"map": (1, 8), "gibbs": (2, 100), "vb": (1, 400)},
    start,
    start_iterations=8,
    warmup_share=0.4,
    apart=partial(shifted, 0.7),
    closed_form="map",
    likelihood={"power": (0,), "look": (0,)},
)
RECIPES = (_RECIPE,)

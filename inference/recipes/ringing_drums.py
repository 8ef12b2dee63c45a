"""The inference of `models/ringing_drums.py`: multiplicative steps to a mode, and HMC from there.

With the weight ν, a cell's likelihood is exp(-ν power/heard)/total^ν.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array
from numpy.random import Generator

from audiobayes.inference.conditionals import multiplicative
from audiobayes.inference.recipe import Recipe, shifted
from audiobayes.inference.recipes.patches import patch_means
from audiobayes.inference.scope import Scope, Values
from audiobayes.inference.updates import Hamiltonian, Sampler
from audiobayes.inference.variational import Scheme, point_objective
from audiobayes.models import ringing_drums as models
from audiobayes.models.bases import library_of, triangles

#: The frames over which the first fit blurs a note's gain.
_BLUR_FRAMES = 32


class Start(NamedTuple):
    """These are fitted along with the model's priors."""

    #: The level of each stage of the ringing, and of the attack, in a drum's own register over two.
    ring: Any
    attack: Any
    #: A note's gain away from its own moment.
    elsewhere: Any


START = Start(ring=[0.032, 0.038, 0.024, 0.013, 0.038], attack=0.067, elsewhere=0.18)


def _pulls(site: str, scope: Scope) -> tuple[Array, Array]:
    weight = scope.observed("power") * scope.prior("power").concentration
    up = scope.pull_back(site, "heard", weight * scope["power"] / scope["heard"] ** 2)
    return up, scope.pull_back(site, "total", weight / scope["total"])


def _percussive_share(scope: Scope) -> Array:
    power = scope.data.live[:, None] * scope["power"]
    return (scope["output"] * power).sum() / power.sum()


def _traced(scope: Scope) -> Values:
    """All ignore the order and the scale of the drums and the notes."""
    cells = scope.data.live.sum() * scope["power"].shape[1]
    likelihood = scope.log_terms()["power"].sum() / cells
    return {
        "model_percussive_share": _percussive_share(scope),
        "patch_shares": patch_means(scope["output"], scope.data.live),
        "cell_log_likelihood": likelihood,
    }


def _averaged(scope: Scope) -> Values:
    return {"output": scope["output"], "heard": scope["heard"]}


def settled(args: tuple[Any, ...], levels: Start = START, ring: Any = None) -> Values:
    """Read from the data, so no seed can spoil it. Then a fit in which notes barely move.

    That fit leaves all quick changes to the drums, which learn their spectra from them. A `ring`
    from other data counts half. Given JAX's arrays, all of this can be differentiated.
    """
    data, xp = args[0], library_of(args[0].power)
    (length, knots), (_, bands) = data.bumps.shape, data.power.shape
    gaps = np.abs(np.arange(knots)[:, None] - np.arange(knots)) * length / max(knots - 1, 1)
    blur = np.maximum(1 - gaps / _BLUR_FRAMES, 0, dtype=np.float32)
    blur /= blur.sum(1, keepdims=True)
    registers = triangles(models.octaves_of(data.hertz), models.REGISTERS) + 1
    usual = xp.asarray(levels.ring)[:, None, None] * registers
    # Each note starts as the tonal sound of its own moment of the segment.
    moments = triangles(np.arange(knots), np.linspace(0, knots - 1, models.NOTES)).T
    active = data.bumps @ (moments := moments + levels.elsewhere)
    tonal = (data.power * data.tonality / (1 + data.tonality)).reshape(-1, length, bands)
    first = {
        "hits": models.onsets_of(data),
        "attack": levels.attack * (triangles(models.ATTACK_KNOTS, models.REGISTERS) + 1),
        "ring": xp.sqrt(usual * ring) if np.shape(ring) == usual.shape else usual,
        "notes": ((active / active.sum(0)).T @ tonal + 0.01) / models.NOTES,
        "gains": xp.broadcast_to(moments / moments.mean(), (len(tonal), knots, models.NOTES)),
    }
    slow = data._replace(bumps=(data.bumps @ blur).astype(np.float32))
    first = {site: each.astype(np.float32) for site, each in first.items()}
    found = _RECIPE.solve(_RECIPE.start_iterations, (slow, *args[1:]), first)[0]
    values = {site: xp.asarray(each) for site, each in found.items()}
    return values | {"gains": blur @ values["gains"]}


def _start(rng: Generator, *args: Any) -> Any:
    return settled(jax.device_get(args))


_SITES = "hits", "gains", "attack", "ring", "notes"
_STEPS = tuple(multiplicative.step(site, _pulls) for site in _SITES)
_MOVE = Hamiltonian(_SITES, partial(multiplicative.mass, _pulls), duration=10.0)
_RECIPE = Recipe(
    Scheme(models.ringing_drums, _STEPS, point_objective, _percussive_share),
    Sampler((), traced=_traced, averaged=_averaged, hamiltonian=_MOVE),
    {"map": (1, 8), "gibbs": (2, 100), "vb": (1, 400)},
    _start,
    start_iterations=8,
    warmup_share=0.4,
    apart=shifted,
    several_modes=True,
    closed_form="map",
    likelihood={"power": (0,), "look": (0,)},
)
RECIPES = (_RECIPE,)

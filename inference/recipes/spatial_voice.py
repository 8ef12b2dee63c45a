"""Variational EM for `models/spatial_voice.py`: factors for v and r, and points for the rest.

`conditionals/beams.py` and `conditionals/demixing.py` have the updates.
"""

from functools import partial

import jax.numpy as jnp
import numpy as np
from jax import Array

from audiobayes.inference.conditionals import beams, demixing
from audiobayes.inference.recipe import Recipe, shifted
from audiobayes.inference.recipes.patches import patch_means
from audiobayes.inference.scope import Arrays, Scope, Values
from audiobayes.inference.updates import Block, Sampler
from audiobayes.inference.variational import Scheme
from audiobayes.models.complex_parts import as_complex, as_pairs, demixed
from audiobayes.models.spatial_voice import VoiceSpectra, spatial_voice

#: Each variance over the cells, and what weighs it in the beams.
_WEIGHTS = {"v": "a", "r": "c"}
_CELLS = {weight: site for site, weight in _WEIGHTS.items()}


def _term(site: str, scope: Scope) -> beams.Term:
    if site in _WEIGHTS:
        return beams.Term(scope[_WEIGHTS[site]][..., None], 1, scope.data.live)
    return beams.Term(scope[_CELLS[site]][:, None] if site in _CELLS else 1, 2, scope.data.live)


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
    terms = scope.log_terms()
    return {
        "voice_share": _voice_share(scope),
        "patch_shares": patch_means(_shares(scope).T, scope.data.live),
        "cell_log_likelihood": (terms["power"].sum() + terms["jacobian"].sum()) / cells,
    }


def _averaged(scope: Scope) -> Values:
    """`spread` is the voice's variance in each beam, given the sites, and `kept` its mean in x."""
    voice, q = scope["voice"], scope["Q"]
    back = as_pairs(demixing.inverted(as_complex(q))[0])
    kept = demixed(back, scope["output"][:, None] * demixed(q, scope.data.x))
    spread = voice * (1 - voice / scope["variance"])
    return {"output": scope["output"], "kept": kept, "spread": spread, "Q": q}


def _start(rng: np.random.Generator, data: VoiceSpectra) -> Arrays:
    """The voice's gain in a beam is how much the beam's power rises with it."""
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


_POINTS = "a", "c", "steady"
_STEPS = (
    *(beams.gain_step(site, _term) for site in _POINTS),
    *(beams.source_step(site, _term) for site in _WEIGHTS),
    demixing.step(every=2),
)
_SWEEP = Block((*(beams.update(site, _term) for site in (*_WEIGHTS, *_POINTS)), demixing.UPDATE))
RECIPES = (
    Recipe(
        Scheme(spatial_voice, _STEPS, partial(beams.objective, "Q"), _kept_amplitude),
        Sampler((_SWEEP,), (), _traced, _averaged),
        {"vb": (1, 4), "gibbs": (2, 60)},
        _start,
        partial(beams.start_factors, _WEIGHTS, "Q"),
        start_iterations=4,
        warmup_share=0.3,
        apart=partial(shifted, reach=0.3),
        thorough=160,
        likelihood={"power": (2,), "jacobian": ()},
        outputs=("kept",),
    ),
)

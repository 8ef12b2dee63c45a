"""The recipe of `models/band_sources.py`. `conditionals/beams.py` has its updates."""

import numpy as np
from jax import Array

from audiobayes.inference.conditionals import beams
from audiobayes.inference.recipe import Recipe, shifted
from audiobayes.inference.recipes.patches import patch_means
from audiobayes.inference.scope import Arrays, Scope, Values
from audiobayes.inference.updates import Block, Sampler
from audiobayes.inference.variational import Scheme, point_objective
from audiobayes.models.band_sources import SOURCES, Beams, band_sources

_IMAGES = tuple(f"{source}_image" for source in SOURCES)


def _term(site: str, scope: Scope) -> beams.Term:
    weight = scope.observed("power") * scope.prior("power").concentration
    if site in SOURCES:
        return beams.Term(scope[f"{site}_image"][:, None], 0, weight)
    return beams.Term(scope[site.removesuffix("_image")], 1, weight)


def _percussive_share(scope: Scope) -> Array:
    power = scope.data.live[:, None] * scope["power"]
    return (scope["output"] * power).sum() / power.sum()


def _traced(scope: Scope) -> Values:
    cells = scope.data.live.sum() * scope["power"][:, 0].size
    return {
        "model_percussive_share": _percussive_share(scope),
        "patch_shares": patch_means(scope["output"].mean(0), scope.data.live),
        "cell_log_likelihood": scope.log_terms()["power"].sum() / cells,
    }


def _averaged(scope: Scope) -> Values:
    return {name: scope[name] for name in ("output", "residual", "variance")}


def _start(rng: np.random.Generator, data: Beams) -> Arrays:
    """A source is as loud in a beam as that beam is in the cells that the source rules."""
    power, expected = np.asarray(data.power), np.asarray(data.expected)
    ruled = (expected / expected.sum(0)) ** 2 * np.asarray(data.live)[:, None] + 1e-12
    images = np.einsum("stf,btf->sbf", ruled, power / power.mean(0)) / ruled.sum(1)[:, None]
    return dict(zip((*SOURCES, *_IMAGES), (*expected, *images.astype(np.float32)), strict=True))


_STEPS = (
    *(beams.gain_step(site, _term) for site in _IMAGES),
    *(beams.source_step(site, _term, point=True) for site in SOURCES),
)
_SWEEP = Block(tuple(beams.update(site, _term) for site in (*SOURCES, *_IMAGES)))
RECIPES = (
    Recipe(
        Scheme(band_sources, _STEPS, point_objective, _percussive_share),
        Sampler((_SWEEP,), traced=_traced, averaged=_averaged),
        {"map": (1, 6), "gibbs": (2, 100), "vb": (1, 400)},
        _start,
        start_iterations=6,
        warmup_share=0.3,
        apart=shifted,
        thorough=200,
        closed_form="map",
        likelihood={"power": (1,)},
    ),
)

"""The recipe of `models/causal_chains.py`: a sum of two fields, which start at their anchors."""

from typing import Any

from audiobayes.inference.recipes.gamma_mrf import sum_recipe
from audiobayes.inference.scope import Arrays
from audiobayes.models.causal_chains import causal_chains


def _at_anchors(rng: Any, data: Any, anchors: Any) -> Arrays:
    return {"v": anchors.speech, "r": anchors.noise}


RECIPES = (sum_recipe(causal_chains, _at_anchors, "r", anchored=True, loose=False),)

"""The recipe of `models/speech.py`: a sum of sources, which start at their anchors."""

from dataclasses import replace

from numpy.random import Generator

from audiobayes.inference.recipes.gamma_mrf import sum_recipe
from audiobayes.inference.scope import Arrays
from audiobayes.models.sources import Spectrogram
from audiobayes.models.speech import Anchors, expected_of, speech_in_noise


def _at_anchors(rng: Generator, data: Spectrogram, anchors: Anchors) -> Arrays:
    return expected_of(data, anchors)  # type: ignore[return-value]


_SUM = sum_recipe(speech_in_noise, _at_anchors, "music r background", anchored=True, loose=False)
# The anchors are tight, so VB needs few iterations.
RECIPES = (replace(_SUM, methods={**_SUM.methods, "vb": (1, 6)}, start_iterations=6),)

"""The released way to robust NMF's sampler. Its code is in `recipes/robust_nmf.py`."""

from audiobayes.inference import recipes
from audiobayes.inference.scope import Model
from audiobayes.inference.updates import Sampler
from audiobayes.models.robust_nmf import published


def sampler(model: Model) -> Sampler:
    """Needs whole counts with their `tokens`, and a proper prior. An edit gets every update."""
    return (recipes.find(model) or recipes.of(published)).sampler

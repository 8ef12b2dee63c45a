"""The fit of `trailed`. The sound is linear in the tail, so one step reaches its posterior mean."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from audiobayes.inference.conditionals import framed
from audiobayes.inference.recipe import Recipe
from audiobayes.inference.scope import Scope, Values
from audiobayes.inference.updates import Sampler
from audiobayes.inference.variational import Point, Scheme, Step
from audiobayes.models import restoration as models
from audiobayes.models.frames import analysed


def _terms(scope: Scope) -> tuple[Array, Array]:
    """With R the tails: the precision R Q Rᵀ + 1/σ², and the gradient R Q s - (tail - μ)/σ²."""
    prior, hop = scope.prior("tail"), scope.data.hop
    scale = jnp.sqrt(2 * scope["weight"] / scope["variance"])
    tails = (scale * analysed(scope.data.tails, hop)).reshape(len(scope["tail"]), -1)
    sound, own = (scale * analysed(scope["output"], hop)).ravel(), prior.scale**-2.0
    gram = (tails.conj() @ tails.T).real + own * jnp.eye(len(tails))
    return gram, (tails.conj() @ sound).real - own * (scope["tail"] - prior.loc)


def _factor(scope: Scope, shared: Values) -> Point:
    return Point(scope["tail"] + jnp.linalg.solve(*_terms(scope)))


def _averaged(scope: Scope) -> Values:
    """Also how much likelier the tail makes the sound, in logs."""
    none = scope.with_values({"tail": jnp.zeros_like(scope["tail"])})
    gain = (scope.log_terms()["sound"] - none.log_terms()["sound"]).sum()
    return {"output": scope["output"], "log_gain": gain}


_STEP = Step("tail", _factor, lambda scope: _terms(scope)[1])
RECIPE = Recipe(
    Scheme(models.trailed, (_STEP,), framed.objective, framed.level, monotone=False),
    Sampler((), traced=framed.traced, averaged=_averaged),
    {"map": (1, 1)},
    lambda rng, data: {"tail": np.zeros(len(data.tails), np.float32)},
    lambda values, data: jax.tree.map(Point, values),
    start_iterations=1,
    closed_form="map",
    residuals=framed.residuals,
)

"""The inference of `models/ringing_drums.py`: multiplicative steps to a mode, and NUTS from there.

With the weight ν, a cell's likelihood is exp(-ν power/heard)/total^ν.
"""

from jax import Array

from audiobayes.inference import multiplicative
from audiobayes.inference.recipe import Recipe
from audiobayes.inference.scope import Scope, Values
from audiobayes.inference.updates import Sampler
from audiobayes.inference.variational import Scheme, point_objective, positive_points
from audiobayes.models.ringing_drums import ringing_drums


def _pulls(site: str, scope: Scope) -> tuple[Array, Array]:
    weight = scope.args[0].live[:, None] * scope.prior("power").concentration
    up = scope.pull_back(site, "heard", weight * scope["power"] / scope["heard"] ** 2)
    return up, scope.pull_back(site, "total", weight / scope["total"])


def _share(scope: Scope) -> Array:
    return scope["percussive"] / (scope["percussive"] + scope["harmonic"])


def _percussive_share(scope: Scope) -> Array:
    power = scope.args[0].live[:, None] * scope["power"]
    return (_share(scope) * power).sum() / power.sum()


def _traced(scope: Scope) -> Values:
    """Both ignore the order and the scale of the drums and the notes."""
    cells = scope.args[0].live.sum() * scope["power"].shape[1]
    likelihood = scope.log_terms()["power"].sum() / cells
    return {"percussive_share": _percussive_share(scope), "cell_log_likelihood": likelihood}


def _averaged(scope: Scope) -> Values:
    return {"share": _share(scope), "heard": scope["heard"]}


_STEPS = tuple(multiplicative.step(s, _pulls) for s in ("hits", "gains", "attack", "ring", "notes"))
RECIPE = Recipe(
    "ringing drums",
    Scheme(ringing_drums, _STEPS, point_objective, _percussive_share),
    Sampler((), traced=_traced, averaged=_averaged),
    positive_points,
    start_iterations=8,
    warmup_share=0.4,
    method="map",
    output="share",
)

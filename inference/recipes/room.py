"""Variational EM for `models/room.py`: factors for v and r, and points for the rest."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array, lax

from audiobayes.inference.conditionals import beams
from audiobayes.inference.conditionals.taps import Taps
from audiobayes.inference.recipe import Recipe, shifted
from audiobayes.inference.recipes.patches import patch_means
from audiobayes.inference.scope import Arrays, Scope, Values
from audiobayes.inference.updates import Block, Distributions, Sampler, Update
from audiobayes.inference.variational import Point, PositivePoint, Scheme, Step
from audiobayes.models import room
from audiobayes.models.room import RoomSpectra, voice_in_room

_CELLS, _GAINS = ("v", "r"), ("share", "steady")
#: The usual iterations, in the last of which the taps move; and the room's turns within each.
_ITERATIONS, _TURNS = 3, 4
#: The furthest that the log of the decay moves in one turn.
_FURTHEST = 0.3


def _weight(scope: Scope) -> Array:
    return scope.observed("power") * scope.prior("power").concentration


def _term(site: str, scope: Scope) -> beams.Term:
    factor = scope["late"] / scope["share"] if site == "share" else 1
    return beams.Term(factor, () if site in _CELLS else 0, _weight(scope))


def _taps(scope: Scope, auxiliary: Values | None = None) -> Taps:
    data, bands = scope.data, scope.data.pooling.shape[1]
    weights = data.pooling @ (_weight(scope) / scope["variance"] / data.counts)[:, :bands].T
    prior = jnp.broadcast_to(scope.prior("taps").scale, scope["taps"].shape)[0, :, 0, 0, 0]
    return Taps(data.x, room.past, weights, 2 * prior**2)


def _scoring(scope: Scope) -> tuple[Array, Array]:
    """The slope of the log density of the decay's log, and its expected curvature."""
    decay, prior = scope["decay"], scope.prior("decay")
    variance, change = jax.jvp(
        lambda at: scope.with_values({"decay": at})["variance"], (decay,), (decay,)
    )
    slope = (_weight(scope) * change / variance * (scope["power"] / variance - 1)).sum()
    curvature = (_weight(scope) * (change / variance) ** 2).sum()
    return slope - (jnp.log(decay) - prior.loc) / prior.scale**2, curvature + prior.scale**-2


def _room(scope: Scope, shared: Values) -> Distributions:
    """The tail's share and its decay move each other, so they take several turns."""
    scope = scope.with_values({"power": scope["power"]})  # so that no turn predicts it anew

    def turn(_: int, values: Values) -> Values:
        for site in _GAINS:
            factor = beams.gain_step(site, _term).factor(scope.with_values(values), shared)
            values = values | {site: factor.value}
        step = jnp.clip(jnp.divide(*_scoring(scope.with_values(values))), -_FURTHEST, _FURTHEST)
        return values | {"decay": values["decay"] * jnp.exp(step)}

    found = lax.fori_loop(0, _TURNS, turn, {site: scope[site] for site in (*_GAINS, "decay")})
    return {site: PositivePoint(value) for site, value in found.items()}


def _room_gradient(scope: Scope) -> Values:
    gains = {site: beams.gain_step(site, _term).gradient(scope) for site in _GAINS}  # type: ignore[misc]
    return gains | {"decay": (_scoring(scope)[0] - 1) / scope["decay"]}


def _decay_proposal(scope: Scope, auxiliary: Values) -> dist.Distribution:
    return dist.LogNormal(jnp.log(scope["decay"]), 2 * lax.rsqrt(_scoring(scope)[1]))


def _kept_amplitude(scope: Scope) -> Array:
    """The RMS of what is kept of e, over that of e."""
    power = _weight(scope) * scope["power"]
    return jnp.sqrt((scope["output"] ** 2 * power).sum() / power.sum())


def _traced(scope: Scope) -> Values:
    return {
        "decay": scope["decay"],
        "kept_amplitude": _kept_amplitude(scope),
        "patch_shares": patch_means(scope["output"], scope.data.live),
    }


def _averaged(scope: Scope) -> Values:
    """`spread` is the variance of the voice, given the sites."""
    found = {name: scope[name] for name in ("output", "unpredicted", "late")}
    return found | {"spread": scope["v"] * (1 - scope["v"] / scope["variance"])}


def _start(rng: np.random.Generator, data: RoomSpectra) -> Arrays:
    bins, _, microphones, _ = data.x.shape
    start = {"v": data.voice, "r": data.rest, "steady": data.floor, "decay": room.DECAY}
    start["share"] = np.full(len(data.floor), room.SHARE / 2)
    start["taps"] = np.zeros((bins, len(data.echo), microphones, microphones, 2))
    return {site: np.asarray(value, np.float32) for site, value in start.items()}


_STEPS = (
    Step((*_GAINS, "decay"), _room, _room_gradient),
    *(beams.source_step(site, _term) for site in _CELLS),
    Step("taps", lambda scope, _: Point(_taps(scope).mean), every=_ITERATIONS),
)
_SWEEP = Block(
    (
        *(beams.update(site, _term) for site in (*_CELLS, *_GAINS)),
        Update("decay", _decay_proposal, exact=False),
        Update("taps", _taps),
    )
)
RECIPES = (
    Recipe(
        Scheme(voice_in_room, _STEPS, partial(beams.objective, "taps"), _kept_amplitude),
        Sampler((_SWEEP,), (), _traced, _averaged),
        {"vb": (1, _ITERATIONS), "gibbs": (2, 60)},
        _start,
        partial(beams.start_factors, _CELLS, "taps"),
        start_iterations=_ITERATIONS,
        warmup_share=0.3,
        apart=partial(shifted, reach=0.1),
        thorough=300,
        likelihood={"power": (0,), "jacobian": (0,)},
    ),
)

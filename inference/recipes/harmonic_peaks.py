"""Gibbs sampling and greedy search over the sets of notes of `models/harmonic_peaks.py`.

A frame has a fixed number of slots. A visit empties one slot and refills it from all free pairs of
candidate and state, or leaves it empty. So one visit can swap a note for its octave.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from audiobayes.inference.compiling.devices import batched
from audiobayes.inference.predictive import SIMULATIONS
from audiobayes.inference.recipe import Recipe
from audiobayes.inference.recipes.patches import windows
from audiobayes.inference.scope import Scope, Values
from audiobayes.inference.updates import Block, Conditional, Distributions, Sampler, Update
from audiobayes.inference.variational import Point, Scheme, Step, point_objective
from audiobayes.models.harmonic_peaks import (
    LEVELS,
    MOST_BINS,
    MOST_NOTES,
    Peaks,
    crowding,
    evidence,
    expected_peaks,
    harmonic_peaks,
)

_FRAMES_AT_ONCE = 16
_LOW = 2.0**-120
#: Log odds that no peaks can overcome: 16 harmonics give at most 16 log(1e12)/2.
_HOPELESS = -400
#: So many single notes are traced, each over so many frames.
_TRACED_NOTES, _NOTE_FRAMES = 24, 5


class _Tables(NamedTuple):
    #: (candidates, states): the log prior odds of a note, and its tempered `unseen`.
    alone: Array
    peak: Array
    claims: Array


def _chosen(table: Array, state: Array) -> Array:
    """(..., candidates): each one's entry in a table of (..., candidates, states), or 0 if off."""
    index = jnp.broadcast_to(jnp.maximum(state - 1, 0)[:, None], (*table.shape[:-1], 1))
    return (state > 0) * jnp.take_along_axis(table, index, -1)[..., 0]


def _gains(tables: _Tables, temper: float, taken: Array) -> Array:
    """(candidates, states): the log odds of a note, where others have `taken` of its peaks.

    gain = alone + temper Σ_harmonics log(1 + claim/(1 + taken))
    """
    free = 1 / (1 + taken[..., None])
    terms = [jnp.minimum(1 + claims * free[h], 1e12) for h, claims in enumerate(tables.claims)]
    # One logarithm serves a product of six, which fits in float32 if it starts this low.
    groups = (terms[at : at + 6] for at in range(0, len(terms), 6))
    logs = (jnp.log(math.prod(group, start=_LOW)) - math.log(_LOW) for group in groups)
    return tables.alone + temper * sum(logs)


def _on_peaks(tables: _Tables, candidates: Array, claims: Array) -> Array:
    """(harmonics, all candidates): the sum of these candidates' claims on each one's peak."""
    return jnp.zeros(MOST_BINS).at[tables.peak[:, candidates]].add(claims)[tables.peak]


def _sweep(tables: _Tables, temper: float, state: Array, key: Array | None) -> Array:
    """One frame's new state: a draw, or without a key the best choice at each visit."""
    count, kinds = tables.alone.shape
    slots = min(MOST_NOTES, count)
    on, where = lax.top_k(state, slots)
    uniforms = jnp.zeros(slots)
    if key is not None:  # a random order makes the sweep reversible
        shuffle, uniforms = jax.random.uniform(key, (2, slots))
        on, where = (each[jnp.argsort(shuffle)] for each in (on, where))

    def visit(slot: Array, notes: tuple[Array, Array]) -> tuple[Array, Array]:
        on, where = notes[0].at[slot].set(0), notes[1]
        claims = (on > 0) * tables.claims[:, where, jnp.maximum(on - 1, 0)]
        busy = ((where[:, None] == jnp.arange(count)) & (on[:, None] > 0)).any(0)
        gains = _gains(tables, temper, _on_peaks(tables, where, claims))
        gains = jnp.where(busy[:, None], -jnp.inf, gains)
        if key is None:
            best = gains.argmax()
            candidate, kind, stay = best // kinds, best % kinds, gains.max() <= 0
        else:
            # Weighing "empty" by the number of empty slots makes this exact on sets of notes.
            top = jnp.maximum(gains.max(), 0)
            weights = jnp.exp(gains - top)
            ends = jnp.cumsum(weights.sum(1))
            drawn = uniforms[slot] * (ends[-1] + (on == 0).sum() * jnp.exp(-top))
            candidate, stay = jnp.minimum((ends <= drawn).sum(), count - 1), drawn >= ends[-1]
            from_end = jnp.cumsum(weights[candidate, ::-1]) < ends[candidate] - drawn
            kind = jnp.maximum(kinds - 1 - from_end.sum(), 0)
        new = jnp.where(stay, 0, kind + 1).astype(on.dtype)
        return on.at[slot].set(new), where.at[slot].set(candidate.astype(where.dtype))

    on, where = lax.fori_loop(0, slots, visit, (on, where))
    return jnp.zeros_like(state).at[where].add(on)


class NoteSets(Conditional):
    def __init__(self, scope: Scope) -> None:
        self.prior, self.temper = scope.prior("state"), scope.sites["peaks"]["scale"] or 1.0
        self.peak, self.unseen, self.claims = scope.data.peak, scope["unseen"], scope["claims"]
        states = jnp.arange(self.unseen.shape[2] + 1)
        logs = getattr(self.prior, "logits", None)
        if logs is None:
            logs = jnp.moveaxis(self.prior.log_prob(states[:, None, None]), 0, -1)
        logs = jnp.broadcast_to(logs, (*scope["state"].shape, len(states)))
        alone = logs[..., 1:] - logs[..., :1] + self.temper * self.unseen
        self.tables = _Tables(alone, self.peak, self.claims)
        super().__init__(scope["state"].shape[:1], scope["state"].shape[1:], validate_args=False)

    def log_prob(self, value: Array) -> Array:
        """Frame by frame."""
        frames = self.temper * evidence(value, self.peak, self.unseen, self.claims) + crowding(
            value
        )
        return frames + self.prior.log_prob(value).sum(1)

    def move(self, key: Array | None, current: Array) -> Array:
        keys = None if key is None else jax.random.split(key, len(current))
        return self._by_frame(
            lambda tables, *own: _sweep(tables, self.temper, *own), current, current, keys
        )

    def chances(self, state: Array) -> Array:
        """(frames, candidates): the probability that each is on, given all the others."""

        def frame(tables: _Tables, state: Array) -> Array:
            own = _chosen(tables.claims, state)
            taken = jnp.maximum(_on_peaks(tables, jnp.arange(len(state)), own) - own, 0)
            room = (state > 0).sum() - (state > 0) < MOST_NOTES
            return room * jax.nn.sigmoid(jax.nn.logsumexp(_gains(tables, self.temper, taken), 1))

        return self._by_frame(frame, jnp.zeros(state.shape), state)

    def _by_frame(
        self, function: Callable[..., Array], idle: Array, state: Array, *more: Any
    ) -> Array:
        """Map over the frames. A CPU skips padding and silence, which get `idle`."""
        if batched():
            return jax.vmap(function)(self.tables, state, *more)
        size = math.gcd(len(state), _FRAMES_AT_ONCE)
        busy = (self.tables.alone.max(2) > _HOPELESS) | (state > 0)

        def batch(own: Any) -> Array:
            busy, idle, frames = own
            return lax.cond(busy.any(), lambda: jax.vmap(function)(*frames), lambda: idle)

        whole = busy, idle, (self.tables, state, *more)
        batches = jax.tree.map(lambda x: x.reshape(-1, size, *x.shape[1:]), whole)
        return lax.map(batch, batches).reshape(idle.shape)


def _sounding(scope: Scope) -> Array:
    return jnp.maximum(scope.data.usable.any(1).sum(), 1)


def _voices(scope: Scope) -> Array:
    return (scope["state"] > 0).sum() / _sounding(scope)


def _note_levels(scope: Scope) -> Array:
    """Of single notes, in dB above the faintest, where a note that is off has 0.

    In each of some short stretches, the note is the first or second candidate of its first frame.
    """
    data, state = scope.data, scope["state"]
    stretches = windows(data.usable.any(1), _TRACED_NOTES, _NOTE_FRAMES)
    chosen = data.pitches[stretches.argmax(1), jnp.arange(_TRACED_NOTES) % min(2, state.shape[1])]
    near = jnp.abs(12 * jnp.log2(data.pitches / chosen[:, None, None])) < 0.5
    levels = (state > 0) * ((state - 1) % len(LEVELS) + 1) * (LEVELS[1] - LEVELS[0])
    return (stretches * (near * levels).max(2)).sum(1)


def _traced(scope: Scope) -> Values:
    likelihood = scope.log_terms()["peaks"].sum() / _sounding(scope)
    return {
        "voices": _voices(scope),
        "note_levels": _note_levels(scope),
        "frame_log_likelihood": likelihood,
    }


def _averaged(scope: Scope) -> Values:
    """`chance` has far less Monte Carlo error than `output`, but needs an exact update."""
    if_on = scope.with_values({"state": jnp.maximum(scope["state"], 1)})["output"]
    return {"chance": NoteSets(scope).chances(scope["state"]) * if_on, "output": scope["output"]}


def _level_errors(key: Array, scope: Scope) -> Array:
    """The levels of the peaks that notes account for, beside the model's standard normal."""
    claims, errors = (
        jax.vmap(_chosen)(scope[s], scope["state"]) for s in ("claims", "level_error")
    )
    cells = jnp.concatenate([errors[None], jax.random.normal(key, (SIMULATIONS, *errors.shape))])
    return jnp.where(claims > 1, cells, jnp.nan).reshape(len(cells), -1)


def _apart(key: Array, values: Values, data: Peaks) -> Values:
    """About two notes in each frame, at random."""
    on, kind = jax.random.uniform(key, (2, *data.usable.shape))
    on = data.usable & (on < 2 / on.shape[1])
    on &= jnp.cumsum(on, axis=1) <= MOST_NOTES
    return {site: (on * (1 + kind * len(LEVELS))).astype(values[site].dtype) for site in values}


def _points(values: Values, data: Peaks) -> Distributions:
    return {site: Point(jnp.asarray(value)) for site, value in values.items()}


_GREEDY = Step("state", lambda scope, _: Point(NoteSets(scope).move(None, scope["state"])))
_GIBBS = Update("state", lambda scope, _: NoteSets(scope))
_RECIPE = Recipe(
    Scheme(harmonic_peaks, (_GREEDY,), point_objective, lambda scope: _voices(scope) / MOST_NOTES),
    Sampler((Block((_GIBBS,)),), traced=_traced, averaged=_averaged),
    {"gibbs": (1, 10), "map": (1, 3)},
    lambda rng, data, *_, **sizes: {"state": np.zeros(data.pitches.shape, np.int32)},
    _points,
    start_iterations=1,
    warmup_share=0.2,
    apart=_apart,
    thorough=200,
    closed_form="map",
    likelihood={"peaks": (0,)},
    residuals=_level_errors,
)
#: Under the network's prior, further sweeps change no score.
_FEWER = {**_RECIPE.methods, "gibbs": (1, 2)}
RECIPES = (
    _RECIPE,
    replace(_RECIPE, scheme=replace(_RECIPE.scheme, model=expected_peaks), methods=_FEWER),
)

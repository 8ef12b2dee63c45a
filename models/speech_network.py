"""The network that sets the prior of voices, music and noise. `experiments/training` fits it.

It reads the power of 112 bands up to 24 kHz, in frames 16 ms apart under a 32 ms sine window. For
each cell it gives the log odds `o` of a voice against all else, the log odds `m` of music against
noise, and the log `c` of a scale. With σ the sigmoid, it expects these variances:

    (voice, music, noise) = (σ(o), σ(-o) σ(m), σ(-o) σ(-m)) × power × exp(c)          (1)

In a second or two, a drum cannot be told from a door. So the rest of the recording overrules it.
Unless the seconds around hold talk with no music, what stands clear of the background is music:

    music gains, and noise loses:  noise × clear × (1 - talk)                         (2)

Two layers of recurrent units read whole frames, forwards and backwards. A small network, the same
in every band, then joins their hints with the neighbouring cells and with the likeliest harmonics.
For live use, a second set of weights has only the past, and both ways run forwards.
Arrays are (frames, recordings, bands). `speech_features.py` makes the input.
"""

from functools import cache
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from scipy.special import expit

from audiobayes.models.bases import library_of
from audiobayes.models.networks import Weights
from audiobayes.models.speech_features import (
    BANDS,
    BIN_HZ,
    FEATURES,
    WIDTHS,
    Past,
    live_features,
    nats_over_background,
)

_UNITS, _HINTS, _LOCAL, _PITCHES = 96, 5, 24, 96
_WIDTH = 2 * _UNITS
#: The (frames, bands) offsets of the cells that the local network sees, offline and live.
_AROUND = ((0, 0), (0, -1), (0, 1), (-1, 0), (1, 0), (-2, 0), (2, 0))
_BEFORE = ((0, 0), (0, -1), (0, 1), (-1, 0), (-3, 0), (-2, 0), (-4, 0))
_REACH = 4
#: Between these nats above steady noise, a cell comes to stand clear.
_CLEAR_NATS = 1.0, 2.0
#: Between these shares of the loudness, a voice comes to be there; and music. Set on the benchmark.
_SPOKEN, _PLAYED = (0.04, 0.1), (0.2, 0.45)


def _reader_shapes(name: str) -> dict[str, tuple[int, ...]]:
    parts = {"in": (_WIDTH, 3 * _UNITS), "loop": (_UNITS, 3 * _UNITS), "bias": (3 * _UNITS,)}
    return {f"{name}_{way}_{part}": size for way in "fb" for part, size in parts.items()}


SHAPES = {
    "entry": (FEATURES * BANDS, _WIDTH),
    "entry_bias": (_WIDTH,),
    **_reader_shapes("first"),
    **_reader_shapes("second"),
    "hints": (_WIDTH, _HINTS * BANDS + _PITCHES),
    "hints_bias": (_HINTS * BANDS + _PITCHES,),
    "local": (_LOCAL, len(_AROUND) + _HINTS + FEATURES + 1),
    "exit": (3, _LOCAL),
}


class Opinion(NamedTuple):
    #: `o`, `m` and `c` of eq. 1.
    voice: Any
    music: Any
    scale: Any
    #: From 0 to 1: how clearly the cell stands above the recording's own background.
    clear: Any

    def shares(self, voice: Any = 1.0, music: Any = 0.0) -> Any:
        """(3, ...): of the voice, the music and the noise, by eqs. 1 and 2.

        `voice` is a voice's mean share of the loudness nearby, and `music` the largest share that
        music has had of a moment there. Without them, this is eq. 1 alone.
        """
        xp = library_of(self.voice)
        sigmoid = expit if xp is np else jax.nn.sigmoid
        talk = _ramp(voice, _SPOKEN) * (1 - _ramp(music, _PLAYED))
        rest, doubt = sigmoid(-self.voice), self.clear * xp.asarray(1 - talk, np.float32)
        noise = rest * sigmoid(-self.music)
        played = rest * sigmoid(self.music) + doubt * noise
        return xp.stack([sigmoid(self.voice), played, (1 - doubt) * noise])


def _ramp(x: Any, ends: tuple[float, float]) -> Any:
    """From 0 to 1 between the ends."""
    return library_of(x).clip((x - ends[0]) / (ends[1] - ends[0]), 0, 1)


def _dense(weights: Weights, name: str, x: Array) -> Array:
    return x @ weights[name] + weights[f"{name}_bias"]


def _read(weights: Weights, name: str, x: Array, states: Array | None = None) -> Array:
    """Gated recurrent units (Cho et al., 2014), forwards and backwards.

    From the `states` that earlier frames left, both ways run forwards.
    """
    entry, loop, bias = (
        [weights[f"{name}_{way}_{part}"] for way in "fb"] for part in ("in", "loop", "bias")
    )
    # With an array for each gate, XLA vectorises the step.
    loops = jnp.split(jnp.stack(loop), 3, -1)

    def turned(second: Array) -> Array:
        return second[::-1] if states is None else second

    def step(state: Array, given: list[Array]) -> tuple[Array, Array]:
        (r, u, c), (hr, hu, hc) = given, (state @ each for each in loops)
        # tanh is cheaper than the sigmoid, and (1 + tanh)/2 is one too.
        reset, update = (1 + jnp.tanh(r + hr)) / 2, (1 + jnp.tanh(u + hu)) / 2
        state += update * (jnp.tanh(c + reset * hc) - state)
        return state, state

    first, second = (x @ each + shift for each, shift in zip(entry, bias, strict=True))
    start = jnp.stack(jnp.split(jnp.zeros(x.shape[1:]) if states is None else states, 2, -1))
    found = lax.scan(step, start, jnp.split(jnp.stack([first, turned(second)], 1), 3, -1))[1]
    return jnp.concatenate([found[:, 0], turned(found[:, 1])], -1)


@cache
def _combs() -> np.ndarray:
    """(pitches, bands): the ripple that each pitch from 65 to 420 Hz leaves in the log power."""
    hertz, pitches = BIN_HZ * np.arange(257), np.geomspace(65, 420, _PITCHES)[:, None]
    away = hertz - pitches * np.maximum(np.round(hertz / pitches), 1)
    peaks = np.exp(-0.5 * (away / (22 + 0.004 * hertz)) ** 2)
    ripple = (peaks - peaks.mean(1, keepdims=True)) / (1 + (hertz / 1500) ** 2)
    ripple = np.pad(ripple, ((0, 0), (0, WIDTHS.sum() - len(hertz))))
    return (np.add.reduceat(ripple, np.cumsum(WIDTHS) - WIDTHS, 1) / WIDTHS).astype(np.float32)


def _hidden(weights: Weights, seen: Array, states: Any = (None, None)) -> tuple[Array, Array]:
    """What the recurrent layers make of the features, and their last states."""
    x = _dense(weights, "entry", jnp.concatenate(list(seen), -1))
    x = x * jax.nn.hard_sigmoid(2 * x)
    first = _read(weights, "first", x, states[0])
    second = _read(weights, "second", x + first, states[1])
    return x + first + second, jnp.stack([first[-1], second[-1]])


def _cells(weights: Weights, hidden: Array, seen: Array, before: Array, offsets: Any) -> Opinion:
    """`before` holds the first feature of the `_REACH` frames before these."""
    padded = jnp.pad(jnp.concatenate([before, seen[0]]), [(0, _REACH), (0, 0), (1, 1)])
    around = [padded[_REACH + t :, :, 1 + b :][: len(hidden), :, :BANDS] for t, b in offsets]
    said, combs = _dense(weights, "hints", hidden), _combs()
    hints = jnp.split(said[..., :-_PITCHES], _HINTS, -1)
    harmonics = jax.nn.softmax(said[..., -_PITCHES:] + 1.5 * seen[0] @ combs.T) @ combs
    cells = jnp.stack([*around, *hints, 3 * harmonics, *seen[1:], jnp.ones_like(harmonics)])
    local = jax.nn.relu(weights["local"] @ cells.reshape(len(cells), -1))
    voice, music, scale = (weights["exit"] @ local).reshape(3, *harmonics.shape)
    clear = _ramp(nats_over_background(seen), _CLEAR_NATS)
    return Opinion(voice + hints[0], music + hints[-1], scale, clear)


def opinion(weights: Weights, seen: Array) -> Opinion:
    """From (`FEATURES`, frames, recordings, bands)."""
    before = jnp.zeros((_REACH, *seen.shape[2:]))
    return _cells(weights, _hidden(weights, seen)[0], seen, before, _AROUND)


class Memory(NamedTuple):
    """What the live network keeps."""

    past: Past
    #: (`_REACH`, recordings, bands): the first feature of the latest frames.
    over_floor: Array
    #: (2, recordings, units): the states of the two layers.
    states: Array

    @classmethod
    def empty(cls, recordings: int) -> "Memory":
        shapes = (_REACH, recordings, BANDS), (2, recordings, _WIDTH)
        return cls(Past.empty(recordings), *(jnp.zeros(shape, jnp.float32) for shape in shapes))


def causal_opinion(weights: Weights, memory: Memory, seen: Array) -> tuple[Opinion, Memory]:
    """From the live features of further frames."""
    hidden, states = _hidden(weights, seen, memory.states)
    over_floor = jnp.concatenate([memory.over_floor, seen[0]])[-_REACH:]
    said = _cells(weights, hidden, seen, memory.over_floor, _BEFORE)
    return said, memory._replace(over_floor=over_floor, states=states)


def live_opinion(weights: Weights, memory: Memory, power: Array) -> tuple[Opinion, Memory]:
    """From further frames of positive powers."""
    seen, past = live_features(memory.past, power)
    return causal_opinion(weights, memory._replace(past=past), seen)

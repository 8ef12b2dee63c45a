"""The default of `pitch`: each frame is a set of notes, whose harmonics leave spectral peaks.

Every other peak is clutter. Which harmonic left which peak is summed out. The candidates and the
masks are read from the spectrum itself, so this model gives a posterior but cannot simulate audio.
The model is ours, in place of that in `harmonic_sbl.py` (Shi et al., ICASSP 2018). So are the
numbers, and the constants, which were set by hand on the benchmark's cases.

    state ~ Categorical(off, or a level and a timbre)                                (1)
    claim = p(a harmonic leaves this peak)/(p(it is unseen) · clutter's density)     (2)
    likelihood ∝ Π_harmonics p(unseen) · Π_peaks (1 + Σ their claims)                (3)
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax import Array

from audiobayes.models.axes import plates

MOST_NOTES, HARMONICS = 8, 16
#: `Peaks.peak` numbers a frame's bins below this.
MOST_BINS = 1024
#: Each harmonic is present with this share of the chance of the one below.
PERSISTENCE = 0.9
#: A peak misses its harmonic by about the hypotenuse of so many Hz and such a share of its own.
MISS_HZ, MISS_SHARE = 0.7, 0.006
#: Clutter's peaks per Hz and dB: at the floor, the dB in which they fall by e, and under a buzz.
CLUTTER, CLUTTER_DB, BUZZ_CLUTTER = 0.004, 5.5, 2e-3
#: A note's state is one of these levels, in dB, and one of the timbres.
LEVELS = np.arange(-25.0, 11, 5)
#: The fall in dB per octave, the spread around it in dB, the chance of the fundamental, the first
#: harmonic that may well be absent, and the log prior weight.
TIMBRES = np.array(
    [
        [7, 7, 1, 2, 0],  # bright
        [17, 7, 1, 2, 0],  # dull
        [50, 7, 1, 2, -1],  # nearly a sine
        [3, 3.5, 0, 6, -2],  # no fundamental
    ]
)


class Peaks(NamedTuple):
    """Levels are in dB, where 0 is the strongest bin of a loud frame."""

    #: (frames, candidates): the pitches that a note may have, in Hz; and False for unused ones.
    pitches: Array
    usable: Array
    #: (frames,): the level of the strongest bin.
    top: Array
    #: (frames, harmonics, candidates) each, for the peak nearest to a harmonic: its bin; how many
    #: Hz it is off, or a million if it is too far; its level; and its height above the floor.
    peak: Array
    miss: Array
    level: Array
    height: Array
    #: The same shape: from 0 to 1, how surely that peak is a high harmonic of some buzzing tone.
    buzz: Array
    #: The same shape: the level under which the harmonic would not be seen.
    mask: Array
    #: The seconds between two frames, if they are known.
    hop_seconds: Any = None


def crowding(state: Array) -> Array:
    """(frames,): all but forbids more than `MOST_NOTES`."""
    return -1e3 * jnp.maximum((state > 0).sum(1) - MOST_NOTES, 0)


def evidence(state: Array, peak: Array, unseen: Array, claims: Array) -> Array:
    """Eq. 3, as (frames,): the log likelihood of the notes in `state`, over that of no notes."""
    on, chosen = state > 0, jnp.maximum(state - 1, 0)
    own = on[:, None] * jnp.take_along_axis(claims, chosen[:, None, :, None], 3)[..., 0]
    claimed = jax.vmap(lambda at, each: jnp.zeros(MOST_BINS).at[at].add(each))(peak, own)
    alone = on * jnp.take_along_axis(unseen, chosen[..., None], 2)[..., 0]
    return alone.sum(1) + jnp.log1p(claimed).sum(1)


def harmonic_peaks(data: Peaks) -> None:
    """Arrays have the axes (frames, harmonics, candidates, states)."""
    number = np.arange(1, HARMONICS + 1)[:, None, None]
    loudness = np.tile(LEVELS, len(TIMBRES))
    fall, spread, rooted, full, weight = np.repeat(TIMBRES, len(LEVELS), axis=0).T
    hertz, top = number * data.pitches[:, None, :, None], data.top[:, None, None, None]

    # Faint notes, and very high or low ones, are rare. State 0 is off.
    kinds = jax.nn.log_softmax(weight - np.minimum(loudness + 13, 0) ** 2 / 12.5)
    cost = 4 + jnp.log2(data.pitches / 260) ** 2 / 2 + 1e3 * ~data.usable
    logits = jnp.pad((kinds - cost[..., None]) / 2, ((0, 0), (0, 0), (1, 0)))
    frames, candidates = data.pitches.shape
    with plates(time=frames, candidate=candidates):
        state = numpyro.sample("state", dist.Categorical(logits=logits))  # eq. 1
        # Whether each candidate sounds. The job reports its mean as a probability.
        numpyro.deterministic("output", 1.0 * (state > 0))
    with plates(time_=frames):
        numpyro.factor("crowding", crowding(state))

    present = np.where(number == 1, rooted, np.minimum(PERSISTENCE ** (number + 1 - full), 0.99))
    octaves = jnp.log2(1 + (hertz / 100) ** 2) / 2
    height = dist.Normal(loudness + 0.3 * top - fall * (octaves - octaves[:, :1]), spread)
    place = dist.StudentT(4.0, 0.0, jnp.hypot(MISS_HZ, MISS_SHARE * hertz))
    level = data.level[..., None]
    seen = present * jnp.exp(place.log_prob(data.miss[..., None]) + height.log_prob(level))
    hidden = jax.nn.sigmoid(1.7 * (data.mask[..., None] - height.mean) / spread)
    unseen = 1 - present + present * hidden + 1e-9
    unseen *= np.where((number == 1) & (rooted > 0), np.exp(-5), 1)  # a fundamental should show

    # Clutter is a Poisson process.
    clutter = (CLUTTER * jnp.exp(-data.height / CLUTTER_DB) + BUZZ_CLUTTER * data.buzz)[..., None]
    clutter += 1e-5 * jnp.exp(-jnp.maximum(level - top + 25, 0) / CLUTTER_DB)
    claims = numpyro.deterministic("claims", seen / (unseen * clutter))  # eq. 2
    unseen = numpyro.deterministic("unseen", jnp.log(unseen).sum(1))
    numpyro.deterministic("level_error", (level - height.mean) / spread)
    # Harmonics are not as independent as this model says, so their evidence counts half.
    with numpyro.handlers.scale(scale=0.5), plates(time_=frames):
        numpyro.factor("peaks", evidence(state, data.peak, unseen, claims))

"""The models of `pitch`: each frame is a set of notes, whose harmonics leave spectral peaks.

Every other peak is clutter. Which harmonic left which peak is summed out. The candidates and the
masks are read from the spectrum itself, so these models give a posterior but cannot simulate audio.
They are ours, in place of that in `harmonic_sbl.py` (Shi et al., ICASSP 2018). So are the numbers,
and the constants, which were set by hand on the benchmark's cases.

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
#: Harmonics are not as independent as eq. 3 says, so their evidence counts only this much, and less
#: beside the network, which has seen the same peaks. `training/pitch_odds.py` compares values.
EVIDENCE, FURTHER_EVIDENCE = 0.5, 0.1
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


def _kinds() -> Array:
    """The log prior of a sounding note's states. Faint notes are rare."""
    faintness = np.minimum(LEVELS + 13, 0) ** 2 / 12.5
    return jax.nn.log_softmax(np.subtract.outer(TIMBRES[:, 4], faintness).ravel())


def _notes(data: Peaks, logits: Array) -> Array:
    """Eq. 1, from each state's log odds against state 0, which is off."""
    frames, candidates = data.pitches.shape
    logits = jnp.pad(logits - 500 * ~data.usable[..., None], ((0, 0), (0, 0), (1, 0)))
    with plates(time=frames, candidate=candidates):
        state = numpyro.sample("state", dist.Categorical(logits=logits))
        # Whether each candidate sounds. The job reports its mean as a probability.
        numpyro.deterministic("output", 1.0 * (state > 0))
    with plates(time_=frames):
        numpyro.factor("crowding", crowding(state))
    return state


def _harmonics(data: Peaks) -> tuple[Array, Array]:
    """How likely each harmonic is to have left its nearest peak, and to have left none.

    Arrays have the axes (frames, harmonics, candidates, states).
    """
    number = np.arange(1, HARMONICS + 1)[:, None, None]
    fall, spread, rooted, full, _ = np.repeat(TIMBRES, len(LEVELS), axis=0).T
    hertz = number * data.pitches[:, None, :, None]

    # A harmonic may be there or not, and the higher the less likely.
    present = np.where(number == 1, rooted, np.minimum(PERSISTENCE ** (number + 1 - full), 0.99))
    # Its level falls from the note's by the octave. Notes are louder in loud frames.
    octaves = jnp.log2(1 + (hertz / 100) ** 2) / 2
    loudness = np.tile(LEVELS, len(TIMBRES)) + 0.3 * data.top[:, None, None, None]
    height = dist.Normal(loudness - fall * (octaves - octaves[:, :1]), spread)
    numpyro.deterministic("level_error", (data.level[..., None] - height.mean) / spread)
    # It leaves a peak near to its frequency...
    place = dist.StudentT(4.0, 0.0, jnp.hypot(MISS_HZ, MISS_SHARE * hertz))
    fit = place.log_prob(data.miss[..., None]) + height.log_prob(data.level[..., None])
    # ...unless other sound hides it. A fundamental should show.
    hidden = jax.nn.sigmoid(1.7 * (data.mask[..., None] - height.mean) / spread)
    unseen = 1 - present + present * hidden + 1e-9
    return present * jnp.exp(fit), unseen * np.where((number == 1) & (rooted > 0), np.exp(-5), 1)


def _clutter(data: Peaks) -> Array:
    """The density of peaks that belong to no note, which form a Poisson process."""
    near_floor = CLUTTER * jnp.exp(-data.height / CLUTTER_DB) + BUZZ_CLUTTER * data.buzz
    over_faint = jnp.maximum(data.level - data.top[:, None, None] + 25, 0)
    return (near_floor + 1e-5 * jnp.exp(-over_faint / CLUTTER_DB))[..., None]


def _observe(data: Peaks, state: Array, weight: float) -> None:
    seen, unseen = _harmonics(data)
    claims = numpyro.deterministic("claims", seen / (unseen * _clutter(data)))  # eq. 2
    unseen = numpyro.deterministic("unseen", jnp.log(unseen).sum(1))
    with numpyro.handlers.scale(scale=weight), plates(time_=len(state)):
        numpyro.factor("peaks", evidence(state, data.peak, unseen, claims))


def harmonic_peaks(data: Peaks) -> None:
    """`--preset untrained`. Notes are rare, and very high or low ones more so."""
    cost = 4 + jnp.log2(data.pitches / 260) ** 2 / 2
    _observe(data, _notes(data, (_kinds() - cost[..., None]) / 2), EVIDENCE)


def expected_peaks(data: Peaks, odds: Array, weight: float = FURTHER_EVIDENCE) -> None:
    """The default. `odds` is (frames, candidates): the network's log odds that each sounds.

    The network has read the recording, so this prior is an empirical one.
    """
    _observe(data, _notes(data, _kinds() + odds[..., None]), weight)

"""`hpss --preset untrained`: the two groups of group sparse NMF, each given a shape.

Drums are hits that ring out, the same way all through the recording. Notes belong to one segment,
and their gains move slowly. The model is ours, after Chien and Hsieh, "Bayesian group sparse
learning for music source separation", and so are the numbers. Every site has a Gamma prior, whose
constants `experiments/training/drum_priors.py` fits.

    percussive = hits · attack + (hits through the decays) · ring                    (1)
    harmonic = bumps · gains · notes                                                 (2)
    power ~ Gamma(weight, weight/heard),  heard = percussive + tonality · harmonic   (3)
    p(a cell's look) ∝ (heard/(percussive + harmonic))^weight                        (4)
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax import Array

from audiobayes.models.axes import checked, masked, plates
from audiobayes.models.bases import convolve, curve, triangles

DRUMS, NOTES = 4, 20
#: The frames after a hit at which a drum's ringing spectrum may change.
RING_LAGS = (0, 1.5, 4, 9, 18, 32)
#: Added to every power, so that the quietest cells do not rule the fit.
FLOOR = 0.016
#: In octaves above 20 Hz: the centre of each drum's register, and the knots of its attack.
REGISTERS, ATTACK_KNOTS = np.linspace(2.2, 8.2, DRUMS), np.arange(0, 10.5, 0.5)


class Priors(NamedTuple):
    #: The Gamma shapes of the hits, the attack, the ringing, the notes and their gains.
    shapes: Any
    #: Prior means at 50, 150, 500, 2000 and 8000 Hz, of all drums or all notes together.
    attack: Any
    ring: Any
    notes: Any
    #: The ringing's mean at each stage, as a factor.
    stages: Any


FITTED = Priors(
    shapes=[3.2, 26.0, 1.7, 2.1, 0.43],
    attack=[0.0099, 0.06, 0.025, 0.025, 0.62],
    ring=[0.034, 0.06, 0.9, 0.17, 0.027],
    notes=[14.0, 1.1, 0.41, 0.09, 0.41],
    stages=[0.51, 1.3, 4.3, 0.73, 0.51],
)


class Bands(NamedTuple):
    #: (frames, bands), over its mean in each band, plus `FLOOR`.
    power: Array
    #: (frames,): False where unobserved.
    live: Array
    #: (bands,) each: the centres, and how many independent draws a cell counts as.
    hertz: Array
    weight: Array
    #: (frames, bands): how much louder than a drum a note would make a cell of this look.
    tonality: Array
    #: (frames, bands): how fast the power that looks percussive is rising.
    rise: Array
    #: (frames of a segment, knots): the bumps from which a note's gain is made.
    bumps: Array
    #: Shaped like `power`, or None: False in any other cell that is unobserved.
    mask: Any = None
    #: The seconds between two frames, if they are known.
    hop_seconds: Any = None

    @classmethod
    def of(cls, matrix: Any, mask: Any = None, hertz: Any = None) -> "Bands":
        """From (frames, bands) powers, as one segment whose cells all look alike.

        By default the bands' centres are evenly spaced up to 8 kHz.
        """
        power, mask = checked(matrix, mask, "frames bands")
        seen = np.ones(power.shape, bool) if mask is None else mask
        power = np.where(seen, power * seen.sum(0) / (power.sum(0) + 1e-30), 1) + FLOOR
        (frames, bands), rise = power.shape, np.maximum(np.diff(power, axis=0, prepend=0), 0) / 2
        hertz = np.linspace(0, 8000, bands) if hertz is None else hertz
        bumps = triangles(np.arange(frames), np.linspace(0, frames, frames // 4 + 2)).T
        rest: Any = map(np.float32, (hertz, np.ones(bands), np.ones_like(power), rise, bumps))
        return cls(np.float32(power), np.ones(frames, bool), *rest, mask)  # type: ignore[arg-type, call-arg]


def _positive(name: str, shape: float, mean: Array, **sizes: int) -> Array:
    with plates(**sizes):
        return numpyro.sample(name, dist.Gamma(shape, shape / mean))


def octaves_of(hertz: Array) -> Array:
    return (jnp if isinstance(hertz, Array) else np).log2(1 + hertz / 20)


def onsets_of(data: Bands) -> Array:
    """(frames, drums): how fast the power rises in each drum's register, against its mean."""
    onsets = data.rise @ triangles(octaves_of(data.hertz), REGISTERS).T
    return onsets / (onsets.sum(0) / data.live.sum() + 1e-9) + 0.07


def _drums(data: Bands, priors: Priors) -> Array:
    """Eq. 1. The same few drums sound all through the recording."""
    (frames, bands), shape = data.power.shape, priors.shapes
    # A drum is likelier to be struck where the power rises in its own register.
    hits = _positive("hits", shape[0], onsets_of(data) ** 0.5, time=frames, drum_=DRUMS)

    # Its attack is smooth in frequency.
    smooth = triangles(octaves_of(data.hertz), ATTACK_KNOTS)
    usual = curve(jnp.asarray(20 * 2**ATTACK_KNOTS - 20), priors.attack) / DRUMS
    attack = _positive("attack", shape[1], usual, drum=DRUMS, octave=len(smooth))

    # Its ringing passes through stages. Their spectra are free, but dear where notes usually lie.
    decays = triangles(np.arange(RING_LAGS[-1]), RING_LAGS)[:-1]
    stages = jnp.interp(np.linspace(0, 4, len(decays)), np.arange(5), jnp.array(priors.stages))
    usual = stages[:, None, None] * curve(data.hertz, priors.ring) / DRUMS
    ring = _positive("ring", shape[2], usual, stage=len(decays), drum=DRUMS, frequency=bands)
    tails = convolve(hits, decays / decays.sum(1, keepdims=True)).reshape(frames, -1)
    return hits @ (attack @ smooth) + tails @ ring.reshape(-1, bands)


def _notes(data: Bands, priors: Priors) -> Array:
    """Eq. 2. Each segment has its own notes, which swell and fade slowly."""
    (frames, bands), (length, knots), shape = data.power.shape, data.bumps.shape, priors.shapes
    usual, segments = curve(data.hertz, priors.notes) / NOTES, frames // length
    notes = _positive("notes", shape[3], usual, segment=segments, note=NOTES, frequency=bands)
    gains = _positive("gains", shape[4], jnp.ones(()), segment=segments, knot=knots, note_=NOTES)
    return (data.bumps @ gains @ notes).reshape(frames, bands)


def ringing_drums(data: Bands, priors: Priors = FITTED) -> None:
    percussive, harmonic = _drums(data, priors), _notes(data, priors)
    frames, bands = data.power.shape
    observed = masked(data.live[:, None], data.mask)
    with plates(time=frames, frequency=bands):
        numpyro.deterministic("percussive", percussive)
        numpyro.deterministic("harmonic", harmonic)
        total = numpyro.deterministic("total", percussive + harmonic + FLOOR)
        heard = numpyro.deterministic("heard", percussive + data.tonality * harmonic + FLOOR)
        # Eq. 4: a cell's look is a drum's or a note's, in proportion to their powers.
        numpyro.factor("look", observed * data.weight * jnp.log(heard / total))
        law = dist.Gamma(data.weight, data.weight / heard)  # eq. 3
        numpyro.sample("power", law.mask(observed), obs=data.power)
        # Each cell's percussive share.
        numpyro.deterministic("output", percussive / (percussive + harmonic))

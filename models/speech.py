"""Voices and music in noise: one sum of sources, under a prior that a trained network sets.

The numbers are this file's own. In each band of each frame,

    x ~ Normal(0, v + music + r + background)                                         (1)
    each source's variance ~ InverseGamma(a, a × what is expected of it)              (2)
    output = x (g + floor (1 - g)),  g = kept/(kept + weight × noise)                 (3)

v is the voice, and r the noise that changes. The background is the noise that does not: it has one
variance for each band, which all frames inform. The network has read the recording, so the prior
is an empirical one, and nearly all of the gain comes from it. `speech_network.py` holds it.
"""

from typing import Any, NamedTuple

import numpyro
import numpyro.distributions as dist
from jax import Array

from audiobayes.models.axes import plates
from audiobayes.models.gamma_mrf import Beliefs  # noqa: F401
from audiobayes.models.sources import Spectrogram, keep, observe

#: The shape a for each bin in a band: how many observations the network's word is worth.
TRUST = 10.0
#: The same for the first estimate of the background, for each frame.
BACKGROUND_TRUST = 1.0
#: At 1, g gives the posterior mean. More counts noise that is left as worse than sound that is
#: lost. It was set by PESQ on two thirds of the VoiceBank cases, and holds beside a voice alone.
NOISE_WEIGHT = 1.7
#: The share of the noise that stays. A steady rest of it sounds better than bursts.
SPEECH_FLOOR = 0.03
#: The network cannot hear a voice that lies far under the noise, so this share of the noise counts
#: as voice in the spread. It was set by the intervals' coverage on a third of the VoiceBank cases.
UNHEARD = 0.015
#: No source is expected to have less than this share of its kind.
LEAST = 1e-4


class Anchors(NamedTuple):
    """What the network expects, in the units of the data's power."""

    #: (frames, bands) each: the variances of all that is to be kept, and of all else.
    speech: Any
    noise: Any
    #: (2, frames, bands): how many observations each is worth, if not `TRUST` for each bin.
    pulls: Any = None
    #: The share of `speech` that is music.
    music: Any = 0.0


def expected_of(data: Spectrogram, anchors: Anchors) -> dict[str, Array]:
    return {
        "v": (1 - anchors.music + LEAST) * anchors.speech,
        "music": (anchors.music + LEAST) * anchors.speech,
        "r": (anchors.noise - data.floor).clip(LEAST * anchors.noise),
        "background": data.floor,
    }


def speech_in_noise(data: Spectrogram, anchors: Anchors) -> None:
    """Eqs. 1 to 3. If channels are kept apart, the bands of each follow those of the one before."""
    (frames, bands), expected = data.power.shape, expected_of(data, anchors)

    def near(name: str, trust: Any) -> Array:
        return numpyro.sample(name, dist.InverseGamma(trust, trust * expected[name]))

    pulls = [TRUST * data.pooled] * 2 if anchors.pulls is None else anchors.pulls
    with plates(time=frames, frequency=bands):
        v = near("v", pulls[0])
        music = near("music", pulls[0])
        r = near("r", pulls[1])
    with plates(frequency=bands):
        background = near("background", BACKGROUND_TRUST * frames * data.pooled)
    noise = r + background
    total = observe(data, v + music + noise)
    kept = v + NOISE_WEIGHT * music
    gain = kept / (kept + NOISE_WEIGHT * noise)
    keep(gain + SPEECH_FLOOR * (1 - gain), (v + music + UNHEARD * noise) / total)

"""The default of `enhance`: one Gaussian voice in noise, each with its own place in the array.

One matrix Q in each bin turns the microphones into beams, in which the voice and the noise are
both uncorrelated. The last beam holds the most voice. The numbers are this file's own.

    y = Q x,  y ~ CN(0, a v + c r + steady)                                (1)
    v, r ~ InverseGamma(TRUST, TRUST × what the prior expects)             (2)
    output = G + FLOOR (1 - G),  G = a v/(a v + weight (c r + steady))     (3)

v is the voice's variance, and r that of the noise that changes. a, c and `steady` say how much of
each a beam hears. The prior has read the recording, so it is an empirical one: the speech network
and robust NMF set it. The voice at the microphones is Q⁻¹ (output y).
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpyro
import numpyro.distributions as dist
from jax import Array

from audiobayes.models.axes import plates
from audiobayes.models.complex_parts import as_complex, demixed

#: How many observations the prior's word on a cell is worth.
TRUST = 10.0
#: At 1, G gives the posterior mean. More counts noise left as worse than voice lost.
#: One microphone leaves more of the noise, and takes the second value.
NOISE_WEIGHT, NOISE_WEIGHT_ALONE = 1.5, 2.0
#: The share of the noise that stays. A steady rest of it sounds better than bursts.
FLOOR = 0.025
#: The shape of each gain's prior. Far under 1 a gain is either off or on, and chains cannot mix.
GAIN_SHAPE = 3.0
#: The prior means of the voice's gain in the beams before the last, and of the steady noise.
LEAK, STEADY = 0.1, 0.3
#: The least variance of a beam, in which the noise has about 1.
QUIETEST = 1e-5


class VoiceSpectra(NamedTuple):
    #: (bins, 2, microphones, frames): real and imaginary parts, already mixed into first beams.
    x: Array
    #: (frames,): 1 where observed, else 0.
    live: Array
    #: (bins, frames) each: the variances that the prior expects in the last beam.
    speech: Array
    noise: Array
    #: The seconds between two frames, and the bins' centres, if they are known.
    hop_seconds: Any = None
    hertz: Any = None


def spatial_voice(data: VoiceSpectra) -> None:
    bins, _, beams, frames = data.x.shape
    with plates(frequency=bins, time=frames):
        v = numpyro.sample("v", dist.InverseGamma(TRUST, TRUST * data.speech))  # eq. 2
        r = numpyro.sample("r", dist.InverseGamma(TRUST, TRUST * data.noise))
    with plates(frequency=bins, beam_=beams):
        voice_mean = jnp.full(beams, LEAK).at[-1].set(1.0)
        a = numpyro.sample("a", dist.Gamma(GAIN_SHAPE, GAIN_SHAPE / voice_mean))
        c = numpyro.sample("c", dist.Gamma(GAIN_SHAPE, GAIN_SHAPE))
        steady = numpyro.sample("steady", dist.Gamma(GAIN_SHAPE, GAIN_SHAPE / STEADY))
    with plates(frequency_=bins, row=beams, column=beams, part=2):
        q = numpyro.sample("Q", dist.Normal(0.0, 40.0))
    numpyro.factor("jacobian", 2 * data.live.sum() * jnp.linalg.slogdet(as_complex(q))[1])
    y = demixed(q, data.x)
    power = y[:, 0] ** 2 + y[:, 1] ** 2 + 1e-30  # zero lies outside the support
    with plates(frequency__=bins, beam=beams, time=frames):
        voice = numpyro.deterministic("voice", a[..., None] * v[:, None])
        noise = c[..., None] * r[:, None] + steady[..., None] + QUIETEST
        law = dist.Exponential(1 / numpyro.deterministic("variance", voice + noise))  # eq. 1
        numpyro.sample("power", law.mask(data.live > 0), obs=power)
        gain = voice / (voice + (NOISE_WEIGHT if beams > 1 else NOISE_WEIGHT_ALONE) * noise)
        numpyro.deterministic("output", gain + FLOOR * (1 - gain))  # eq. 3

"""Multi-channel robust NMF: the paper's model, and our default.

Bando et al., variational Bayesian multi-channel robust NMF, EUSIPCO 2016, with its numbers.

Each microphone hears its own low-rank noise w h, and one sparse voice s through a gain g that
changes with time. Magnitudes are taken as Poisson counts, and phase is unused.

    y ~ Poisson(w h + g s)                                                 (3, 9)
    w, h ~ Gamma                                                           (4, 5)
    s ~ Gamma(VOICE_SHAPE, beta),  p(beta) ∝ 1/beta                        (6, 7)
    g ~ Gamma(a, a)                                                        (10)
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax import Array
from jax.typing import ArrayLike
from numpyro.distributions import constraints

PAPER_BASES = 20
DEFAULT_BASES = 8
VOICE_SHAPE = 0.7


class Magnitudes(NamedTuple):
    #: (microphones, bins, frames), zero wherever unobserved.
    counts: Array
    #: (microphones, bins): the fixed part of the voice's path. The paper has 1.
    reach: Array
    #: (microphones, frames) and (bins,): 1 where observed, else 0.
    live_frames: Array
    live_bins: Array
    #: For the sampler only: the flat index into `counts` of each whole count, padded with -1.
    tokens: Array

    @classmethod
    def of(cls, counts: ArrayLike) -> "Magnitudes":
        """Any whole counts of shape (microphones, bins, frames), all of them observed."""
        whole = np.asarray(counts, int)
        microphones, bins, frames = whole.shape
        ones = (jnp.ones(shape) for shape in ((microphones, bins), (microphones, frames), bins))
        tokens = np.repeat(np.arange(whole.size), whole.ravel())
        return cls(jnp.asarray(whole, float), *ones, jnp.asarray(tokens))  # type: ignore[call-arg]


class Jeffreys(dist.Distribution):
    """Eq. 7, the improper density 1/x: a Gamma whose shape and rate are both 0."""

    support = constraints.positive
    concentration = rate = 0.0

    def log_prob(self, value: Array) -> Array:
        return -jnp.log(value)


def _observe(data: Magnitudes, w: Array, h: Array, s: Array, gain_shape: float) -> None:
    microphones, _, frames = data.counts.shape
    if microphones > 1:
        g = numpyro.sample("g", dist.Gamma(gain_shape, gain_shape).expand([microphones, frames]))
    else:  # VB-RNMF: with one microphone, a gain cannot be told from the voice
        g = numpyro.deterministic("g", jnp.ones((1, frames)))
    noise = numpyro.deterministic("noise", w @ h)
    voice = numpyro.deterministic("voice", data.reach[:, :, None] * g[:, None] * s)
    live = data.live_frames[:, None] * data.live_bins[:, None] > 0
    # Unvalidated, so that VB may take magnitudes that are not whole numbers.
    law = dist.Poisson(noise + voice, validate_args=False)  # eq. 9
    numpyro.sample("counts", law.mask(live), obs=data.counts)


def _paper(data: Magnitudes, rate_prior: dist.Distribution) -> None:
    microphones, bins, frames = data.counts.shape
    w = numpyro.sample("w", dist.Gamma(1.0, 1.0).expand([microphones, bins, PAPER_BASES]))
    h = numpyro.sample("h", dist.Gamma(1.0, 1.0).expand([microphones, PAPER_BASES, frames]))
    beta = numpyro.sample("beta", rate_prior)
    s = numpyro.sample("s", dist.Gamma(VOICE_SHAPE, beta))
    _observe(data, w, h, s, gain_shape=5.0)


def published(data: Magnitudes) -> None:
    """VB-MRNMF, or VB-RNMF for one microphone. Its posterior is improper at s = 0."""
    _paper(data, Jeffreys(data.counts.shape[1:]))


def published_proper(data: Magnitudes) -> None:
    """The paper's model with a vague but proper prior on the voice's rates, for sampling."""
    _paper(data, dist.Gamma(0.5, 0.01).expand(data.counts.shape[1:]))


def shaped(data: Magnitudes, noise_counts: Array, voice_mean: Array) -> None:
    """The default: steadier noise and gains, and a voice with the long-term spectrum of speech.

    `noise_counts` and `voice_mean` are the prior means, in each bin, of w h and of s.
    """
    (microphones, bins, frames), bases = data.counts.shape, DEFAULT_BASES
    spectra = dist.Gamma(1.0, bases / noise_counts[:, None])
    w = numpyro.sample("w", spectra.expand([microphones, bins, bases]))
    h = numpyro.sample("h", dist.Gamma(4.0, 4.0).expand([microphones, bases, frames]))
    voice = dist.Gamma(VOICE_SHAPE, VOICE_SHAPE / voice_mean[:, None])
    s = numpyro.sample("s", voice.expand([bins, frames]))
    _observe(data, w, h, s, gain_shape=50.0)

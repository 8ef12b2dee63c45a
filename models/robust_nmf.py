"""Multi-channel robust NMF: the paper's model, and our default.

Bando et al., variational Bayesian multi-channel robust NMF, EUSIPCO 2016, with its numbers.

Each microphone hears its own low-rank noise w h, and one sparse voice s through a gain g that
changes with time. Magnitudes are taken as Poisson counts, and phase is unused.

    y ~ Poisson(w h + g s)                                                 (3, 9)
    w, h ~ Gamma                                                           (4, 5)
    s ~ Gamma(VOICE_SHAPE, beta),  p(beta) ∝ 1/beta                        (6, 7)
    g ~ Gamma(a, a)                                                        (10)
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax import Array
from numpyro.distributions import constraints

from audiobayes.models.axes import checked, masked, plates
from audiobayes.models.prior_draws import improper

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
    #: Shaped like `counts`, or None: False in any other cell that is unobserved.
    mask: Any = None
    #: The seconds between two frames, and the bins' centres, if they are known.
    hop_seconds: Any = None
    hertz: Any = None

    @classmethod
    def of(cls, counts: Any, mask: Any = None) -> "Magnitudes":
        """From (bins, frames) or (microphones, bins, frames). Only whole counts get tokens."""
        values, mask = checked(counts, mask, "microphones? bins frames")
        microphones, bins, frames = values.shape
        ones = (jnp.ones(shape) for shape in ((microphones, bins), (microphones, frames), bins))
        whole = values.astype(int) * (values == values.astype(int)).all()
        tokens = np.repeat(np.arange(whole.size), whole.ravel())
        return cls(jnp.asarray(values, float), *ones, jnp.asarray(tokens), mask)  # type: ignore[call-arg]


class Jeffreys(dist.Distribution):
    """Eq. 7, the improper density 1/x: a Gamma whose shape and rate are both 0."""

    support = constraints.positive
    concentration = rate = 0.0

    def log_prob(self, value: Array) -> Array:
        return -jnp.log(value)

    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Array:
        raise improper("Jeffreys' prior", "Use published_proper")


def _noise(data: Magnitudes, rank: int, spectra: dist.Gamma, activations: dist.Gamma) -> Array:
    microphones, bins, frames = data.counts.shape
    with plates(microphone=microphones, frequency=bins, basis=rank):
        w = numpyro.sample("w", spectra)  # eq. 4
    with plates(microphone=microphones, basis_=rank, time=frames):
        h = numpyro.sample("h", activations)  # eq. 5
    return w @ h


def _observe(data: Magnitudes, noise: Array, s: Array, gain_shape: float) -> None:
    microphones, bins, frames = data.counts.shape
    with plates(microphone_=microphones, time=frames):
        if microphones > 1:
            g = numpyro.sample("g", dist.Gamma(gain_shape, gain_shape))  # eq. 10
        else:  # VB-RNMF: with one microphone, a gain cannot be told from the voice
            g = numpyro.deterministic("g", jnp.ones((1, frames)))
    live = masked(data.live_frames[:, None] * data.live_bins[:, None] > 0, data.mask)
    with plates(microphone=microphones, frequency=bins, time=frames):
        noise = numpyro.deterministic("noise", noise)
        voice = numpyro.deterministic("voice", data.reach[:, :, None] * g[:, None] * s)
        # Unvalidated, so that VB may take magnitudes that are not whole numbers.
        law = dist.Poisson(noise + voice, validate_args=False)  # eq. 9
        numpyro.sample("counts", law.mask(live), obs=data.counts)
        # The part of each cell's rate that the job keeps.
        numpyro.deterministic("output", voice)


def _paper(data: Magnitudes, rank: int, rate_prior: dist.Distribution) -> None:
    noise = _noise(data, rank, dist.Gamma(1.0, 1.0), dist.Gamma(1.0, 1.0))
    with plates(frequency=data.counts.shape[1], time=data.counts.shape[2]):
        beta = numpyro.sample("beta", rate_prior)
        s = numpyro.sample("s", dist.Gamma(VOICE_SHAPE, beta))  # eq. 6
    _observe(data, noise, s, gain_shape=5.0)


def published(data: Magnitudes, rank: int = PAPER_BASES) -> None:
    """VB-MRNMF, or VB-RNMF for one microphone. Its posterior is improper at s = 0."""
    _paper(data, rank, Jeffreys())


def published_proper(data: Magnitudes, rank: int = PAPER_BASES) -> None:
    """The paper's model with a vague but proper prior on the voice's rates, for sampling."""
    _paper(data, rank, dist.Gamma(0.5, 0.01))


def _shaped(data: Magnitudes, rank: int, spectra: dist.Gamma, voice_mean: Array) -> None:
    noise = _noise(data, rank, spectra, dist.Gamma(4.0, 4.0))
    with plates(frequency=data.counts.shape[1], time=data.counts.shape[2]):
        s = numpyro.sample("s", dist.Gamma(VOICE_SHAPE, VOICE_SHAPE / voice_mean[:, None]))
    _observe(data, noise, s, gain_shape=50.0)


def shaped(
    data: Magnitudes, noise_counts: Array, voice_mean: Array, rank: int = DEFAULT_BASES
) -> None:
    """The default: steadier noise and gains, and a voice with the long-term spectrum of speech.

    `noise_counts` and `voice_mean` are the prior means, in each bin, of w h and of s.
    """
    _shaped(data, rank, dist.Gamma(1.0, rank / noise_counts[:, None]), voice_mean)


def following(data: Magnitudes, spectra: tuple[Array, Array], voice_mean: Array) -> None:
    """`shaped` for a live filter, where w has the shapes and rates that earlier frames left."""
    _shaped(data, spectra[0].shape[2], dist.Gamma(*spectra), voice_mean)

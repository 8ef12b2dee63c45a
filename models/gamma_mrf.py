"""Gamma fields of variances: the paper's models, proper variants of them, and our default.

O. Dikmen and A. T. Cemgil, "Gamma Markov random fields for audio source modeling", sections II and
V. The numbers are this file's own. In each cell of a (frames, bins) transform,

    x = s + n,  s ~ Normal(0, v),  n ~ Normal(0, r),  so that x ~ Normal(0, v + r)    (1)
    v ~ GammaField                                                                    (2)
    r ~ InverseGamma, or a GammaField of chains                                       (3)

and in our default, which also anchors v,

    log r = log_spectrum + log_level · bands, each a LogGammaChain                    (4)

The models sum out s and the field's links. The samplers bring both back as auxiliary variables.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpyro
import numpyro.distributions as dist
from jax import Array
from jax.typing import ArrayLike

from audiobayes.models.gamma_field import FREQUENCY, LINK_NAMES, TIME, GammaField, LogGammaChain
from audiobayes.models.sources import Spectrogram, gamma_field, keep, observe, smooth_spectrum

#: The least share that the anchored models keep. It hides the warble of what noise is left.
FLOOR = 0.13
#: In the proper variants of the paper's models: the source's couplings, which are about those that
#: it learns on speech; the anchors' shape; and where they rest, as a share of the data's floor.
PROPER_COUPLING, PROPER_PULL, PROPER_REST = 1.0, 0.1, 0.02


def gamma_chain(couplings: Array, length: int) -> None:
    """The directed chain from v = 1: z ~ Gamma(a1, a1/v), then v' ~ InverseGamma(a2, a2 z)."""
    a1, a2 = couplings
    # Both families are closed under scaling, so the chain is a running product of unit steps.
    to_link = numpyro.sample("to_link", dist.Gamma(a1, a1).expand([length - 1]).to_event())
    to_next = numpyro.sample("to_next", dist.InverseGamma(a2, a2).expand([length - 1]).to_event())
    v = numpyro.deterministic("v", jnp.cumprod(jnp.append(1.0, to_link * to_next))[:, None])
    numpyro.deterministic(LINK_NAMES[TIME], v[:-1] * to_link[:, None])
    numpyro.sample("s", dist.Normal(0.0, jnp.sqrt(v)).to_event())


def gamma_mrf(prior: GammaField, s: Array | None = None) -> None:
    """A field with its links and, if `s` is given, coefficients drawn from it."""
    v = numpyro.sample("v", prior)
    for axis, link in prior.links(v).items():
        numpyro.sample(LINK_NAMES[axis], link)
    if s is not None:
        numpyro.sample("s", dist.Normal(0.0, jnp.sqrt(v)), obs=s)


def _source_field(data: Spectrogram) -> Array:
    return gamma_field("v", data, numpyro.param("v_couplings", jnp.full((2, 2), 2.0)), pull=0.0)


def white_noise(data: Spectrogram) -> None:
    """Eqs. 1 to 3: the paper's source in white noise."""
    v = _source_field(data)
    r = numpyro.sample("r", dist.InverseGamma(1e-3, 1e-6))
    total = observe(data, v + r)
    keep(v / total)


def chain_noise(data: Spectrogram) -> None:
    """The paper's source in noise that drifts along a chain in each bin."""
    v = _source_field(data)
    couplings = numpyro.param("r_couplings", jnp.full((1, 2), 50.0))
    r = gamma_field("r", data, couplings, pull=0.0, axes=(TIME,))
    total = observe(data, v + r)
    keep(v / total)


def tonal_percussive(data: Spectrogram) -> None:
    """The paper's two sources: a tonal field `v`, and percussion `r` with a chain in each frame."""
    v = _source_field(data)
    couplings = numpyro.param("r_couplings", jnp.full((1, 2), 10.0))
    r = gamma_field("r", data, couplings, pull=0.0, axes=(FREQUENCY,))
    total = observe(data, v + r)
    keep(v / total)


def _proper_source(data: Spectrogram) -> Array:
    """The likelihood stays positive as v goes to 0, so only an anchor makes the posterior proper.

    Learned couplings would keep the target moving, so they are fixed too.
    """
    couplings = jnp.full((2, 2), PROPER_COUPLING)
    return gamma_field("v", data, couplings, PROPER_PULL, PROPER_REST * data.floor)


def white_noise_proper(data: Spectrogram) -> None:
    """`white_noise` with a proper posterior."""
    v = _proper_source(data)
    r = numpyro.sample("r", dist.InverseGamma(1.0, jnp.min(data.floor)))
    total = observe(data, v + r)
    keep(v / total)


def chain_noise_proper(data: Spectrogram) -> None:
    """`chain_noise` with a proper posterior."""
    v = _proper_source(data)
    r = gamma_field("r", data, jnp.full((1, 2), 50.0), PROPER_PULL, data.floor, (TIME,))
    total = observe(data, v + r)
    keep(v / total)


def tonal_percussive_proper(data: Spectrogram) -> None:
    """`tonal_percussive` with a proper posterior."""
    v = _proper_source(data)
    rest = PROPER_REST * data.floor
    r = gamma_field("r", data, jnp.full((1, 2), 10.0), PROPER_PULL, rest, (FREQUENCY,))
    total = observe(data, v + r)
    keep(v / total)


class Beliefs(NamedTuple):
    """The settings of the anchored models. Variances are in the units of the data's power."""

    #: (2, 2): the source's couplings in time and in frequency.
    couplings: ArrayLike
    #: (bins,) each: the anchor pulls v towards `rest`, below the noise, where data are indifferent.
    pull: ArrayLike
    rest: ArrayLike
    #: (bins - 1,): how smooth the noise spectrum is.
    spectrum_coupling: ArrayLike
    #: (bins,) each: the noise spectrum's anchor, worth this many frames of pure noise.
    spectrum_frames: ArrayLike
    spectrum_power: ArrayLike
    #: (bands, 1): how steady each band's noise level is.
    level_coupling: ArrayLike
    #: (bands, bins): overlapping weights that sum to one in each bin.
    bands: Array
    #: No part of the density: VB alone charges each cell this much for the gain v/(v + r).
    penalty: ArrayLike = 0.0


def _noise_spectrum(data: Spectrogram, beliefs: Beliefs) -> Array:
    anchor = beliefs.spectrum_frames, beliefs.spectrum_power
    return smooth_spectrum("spectrum", data, beliefs.spectrum_coupling, *anchor)


def anchored_varying(data: Spectrogram, beliefs: Beliefs) -> None:
    """The default, eq. 4: a smooth noise spectrum whose level drifts in a few broad bands."""
    v = gamma_field("v", data, beliefs.couplings, beliefs.pull * data.pooled, beliefs.rest)
    spectrum = _noise_spectrum(data, beliefs)
    bands = numpyro.deterministic("bands", beliefs.bands)
    # The anchors hold the levels near 1, which leaves the noise's scale to the spectrum.
    chains = LogGammaChain((len(bands), len(data.power)), beliefs.level_coupling, 1.0, 1.0)
    log_level = numpyro.sample("log_level", chains, infer={"event_dims": ["band", "time"]})
    r = numpyro.deterministic("r", spectrum * jnp.exp(log_level.T @ bands))
    total = observe(data, v + r)
    keep(jnp.maximum(v / total, FLOOR), v / total)


def anchored_stationary(data: Spectrogram, beliefs: Beliefs) -> None:
    """The default's source under a smooth noise spectrum that never changes."""
    v = gamma_field("v", data, beliefs.couplings, beliefs.pull * data.pooled, beliefs.rest)
    r = numpyro.deterministic("r", _noise_spectrum(data, beliefs))
    total = observe(data, v + r)
    keep(jnp.maximum(v / total, FLOOR), v / total)


def anchored_white(data: Spectrogram, beliefs: Beliefs) -> None:
    """The default's source under one noise variance, anchored by all bins' anchors together."""
    v = gamma_field("v", data, beliefs.couplings, beliefs.pull * data.pooled, beliefs.rest)
    frames = beliefs.spectrum_frames * data.live_bins
    r = numpyro.sample("r", dist.InverseGamma(frames.sum(), frames @ beliefs.spectrum_power))
    total = observe(data, v + r)
    keep(jnp.maximum(v / total, FLOOR), v / total)

"""The default of `separate`: Gaussian sources, each with a spectrum and a place.

With no more sources than microphones, one matrix Q in each bin makes all their covariances
diagonal (Sekiguchi et al., FastMNMF2), and each spectrum is a deconvolutive NMF. With more, each
has a covariance of full rank and a Gamma field, since they can then be parted only cell by cell.
Complex sites are pairs of reals along a last axis. The model is ours, after Dias, Martins and
Biscainho, "Multichannel source separation using time-deconvolutive CNMF", and so are the numbers.

    spectra = Σ_lags b · h delayed by the lag, or v ~ GammaField           (1)
    x ~ CN(0, Σ_sources spectra R + a floor)                               (2)
    R = Q⁻¹ diag(g) Q⁻ᴴ                                                    (3)
    or R = root rootᴴ, with an inverse Wishart density                     (4)
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpyro
import numpyro.distributions as dist
from jax import Array

from audiobayes.models.axes import plates
from audiobayes.models.bases import delayed
from audiobayes.models.complex_parts import as_complex, decorrelated, demixed, gram
from audiobayes.models.gamma_field import GammaField
from audiobayes.models.prior_draws import Flat

BASES, LAGS = 48, 2
#: The least variance of a whitened cell.
FLOOR = 1e-4
#: How tightly a field's cell holds its neighbours, and how weakly it is pulled to the floor.
COUPLING, PULL = 2.5, 0.01


class ArraySpectra(NamedTuple):
    #: (bins, 2, microphones, frames): real and imaginary parts, whitened in each bin.
    x: Array
    #: (frames,): 1 where observed, else 0.
    live: Array
    #: (sources, bins, microphones, microphones, 2): the covariance that each direction suggests.
    expected: Array
    #: The seconds between two frames, and the bins' centres, if they are known.
    hop_seconds: Any = None
    hertz: Any = None


def output_variances(g: Array, spectra: Array) -> Array:
    """(bins, microphones, frames): each source's spectrum, by its gain in each output."""
    return jnp.asarray(sum(a[:, None] * b[:, None] for a, b in zip(g, spectra, strict=True)))


def _diagonal(data: ArraySpectra, spectra: Array) -> tuple[Array, Array]:
    """Eqs. 2 and 3."""
    sources, bins, microphones = data.expected.shape[:3]
    with plates(source_=sources, row_=microphones):
        g = numpyro.sample("g", dist.Gamma(0.05, 1e-3))
    with plates(frequency_=bins, row=microphones, microphone=microphones, part=2):
        q = numpyro.sample("Q", dist.Normal(0.0, 40.0))
    # Row m of Q serves source m mod N, and should cancel the others. That ties the bins together.
    others = (data.expected.sum(0) - data.expected) / max(sources - 1, 1)
    nulls = numpyro.deterministic("nulls", 0.25 * others[jnp.arange(microphones) % sources])
    rows = as_complex(q).swapaxes(0, 1)
    leaks = rows[..., None] * as_complex(nulls) * rows[..., None, :].conj()
    numpyro.factor("leaks", -leaks.real.sum((2, 3)))
    numpyro.factor("jacobian", 2 * data.live.sum() * jnp.linalg.slogdet(as_complex(q))[1])
    outputs = demixed(q, data.x)
    return outputs[:, 0] ** 2 + outputs[:, 1] ** 2, output_variances(g, spectra) + FLOOR


def _full_rank(data: ArraySpectra, spectra: Array) -> tuple[Array, Array]:
    """Eqs. 2 and 4."""
    sources, bins, microphones = data.expected.shape[:3]
    with plates(
        source_=sources, frequency_=bins, microphone=microphones, column=microphones, part=2
    ):
        root = as_complex(numpyro.sample("root", Flat()))
    covariance = gram(root)
    # A complex inverse Wishart density, whose mode is half the expected covariance.
    spread = jnp.trace(jnp.linalg.solve(covariance, as_complex(data.expected)), axis1=2, axis2=3)
    numpyro.factor("wishart", -microphones * (4 * jnp.linalg.slogdet(root)[1] + spread.real))
    return decorrelated(covariance, spectra, data.x, FLOOR)


def _nmf(data: ArraySpectra, bases: int, lags: int) -> Array:
    (sources, bins), frames = data.expected.shape[:2], len(data.live)
    with plates(source=sources, frequency=bins, basis_and_lag=bases * lags):
        b = numpyro.sample("b", dist.Gamma(0.05, 1e-3))
    with plates(source=sources, basis=bases, time=frames):
        h = numpyro.sample("h", dist.Gamma(0.05, 1e-3))
    return b @ delayed(h, lags)


def _fields(data: ArraySpectra) -> Array:
    (sources, bins), frames = data.expected.shape[:2], len(data.live)
    prior = GammaField((bins, frames), jnp.full((2, 2), COUPLING), (0, 1), PULL, PULL * FLOOR)
    with plates(source__=sources):
        return numpyro.sample("v", prior, infer={"event_dims": ["frequency", "time"]})


def spatial_sources(data: ArraySpectra, bases: int = BASES, lags: int = LAGS) -> None:
    (sources, bins, microphones), frames = data.expected.shape[:3], len(data.live)
    spectra = _nmf(data, bases, lags) if sources <= microphones else _fields(data)  # eq. 1
    with plates(source=sources, frequency=bins, time=frames):
        spectra = numpyro.deterministic("spectra", spectra)
        # What each stem holds of its source: the stem is output · R · Cov(x)⁻¹ x.
        numpyro.deterministic("output", spectra)
    # Either way the channels become independent outputs, of shape (bins, microphones, frames).
    power, variance = (_diagonal if sources <= microphones else _full_rank)(data, spectra)
    with plates(frequency__=bins, row__=microphones, time=frames):
        law = dist.Exponential(1 / numpyro.deterministic("variance", variance))
        numpyro.sample("power", law.mask(data.live > 0), obs=power)

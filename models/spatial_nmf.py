"""Dias, Martins and Biscainho, "Multichannel source separation using time-deconvolutive CNMF".

Each component has a short spectrogram b, an activation g, and weights z on the kernels W of a grid
of directions. Hermitian matrices are packed into reals, so that tr(A B) is a dot product.
The numbers are the paper's.

    X = φ(x) φ(x)ᴴ                                                         (8)
    X̂ = Σ_components (Σ_directions z W) (Σ_lags b · g delayed by the lag)  (15)
    p(X | b, g, z, W) ∝ exp(-|X - X̂|²)                                     (17)
    p(b) ∝ exp(-2 penalty Σ b)                                             (19)
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpyro
import numpyro.distributions as dist
from jax import Array
from numpyro.distributions import constraints

from audiobayes.models.bases import delayed

COMPONENTS, LAGS, PENALTY = 60, 5, 0.5


class Covariances(NamedTuple):
    #: (bins, microphones², frames): packed φ φᴴ, with φ = x/√|x| in each channel.
    x: Array
    #: (frames,): 1 where observed, else 0.
    live: Array
    #: (bins, directions, microphones²): the kernels of plane waves, whose phases W keeps.
    plane_waves: Array


def _observe(data: Covariances, b: Array, g: Array, z: Array, precision: Array) -> None:
    kernels = numpyro.sample(
        "W", dist.ImproperUniform(constraints.real, data.plane_waves.shape, ())
    )
    (bins, components, lags), shifted = b.shape, delayed(g, b.shape[2])
    placed = jnp.einsum("fod,ko->fdk", kernels, z)[..., None] * b[:, None]
    mean = placed.reshape(-1, components * lags) @ shifted
    mean = numpyro.deterministic("covariance", mean.reshape(data.x.shape))  # eq. 15
    numpyro.deterministic("magnitude", (b * z.sum(1)[:, None]).reshape(bins, -1) @ shifted)
    numpyro.sample("x", dist.Normal(mean, precision**-0.5).mask(data.live > 0), obs=data.x)


def published(
    data: Covariances, components: int = COMPONENTS, lags: int = LAGS, penalty: float = PENALTY
) -> None:
    """Minus its log density is the paper's cost, eq. 20, plus a constant.

    The fit keeps the rows of g and z at unit length.
    """
    (bins, directions, _), frames = data.plane_waves.shape, len(data.live)
    b = numpyro.sample("b", dist.Exponential(2 * penalty + 1e-9).expand([bins, components, lags]))
    g = numpyro.sample("g", dist.ImproperUniform(constraints.positive, (components, frames), ()))
    z = numpyro.sample(
        "z", dist.ImproperUniform(constraints.positive, (components, directions), ())
    )
    _observe(data, b, g, z, numpyro.deterministic("precision", jnp.array(2.0)))


def proper(data: Covariances, components: int = COMPONENTS, lags: int = LAGS) -> None:
    """For sampling: exponential priors stand for the unit lengths, and the noise is learned."""
    (bins, directions, _), frames = data.plane_waves.shape, len(data.live)
    b = numpyro.sample("b", dist.Exponential(2 * PENALTY).expand([bins, components, lags]))
    g = numpyro.sample("g", dist.Exponential((2 * frames) ** 0.5).expand([components, frames]))
    z = numpyro.sample(
        "z", dist.Exponential((2 * directions) ** 0.5).expand([components, directions])
    )
    _observe(data, b, g, z, numpyro.sample("precision", dist.Gamma(2.0, 1.0)))

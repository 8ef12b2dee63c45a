"""Dias, Martins and Biscainho, "Multichannel source separation using time-deconvolutive CNMF".

Each component has a short spectrogram b, an activation g, and weights z on the kernels W of a grid
of directions. Hermitian matrices are packed into reals, so that tr(A B) is a dot product.
The numbers are the paper's.

    X = φ(x) φ(x)ᴴ                                                         (8)
    X̂ = Σ_components (Σ_directions z W) (Σ_lags b · g delayed by the lag)  (15)
    p(X | b, g, z, W) ∝ exp(-|X - X̂|²)                                     (17)
    p(b) ∝ exp(-2 penalty Σ b)                                             (19)
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax import Array
from numpyro.distributions import constraints

from audiobayes.models.axes import checked, masked, plates
from audiobayes.models.bases import delayed
from audiobayes.models.complex_parts import packed_products
from audiobayes.models.prior_draws import Flat

COMPONENTS, LAGS, PENALTY = 60, 5, 0.5


class Covariances(NamedTuple):
    #: (bins, microphones², frames): packed φ φᴴ, with φ = x/√|x| in each channel.
    x: Array
    #: (frames,): 1 where observed, else 0.
    live: Array
    #: (bins, directions, microphones²): the kernels of plane waves, whose phases W keeps.
    plane_waves: Array
    #: (bins, 1, frames), or None: False in any other cell that is unobserved.
    mask: Any = None
    #: The seconds between two frames, and the bins' centres, if they are known.
    hop_seconds: Any = None
    hertz: Any = None

    @classmethod
    def of(cls, matrix: Any, mask: Any = None, steering: Any = None) -> "Covariances":
        """From complex (microphones, bins, frames). A cell counts if all microphones observe it.

        `steering` is complex (microphones, bins, directions). By default there are 16 directions
        around an even line, whose spacing is half the wavelength of the last bin.
        """
        x, mask = checked(matrix, mask, "microphones bins frames", signed=True)
        if steering is None:
            turns = np.outer(np.arange(len(x)), np.linspace(0, np.pi, x.shape[1]))
            steering = np.exp(1j * turns[..., None] * np.linspace(-1, 1, 16))
        waves = checked(steering, None, "microphones bins directions", signed=True)[0].swapaxes(
            0, 1
        )
        roots = (x / np.sqrt(np.abs(x) + 1e-20)).swapaxes(0, 1)
        products, kernels = (
            packed_products(z.real, z.imag).astype(np.float32) for z in (roots, waves)
        )
        seen = None if mask is None else mask.all(0)[:, None]
        return cls(products, np.ones(x.shape[2], np.float32), kernels.swapaxes(1, 2), seen)  # type: ignore[arg-type]


def _factors(data: Covariances, components: int, lags: int, *priors: Any) -> tuple[Array, ...]:
    (bins, directions, _), frames = data.plane_waves.shape, len(data.live)
    with plates(frequency=bins, component=components, lag=lags):
        b = numpyro.sample("b", priors[0])  # eq. 19
        # Each component's short spectrogram, as the job's masks take it.
        numpyro.deterministic("output", b)
    with plates(component=components, time=frames):
        g = numpyro.sample("g", priors[1])
    with plates(component=components, direction=directions):
        z = numpyro.sample("z", priors[2])
    return b, g, z


def _observe(data: Covariances, b: Array, g: Array, z: Array, precision: Array) -> None:
    (bins, components, lags), (_, entries, frames) = b.shape, data.x.shape
    with plates(frequency=bins, direction_=z.shape[1], entry=entries):
        kernels = numpyro.sample("W", Flat())
    placed = jnp.einsum("fod,ko->fdk", kernels, z)[..., None] * b[:, None]
    shifted = delayed(g, lags)
    mean = placed.reshape(-1, components * lags) @ shifted
    numpyro.deterministic("magnitude", (b * z.sum(1)[:, None]).reshape(bins, -1) @ shifted)
    with plates(frequency=bins, entry_=entries, time=frames):
        mean = numpyro.deterministic("covariance", mean.reshape(data.x.shape))  # eq. 15
        law = dist.Normal(mean, precision**-0.5)  # eq. 17
        numpyro.sample("x", law.mask(masked(data.live > 0, data.mask)), obs=data.x)


def published(
    data: Covariances, components: int = COMPONENTS, lags: int = LAGS, penalty: float = PENALTY
) -> None:
    """Minus its log density is the paper's cost, eq. 20, plus a constant.

    The fit keeps the rows of g and z at unit length.
    """
    flat = Flat(constraints.positive)
    b, g, z = _factors(data, components, lags, dist.Exponential(2 * penalty + 1e-9), flat, flat)
    _observe(data, b, g, z, numpyro.deterministic("precision", jnp.array(2.0)))


def proper(data: Covariances, components: int = COMPONENTS, lags: int = LAGS) -> None:
    """For sampling: exponential priors stand for the unit lengths, and the noise is learned."""
    rates = 2 * PENALTY, (2 * len(data.live)) ** 0.5, (2 * data.plane_waves.shape[1]) ** 0.5
    b, g, z = _factors(data, components, lags, *map(dist.Exponential, rates))
    _observe(data, b, g, z, numpyro.sample("precision", dist.Gamma(2.0, 1.0)))

"""Chien and Hsieh, "Bayesian group sparse learning for music source separation", eqs. 9 to 14.

A spectrogram is cut into segments. Bases that all segments share are the rhythm (`_r`), and each
segment's own bases are the harmony (`_h`). Every array leads with the axis of the bases.

    X ~ Normal(A_r S_r + A_h S_h, 1/tau)                                   (9, 10)
    A_r, A_h ~ Gamma(alpha, beta)                                          (11, 12)
    S ~ Exponential(lambda),  lambda ~ Gamma(gamma, delta)                 (13, 14)
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax import Array

from audiobayes.models.axes import checked, masked, plates
from audiobayes.models.errors import whole_number

SHARED_BASES, OWN_BASES = 15, 10


class Segments(NamedTuple):
    #: (segments, bins, frames), with a mean of about 1.
    magnitudes: Array
    #: (segments, frames): False where unobserved.
    live: Array
    #: Shaped like `magnitudes`, or None: False in any other cell that is unobserved.
    mask: Any = None
    #: The seconds between two frames, and the bins' centres, if they are known.
    hop_seconds: Any = None
    hertz: Any = None

    @classmethod
    def of(cls, matrix: Any, mask: Any = None, segments: int = 4) -> "Segments":
        """From (bins, frames), cut into so many segments. The last is padded."""
        values, mask = checked(matrix, mask, "bins frames")
        frames, count = values.shape[1], whole_number("segments", segments, 1, 10**6)

        def cut(cells: np.ndarray) -> Any:
            padded = np.pad(cells, ((0, 0), (0, -frames % count)))
            return padded.reshape(len(cells), count, -1).swapaxes(0, 1)

        values = values if mask is None else np.where(mask, values, values[mask].mean())
        live = cut(np.ones((1, frames), bool))[:, 0]
        return cls(cut(values.astype(np.float32)), live, None if mask is None else cut(mask))


def _bases(group: str, bins: int, **count: int) -> Array:
    """Eqs. 11 and 12."""
    with plates(**count, _=1):
        alpha = numpyro.sample(f"alpha_{group}", dist.Exponential(1.0))
        beta = numpyro.sample(f"beta_{group}", dist.Gamma(1.0, 1.0))
    with plates(**count, frequency=bins):
        return numpyro.sample(f"A_{group}", dist.Gamma(alpha, beta))


def _weights(group: str, frames: int, mixed: bool, **count: int) -> Array:
    """Eqs. 13 and 14: one-sided Laplace weights, with a rate for each basis and segment."""
    gamma = delta = jnp.ones((*count.values(), 1))
    with plates(**count, _=1):
        if mixed:
            gamma = numpyro.sample(f"gamma_{group}", dist.Exponential(1.0))
            delta = numpyro.sample(f"delta_{group}", dist.Gamma(1.0, 1.0))
        rate = numpyro.sample(f"lambda_{group}", dist.Gamma(gamma, delta))
    with plates(**count, frame=frames):
        return numpyro.sample(f"S_{group}", dist.Exponential(rate))


def _two_groups(data: Segments, shared_bases: int, own_bases: int, mixed: bool) -> None:
    segments, bins, frames = data.magnitudes.shape
    shared = _bases("r", bins, shared_basis_=shared_bases)
    own = _bases("h", bins, own_basis=own_bases, segment=segments)
    beats = _weights("r", frames, mixed, shared_basis=shared_bases, segment=segments)
    notes = _weights("h", frames, mixed, own_basis=own_bases, segment=segments)
    with plates(segment=segments, frequency=bins):
        tau = numpyro.sample("tau", dist.Gamma(1.0, 1e-6))
    with plates(segment_=segments, frequency_=bins, frame=frames):
        rhythmic = numpyro.deterministic("rhythmic", shared.T @ beats.swapaxes(0, 1))
        harmonic = numpyro.deterministic("harmonic", jnp.einsum("dln,dlm->lnm", own, notes))
        law = dist.Normal(rhythmic + harmonic, tau[:, :, None] ** -0.5)  # eq. 10
        observed = masked(data.live[:, None], data.mask)
        numpyro.sample("magnitudes", law.mask(observed), obs=data.magnitudes)
        # Each cell's percussive share. As published, the job takes it at the factors' means.
        numpyro.deterministic("output", rhythmic**2 / (rhythmic**2 + harmonic**2 + 1e-30))


def scale_mixture(
    data: Segments, shared_bases: int = SHARED_BASES, own_bases: int = OWN_BASES
) -> None:
    """BGS-NMF with the Laplacian scale mixture (LSM): the rates' own priors are learned."""
    _two_groups(data, shared_bases, own_bases, mixed=True)


def laplace(data: Segments, shared_bases: int = SHARED_BASES, own_bases: int = OWN_BASES) -> None:
    """BGS-NMF with Laplace weights: the rates' priors are fixed."""
    _two_groups(data, shared_bases, own_bases, mixed=False)

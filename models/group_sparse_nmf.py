"""Chien and Hsieh, "Bayesian group sparse learning for music source separation", eqs. 9 to 14.

A spectrogram is cut into segments. Bases that all segments share are the rhythm (`_r`), and each
segment's own bases are the harmony (`_h`). Every array leads with the axis of the bases.

    X ~ Normal(A_r S_r + A_h S_h, 1/tau)                                   (9, 10)
    A_r, A_h ~ Gamma(alpha, beta)                                          (11, 12)
    S ~ Exponential(lambda),  lambda ~ Gamma(gamma, delta)                 (13, 14)
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpyro
import numpyro.distributions as dist
from jax import Array

SHARED_BASES, OWN_BASES = 15, 10


class Segments(NamedTuple):
    #: (segments, bins, frames), with a mean of about 1.
    magnitudes: Array
    #: (segments, frames): False where unobserved.
    live: Array


def _bases(group: str, count: tuple[int, ...], bins: int) -> Array:
    """Eqs. 11 and 12."""
    alpha = numpyro.sample(f"alpha_{group}", dist.Exponential(1.0).expand([*count, 1]))
    beta = numpyro.sample(f"beta_{group}", dist.Gamma(1.0, 1.0).expand([*count, 1]))
    return numpyro.sample(f"A_{group}", dist.Gamma(alpha, beta).expand([*count, bins]))


def _weights(group: str, count: tuple[int, ...], frames: int, mixed: bool) -> Array:
    """Eqs. 13 and 14: one-sided Laplace weights, with a rate for each basis and segment."""
    gamma = delta = jnp.ones((*count, 1))
    if mixed:
        gamma = numpyro.sample(f"gamma_{group}", dist.Exponential(1.0).expand([*count, 1]))
        delta = numpyro.sample(f"delta_{group}", dist.Gamma(1.0, 1.0).expand([*count, 1]))
    rate = numpyro.sample(f"lambda_{group}", dist.Gamma(gamma, delta))
    return numpyro.sample(f"S_{group}", dist.Exponential(rate).expand([*count, frames]))


def _two_groups(data: Segments, shared_bases: int, own_bases: int, mixed: bool) -> None:
    segments, bins, frames = data.magnitudes.shape
    shared = _bases("r", (shared_bases,), bins)
    own = _bases("h", (own_bases, segments), bins)
    beats = _weights("r", (shared_bases, segments), frames, mixed)
    notes = _weights("h", (own_bases, segments), frames, mixed)
    rhythmic = numpyro.deterministic("rhythmic", shared.T @ beats.swapaxes(0, 1))
    harmonic = numpyro.deterministic("harmonic", jnp.einsum("dln,dlm->lnm", own, notes))
    tau = numpyro.sample("tau", dist.Gamma(1.0, 1e-6).expand([segments, bins]))
    law = dist.Normal(rhythmic + harmonic, tau[:, :, None] ** -0.5)  # eq. 10
    numpyro.sample("magnitudes", law.mask(data.live[:, None]), obs=data.magnitudes)


def scale_mixture(
    data: Segments, shared_bases: int = SHARED_BASES, own_bases: int = OWN_BASES
) -> None:
    """BGS-NMF with the Laplacian scale mixture (LSM): the rates' own priors are learned."""
    _two_groups(data, shared_bases, own_bases, mixed=True)


def laplace(data: Segments, shared_bases: int = SHARED_BASES, own_bases: int = OWN_BASES) -> None:
    """BGS-NMF with Laplace weights: the rates' priors are fixed."""
    _two_groups(data, shared_bases, own_bases, mixed=False)

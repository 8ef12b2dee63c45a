"""A multichannel Wiener filter from running covariances. This is not inference."""

from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

from audiobayes.jobs.enhance import tuning

#: The hops for which the covariances are remembered, and in which every bin's filter is renewed.
MEMORY, TURNS = 150, 8
#: A cell counts in the noise's covariance by this power of the noise's share of it.
_SURELY_NOISE = 4
#: The most evidence that a cell's direction can give, in nats.
_MOST_EVIDENCE = 4


class Beam(NamedTuple):
    #: (2, bins, microphones, microphones): sums over the voice's cells and over the noise's; and
    #: (2, bins), their weights.
    sums: Array
    weights: Array
    #: (bins, microphones, microphones): a row gives the voice as that microphone hears it.
    filters: Array
    #: (2, bins, microphones): the power of the voice and of the noise at each.
    powers: Array
    #: (bins,): one over how many microphones hear the same noise.
    independent: Array
    #: (bins, modes, microphones): combinations in which the noise has a power of 1; and
    #: (bins, modes), how much louder each is in the voice's cells. The last holds most voice.
    modes: Array
    ratios: Array

    @classmethod
    def first(cls, microphones: int, bins: int) -> "Beam":
        filters = jnp.tile(jnp.eye(microphones, dtype=jnp.complex64), (bins, 1, 1))
        powers = jnp.zeros((2, bins, microphones))
        sums, independent = 0 * jnp.stack([filters] * 2), jnp.full(bins, 0.5)
        return cls(sums, powers[..., 0], filters, powers, independent, 0 * filters, 1 + powers[0])

    def _in_modes(self, x: Array) -> Array:
        return jnp.abs((self.modes * x[:, None]).sum(2)) ** 2

    def evidence(self, x: Array, alive: Array) -> Array:
        """(bins,): log odds of the voice, from how far its mode stands over the others."""
        power = self._in_modes(x)
        others = (power[:, :-1].sum(1) + 1) / alive.sum()
        odds = jnp.log((power[:, -1] + 1) / (others + 1)) * (1 - 1 / self.ratios[:, -1].clip(1))
        return odds.clip(-_MOST_EVIDENCE, _MOST_EVIDENCE)

    def added(self, x: Array, share: Array, kept: Array) -> "Beam":
        """With a frame of (bins, microphones), of which the voice has this share."""
        # Tyler's weight keeps a loud cell, which may be the voice, from ruling the noise.
        usual = 1 / self._in_modes(x).mean(1).clip(1)
        weights = jnp.stack([share, usual * (1 - share) ** _SURELY_NOISE])
        kept *= 1 - 1 / MEMORY
        sums = kept * self.sums + weights[..., None, None] * (x[:, :, None] * x[:, None].conj())
        return self._replace(sums=sums, weights=kept * self.weights + weights)

    def renewed(self, turn: Array, alive: Array) -> "Beam":
        """The filters of one part of the bins, so that every hop has the same work."""
        size = -(-len(self.filters) // TURNS)
        first, eye = turn % TURNS * size, jnp.eye(len(alive))
        sums, weights = (lax.dynamic_slice_in_dim(x, first, size, 1) for x in self[:2])
        on, off = sums / (weights[..., None, None] + 1e-10) * jnp.outer(alive, alive)
        own = jnp.diagonal(off, 0, 1, 2).real
        scale = lax.rsqrt(own + 1e-6 * own.max(1, keepdims=True) + 1e-20)
        on, off = (x * scale[:, :, None] * scale[:, None] for x in (on, off))
        # Few frames give a poor covariance, which a larger diagonal makes safe.
        loading = 1e-4 + jnp.exp(-weights[1] / len(alive))[:, None, None]
        root = jnp.linalg.cholesky(off + eye * (loading + ~alive))
        whiten = solve_triangular(root, jnp.broadcast_to(eye + 0j, root.shape), lower=True)
        ratios, directions = jnp.linalg.eigh(whiten @ on @ whiten.conj().mT)
        modes = directions.conj().mT @ whiten * scale[:, None]
        images = root @ directions / scale[:, :, None]
        voiced = (weights[0] / (weights[0] + jnp.sqrt(weights[1] * weights.sum(0)) + 1e-10))[
            :, None
        ]
        snr = jnp.maximum(ratios - 1, 1e-6) * (voiced + 1e-9)
        gains = snr / (snr + tuning.NOISE_WEIGHT)
        # The root leaves half of the work to the speech model, which follows.
        filters = (images * jnp.sqrt(gains / gains[:, -1:])[:, None]) @ modes
        powers = jnp.stack([jnp.einsum("fmk,fk->fm", jnp.abs(images) ** 2, snr), own])
        independent = 1 / jnp.maximum(jnp.linalg.norm(off, axis=(1, 2)), 1)
        usable = jnp.isfinite(filters).all((1, 2))
        put = partial(lax.dynamic_update_slice_in_dim, start_index=first, axis=0)
        return self._replace(
            filters=put(self.filters, jnp.where(usable[:, None, None], filters, eye)),
            powers=put(self.powers, jnp.nan_to_num(powers), axis=1),
            independent=put(self.independent, independent),
            modes=put(self.modes, jnp.nan_to_num(modes)),
            ratios=put(self.ratios, jnp.nan_to_num(ratios)),
        )

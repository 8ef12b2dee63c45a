"""Live `denoise` with no network: a Gamma chain in each band, beside noise that drifts slowly.

It is the model of `gamma_mrf.py` on two frames. The first is the frame before: it is unobserved,
and anchored at its own posterior. So one fit is one step of a filter.
"""

import jax.numpy as jnp

from audiobayes.models.sources import Spectrogram, gamma_field, keep, observe
from audiobayes.models.speech import Anchors

#: How tightly the sound and the noise hold their neighbours in time and in frequency.
SOUND_COUPLINGS, NOISE_COUPLINGS = ((2.0, 2.0), (0.7, 0.7)), ((50.0, 50.0), (5.0, 5.0))
#: How many observations each one's anchor is worth: a faint sound, and the recent floor.
SOUND_PULL, NOISE_PULL = 0.15, 20.0
#: The share of the noise that stays.
FLOOR = 0.12


def causal_chains(data: Spectrogram, anchors: Anchors) -> None:
    v = gamma_field("v", data, jnp.array(SOUND_COUPLINGS), anchors.pulls[0], anchors.speech)
    r = gamma_field("r", data, jnp.array(NOISE_COUPLINGS), anchors.pulls[1], anchors.noise)
    gain = v / observe(data, v + r)
    keep(gain + FLOOR * (1 - gain), gain)

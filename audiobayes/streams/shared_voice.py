"""Online variational Bayes for robust NMF: a frame at a time, carrying the noise's spectra."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array

from audiobayes.inference import recipes, variational
from audiobayes.inference.scope import Scope
from audiobayes.jobs.enhance import tuning
from audiobayes.jobs.enhance.front_end import speech_spectrum
from audiobayes.models.robust_nmf import DEFAULT_BASES, Magnitudes, following
from audiobayes.streams.base import either

#: In hops: how long the noise's spectra are remembered, and how long the levels.
MEMORY, LEVELS = 100, 48
ITERATIONS = 5


class Carried(NamedTuple):
    #: (microphones, bins, bases): the evidence on w, which is added to its prior's shape and rate.
    shapes: Array
    rates: Array
    #: (microphones, bins): each one's usual spectrum, at a level of 1; and the frames in that mean.
    usual: Array
    frames: Array
    #: (microphones, `LEVELS`): the latest levels.
    levels: Array

    @classmethod
    def first(cls, microphones: int, bins: int) -> "Carried":
        """A little random evidence sets the bases apart."""
        shapes = np.random.default_rng(0).uniform(0, 1, (microphones, bins, DEFAULT_BASES))
        sizes = (microphones, bins), (microphones, 1), (microphones, LEVELS)
        return cls(jnp.asarray(shapes, float), jnp.zeros(shapes.shape), *map(jnp.zeros, sizes))

    @property
    def quiet(self) -> Array:
        """(microphones,): the level of the quieter frames of late."""
        return jnp.sort(self.levels)[:, round(tuning.QUIET_QUANTILE * LEVELS)]


class Split(NamedTuple):
    #: (bins,): the voice's share of the magnitudes.
    share: Array
    #: (microphones, bins): the magnitudes over their usual spectrum and quiet level.
    white: Array


def _whitened(before: Carried, magnitude: Array, weights: np.ndarray) -> tuple[Carried, Array]:
    """Frames count alike whatever their level, so a jump in it is soon forgotten."""
    count = jnp.minimum(before.frames + 1, MEMORY)
    shape = magnitude / (magnitude**0.5 @ weights)[:, None] ** 2
    usual = (
        before.usual + (shape - before.usual) / count + 1e-5 * shape.mean(1, keepdims=True) / count
    )
    level = (magnitude / usual) @ weights
    # The first frames are partly empty, so they are soon replaced.
    levels = jnp.where(count <= 3, level[:, None], jnp.c_[before.levels[:, 1:], level])
    after = before._replace(usual=usual, frames=count, levels=levels)
    quiet = jnp.maximum(after.quiet, tuning.QUIETEST * levels.mean(1))
    return after, magnitude / (usual * jnp.maximum(quiet, level / 100)[:, None])


def split(
    before: Carried, magnitude: Array, alive: Array, independent: Array, hertz: np.ndarray
) -> tuple[Carried, Split]:
    """From (microphones, bins). `independent` is (bins,): one over how many hear the same noise."""
    speech = speech_spectrum(hertz)
    weights, live = speech / speech.sum(), 1.0 * alive[:, None]
    after, white = _whitened(before, jnp.where(live, magnitude + 1e-20, 1), weights)
    noise_counts = tuning.QUIET_COUNTS * independent
    # The voice has one spectrum at all microphones, scaled to each one's level in the speech band.
    over_quiet = jnp.minimum(after.levels.mean(1) / after.quiet, 1 / tuning.QUIETEST)
    reach = over_quiet * jnp.exp(jnp.log(after.usual / speech) @ weights)
    reach = noise_counts * reach[:, None] / after.usual
    counts, unused = (live * noise_counts * white)[..., None], jnp.zeros(0, int)
    data = Magnitudes(counts, reach, live, jnp.ones(len(hertz)), unused)
    least = DEFAULT_BASES / noise_counts[:, None]
    spectra = 1 + before.shapes, least + before.rates
    args, recipe = (data, spectra, tuning.VOICE_MEAN * speech), recipes.of(following)
    ones: Any = jnp.ones((len(live), DEFAULT_BASES, 1))
    means = {"h": ones, "g": ones[:, 0], "s": args[2][:, None]}
    start = recipe.start_factors(means, data) | {"w": dist.Gamma(*spectra)}
    factors, found, _ = variational.solve(recipe.scheme, args, start, ITERATIONS, ITERATIONS)
    kept, at = 1 - 1 / MEMORY, Scope.of(following, args, found)
    after = after._replace(
        shapes=kept * (factors["w"].concentration - 1), rates=kept * (factors["w"].rate - least)
    )
    voice, noise = ((live * at[name][..., 0] / noise_counts).sum(0) for name in ("voice", "noise"))
    # A dead microphone keeps what it knew.
    after = Carried(
        *(
            either(alive.reshape(-1, *[1] * (new.ndim - 1)), new, old)
            for new, old in zip(after, before, strict=True)
        )
    )
    return after, Split(voice / (voice + noise + 1e-20), live * white)

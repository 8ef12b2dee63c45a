"""Live `denoise`: variational steps on each frame, in the default model or in causal chains."""

from abc import abstractmethod
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from audiobayes.inference import recipes, variational
from audiobayes.inference.scope import Model, Scope
from audiobayes.jobs.denoise import tuning
from audiobayes.models import causal_chains as chains
from audiobayes.models.networks import Weights
from audiobayes.models.sources import Spectrogram
from audiobayes.models.speech import Anchors, expected_of, speech_in_noise
from audiobayes.models.speech_features import (
    BANDS,
    HOP_SECONDS,
    REMEMBERED,
    band_widths,
    smooth_and_floor,
)
from audiobayes.models.speech_network import Memory, Opinion, live_opinion
from audiobayes.streams.base import Filter, either, overlapped, sine

#: A frame whose mean power is under this, where the first sound had a peak of 1, is silence.
SILENT = 1e-20
_ITERATIONS = 2
#: The frames over which the channels' likeness is found, and by how much the background's first
#: estimate may rise in a frame.
_LIKENESS_FRAMES, _RISE = 300, 1.02
#: With no network: the noise lies so many times above the floor, in a band of one bin. It is at
#: most twice the median of so many bands, since more is a note. Sound rests at this share of it.
_ABOVE_FLOOR, _NOTE_BANDS, _FAINT = 3.5, 15, 0.02


@dataclass(frozen=True)
class Grid:
    """The network's frames at any rate. Nothing is resampled."""

    rate: int

    @property
    def hop(self) -> int:
        return round(HOP_SECONDS * self.rate)

    @cached_property
    def widths(self) -> np.ndarray:
        return band_widths(self.hop + 1)

    def cells(self, frames: Array) -> Array:
        return jnp.fft.rfft(frames * sine(2 * self.hop))

    def sound(self, cells: Array) -> Array:
        return jnp.fft.irfft(cells, 2 * self.hop) * sine(2 * self.hop)

    def pooled(self, power: Array) -> Array:
        """The means of the bands, none of which is quite empty."""
        bands = power @ np.repeat(np.diag(1 / np.float32(self.widths)), self.widths, axis=0)
        return bands + 1e-10 * bands.mean(-1, keepdims=True) + SILENT / 2

    def spread(self, bands: Array) -> Array:
        return bands[..., np.repeat(np.arange(len(self.widths)), self.widths)]


def heard(power: Array) -> Array:
    """The network's bands. Those that a low rate lacks are all but empty."""
    lacking = jnp.broadcast_to(1e-10 * power.mean(-1, keepdims=True), (*power.shape[:-1], BANDS))
    return jnp.concatenate([power, lacking], -1)[..., :BANDS]


def _data(power: Array, observed: list[bool], widths: np.ndarray, floor: Any = 1.0) -> Spectrogram:
    live: Any = np.array(observed), np.ones(len(widths), bool)
    frames = jnp.stack([power] * len(observed))
    return Spectrogram(frames, *live, 2, floor=floor, widths=(*widths.tolist(),))  # type: ignore[call-arg,misc]


def _fitted(model: Model, args: Any, start: Any) -> tuple[Any, Scope]:
    recipe = recipes.of(model)
    first = recipe.start_factors(start, args[0])
    factors, centres, _ = variational.solve(recipe.scheme, args, first, _ITERATIONS, _ITERATIONS)
    return factors, Scope.of(model, args, centres)


def frame_gains(
    widths: np.ndarray, noises: Array, power: Array, variances: Array
) -> tuple[Array, Array]:
    """In the default model, under these (3, bands) of the voice, the music and the noise.

    `noises` is (2, bands): a running mean of the noise, and its lowest of late. They start at 0.
    """
    voice, music, noise = variances + 1e-6 * power
    mean = noises[0] + (noise - noises[0]) / tuning.BACKGROUND_FRAMES
    lowest = jnp.minimum(_RISE * noises[1] + 1e-4 * mean, mean)
    unit = power.mean()
    kept, noise, floor = (
        (each / unit).clip(1e-14, 1e12)
        for each in (voice + music, noise, tuning.BACKGROUND_SHARE * lowest)
    )
    anchors = Anchors(kept[None], noise[None], music=music / (voice + music))
    args = _data(power / unit, [True], widths, floor), anchors
    _, fitted = _fitted(speech_in_noise, args, expected_of(*args))
    return jnp.stack([mean, lowest]), fitted["output"][0]


class _Likeness(NamedTuple):
    """Sums that fade."""

    #: (channels, bands): of the powers.
    spectra: Array
    #: (channels + 1, channels + 1): of the products of the whitened magnitudes, and of ones.
    moments: Array

    def tied(self, power: Array) -> tuple["_Likeness", Array]:
        """Channels that rise and fall together get their mean power, so a stereo image holds."""
        fade = 1 - 1 / _LIKENESS_FRAMES
        spectra = fade * self.spectra + power
        frames = fade * self.moments[-1, -1] / power.shape[1] + 1
        magnitudes = jnp.pad(
            jnp.sqrt(frames * power / spectra), ((0, 1), (0, 0)), constant_values=1
        )
        moments = fade * self.moments + magnitudes @ magnitudes.T
        covariance = (
            moments[:-1, :-1] - jnp.outer(moments[-1, :-1], moments[-1, :-1]) / moments[-1, -1]
        )
        covariance += 1e-6 * moments[:-1, :-1]  # until they show otherwise, they are alike
        scales = jnp.sqrt(jnp.abs(jnp.diagonal(covariance)))
        alike = jax.nn.hard_sigmoid(30 * (covariance / jnp.outer(scales, scales) - tuning.ALIKE))
        weights = alike + 1e-9 * jnp.eye(len(power))
        return _Likeness(spectra, moments), weights / weights.sum(1, keepdims=True) @ power


@dataclass(frozen=True)
class _Masking(Filter):
    """Its state is the latest input, the output that is still being added up, and its memory."""

    rate: int
    outputs: int
    #: The share of the estimated noise that is taken out.
    removed: float

    @cached_property
    def grid(self) -> Grid:
        return Grid(self.rate)

    def __post_init__(self) -> None:
        vars(self).update(hop=self.grid.hop, delay=self.grid.hop)

    @abstractmethod
    def first_memory(self) -> Any: ...

    @abstractmethod
    def gains(self, weights: Weights, memory: Any, power: Array) -> tuple[Any, Array]:
        """For (channels, bands)."""

    def first(self) -> Any:
        silence = jnp.zeros((self.outputs, self.hop))
        return silence, silence, self.first_memory()

    def step(self, weights: Weights, state: Any, block: Array) -> tuple[Any, Array]:
        last, tail, memory = state
        x = self.grid.cells(jnp.concatenate([last, block], 1))
        power = self.grid.pooled(jnp.abs(x) ** 2)
        later, gains = self.gains(weights, memory, power)
        # Silence teaches nothing, so the filter takes up after it where it left off.
        memory = either(power.mean() > SILENT, later, memory)
        frames = self.grid.sound(x * (1 - self.removed * (1 - self.grid.spread(gains))))
        tail, final = overlapped(tail, frames[:, None])
        return (block, tail, memory), final


@dataclass(frozen=True)
class Denoiser(_Masking):
    with_music: bool
    plan = dict.fromkeys(("v", "music", "r", "background"), "fitted to each frame")

    def first_memory(self) -> Any:
        """The last two are the `noises` of `frame_gains`, and the sources' shares of late."""
        channels, bands = self.outputs, len(self.grid.widths)
        likeness = _Likeness(jnp.zeros((channels, bands)), jnp.zeros([channels + 1] * 2))
        return (
            Memory.empty(channels),
            likeness,
            jnp.zeros((channels, 2, bands)),
            jnp.zeros((3, channels)),
        )

    def gains(self, weights: Weights, memory: Any, power: Array) -> tuple[Any, Array]:
        network, likeness, noises, near = memory
        if self.outputs > 1:
            likeness, power = likeness.tied(power)
        said, network = live_opinion(weights, network, heard(power)[None])
        said = Opinion(*(each[0, :, : power.shape[1]] for each in said))
        loudness = jnp.sqrt(power)
        now = (said.shares()[:2] * loudness).sum(2) / loudness.sum(1)
        moment = near[0] + (now[1] - near[0]) / (tuning.MOMENT_FRAMES / 2)
        talk = near[1] + (now[0] - near[1]) / tuning.NEAR_FRAMES
        near = jnp.stack([moment, talk, jnp.maximum(moment, near[2] - 0.5 / tuning.NEAR_FRAMES)])
        voice, music, noise = said.shares(*near[1:, :, None]) * jnp.exp(said.scale) * power
        kept = (voice, music, noise) if self.with_music else (voice, 0 * music, music + noise)
        variances = jnp.stack(kept, 1)
        noises, gains = jax.vmap(partial(frame_gains, self.grid.widths))(noises, power, variances)
        return (network, likeness, noises, near), gains


@dataclass(frozen=True)
class UntrainedDenoiser(_Masking):
    """One gain serves all channels."""

    plan = dict.fromkeys("vr", "filtered, from the posterior of the frame before")

    def first_memory(self) -> Any:
        """The latest powers; and the shapes and the centres of the posteriors of v and r."""
        bands = len(self.grid.widths)
        return jnp.zeros((REMEMBERED, 1, bands)), jnp.zeros((2, bands)), jnp.zeros((2, bands))

    def gains(self, weights: Weights, memory: Any, power: Array) -> tuple[Any, Array]:
        (recent, shapes, centres), widths, power = memory, self.grid.widths, power.mean(0)
        recent, unit = jnp.concatenate([recent, power[None, None]]), power.mean()
        noise = smooth_and_floor(recent)[1][0, 0] * _ABOVE_FLOOR ** (widths**-0.5)
        around = np.arange(len(power))[:, None] + np.arange(_NOTE_BANDS) - _NOTE_BANDS // 2
        noise = jnp.minimum(noise, 2 * jnp.median(noise[np.clip(around, 0, len(power) - 1)], 1))

        def after(before: Array, now: Any) -> Array:
            return jnp.stack([jnp.where(shapes > 0, before, now), now], 1)

        sound, noise = (after(centres, jnp.stack([_FAINT * noise, noise])) / unit).clip(1e-14, 1e12)
        pulls = after(shapes, np.outer([chains.SOUND_PULL, chains.NOISE_PULL], widths))
        # A sound that is all but absent takes many steps to rise, so it starts with any excess.
        excess = jnp.maximum(power / unit - 3 * noise[1], sound.mean(0))
        args = _data(power / unit, [False, True], widths), Anchors(sound, noise, pulls)
        factors, at = _fitted(
            chains.causal_chains, args, {"v": sound.at[1].set(excess), "r": noise}
        )
        shapes = jnp.stack(
            [jnp.broadcast_to(factors[s].concentration, sound.shape)[1] for s in "vr"]
        )
        return (recent[1:], shapes, unit * jnp.stack([at[s][1] for s in "vr"])), at["output"][1]

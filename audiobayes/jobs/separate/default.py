"""The default preset: a pass with short frames and no echoes starts the fit with long frames."""

from typing import Any

import jax
import numpy as np

from audiobayes.dsp.chunks import Chunk, Chunking
from audiobayes.dsp.geometry import diffuse_field, matrix_power, steering
from audiobayes.dsp.transforms import STFT, HannSTFT
from audiobayes.inference.compiling.programs import cached_export
from audiobayes.inference.recipes.spatial_sources import drawn_images
from audiobayes.inference.recipes.spatial_sources_start import first_values
from audiobayes.inference.scope import Arrays
from audiobayes.io.recording import Recording
from audiobayes.jobs.base import Analysis
from audiobayes.jobs.separate import directions, tuning
from audiobayes.jobs.separate.first_pass import first_pass
from audiobayes.jobs.separate.images import ArrayPreset, Separated
from audiobayes.jobs.separate.options import SeparateOptions
from audiobayes.jobs.separate.survey import Survey
from audiobayes.models.complex_parts import adjoint, as_pairs
from audiobayes.models.spatial_sources import ArraySpectra, spatial_sources


class _Whitened:
    """A chunk in one transform. Whitening each bin keeps close microphones apart in float32."""

    def __init__(self, audio: np.ndarray, rate: int, transform: HannSTFT, frames: int) -> None:
        self.transform, self.samples = transform, audio.shape[1]
        hertz = transform.frequencies(rate)
        self.hertz = hertz[hertz <= tuning.HIGHEST_HZ]
        self.whole = np.stack([transform.forward(channel).T for channel in audio], axis=1)
        x = self.whole[: len(self.hertz)].astype(complex)
        power = (np.abs(x) ** 2).sum((0, 1))
        live = power > 1e-10 * power.mean()
        covariance = x @ adjoint(x) / live.sum()
        loading = 1e-6 * np.trace(covariance, axis1=1, axis2=2).real[:, None, None] + 1e-10
        covariance += loading * np.eye(len(audio))
        self.whitening, self.colouring = (matrix_power(covariance, power) for power in (-0.5, 0.5))
        x, self.extra = self.whitening @ x, frames - len(live)
        self.x = self.padded(np.stack([x.real, x.imag], axis=1, dtype=np.float32))
        self.live = self.padded(live.astype(np.float32))

    def padded(self, cells: np.ndarray) -> np.ndarray:
        return np.pad(cells, [*[(0, 0)] * (cells.ndim - 1), (0, self.extra)])

    def data(self, delays: np.ndarray, spacings: np.ndarray) -> ArraySpectra:
        """A source is expected to be a plane wave, with some reverberation."""
        waves = steering(self.hertz, delays).transpose(2, 0, 1)[..., None]
        expected = waves @ adjoint(waves) + tuning.REVERBERATION * diffuse_field(
            self.hertz, spacings
        )
        expected = self.whitening @ expected @ self.whitening
        expected /= np.trace(expected, axis1=2, axis2=3).real[..., None, None] / len(spacings)
        expected = (expected + adjoint(expected)) / 2 + 1e-5 * np.eye(len(spacings))
        return ArraySpectra(self.x, self.live, np.float32(as_pairs(expected)), None, self.hertz)  # type: ignore[arg-type]

    def sounds(self, images: np.ndarray) -> np.ndarray:
        """Above the fitted band, a frame is shared out as in the octave below."""
        parts, bins = images[..., : self.whole.shape[2]], len(self.hertz)
        cells = self.colouring.astype(np.complex64) @ (parts[:, :, 0] + 1j * parts[:, :, 1])
        energy = (np.abs(cells[:, bins // 2 :]) ** 2).sum((1, 2), keepdims=True) + 1e-30
        return np.stack(
            [
                self.transform.inverse(
                    np.concatenate([low, share * self.whole[bins:]]).transpose(1, 2, 0),
                    self.samples,
                )
                for low, share in zip(cells, energy / energy.sum(0), strict=True)
            ]
        )


class Default(ArrayPreset):
    """Each source is tied to the direction that the survey gave it, which keeps their order."""

    model, drawn = spatial_sources, ()
    transform: HannSTFT

    def __init__(self, recording: Recording, options: SeparateOptions) -> None:
        super().__init__(recording, options)
        hop = STFT.lasting(tuning.SHORT_HOP_SECONDS, self.rate).hop
        self.short, self.transform = HannSTFT(hop, 4 * hop), HannSTFT(4 * hop, 16 * hop)
        sizes = (
            size for size in tuning.CHUNK_FRAMES if size * recording.channels <= tuning.MOST_CELLS
        )
        self.chunking = Chunking(4 * hop, tuple(sizes), tuning.OVERLAP_FRAMES)

    def analyse_sound(self, chunk: Chunk, audio: np.ndarray, found: Survey) -> Analysis:
        if self.count == 1:
            return Analysis(view=(None, audio[None], found.steered))
        frames = self.chunking.padded(self.transform.frames(audio.shape[1]))
        short, seed = (
            _Whitened(audio, self.rate, self.short, 4 * frames),
            int(self.rng(chunk).integers(2**31)),
        )
        images = cached_export(
            "first pass", first_pass, seed, short.data(found.delays, found.spacings)
        )
        # These have fewer echoes than the last images, and so point better.
        direct = short.sounds(np.asarray(images))
        cells = _Whitened(audio, self.rate, self.transform, frames)
        heard = self.transform.forward(direct[:, 0])[..., : len(cells.hertz)]
        power, data = (
            np.abs(heard).swapaxes(1, 2) ** 2 + 1e-20,
            cells.data(found.delays, found.spacings),
        )
        start = cached_export(
            "first values", first_values, seed, data, cells.padded(power / power.sum(0))
        )
        return Analysis((data,), start, (cells, direct, found.steered))

    def separated(self, carry: None, chunk: Chunk, view: Any, posterior: Any) -> Separated:
        cells, direct, steered = view
        images = cells.sounds(posterior.output("images")) if posterior else direct
        responses = directions.responses(steered, direct, self.rate) if steered else None
        order: Any = ...
        # A source may be silent in one chunk of several, so then the survey's order stands.
        if responses is not None and chunk.last and not chunk.index:
            order = directions.order_of(steered, responses.by_time)

        def vary(drawn: Arrays, rng: np.random.Generator) -> np.ndarray:
            key, model = jax.random.key(rng.integers(2**31)), posterior.plan.model
            own = np.asarray(drawn_images(model, key, posterior.data[0], drawn))
            # Independent cells lose all but one part in four of their energy on resynthesis.
            gain = np.sqrt(len(self.transform.window) / self.transform.hop)
            return gain * (cells.sounds(own) - images)[order]

        return Separated(images[order], responses and responses.ordered(order), None, vary)

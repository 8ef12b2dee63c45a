"""The default preset: a pass with short frames and no echoes starts the fit with long frames.

With more sources than microphones there is one fit, on frames of middle length.
"""

from functools import partial
from typing import Any

import jax
import numpy as np

from audiobayes.dsp.chunks import Chunk, Chunking
from audiobayes.dsp.geometry import diffuse_field, matrix_power, steering
from audiobayes.dsp.transforms import STFT, ArraySTFT
from audiobayes.inference.compiling.programs import cached_export
from audiobayes.inference.recipes.spatial_sources import drawn_images
from audiobayes.inference.recipes.spatial_sources_start import first_values, own_values
from audiobayes.inference.scope import Arrays
from audiobayes.io.recording import Recording
from audiobayes.jobs.base import Analysis
from audiobayes.jobs.coefficients import Coefficients, sound_of
from audiobayes.jobs.separate import directions, tuning
from audiobayes.jobs.separate.first_pass import first_pass
from audiobayes.jobs.separate.images import ArrayPreset, Separated
from audiobayes.jobs.separate.options import SeparateOptions
from audiobayes.jobs.separate.survey import Survey
from audiobayes.models.complex_parts import adjoint, as_pairs
from audiobayes.models.spatial_sources import BASES, LAGS, ArraySpectra, spatial_sources


class _Whitened:
    """A chunk in one transform. Whitening each bin keeps close microphones apart in float32."""

    def __init__(self, audio: np.ndarray, rate: int, transform: ArraySTFT, frames: int) -> None:
        self.transform, self.samples = transform, audio.shape[1]
        hertz = transform.frequencies(rate)
        self.hertz = hertz[hertz <= tuning.HIGHEST_HZ]
        self.whole = Coefficients(transform, audio).cells.transpose(2, 0, 1).copy()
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

    def data(self, found: Survey, diffuse: bool) -> ArraySpectra:
        """A source is expected to be a plane wave with some reverberation, or else `diffuse`."""
        spacings, delays = found.spacings, np.array([*found.delays, *found.others])
        waves = steering(self.hertz, delays).transpose(2, 0, 1)[..., None]
        field = diffuse_field(self.hertz, spacings)
        expected = np.array(
            [*waves @ adjoint(waves) + tuning.REVERBERATION * field, *[field] * diffuse]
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
                sound_of(
                    self.transform,
                    np.concatenate([low, share * self.whole[bins:]]).transpose(1, 2, 0),
                    self.samples,
                )
                for low, share in zip(cells, energy / energy.sum(0), strict=True)
            ]
        )


class Default(ArrayPreset):
    """Each source is tied to the direction that the survey gave it, which keeps their order."""

    model, drawn, aligns = spatial_sources, (), True
    transform: ArraySTFT

    def __init__(self, recording: Recording, options: SeparateOptions) -> None:
        super().__init__(recording, options)
        hop = STFT.lasting(tuning.SHORT_HOP_SECONDS, self.rate).hop
        hops = tuning.LONG_HOPS if recording.seconds >= tuning.BRIEF_SECONDS else tuning.BRIEF_HOPS
        self.short, self.middle = (ArraySTFT(n * hop, 4 * n * hop) for n in (1, tuning.FIELD_HOPS))
        # The bins are the same for any duration, so what one clip teaches fits another.
        self.transform = ArraySTFT(hops * hop, 4 * hops * hop, 2 * (tuning.LONG_HOPS - hops) * hop)
        sizes = (
            size for size in tuning.CHUNK_FRAMES if size * recording.channels <= tuning.MOST_CELLS
        )
        self.chunking = Chunking(hops * hop, tuple(sizes), tuning.OVERLAP_FRAMES)

    def _sizes(self, data: ArraySpectra) -> tuple[int, int] | None:
        """The model's bases and lags, or None if it has a variance for each cell."""
        if not self.options.custom:
            return None if len(data.expected) > data.x.shape[2] else (BASES, LAGS)
        sites = self.options.custom.outline((data,)).latent
        if not {"b", "h"} <= sites.keys():
            return None if "v" in sites else (BASES, LAGS)
        return sites["h"].shape[1], max(sites["b"].shape[2] // sites["h"].shape[1], 1)

    def analyse_sound(self, chunk: Chunk, audio: np.ndarray, found: Survey) -> Analysis:
        diffuse, seed = self.options.residual, int(self.rng(chunk).integers(2**31))
        sources = self.count + len(found.others) + diffuse
        if sources == 1:
            return Analysis(view=(None, audio[None], found.steered))
        frames = self.chunking.padded(self.transform.frames(audio.shape[1]))

        def on(transform: ArraySTFT) -> tuple[_Whitened, ArraySpectra]:
            cells = _Whitened(
                audio, self.rate, transform, frames * self.chunking.hop // transform.hop
            )
            return cells, cells.data(found, diffuse)

        if sources > len(audio) and not self._sizes((middle := on(self.middle))[1]):
            start = cached_export("own values", own_values, seed, middle[1])
            view, finer = (middle[0], None, found.steered), self.chunking.hop // self.middle.hop
            return Analysis(middle[1:], start, view, frames_per_hop=finer)
        short, data = on(self.short)
        # These have fewer echoes than the last images, and so point better.
        direct = short.sounds(np.asarray(cached_export("first pass", first_pass, seed, data)))
        cells, data = on(self.transform)
        heard = Coefficients(self.transform, direct[:, 0]).cells[..., : len(cells.hertz)]
        power, sizes = np.abs(heard).swapaxes(1, 2) ** 2 + 1e-20, self._sizes(data)
        shares = cells.padded(power / power.sum(0))
        start = cached_export(
            f"first values, {sizes}", partial(first_values, sizes), seed, data, shares
        )
        return Analysis((data,), start, (cells, direct, found.steered))

    def separated(self, carry: None, chunk: Chunk, view: Any, posterior: Any) -> Separated:
        cells, direct, steered = view
        images = cells.sounds(posterior.output("images")) if posterior else direct
        direct = (images if direct is None else direct)[: self.count]
        responses = directions.responses(steered, direct, self.rate) if steered else None
        order: Any = slice(self.count)
        # A source may be silent in one chunk of several, so then the survey's order stands.
        if responses is not None and chunk.last and not chunk.index:
            order = directions.order_of(steered, responses.by_time)

        def vary(drawn: Arrays, rng: np.random.Generator) -> np.ndarray:
            key, model = jax.random.key(rng.integers(2**31)), posterior.plan.model
            own = np.asarray(drawn_images(model, key, posterior.data[0], drawn))
            # Independent cells lose all but one part in four of their energy on resynthesis.
            gain = np.sqrt(len(cells.transform.window) / cells.transform.hop)
            return gain * (cells.sounds(own) - images)[order]

        return Separated(images[order], responses and responses.ordered(order), None, vary)

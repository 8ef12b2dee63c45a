"""The default preset: a pass with short frames and no echoes starts the fit with long frames."""

from typing import NamedTuple

import numpy as np

from audiobayes.chunks import Chunking
from audiobayes.compilation import call_remembered
from audiobayes.fitting import Fit, Setup
from audiobayes.inference.spatial_sources import recipe
from audiobayes.models.complex_parts import adjoint, as_pairs
from audiobayes.models.spatial_sources import ArraySpectra
from audiobayes.separating import starts
from audiobayes.separating.geometry import diffuse_field, matrix_power, steering
from audiobayes.transforms import STFT, HannSTFT

_SHORT_HOP_SECONDS, _HIGHEST_HZ = 0.016, 12000
CHUNK_FRAMES = 64, 128, 192, 288, 400
#: Longer chunks separate better, but microphones times frames may not pass this.
_MOST_CELLS = 1600


class Separated(NamedTuple):
    #: (sources, microphones, samples) each. `direct` has fewer echoes, and so points better.
    images: np.ndarray
    direct: np.ndarray


class _Whitened:
    """A chunk in one transform. Whitening each bin keeps close microphones apart in float32."""

    def __init__(self, audio: np.ndarray, rate: int, transform: HannSTFT, frames: int) -> None:
        self.transform, self.samples = transform, audio.shape[1]
        hertz = transform.frequencies(rate)
        self.hertz = hertz[hertz <= _HIGHEST_HZ]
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
        expected = waves @ adjoint(waves) + 0.3 * diffuse_field(self.hertz, spacings)
        expected = self.whitening @ expected @ self.whitening
        expected /= np.trace(expected, axis1=2, axis2=3).real[..., None, None] / len(spacings)
        expected = (expected + adjoint(expected)) / 2 + 1e-5 * np.eye(len(spacings))
        return ArraySpectra(self.x, self.live, np.float32(as_pairs(expected)))  # type: ignore[arg-type]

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


class TwoPasses:
    def __init__(self, rate: int, microphones: int) -> None:
        hop, self.rate = STFT.lasting(_SHORT_HOP_SECONDS, rate).hop, rate
        self.short, self.transform = HannSTFT(hop, 4 * hop), HannSTFT(4 * hop, 16 * hop)
        sizes = tuple(size for size in CHUNK_FRAMES if size * microphones <= _MOST_CELLS)
        self.chunking = Chunking(4 * hop, sizes, overlap_frames=16)

    def separate(
        self, audio: np.ndarray, delays: np.ndarray, spacings: np.ndarray, fit: Fit, seed: int
    ) -> Separated:
        frames = self.chunking.padded(self.transform.frames(audio.shape[1]))
        short = _Whitened(audio, self.rate, self.short, 4 * frames)
        images = call_remembered(
            "first pass", starts.first_pass, seed, short.data(delays, spacings)
        )
        direct = short.sounds(np.asarray(images))
        cells = _Whitened(audio, self.rate, self.transform, frames)
        heard = self.transform.forward(direct[:, 0])[..., : len(cells.hertz)]
        power = np.abs(heard).swapaxes(1, 2) ** 2 + 1e-20
        data = cells.data(delays, spacings)
        shares = cells.padded(power / power.sum(0))
        start = call_remembered("first values", starts.first_values, seed, data, shares)
        fitted = fit(Setup(recipe(len(delays) > len(audio)), (data,), start))
        return Separated(cells.sounds(fitted.mean["images"]), direct)

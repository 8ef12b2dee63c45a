"""From a chunk's working channels to the spectra that a model sees. None of this is inference."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import ndimage

from audiobayes.dsp.transforms import Transform
from audiobayes.jobs.coefficients import Coefficients
from audiobayes.jobs.enhance import tuning
from audiobayes.models.robust_nmf import Magnitudes


def speech_spectrum(hertz: np.ndarray) -> np.ndarray:
    """The long-term magnitudes of speech."""
    low = (hertz / tuning.SPEECH_LOW_HZ) ** 2
    fall = (1 + (hertz / tuning.SPEECH_HIGH_HZ) ** 2) ** tuning.SPEECH_FALL
    return (low / np.hypot(1, low) / fall + 1e-3).astype(np.float32)


@dataclass(frozen=True)
class Spectra:
    """A chunk's used channels, up to 8 kHz, each with a mean magnitude of 1."""

    #: (microphones, bins, frames)
    coefficients: np.ndarray
    hertz: np.ndarray
    #: (microphones, frames) and (bins,): False in digital silence and in empty bands.
    live_frames: np.ndarray
    live_bins: np.ndarray

    @property
    def frames(self) -> int:
        return self.live_frames.shape[1]

    @cached_property
    def magnitude(self) -> np.ndarray:
        return np.abs(self.coefficients)

    @cached_property
    def live(self) -> np.ndarray:
        return self.live_frames[:, None] & self.live_bins[:, None]

    def mean(self, cells: np.ndarray) -> np.ndarray:
        """(microphones, bins): over each microphone's live frames."""
        weights = self.live_frames / self.live_frames.sum(1, keepdims=True)
        return (cells @ weights.astype(np.float32)[:, :, None])[..., 0]

    def quantile(self, frames: np.ndarray, share: float) -> np.ndarray:
        """(microphones,): over each microphone's live frames."""
        rows = zip(frames, self.live_frames, strict=True)
        return np.array([np.quantile(row[live], share) for row, live in rows])

    @property
    def speech(self) -> np.ndarray:
        return speech_spectrum(self.hertz)

    @property
    def speech_weights(self) -> np.ndarray:
        return self.speech * self.live_bins / (self.speech @ self.live_bins)

    def limiter(self, hop_seconds: float) -> np.ndarray:
        """(frames,): gains under which no loud passage outweighs the rest."""
        levels = (self.magnitude.mean(1) * self.live_frames).sum(0) / (
            self.live_frames.sum(0) + 1e-9
        )
        usual = np.median(levels[self.live_frames.any(0)])
        local = ndimage.median_filter(levels, round(tuning.PASSAGE_SECONDS / hop_seconds) | 1)
        return np.minimum(1, tuning.LOUDEST * usual / (local + 1e-20), dtype=np.float32)

    def counted(self, weight: np.ndarray, reach: np.ndarray, frames: int) -> Magnitudes:
        """With (microphones, bins) counts per unit of magnitude, and padded to `frames`."""
        extra = (0, frames - self.frames)
        counts = np.pad(weight[:, :, None] * self.magnitude * self.live, ((0, 0), (0, 0), extra))
        arrays = counts, reach, np.pad(self.live_frames, ((0, 0), extra)), self.live_bins
        fields: Any = *(np.asarray(x, np.float32) for x in arrays), np.zeros(0, np.int32)
        return Magnitudes(*fields)._replace(hertz=self.hertz)


@dataclass(frozen=True)
class Split:
    """A chunk's fitted band, and the rest."""

    spectra: Spectra
    #: (microphones,): what each one's spectra were divided by.
    levels: np.ndarray
    #: (microphones, bins, frames) above the fitted band, not divided.
    above: np.ndarray


def split_of(audio: np.ndarray, transform: Transform, rate: int) -> Split | None:
    """None if too little sounds."""
    whole, hertz = Coefficients(transform, audio).cells.mT, transform.frequencies(rate)
    bins = int((hertz <= tuning.HIGHEST_HZ).sum())
    magnitude = np.abs(whole[:, :bins])
    frame_levels = magnitude.mean(1)
    live_frames = frame_levels > tuning.EMPTY_FRAME * frame_levels.mean(1, keepdims=True)
    if live_frames.any(0).sum() * transform.hop < tuning.FEWEST_SECONDS * rate:
        return None
    levels = frame_levels.sum(1) / live_frames.sum(1, dtype=np.float32)
    band = np.multiply(whole[:, :bins], 1 / levels[:, None, None], order="C")
    bin_levels = 1 / levels @ magnitude.mean(2)
    spectra = Spectra(
        band, hertz[:bins], live_frames, bin_levels > tuning.EMPTY_BIN * bin_levels.mean()
    )
    return Split(spectra, levels, whole[:, bins:])

"""From a chunk of audio to the spectrogram that a model sees. None of this is inference."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import ndimage

from audiobayes.dsp.hum import Hum, find_hum
from audiobayes.dsp.silence import levelled
from audiobayes.dsp.transforms import STFT, Transform, band_sums
from audiobayes.jobs.coefficients import Coefficients
from audiobayes.jobs.denoise import tuning
from audiobayes.models import speech_network
from audiobayes.models.gamma_mrf import Spectrogram


def _speech_hop(rate: int) -> int:
    return STFT.lasting(speech_network.HOP_SECONDS, rate).hop


def speech_widths(hop: int) -> np.ndarray:
    """The bins in the network's bands, and in ever wider ones above them."""
    starts = [0, *np.cumsum(speech_network.WIDTHS)]
    while starts[-1] <= hop:
        starts.append(round(starts[-1] * tuning.TREBLE_BAND_RATIO))
    return np.diff([start for start in starts if start <= hop], append=hop + 1)


@dataclass(frozen=True)
class Grid:
    """A transform, and the bins that a model sees: runs of the transform's own, `widths` long."""

    transform: Transform
    rate: int
    widths: np.ndarray
    #: Its frames in one hop of the chunks.
    frames_per_hop: int = 1

    @classmethod
    def default(cls, rate: int) -> "Grid":
        """Pooling the treble saves work at high rates."""
        transform = STFT(2 * _speech_hop(rate))
        fine = int((transform.frequencies(rate) <= tuning.FINE_HZ).sum())
        starts = np.r_[:fine, fine : transform.hop + 1 : tuning.POOLED_BINS]
        return cls(transform, rate, np.diff(starts, append=transform.hop + 1))

    @classmethod
    def for_speech(cls, rate: int) -> "Grid":
        """Half the default's hop."""
        return cls(STFT(hop := _speech_hop(rate)), rate, speech_widths(hop), 2)

    @property
    def hertz(self) -> np.ndarray:
        return self.pool(self.transform.frequencies(self.rate))

    def pool(self, cells: np.ndarray) -> np.ndarray:
        return band_sums(cells, self.widths) / self.widths.astype(cells.dtype)

    def spread(self, pooled: np.ndarray) -> np.ndarray:
        return np.repeat(pooled, self.widths, axis=-1)

    def onto(self, other: "Grid", cells: np.ndarray, frames: int) -> np.ndarray:
        """Its cells as so many frames of a grid whose hop is that of the chunks."""
        if other is self:
            return cells
        rows = np.minimum(self.frames_per_hop * np.arange(frames), len(cells) - 1)
        columns = np.rint(np.interp(other.hertz, self.hertz, np.arange(len(self.widths))))
        return ndimage.convolve1d(cells, [0.25, 0.5, 0.25], axis=0)[rows][:, columns.astype(int)]


@dataclass(frozen=True)
class Spectra:
    """A chunk divided by `scale`, less its offset and its hum."""

    grid: Grid
    scale: float
    #: (samples,): False in digital silence.
    sounding: np.ndarray
    hum: Hum | None
    coefficients: Coefficients
    #: (channels, frames, the bins that are not pooled)
    magnitudes: np.ndarray
    #: (frames, bins): the mean over channels. One gain serves them all, whatever their phases.
    power: np.ndarray
    live_frames: np.ndarray
    live_bins: np.ndarray

    @property
    def live(self) -> np.ndarray:
        return self.live_frames[:, None] & self.live_bins

    @property
    def enough(self) -> bool:
        frames = self.live_frames.sum() / self.grid.frames_per_hop
        return frames >= tuning.FEWEST_FRAMES and self.live_bins.sum() >= tuning.FEWEST_BINS

    def padded(self, frames: int) -> Spectrogram:
        arrays = self.power, self.live_frames, self.live_bins
        grid, widths = self.grid, tuple(self.grid.widths.tolist()) * int(self.grid.widths.max() > 1)
        data = Spectrogram(*arrays, grid.transform.parts, hertz=grid.hertz, widths=widths)  # type: ignore[arg-type]
        return data.padded(frames)


def without_held_tones(spectra: Spectra) -> Spectra:
    """Leave out, and so pass through, the bins in which a tone sounds for the whole chunk."""
    if spectra.live_frames.sum() < tuning.FEWEST_TONE_FRAMES:
        return spectra
    ranked = np.sort(np.ascontiguousarray(spectra.magnitudes[:, spectra.live_frames].mT))
    tenth, median = ((ranked[..., ranked.shape[-1] // share] ** 2).sum(0) for share in (10, 2))
    held = np.convolve(tenth > tuning.TONE_STEADINESS * median, np.ones(3), mode="same") > 0
    live_bins = spectra.live_bins.copy()
    live_bins[: len(held)] &= ~held
    return replace(spectra, live_bins=live_bins)


def _powers(cells: Any, widths: np.ndarray) -> tuple[Any, Any]:
    magnitudes = abs(cells)
    power = band_sums((magnitudes**2).mean(0), widths) / widths.astype(np.float32)
    return magnitudes[..., : (widths == 1).sum()], power + np.float32(1e-10)


def spectra_of(audio: np.ndarray, grid: Grid, dehum: bool) -> Spectra | None:
    """None if the audio is silent or constant."""
    if not (sound := levelled(audio, grid.rate)):
        return None
    audio, sounding = sound.audio, sound.sounding
    hum = find_hum(audio, sounding, grid.rate) if dehum else None
    coefficients = Coefficients(grid.transform, audio - hum.wave if hum else audio)
    magnitudes, power = coefficients.read(_powers, grid.widths)
    live_frames = power.mean(axis=1) > max(tuning.EMPTY_FRAME * power.mean(), 1e-9)
    spectrum = power[live_frames].sum(axis=0)
    live_bins = spectrum > tuning.EMPTY_BIN * spectrum.mean()
    arrays = magnitudes, power, live_frames, live_bins
    return Spectra(grid, sound.scale, sounding, hum, coefficients, *arrays)

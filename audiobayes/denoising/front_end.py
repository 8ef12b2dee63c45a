"""From a chunk of audio to the spectrogram that a model sees. None of this is inference."""

from dataclasses import dataclass, replace

import numpy as np

from audiobayes.denoising.hum import Hum, find_hum
from audiobayes.silence import levelled
from audiobayes.transforms import MDCT, STFT, Transform, band_sums

_HOP_SECONDS = 0.032
_FINE_HZ, _POOLED_BINS = 8000, 8
#: Relative to the chunk's mean power. Digital silence and the band above a low-pass filter say
#: nothing about the noise, and would drag its estimate down.
_EMPTY_FRAME, _EMPTY_BIN = 1e-7, 1e-5
_FEWEST_TONE_FRAMES = 30


@dataclass(frozen=True)
class Grid:
    """A transform, and the bins that a model sees: runs of the transform's own, `widths` long."""

    transform: Transform
    rate: int
    widths: np.ndarray

    @classmethod
    def as_published(cls, rate: int) -> "Grid":
        return cls(MDCT(512), rate, np.ones(512, int))

    @classmethod
    def default(cls, rate: int) -> "Grid":
        """The ear resolves no fine detail in the treble, so pooling it saves work at high rates."""
        transform = STFT.lasting(_HOP_SECONDS, rate)
        fine = int((transform.frequencies(rate) <= _FINE_HZ).sum())
        starts = np.r_[:fine, fine : transform.hop + 1 : _POOLED_BINS]
        return cls(transform, rate, np.diff(starts, append=transform.hop + 1))

    @property
    def hertz(self) -> np.ndarray:
        return self.pool(self.transform.frequencies(self.rate))

    def pool(self, cells: np.ndarray) -> np.ndarray:
        return band_sums(cells, self.widths) / self.widths.astype(cells.dtype)

    def spread(self, pooled: np.ndarray) -> np.ndarray:
        return np.repeat(pooled, self.widths, axis=-1)


@dataclass(frozen=True)
class Analysis:
    """A chunk divided by `scale`, less its offset and its hum."""

    grid: Grid
    scale: float
    #: (samples,): False in digital silence.
    sounding: np.ndarray
    hum: Hum | None
    #: (channels, frames, the transform's bins)
    coefficients: np.ndarray
    #: (frames, bins): the mean over channels. One gain serves them all, whatever their phases.
    power: np.ndarray
    live_frames: np.ndarray
    live_bins: np.ndarray

    @property
    def live(self) -> np.ndarray:
        return self.live_frames[:, None] & self.live_bins

    def live_part(self, cells: np.ndarray) -> np.ndarray:
        return cells[self.live_frames].compress(self.live_bins, axis=1)


def without_held_tones(analysis: Analysis) -> Analysis:
    """Leave out, and so pass through, the bins in which a tone sounds for the whole chunk.

    Noise flickers: a tenth of its frames have under 0.15 of its median power. A tone does not.
    """
    if analysis.live_frames.sum() < _FEWEST_TONE_FRAMES:
        return analysis
    fine = analysis.coefficients[:, analysis.live_frames, : (analysis.grid.widths == 1).sum()]
    power = np.sort(np.abs(fine.transpose(0, 2, 1), order="C")) ** 2
    tenth, median = (power[..., power.shape[-1] // share].sum(axis=0) for share in (10, 2))
    held = np.convolve(tenth > 0.5 * median, np.ones(3), mode="same") > 0
    live_bins = analysis.live_bins.copy()
    live_bins[: len(held)] &= ~held
    return replace(analysis, live_bins=live_bins)


def analyse(audio: np.ndarray, grid: Grid, dehum: bool) -> Analysis | None:
    """None if the audio is silent or constant."""
    if not (sound := levelled(audio, grid.rate)):
        return None
    audio, sounding = sound.audio, sound.sounding
    hum = find_hum(audio, sounding, grid.rate) if dehum else None
    coefficients = grid.transform.forward(audio - hum.wave if hum else audio)
    power = grid.pool((np.abs(coefficients) ** 2).mean(axis=0)) + np.float32(1e-10)
    live_frames = power.mean(axis=1) > max(_EMPTY_FRAME * power.mean(), 1e-9)
    spectrum = power[live_frames].sum(axis=0)
    live_bins = spectrum > _EMPTY_BIN * spectrum.mean()
    return Analysis(grid, sound.scale, sounding, hum, coefficients, power, live_frames, live_bins)

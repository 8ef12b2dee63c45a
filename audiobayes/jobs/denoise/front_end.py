"""From a chunk of audio to the spectrogram that a model sees. None of this is inference."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from audiobayes.dsp.hum import Hum, find_hum
from audiobayes.dsp.silence import levelled
from audiobayes.dsp.spectra import Grid, Spectra, sounding_frames
from audiobayes.dsp.transforms import STFT, fast_hop
from audiobayes.jobs.denoise import tuning
from audiobayes.models.sources import Spectrogram
from audiobayes.models.speech_features import HOP_SECONDS


def field_grid(rate: int) -> Grid:
    """Twice the speech grid's hop. Pooling the treble saves work at high rates."""
    transform = STFT.sine(2 * fast_hop(HOP_SECONDS, rate))
    fine = int((transform.frequencies(rate) <= tuning.FINE_HZ).sum())
    starts = np.r_[:fine, fine : transform.hop + 1 : tuning.POOLED_BINS]
    return Grid(transform, rate, np.diff(starts, append=transform.hop + 1))


def _unlike(power: np.ndarray) -> bool:
    """Whether two of (channels, frames, bands) rise and fall apart, as an interview's tracks do."""
    courses = np.sqrt(power / power.mean(1, keepdims=True)).reshape(len(power), -1)
    courses -= courses.mean(1, keepdims=True)
    courses /= np.linalg.norm(courses, axis=1, keepdims=True) + 1e-20
    return bool((courses @ courses.T).min() < tuning.ALIKE)


@dataclass(frozen=True)
class Noisy:
    """A chunk, less its offset, its hum and its rumble.

    Its columns are the grid's bands: those of each channel in turn if they are kept apart, and else
    of their mean. One gain then serves them all, whatever their phases.
    """

    spectra: Spectra
    hum: Hum | None
    #: (channels, samples): the hum and the rumble that were subtracted, or None.
    steady: np.ndarray | None
    #: (frames, columns)
    power: np.ndarray
    #: (channels or 1, frames) and (columns,): False in digital silence and in empty bands.
    observed_channels: np.ndarray
    observed_bands: np.ndarray

    @classmethod
    def of(
        cls,
        audio: np.ndarray,
        grid: Grid,
        dehum: bool,
        apart: bool = False,
        rumble: np.ndarray | None = None,
    ) -> "Noisy | None":
        """None if the audio is silent or constant. Only unlike channels are kept `apart`.

        `rumble` is in the units of the levelled sound.
        """
        if not (sound := levelled(audio, grid.rate)):
            return None
        hum = find_hum(sound.audio, sound.sounding, grid.rate) if dehum else None
        steady = hum.wave if hum else None
        if rumble is not None:
            steady = rumble if steady is None else steady + rumble
        spectra = Spectra.of(
            sound if steady is None else replace(sound, audio=sound.audio - steady), grid
        )
        power = spectra.power() + np.float32(1e-10)
        if not (apart and len(power) > 1 and _unlike(power)):
            power = power.mean(0, keepdims=True)
        frames = np.array([sounding_frames(each, tuning.EMPTY_FRAME) for each in power])
        frames &= power.mean(2) > 1e-9
        sums = (frames[:, None].astype(np.float32) @ power)[:, 0]
        bands = sums > tuning.EMPTY_BIN * sums.mean(1, keepdims=True)
        return cls(spectra, hum, steady, cls.side_by_side(power), frames, bands.ravel())

    @staticmethod
    def side_by_side(cells: np.ndarray) -> np.ndarray:
        """(channels, frames, bands) as (frames, columns)."""
        return cells.swapaxes(0, 1).reshape(cells.shape[1], -1)

    def by_channel(self, cells: np.ndarray) -> np.ndarray:
        """(frames, columns) as (channels or 1, frames, bands)."""
        return cells.reshape(len(cells), -1, len(self.grid.widths)).swapaxes(0, 1)

    @property
    def grid(self) -> Grid:
        return self.spectra.grid

    @property
    def observed_frames(self) -> np.ndarray:
        return self.observed_channels.max(0)

    @property
    def sounding(self) -> np.ndarray:
        """(frames, columns): False where the channel is silent."""
        return self.observed_channels.T.repeat(len(self.grid.widths), axis=1)

    @property
    def observed(self) -> np.ndarray:
        return self.sounding & self.observed_bands

    def enough(self, frames_per_hop: int = 1) -> bool:
        frames = self.observed_frames.sum() / frames_per_hop
        return frames >= tuning.FEWEST_FRAMES and self.observed_bands.sum() >= tuning.FEWEST_BINS

    def padded(self, frames: int) -> Spectrogram:
        grid = self.grid
        channels = len(self.observed_channels)
        arrays: Any = self.power, self.observed_frames, self.observed_bands
        data = Spectrogram(  # type: ignore[misc]
            *arrays,
            parts=grid.transform.parts,
            hop_seconds=grid.hop_seconds,
            hertz=np.tile(grid.hertz, channels),
            widths=tuple(grid.widths.tolist()) * channels if grid.widths.max() > 1 else (),
        ).padded(frames)
        mask = np.pad(self.sounding, ((0, frames - len(self.power)), (0, 0)))
        return replace(data, mask=mask) if channels > 1 else data

    def without_held_tones(self) -> "Noisy":
        """Leave out, and so pass through, the bins in which a tone sounds for the whole chunk."""
        if self.observed_frames.sum() < tuning.FEWEST_TONE_FRAMES:
            return self
        unpooled = self.spectra.cells[:, self.observed_frames, : (self.grid.widths == 1).sum()]
        ranked = np.sort(np.ascontiguousarray(np.abs(unpooled).mT))
        tenth, median = ((ranked[..., ranked.shape[-1] // part] ** 2).sum(0) for part in (10, 2))
        held = np.convolve(tenth > tuning.TONE_STEADINESS * median, np.ones(3), mode="same") > 0
        bands = self.observed_bands.copy()
        bands[: len(held)] &= ~held
        return replace(self, observed_bands=bands)

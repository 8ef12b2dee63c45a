"""From a chunk of audio to the room model's data, and back. None of this is inference."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import expit

from audiobayes.dsp.chunks import Chunking
from audiobayes.dsp.silence import levelled
from audiobayes.dsp.spectra import Grid, Spectra, sounding_frames
from audiobayes.dsp.transforms import STFT, fast_hop, sine_window
from audiobayes.jobs.dereverb import tuning
from audiobayes.jobs.listening import opinions_on
from audiobayes.models.room import RoomSpectra
from audiobayes.models.speech_features import HOP_SECONDS, LOW_BANDS, band_widths

#: No variance is taken to be under this, in a sound of unit power.
_LEAST = 1e-10


def room_grid(rate: int) -> Grid:
    """The speech network's hop and bands, under a window twice as long, which the taps need."""
    hop = fast_hop(HOP_SECONDS, rate)
    widths = 2 * band_widths(hop + 1)
    widths[0] = 1
    return Grid(STFT(hop, sine_window(4 * hop), "constant"), rate, widths)


def _distinct(audio: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The matrices to and from channels that are levelled alike, less any dead ones and copies."""
    levels = np.sqrt((audio**2).mean(1))
    gains = np.where(levels > tuning.FAINTEST_CHANNEL * levels.max(), 1 / (levels + _LEAST), 0)
    even = gains[:, None] * audio
    powers, axes = np.linalg.eigh(even @ even.T)
    axes = axes[:, powers > tuning.FAINTEST_CHANNEL * powers[-1]].astype(np.float32)
    return axes.T * gains.astype(np.float32), levels[:, None] * axes


@dataclass(frozen=True)
class Heard:
    """A chunk as the model sees it. Arrays by bands are padded to a size of chunk."""

    spectra: Spectra
    #: (microphones, frames, bins) of the distinct channels, and the matrix that leads back.
    cells: np.ndarray
    back: np.ndarray
    #: (frames, bands), and (frames,): False where unobserved.
    power: np.ndarray
    live: np.ndarray

    @classmethod
    def of(cls, audio: np.ndarray, grid: Grid, chunking: Chunking) -> "Heard | None":
        """None if there is too little sound."""
        if not (sound := levelled(audio, grid.rate)):
            return None
        spectra = Spectra.of(sound, grid)
        forth, back = _distinct(sound.audio)
        cells = np.tensordot(forth, spectra.cells, 1)
        power = grid.means((np.abs(cells) ** 2).mean(0))
        extra = 0, chunking.padded(spectra.frames) - spectra.frames
        live = np.pad(sounding_frames(power, tuning.EMPTY_FRAME), extra)
        if live.sum() < tuning.FEWEST_FRAMES:
            return None
        return cls(spectra, cells, back, np.pad(power, (extra, (0, 0))) + _LEAST, live)

    @property
    def _widths(self) -> np.ndarray:
        """Of the bands that have taps: those that the network hears."""
        return self.spectra.grid.widths[:LOW_BANDS]

    def power_of(self, unpredicted: np.ndarray) -> np.ndarray:
        """(frames, bands), from the model's site of that name."""
        grid = self.spectra.grid
        bins = (unpredicted**2).sum(1).mean(1).T
        low = Grid(grid.transform, grid.rate, self._widths).means(bins)
        return np.c_[low + _LEAST, self.power[:, LOW_BANDS:]]

    def voice_shares(self, power: np.ndarray) -> np.ndarray:
        """(frames, bands): how much of that power the network takes for the dry voice."""
        (said,) = opinions_on(power[self.live, :LOW_BANDS], len(power), "rooms")
        heard = expit(said.voice)
        shares = np.zeros_like(power)
        shares[self.live] = heard[:, -tuning.TOP_BANDS :].mean(1, keepdims=True)
        shares[self.live, :LOW_BANDS] = heard
        return shares

    def echo(self, tail: float) -> Any:
        microphones = len(self.cells)
        taps = tuning.TAPS[microphones - 1]
        return np.full(taps, tuning.ECHO * tail / taps / microphones + _LEAST, np.float32)

    def data(self, voice: np.ndarray, rest: np.ndarray, tail: float) -> RoomSpectra:
        grid, widths = self.spectra.grid, self._widths
        low = self.cells[..., : widths.sum()].transpose(2, 0, 1)
        x = np.zeros((len(low), 2, len(self.cells), len(self.live)), np.float32)
        x[:, 0, :, : low.shape[-1]] = low.real
        x[:, 1, :, : low.shape[-1]] = low.imag
        least = 1e-4 * self.power + _LEAST
        arrays: Any = {
            "x": x,
            "pooling": np.eye(len(widths)).repeat(widths, 0),
            "treble": self.power[:, LOW_BANDS:],
            "counts": grid.widths * len(self.cells),
            "floor": np.quantile(self.power[self.live], tuning.FLOOR_QUANTILE, axis=0),
            "voice": voice + least,
            "rest": rest + least,
            "hertz": grid.hertz,
        }
        arrays = {name: each.astype(np.float32, copy=False) for name, each in arrays.items()}
        arrays |= {"live": self.live, "echo": self.echo(tail), "hop_seconds": grid.hop_seconds}
        return RoomSpectra(**arrays)

    def dry_cells(self, output: np.ndarray, unpredicted: np.ndarray) -> np.ndarray:
        """Shaped like `cells`, from the model's sites of those names."""
        frames, cells = self.spectra.frames, self.cells.copy()
        low = unpredicted[..., :frames].transpose(1, 2, 3, 0)
        cells.real[..., : len(unpredicted)], cells.imag[..., : len(unpredicted)] = low
        cells *= self.spectra.grid.spread(output[:frames])
        return cells

    def in_channels(self, cells: np.ndarray) -> np.ndarray:
        return np.tensordot(self.back, cells, 1)

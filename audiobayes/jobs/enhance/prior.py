"""What the default's prior expects of each cell: two opinions on the voice, joined.

The speech network knows what speech is like, but hears one signal. Robust NMF knows nothing of
speech, but finds what all microphones share, even while they move. The network first hears the
microphones' mean power, and then a beam that is steered by both opinions. Where they differ
much, the network's prevails, and it hears a second beam.
"""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage
from scipy.special import expit, logit

from audiobayes.dsp.spectra import Grid
from audiobayes.dsp.transforms import STFT, fast_hop
from audiobayes.jobs.enhance import tuning
from audiobayes.jobs.enhance.postfilter import agreement, spatial_modes
from audiobayes.jobs.listening import network_odds
from audiobayes.models.bases import local_mean
from audiobayes.models.speech_features import HOP_SECONDS


def cells_of(grid: Grid, sound: np.ndarray) -> np.ndarray:
    """(..., the fitted bins, frames)"""
    return grid.transform.forward(sound)[..., : grid.bins].mT


def _regridded(cells: np.ndarray, old: Grid, new: Grid, samples: int) -> np.ndarray:
    """Real (bins, frames) on another grid: a mean over each of its frames, and interpolated."""
    if (ratio := round(len(new.transform.window) / len(old.transform.window))) > 1:
        weights = np.hanning(2 * ratio + 1)[1:-1]
        cells = ndimage.convolve1d(cells, weights / weights.sum())
    times = np.arange(new.transform.frames(samples)) * new.transform.hop / old.transform.hop
    for axis, places in (1, times), (0, new.hertz / old.hertz[1]):
        low = np.minimum(places.astype(int), cells.shape[axis] - 2)
        part = np.expand_dims(np.minimum(places - low, 1), 1 - axis).astype(np.float32)
        cells = cells.take(low, axis) * (1 - part) + cells.take(low + 1, axis) * part
    return cells


def speech_grid(rate: int) -> Grid:
    transform = STFT.sine(fast_hop(HOP_SECONDS, rate))
    return Grid.unpooled(transform, rate, tuning.HIGHEST_HZ)


def snr_db(odds: np.ndarray, power: np.ndarray) -> float:
    """If those odds hold."""
    voice = np.vdot(expit(odds), power) + 1e-30
    return float(10 * np.log10(voice / (np.vdot(expit(-odds), power) + 1e-30)))


def _mean_power(cells: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Of (microphones, bins, frames), whitened. A low power keeps out a burst at one of them."""
    power = np.abs(cells) ** 2
    spectra = power.mean(2, keepdims=True) + 1e-20
    weights = (weights / weights.sum()).astype(np.float32)
    mean = np.tensordot(weights, (power / spectra) ** tuning.MEAN_POWER, 1)
    return mean ** (1 / tuning.MEAN_POWER) * np.exp(np.tensordot(weights, np.log(spectra), 1))


def _trust(shared: np.ndarray, speech: np.ndarray, hertz: np.ndarray) -> float:
    """In robust NMF, from 0 to 1. Music is shared by all microphones too, but not as speech is."""
    band = (hertz > tuning.COMPARED_HZ[0]) & (hertz < tuning.COMPARED_HZ[1])
    a, b = (each[band] - each[band].mean() for each in (shared, speech))
    correlation = np.vdot(a, b) / (np.linalg.norm(a) * np.linalg.norm(b) + 1e-20)
    return float(np.interp(correlation, tuning.TRUSTED, (0, 1)))


def _beam(
    x: np.ndarray, counts: np.ndarray, share: np.ndarray, cues: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """A multichannel Wiener filter that leaves the voice's level, for the best microphone.

    Also each one's merit: the log of its SNR, added to the other `cues`.
    """
    modes, ratios = spatial_modes(x, counts * share, counts * (1 - share) ** 2)
    snr = np.maximum(ratios - 1, 1e-6) * (share.mean(1, keepdims=True) + 1e-9)
    images, gains = np.linalg.inv(modes), snr / (snr + tuning.NOISE_WEIGHT)
    reach = np.abs(images) ** 2
    merits = cues + np.log(np.einsum("fmk,fk->m", reach, snr) / reach.sum((0, 2)))
    filters = (images[:, merits.argmax()] * gains / gains[:, -1:])[:, None] @ modes
    return (filters.astype(np.complex64) @ x)[:, 0], merits


@dataclass(frozen=True)
class Listening:
    fine: Grid
    long: Grid
    #: The numbers of frames that the network is compiled for.
    sizes: tuple[int, ...]

    def alone(self, sound: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The cells of one signal on the fine grid, and the network's log odds for them."""
        cells = cells_of(self.fine, sound)
        return cells, network_odds(np.abs(cells) ** 2, self.sizes)

    def together(
        self,
        audio: np.ndarray,
        x: np.ndarray,
        counts: np.ndarray,
        weights: np.ndarray,
        shared: tuple[np.ndarray, Grid],
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The same for a beam, with the odds of both opinions; and each microphone's log merit.

        Args:
            audio: (microphones, samples).
            x, counts: its (bins, microphones, frames) on the long grid, and each frame's weight.
            weights: how far to trust each microphone.
            shared: robust NMF's share of the voice in each magnitude, and the grid of that.
        """
        samples, (share, grid) = audio.shape[1], shared
        first = network_odds(
            _mean_power(cells_of(self.fine, audio), weights**tuning.HEEDING), self.sizes
        )
        smooth = share + tuning.MASK_SMOOTHING * (local_mean(share) - share)
        other = logit(np.clip(_regridded(smooth, grid, self.fine, samples), 1e-3, 0.99))
        share, odds = _regridded(share, grid, self.long, samples), first
        trust = _trust(
            share, _regridded(expit(first), self.fine, self.long, samples), self.long.hertz
        )
        for _ in range(1 if trust == 1 else 2):
            network = _regridded(expit(odds), self.fine, self.long, samples)
            steering = share ** (trust / 2) * network ** (1 - trust / 2)
            likeness = agreement(steering[::2, ::2] * x[::2, :, ::2].swapaxes(0, 1))
            beam, merits = _beam(
                x, counts, steering, tuning.CUE_WEIGHTS @ np.log([likeness, weights])
            )
            cells, odds = self.alone(self.long.transform.inverse(beam.T, samples))
        say = trust * np.interp(snr_db(odds, np.abs(cells) ** 2), tuning.SAY_SNR, tuning.SAY)
        odds += tuning.FIRST_SAY * (first - odds)
        return cells, odds + np.float32(say) * (tuning.MAGNITUDE_ODDS * other - odds), merits

    def variances(self, cells: np.ndarray, odds: np.ndarray, samples: int) -> np.ndarray:
        """(2, bins, frames) of the voice and the noise on the long grid.

        Going through sound keeps the harmonics that the long frames resolve.
        """
        parts = np.sqrt(expit([odds, -odds])) * cells
        if self.long is not self.fine:
            parts = cells_of(
                self.long, np.array([self.fine.transform.inverse(x.T, samples) for x in parts])
            )
        return np.abs(parts) ** 2

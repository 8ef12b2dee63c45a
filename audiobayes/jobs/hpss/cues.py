"""The front end: powers in bands, and how each cell looks. None of this is inference."""

from typing import Any, NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import ndimage

from audiobayes.dsp.transforms import band_sums
from audiobayes.jobs.hpss.tuning import (
    BAND_WIDTH,
    HELD_FRAMES,
    HELD_SHARE,
    PEAK_BINS,
    RISE_FRAMES,
    STEADY,
    USUAL_FRAMES,
)
from audiobayes.models.bases import library_of


class Cells(NamedTuple):
    #: (frames, bands), scaled so that the mean magnitude is 1.
    power: np.ndarray
    #: (6, frames, bands), as `measure` lists them.
    cues: np.ndarray
    #: (bands,): the mean power of the frames that sound.
    usual: np.ndarray

    @property
    def held(self) -> np.ndarray:
        """The share of each cell's power that is a steady tone, held for half a second or more."""
        steady = ndimage.uniform_filter1d(np.float32(self.cues[2] > STEADY), HELD_FRAMES, axis=0)
        steady = np.clip((steady - HELD_SHARE[0]) / (HELD_SHARE[1] - HELD_SHARE[0]), 0, 1)
        # The median bridges the dips where a hit cancels part of the tone.
        level = ndimage.median_filter(self.power, (7, 1)) * steady
        return np.minimum(ndimage.grey_opening(level, (HELD_FRAMES, 1)) / self.power, 1)


def band_widths(bins: int) -> np.ndarray:
    starts = [0]
    while starts[-1] < bins:
        starts.append(starts[-1] + max(1, int(starts[-1] * BAND_WIDTH)))
    return np.diff(np.minimum(starts, bins))


def _mean_around(logs: Any) -> Any:
    if (xp := library_of(logs)) is np:
        return ndimage.uniform_filter1d(logs, PEAK_BINS, axis=1)
    padded = xp.pad(logs, ((0, 0), (PEAK_BINS // 2,) * 2), "symmetric")
    return sum(padded[:, at : at + logs.shape[1]] for at in range(PEAK_BINS)) / PEAK_BINS


def _fine_cues(spectrum: Any, widths: np.ndarray) -> Any:
    """For one channel: each band's power, then four cues summed with their bins' powers."""
    xp, magnitude = library_of(spectrum), abs(spectrum)
    magnitude += np.float32(1e-4) * magnitude.mean() + np.float32(1e-12)
    phase = xp.pad(spectrum / magnitude, 1, mode="edge")
    turns = phase[1:] * phase[:-1].conj()
    # A tone turns its neighbouring bins alike, and a click turns them a quarter of a circle apart.
    turn = turns[1:] + turns[:-1]
    shear, beside = turn[:, 1:] * turn[:, :-1].conj(), xp.pad(magnitude, ((0, 0), (1, 1)), "edge")
    power = magnitude**2
    shear = shear[:, 1:] * beside[:, 2:] + shear[:, :-1] * beside[:, :-2]
    shear *= power / (4 * (beside[:, 2:] + beside[:, :-2]))
    steadiness = (turns[1:, 1:-1] * turns[:-1, 1:-1].conj()).real
    logs = xp.log(magnitude)
    peak = xp.minimum(logs - _mean_around(logs), 3)
    parts = power, shear.real, shear.imag, steadiness * power, peak * power
    return xp.stack([band_sums(part, widths) for part in parts])


def in_bands(cells: Any, widths: np.ndarray) -> tuple[Any, ...]:
    """Of (channels, frames, bins)."""
    return tuple(sum(_fine_cues(channel, widths) for channel in cells))  # type: ignore[arg-type]


def measure(sums: tuple[np.ndarray, ...], live: np.ndarray) -> Cells:
    """From what `in_bands` gives. The cues do not depend on the channels' signs or levels.

    They are: how like a tone the phase turns across bins, and how like a click; how steadily it
    turns in time; how far the band's bins stand above their neighbours; how fast its level rises;
    and how far that lies above the second around it.
    """
    power, *fine = sums
    logs = np.log(power) / 2
    rise = logs - np.pad(logs, ((RISE_FRAMES, 0), (0, 0)), mode="edge")[:-RISE_FRAMES]
    half = USUAL_FRAMES // 2
    around = sliding_window_view(np.pad(logs.T, ((0, 0), (half, half)), "reflect"), USUAL_FRAMES, 1)
    above = logs - np.sort(around)[..., half].T
    cues = np.stack([*(each / power for each in fine), *np.clip([rise, above], -2, 2)])
    power = power / np.sqrt(power[live]).mean() ** 2
    return Cells(power, cues, power[live].mean(0) + 1e-3)

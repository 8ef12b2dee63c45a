"""How far to act on a blind fit, where music may be at stake. Post-processing, not inference.

Real noise shows as a floor: patch after patch has just the noise's power. The model also finds
"noise" under dense clean music, but there nothing lies on it.
"""

import numpy as np
from scipy import ndimage

from audiobayes.jobs.denoise import tuning
from audiobayes.jobs.denoise.front_end import Spectra


def trust(spectra: Spectra, noise: np.ndarray) -> float:
    """From 0 to 1: whether the floor shows clearly in at least some bands."""
    widths, (frames, bins) = spectra.grid.widths * spectra.live_bins, tuning.PATCH
    ratio = np.repeat((spectra.power / noise)[spectra.live_frames], widths, axis=1)
    rows, columns = max(1, len(ratio) // frames), max(1, ratio.shape[1] // bins)
    cut = ratio[: rows * frames, : columns * bins]
    patches = cut.reshape(rows, -1, cut.shape[1]).mean(1).reshape(rows, columns, -1).mean(2)
    exposed = np.quantile((patches < tuning.ON_FLOOR).mean(axis=0), tuning.EXPOSED_QUANTILE)
    return float(np.interp(exposed, tuning.EXPOSED, (0, 1)))


def trust_by_bin(spectra: Spectra, noise: np.ndarray) -> np.ndarray:
    """(bins,), from 0 to 1. A good recording has more to lose, so there each band must show it."""
    power, noise = spectra.power[spectra.live_frames], noise[spectra.live_frames]
    widths = spectra.grid.widths * spectra.live_bins
    snr_db = 10 * np.log10(power.sum(0) @ widths / (noise.sum(0) @ widths))
    if not (caution := np.interp(snr_db, tuning.GOOD_SNR, (0, 1))):
        return np.ones(len(widths), np.float32)
    on_floor = ndimage.uniform_filter(power / noise, (5, 3)) < tuning.ON_FLOOR
    hidden = np.interp(ndimage.uniform_filter1d(on_floor.mean(0), 5), tuning.EXPOSED_IN_BIN, (1, 0))
    return (1 - caution * hidden).astype(np.float32)

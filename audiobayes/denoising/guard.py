"""How far to act on a blind fit, where music may be at stake. Post-processing, not inference.

Real noise shows as a floor: patch after patch has just the noise's power. The model also finds
"noise" under dense clean music, but there nothing lies on it.
"""

import numpy as np
from scipy import ndimage

from audiobayes.denoising.front_end import Analysis

#: A patch lies on the floor if its power is under this multiple of the noise's.
_ON_FLOOR = 1.3
_PATCH_FRAMES, _PATCH_BINS = 4, 16


def trust(analysis: Analysis, noise: np.ndarray) -> float:
    """From 0 to 1: whether the floor shows clearly in at least some bands."""
    widths = analysis.grid.widths * analysis.live_bins
    ratio = np.repeat((analysis.power / noise)[analysis.live_frames], widths, axis=1)
    rows, columns = max(1, len(ratio) // _PATCH_FRAMES), max(1, ratio.shape[1] // _PATCH_BINS)
    cut = ratio[: rows * _PATCH_FRAMES, : columns * _PATCH_BINS]
    patches = cut.reshape(rows, -1, cut.shape[1]).mean(1).reshape(rows, columns, -1).mean(2)
    exposed = np.quantile((patches < _ON_FLOOR).mean(axis=0), 0.85)
    return float(np.interp(exposed, (0.3, 0.5), (0, 1)))


def trust_by_bin(analysis: Analysis, noise: np.ndarray) -> np.ndarray:
    """(bins,), from 0 to 1. A good recording has more to lose, so there each band must show it."""
    power, noise = analysis.power[analysis.live_frames], noise[analysis.live_frames]
    widths = analysis.grid.widths * analysis.live_bins
    snr_db = 10 * np.log10(power.sum(0) @ widths / (noise.sum(0) @ widths))
    if not (caution := np.interp(snr_db, (18, 24), (0, 1))):
        return np.ones(len(widths), np.float32)
    on_floor = ndimage.uniform_filter(power / noise, (5, 3)) < _ON_FLOOR
    hidden = np.interp(ndimage.uniform_filter1d(on_floor.mean(0), 5), (0.2, 0.5), (1, 0))
    return (1 - caution * hidden).astype(np.float32)

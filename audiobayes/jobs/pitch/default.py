"""The default preset: a network proposes notes, and the spectral peaks weigh in."""

from typing import Any

import numpy as np

from audiobayes.dsp.chunks import Chunk
from audiobayes.jobs.base import Analysis
from audiobayes.jobs.pitch import peaks, prior, tuning
from audiobayes.jobs.pitch.untrained import Untrained, View
from audiobayes.models.harmonic_peaks import expected_peaks


class Default(Untrained):
    model, overlap_frames = expected_peaks, tuning.NETWORK_OVERLAP_FRAMES
    calibration: Any = tuning.CALIBRATION

    def analyse_sound(self, chunk: Chunk, found: peaks.Spectra, frames: int) -> Analysis:
        spectra = prior.scaled_spectra(chunk.audio, self.rate, self.reference, self.shift)
        keys, odds, strike = prior.expected(spectra, frames, self.shift)
        usable = np.pad(found.sounding, (0, frames - len(found.levels)))[:, None]
        usable = usable & (odds > tuning.HOPELESS)
        data = peaks.peaks_at(found, self.reference, keys, usable)
        return Analysis((data, np.float32(odds)), view=View(found, data, strike))

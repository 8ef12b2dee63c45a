"""The paper's preset: plain magnitudes as counts, and a plain mask."""

from typing import Any

import numpy as np

from audiobayes.inference.scope import Model
from audiobayes.jobs.enhance import tuning, wiener
from audiobayes.jobs.enhance.front_end import Spectra
from audiobayes.jobs.enhance.masking import MaskingPreset
from audiobayes.jobs.options import Options
from audiobayes.models.robust_nmf import published, published_proper


class Paper(MaskingPreset):
    model, makes_up, candidates = published, False, staticmethod(wiener.masked)
    hop_share, chunk_frames = tuning.PAPER_HOP_SHARE, tuning.PAPER_CHUNK_FRAMES

    @classmethod
    def model_for(cls, options: Options) -> Model:
        return published_proper if options.settings.method == "gibbs" else published

    def data(self, spectra: Spectra, frames: int) -> tuple[tuple[Any, ...], np.ndarray]:
        ones = np.ones(spectra.coefficients.shape[:2], np.float32)
        return (spectra.counted(ones, ones, frames),), ones

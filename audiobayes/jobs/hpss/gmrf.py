"""Dikmen and Cemgil's preset: a tonal field beside percussion that has a chain in each frame."""

from dataclasses import replace
from typing import Any

import numpy as np

from audiobayes.dsp.chunks import Chunk, Chunking
from audiobayes.dsp.transforms import MDCT
from audiobayes.inference.posterior import Posterior
from audiobayes.inference.scope import Arrays
from audiobayes.jobs.base import Analysis, Preset, Rendered
from audiobayes.jobs.hpss import tuning
from audiobayes.jobs.hpss.masking import masked, spectra_of, unsplit
from audiobayes.models.gamma_mrf import Spectrogram, tonal_percussive


class Gmrf(Preset):
    model, transform = tonal_percussive, MDCT(tuning.GMRF_BINS)
    drawn = "output", "spread"
    chunking = Chunking(tuning.GMRF_BINS, tuning.GMRF_CHUNK_FRAMES, tuning.GMRF_OVERLAP_FRAMES)

    def analyse(self, carry: None, chunk: Chunk) -> Analysis:
        if not (spectra := spectra_of(chunk, self.transform, self.rate)):
            return Analysis()
        live = spectra.live
        power = spectra.power / spectra.power[live].mean() + np.float32(1e-10)
        data = Spectrogram(power, live, power[live].mean(0) > 1e-5, self.transform.parts)  # type: ignore[arg-type]
        data = replace(data, hertz=self.transform.frequencies(self.rate))
        return Analysis((data.padded(self.chunking.padded(len(live))),), view=(spectra, data.live))

    def render(self, carry: None, chunk: Chunk, view: Any, posterior: Posterior | None) -> Rendered:
        if not posterior:
            return unsplit(chunk, carry)
        spectra, live = view
        kept, unit = posterior.output()[: len(live)], spectra.power[spectra.live].mean()

        def given(drawn: Arrays) -> tuple[np.ndarray, np.ndarray]:
            gain, spread = (drawn[name][: len(live)] for name in self.drawn)
            return live * (kept - gain), live * spread * unit

        return masked(chunk, spectra, live * (1 - kept), given)

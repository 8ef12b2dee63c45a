"""The paper's preset, a Gamma field on an MDCT with no guard; and its proper variant."""

from dataclasses import replace

import numpy as np

from audiobayes.dsp.chunks import Chunk, Chunking
from audiobayes.dsp.transforms import MDCT
from audiobayes.inference.posterior import Posterior
from audiobayes.inference.recipes.gamma_mrf_start import noise_floor
from audiobayes.inference.scope import Model
from audiobayes.io.recording import Recording
from audiobayes.jobs.base import Analysis, Preset, Rendered
from audiobayes.jobs.denoise import tuning, wiener
from audiobayes.jobs.denoise.front_end import Grid, Spectra, spectra_of
from audiobayes.jobs.denoise.options import DenoiseOptions
from audiobayes.models.gamma_mrf import (
    chain_noise,
    chain_noise_proper,
    white_noise,
    white_noise_proper,
)


class Paper(Preset):
    model, drawn = white_noise, ("output", "spread")
    #: It tells no speech from music.
    stretches, trained, judged = (), False, False

    def __init__(self, recording: Recording, options: DenoiseOptions) -> None:
        super().__init__(recording, options)
        self.grid = Grid(MDCT(tuning.PAPER_BINS), self.rate, np.ones(tuning.PAPER_BINS, int))
        self.chunking = Chunking(tuning.PAPER_BINS, tuning.CHUNK_FRAMES, tuning.OVERLAP_FRAMES)

    @classmethod
    def model_for(cls, options: DenoiseOptions) -> Model:
        return white_noise if options.noise == "white" else chain_noise

    def analyse(self, carry: None, chunk: Chunk) -> Analysis:
        spectra = spectra_of(chunk.audio, self.grid, dehum=False)
        if not (spectra and spectra.enough):
            return Analysis(view=spectra)
        return Analysis((spectra.padded(self.chunking.padded(len(spectra.power))),), view=spectra)

    def render(
        self, carry: None, chunk: Chunk, spectra: Spectra | None, posterior: Posterior | None
    ) -> Rendered:
        return wiener.split(chunk, spectra, posterior, self.options.max_reduction, guarded=False)


class Proper(Paper):
    model = white_noise_proper

    @classmethod
    def model_for(cls, options: DenoiseOptions) -> Model:
        return white_noise_proper if options.noise == "white" else chain_noise_proper

    def analyse(self, carry: None, chunk: Chunk) -> Analysis:
        if not (found := super().analyse(carry, chunk)).data:
            return found
        (data,) = found.data
        floor = noise_floor(data, "stationary", data.parts / 2)[0]
        return found._replace(data=(replace(data, floor=floor),))

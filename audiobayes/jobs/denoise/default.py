"""The default preset: the speech model for stretches of speech, and the untrained one elsewhere."""

from dataclasses import replace
from typing import Any

import numpy as np

from audiobayes.dsp.chunks import Chunk, Chunking
from audiobayes.inference.scope import Model
from audiobayes.io.recording import Recording
from audiobayes.jobs.base import Analysis
from audiobayes.jobs.denoise import speech, tuning
from audiobayes.jobs.denoise.front_end import Grid, spectra_of
from audiobayes.jobs.denoise.options import DenoiseOptions
from audiobayes.jobs.denoise.stretches import Stretch, class_shares, stretches
from audiobayes.jobs.denoise.untrained import Untrained, noise_profile
from audiobayes.model_files import reads
from audiobayes.models.gamma_mrf import Beliefs
from audiobayes.models.sources import Spectrogram
from audiobayes.models.speech import Anchors, speech_in_noise, speech_or_music


def _reads(model: Model, prior: Any) -> bool:
    return bool(reads(model, prior._make(prior._fields), before=(Spectrogram.of(np.ones((4, 4))),)))


def _source(options: DenoiseOptions) -> str:
    """Which models may run: that for "speech", the untrained one for "music", or "auto".

    A user's model gets what it can take. One of version 0.2 takes only beliefs.
    """
    wanted = options.source if options.noise == "varying" else "music"
    if not options.custom:
        return wanted
    if not _reads(options.custom.function, Anchors):
        return "music"
    return wanted if _reads(options.custom.function, Beliefs) else "speech"


class Default(Untrained):
    def __init__(self, recording: Recording, options: DenoiseOptions) -> None:
        super().__init__(recording, options)
        self.fine = Grid.for_speech(self.rate)
        sizes = tuple(2 * size for size in self.chunking.sizes)
        self.listen = speech.Listener(
            Chunking(self.fine.transform.hop, sizes, 2 * tuning.OVERLAP_FRAMES)
        )
        self.fine_profile = self.sample and noise_profile(*self.sample, self.fine, Grid.for_speech)
        source = _source(options)
        self.trained, self.judged = source != "music", source == "auto"
        if source == "speech":
            self.stretches = [Stretch(0, recording.samples, "speech")]
        elif source == "auto":
            shares = class_shares(recording, self.fine, self.listen)
            block = tuning.BLOCK_FRAMES * self.fine.transform.hop
            self.stretches = stretches(shares, block, recording, whole=options.one_chunk)
            # Two chunks fade into each other within the speech, so music never meets its model.
            hop, overlap = self.chunking.hop, self.chunking.overlap_frames
            cuts = (s.start // hop - overlap * (s.source == "music") for s in self.stretches[1:])
            self.chunking = replace(self.chunking, cuts=tuple(cuts))

    @classmethod
    def model_for(cls, options: DenoiseOptions) -> Model:
        return speech_in_noise if _source(options) == "speech" else Untrained.model_for(options)

    @classmethod
    def printed(cls, options: DenoiseOptions) -> Model:
        return speech_or_music if _source(options) == "auto" else cls.model_for(options)

    def analyse(self, carry: None, chunk: Chunk) -> Analysis:
        middle = chunk.first_frame * self.chunking.hop + chunk.audio.shape[1] // 2
        source = next(each.source for each in self.stretches if middle < each.stop)
        if not (self.trained and source == "speech"):
            return super().analyse(carry, chunk)
        spectra = spectra_of(chunk.audio, self.fine, dehum=True)
        if not (spectra and spectra.enough):
            return Analysis(view=spectra)
        known = self.fine_profile and np.nan_to_num(self.fine_profile.beside(spectra))
        return speech.analysis(spectra, self.listen, known)

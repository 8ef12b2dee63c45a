"""The default preset: voices, music and noise in one sum, under the network's prior."""

from dataclasses import replace

import numpy as np

from audiobayes.dsp.chunks import Chunk, Chunking
from audiobayes.dsp.rumble import find_rumble
from audiobayes.io.recording import Recording
from audiobayes.jobs import stretches
from audiobayes.jobs.base import Fit, Output, Steps
from audiobayes.jobs.denoise import filtering, prior, tuning
from audiobayes.jobs.denoise.base import DenoisePreset
from audiobayes.jobs.denoise.front_end import Noisy
from audiobayes.jobs.denoise.noise_sample import noise_profile
from audiobayes.jobs.denoise.options import DenoiseOptions
from audiobayes.jobs.listening import speech_grid
from audiobayes.models.speech import speech_in_noise


class Default(DenoisePreset):
    models = (speech_in_noise,)

    def __init__(self, recording: Recording, options: DenoiseOptions) -> None:
        super().__init__(recording, options)
        self.grid = speech_grid(self.rate)
        sizes = tuple(2 * size for size in tuning.CHUNK_FRAMES)
        self.chunking = Chunking(self.grid.transform.hop, sizes, 2 * tuning.OVERLAP_FRAMES)
        self.profile = noise_profile(options, recording, speech_grid)

    def denoise(self, chunk: Chunk) -> Steps[Output]:
        noisy = Noisy.of(chunk.audio, self.grid, dehum=True, apart=True)
        if not (noisy and noisy.enough(2)):
            return filtering.hum_only(chunk, noisy, self.share)
        frames = self.chunking.padded(len(noisy.power))
        expected, sample = prior.expected(noisy, frames), None
        # The network removes rumble from talk, but beside music it takes it for the bass.
        sound, lowest = noisy.spectra.sound, expected[:, : len(noisy.power), 0].sum(1)
        as_bass = not self.options.speech and lowest[1] > tuning.RUMBLE_KEPT * lowest.sum()
        if as_bass and (rumble := find_rumble(sound.audio, sound.sounding, self.rate)) is not None:
            noisy = Noisy.of(chunk.audio, self.grid, dehum=True, apart=True, rumble=rumble) or noisy
            expected = prior.expected(noisy, frames)
        if self.profile:
            sample = np.tile(
                np.nan_to_num(self.profile.beside(noisy)), len(noisy.observed_channels)
            )
        anchors = prior.anchors(noisy, expected, not self.options.speech, sample)
        data = replace(
            noisy.padded(frames), floor=prior.background(noisy, np.asarray(anchors.noise))
        )
        posterior = yield Fit(speech_in_noise, (data, anchors))
        voice, music = stretches.presence(expected[:, : len(noisy.power)])
        output = filtering.split(chunk, noisy, posterior, self.share)
        return output._replace(facts=output.facts._replace(spoken=voice - music))

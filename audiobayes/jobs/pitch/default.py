"""The default preset: sets of notes that explain spectral peaks."""

from typing import Any

import numpy as np
from scipy.special import logit

from audiobayes.dsp.chunks import Chunk, Chunking
from audiobayes.inference.posterior import Posterior
from audiobayes.inference.scope import Arrays
from audiobayes.io.recording import Recording
from audiobayes.jobs.base import Analysis, Preset, Rendered
from audiobayes.jobs.pitch import peaks, tracks, tuning
from audiobayes.jobs.pitch.candidates import Candidates, loud_level, strongest
from audiobayes.jobs.pitch.options import PitchOptions
from audiobayes.jobs.pitch.scales import to_hertz, to_keys
from audiobayes.models.harmonic_peaks import harmonic_peaks


class Default(Preset):
    model = harmonic_peaks

    def __init__(self, recording: Recording, options: PitchOptions) -> None:
        super().__init__(recording, options)
        self.chunking = Chunking(
            peaks.hop_of(self.rate), tuning.CHUNK_FRAMES, tuning.OVERLAP_FRAMES
        )
        self.keys = (
            min(options.lowest - 1, tuning.LOWEST_KEY),
            max(options.highest + 1, tuning.HIGHEST_KEY),
        )
        tops = [np.array([-999.0])]
        for chunk in self.chunking.chunks(recording.stream(), recording.samples):
            found, own = peaks.spectra(chunk.audio, self.rate), chunk.own_frames
            tops.append(found.top[own][found.sounding[own]])
        #: The level that all chunks take as 0 dB.
        self.reference = loud_level(np.concatenate(tops))

    def analyse(self, carry: None, chunk: Chunk) -> Analysis:
        found = peaks.spectra(chunk.audio, self.rate)
        if not found.sounding.any() or chunk.audio.shape[1] < tuning.HOP_SECONDS * self.rate:
            return Analysis()
        frames = self.chunking.padded(len(found.levels))
        data = peaks.find_peaks(found, self.reference, *self.keys, frames)
        return Analysis((data,), view=(found, data))

    def render(self, carry: None, chunk: Chunk, view: Any, posterior: Posterior | None) -> Rendered:
        if not posterior:
            return Rendered({})
        (found, data), frames = view, len(view[0].levels)
        exact = any(line[:2] in (("state", "Gibbs"), ("state", "MAP")) for line in posterior.plan)
        # A posterior's mean, given to `Prepared.render`, is no state but has the chances too.
        exact |= posterior.plan.lines[0].method == "frozen" and bool((posterior.output() % 1).any())

        def candidates(on: np.ndarray) -> Candidates:
            strength = data.usable * np.maximum(on, 1e-30)
            keys, strength = strongest(to_keys(data.pitches[:frames]), strength[:frames])
            level, rise = peaks.loudness(found, to_hertz(keys))
            return Candidates(keys, strength, level - self.reference, rise)

        def vary(drawn: Arrays, rng: np.random.Generator) -> Candidates:
            """Given a mode, each candidate sounds with its chance beside the mode's other notes."""
            on = rng.random(mean.shape) < mean if posterior.is_mode else drawn["output"]
            # Those that are off keep their order, so that a track can bridge them.
            return candidates(np.maximum(on, 1e-6 * mean))

        mean = posterior.output("chance" if exact else "output")
        return Rendered({}, None, candidates(mean), vary)

    def log_odds(self, found: Candidates, back: np.ndarray) -> np.ndarray:
        """For the whole recording, whose `tracks.links` are `back`."""
        if not self.options.postprocess:
            return logit(np.clip(found.strength, 1e-6, 1 - 1e-6))
        weight, slope, offset = tuning.CALIBRATION[self.options.settings.method]
        evidence = weight * logit(np.clip(found.strength, 1e-4, 1 - 1e-3))
        return slope * tracks.smoothed(evidence, back, tuning.SWITCH) + offset

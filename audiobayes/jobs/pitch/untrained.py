"""The untrained preset: sets of notes that explain spectral peaks."""

from typing import Any, ClassVar, NamedTuple

import numpy as np
from scipy.special import logit

from audiobayes.dsp.chunks import Chunk, Chunking
from audiobayes.inference.posterior import Posterior
from audiobayes.inference.scope import Arrays, Model
from audiobayes.io.recording import Recording
from audiobayes.jobs.base import Analysis, Preset, Rendered
from audiobayes.jobs.pitch import peaks, prior, tracks, tuning
from audiobayes.jobs.pitch.candidates import Candidates, loud_level, strongest
from audiobayes.jobs.pitch.options import PitchOptions
from audiobayes.jobs.pitch.scales import to_hertz, to_keys
from audiobayes.jobs.teams import in_order
from audiobayes.models.harmonic_peaks import Peaks, harmonic_peaks


class View(NamedTuple):
    found: peaks.Spectra
    data: Peaks
    #: For each of the data's candidates, as in `Candidates`.
    strike: np.ndarray


class Untrained(Preset):
    model: ClassVar[Model] = harmonic_peaks
    overlap_frames, calibration = tuning.OVERLAP_FRAMES, tuning.UNTRAINED_CALIBRATION

    def __init__(self, recording: Recording, options: PitchOptions) -> None:
        super().__init__(recording, options)
        self.chunking = Chunking(peaks.hop_of(self.rate), tuning.CHUNK_FRAMES, self.overlap_frames)
        self.keys = (
            min(options.lowest - 1, tuning.LOWEST_KEY),
            max(options.highest + 1, tuning.HIGHEST_KEY),
        )
        tops, turns = [np.array([-999.0])], 0j
        chunks = self.chunking.chunks(recording.stream(), recording.samples)
        for chunk, found in in_order(lambda chunk: peaks.spectra(chunk.audio, self.rate), chunks):
            tops.append(found.top[chunk.own_frames][found.sounding[chunk.own_frames]])
            turns += prior.rough_tuning(found)
        #: The level that all chunks take as 0 dB.
        self.reference = loud_level(np.concatenate(tops))
        #: About how many semitones the peaks lie above the keys of A = 440 Hz.
        self.shift = round(float(np.angle(turns)) / (2 * np.pi), 2)

    def analyse(self, carry: None, chunk: Chunk) -> Analysis:
        found = peaks.spectra(chunk.audio, self.rate)
        if not found.sounding.any() or chunk.audio.shape[1] < tuning.HOP_SECONDS * self.rate:
            return Analysis()
        return self.analyse_sound(chunk, found, self.chunking.padded(len(found.levels)))

    def analyse_sound(self, chunk: Chunk, found: peaks.Spectra, frames: int) -> Analysis:
        data = peaks.find_peaks(found, self.reference, *self.keys, frames)
        return Analysis((data,), view=View(found, data, np.full(data.pitches.shape, np.nan)))

    def render(self, carry: None, chunk: Chunk, view: Any, posterior: Posterior | None) -> Rendered:
        if not posterior:
            return Rendered({})
        (found, data, strikes), frames = view, len(view[0].levels)
        exact = any(line[:2] in (("state", "Gibbs"), ("state", "MAP")) for line in posterior.plan)
        # A posterior's mean, given to `Prepared.render`, is no state but has the chances too.
        exact |= posterior.plan.lines[0].method == "frozen" and bool((posterior.output() % 1).any())

        def candidates(on: np.ndarray) -> Candidates:
            strength = data.usable * np.maximum(on, 1e-30)
            tables = strength, to_keys(data.pitches), strikes
            strength, keys, strike = strongest(*(each[:frames] for each in tables))
            level, rise = peaks.loudness(found, to_hertz(keys))
            return Candidates(keys, strength, level - self.reference, rise, strike)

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
        return calibrated(found.strength, back, *self.calibration[self.options.settings.method])


def calibrated(
    chances: np.ndarray, back: np.ndarray, weight: float, slope: float, offset: float
) -> np.ndarray:
    """Log odds, mapped to be true on average. With a `weight` they are smoothed along tracks."""
    odds = logit(np.clip(chances, 1e-4, 1 - 1e-3))
    return (
        slope * (tracks.smoothed(weight * odds, back, tuning.SWITCH) if weight else odds) + offset
    )

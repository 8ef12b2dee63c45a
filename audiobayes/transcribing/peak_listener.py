"""The default preset: sets of notes that explain spectral peaks."""

import numpy as np
from scipy.special import logit

from audiobayes.chunks import Chunk, Chunking
from audiobayes.fitting import Fit, Setup
from audiobayes.inference import harmonic_peaks
from audiobayes.recording import Recording
from audiobayes.transcribing import peaks, tracks
from audiobayes.transcribing.listeners import Candidates, Listener, loud_level, strongest
from audiobayes.transcribing.scales import to_hertz, to_keys


class PeakListener(Listener):
    #: The keys between which it always looks, so that a low note's overtones are never notes.
    LOWEST, HIGHEST = 27, 100
    #: For each method: the weight of a frame's log odds, and the slope and offset of the map from
    #: smoothed log odds to calibrated ones.
    _SETTINGS = {"gibbs": (0.6, 0.67, -0.73), "map": (0.5, 0.6, -0.88)}  # noqa: RUF012

    def __init__(self, recording: Recording, method: str, lowest: float, highest: float) -> None:
        self.recording, self.settings = recording, self._SETTINGS[method]
        self.range = min(lowest - 1, self.LOWEST), max(highest + 1, self.HIGHEST)
        self.chunking = Chunking(peaks.hop_of(recording.rate), (64, 272), overlap_frames=12)
        self.reference: float | None = None

    def _reference(self) -> float:
        """Takes a pass over the whole recording, so that all chunks share it."""
        if self.reference is None:
            tops = []
            for chunk in self.chunking.chunks(self.recording):
                found = peaks.spectra(chunk.audio, self.recording.rate)
                tops.append(found.top[chunk.own_frames][found.sounding[chunk.own_frames]])
            self.reference = loud_level(np.concatenate([*tops, [-999.0]]))
        return self.reference

    def hear(self, chunk: Chunk, fit: Fit) -> Candidates | None:
        found = peaks.spectra(chunk.audio, self.recording.rate)
        frames = len(found.levels)
        if not found.sounding.any() or self.recording.seconds < peaks.HOP_SECONDS:
            return None
        data = peaks.find_peaks(found, self._reference(), *self.range, self.chunking.padded(frames))
        start = {"state": np.zeros(data.pitches.shape, np.int32)}
        fitted = fit(Setup(harmonic_peaks.RECIPE, (data,), start))
        exact = any(
            line.site == "state" and line.method in ("Gibbs", "MAP")
            for line in fitted.evidence.plan
        )
        chance = fitted.mean["chance" if exact else "on"]
        strength = np.asarray(data.usable) * np.maximum(chance, 1e-30)
        keys, strength = strongest(to_keys(data.pitches[:frames]), strength[:frames])
        level, rise = peaks.loudness(found, to_hertz(keys))
        return Candidates(keys, strength, level - self._reference(), rise)

    def log_odds(self, found: Candidates, back: np.ndarray) -> np.ndarray:
        weight, slope, offset = self.settings
        evidence = weight * logit(np.clip(found.strength, 1e-4, 1 - 1e-3))
        return slope * tracks.smoothed(evidence, back, switch=2.0) + offset

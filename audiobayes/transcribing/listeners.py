"""Each preset's way from a recording to candidate pitches with probabilities."""

from abc import ABC, abstractmethod
from fractions import Fraction
from typing import NamedTuple

import numpy as np
from scipy import fft, ndimage
from scipy.special import logit

from audiobayes.chunks import Chunk, Chunking
from audiobayes.fitting import Fit, Setup
from audiobayes.inference import harmonic_peaks, harmonic_sbl
from audiobayes.inference.scope import Model
from audiobayes.models.complex_parts import as_pairs
from audiobayes.models.harmonic_sbl import Dictionary, Frames, unclustered
from audiobayes.recording import Recording
from audiobayes.transcribing import peaks, tracks
from audiobayes.transcribing.scales import to_hertz, to_keys

#: How many of a frame's candidates are kept.
KEPT = 12
DEFAULT_THRESHOLD = 0.4


class Candidates(NamedTuple):
    """(frames, `KEPT`) each."""

    keys: np.ndarray
    #: The preset's own measure of a candidate; 0 for one that is not real.
    strength: np.ndarray
    #: In dB: the level, and how much it rises around this frame.
    level: np.ndarray
    rise: np.ndarray


def _strongest(keys: np.ndarray, strength: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    best = np.argsort(-strength, axis=1, kind="stable")[:, :KEPT]
    return np.take_along_axis(keys, best, 1), np.take_along_axis(strength, best, 1)


def _loud_level(levels: np.ndarray) -> float:
    """The 80% quantile of the frames that sound, in dB. Long pauses do not lower it."""
    return float(np.quantile(levels[levels > np.quantile(levels, 0.998) - 35], 0.8))


class Listener(ABC):
    chunking: Chunking

    @abstractmethod
    def hear(self, chunk: Chunk, fit: Fit) -> Candidates | None:
        """Of all the chunk's frames. None if it is silent."""

    @abstractmethod
    def log_odds(self, found: Candidates, back: np.ndarray) -> np.ndarray:
        """For the whole recording, whose `tracks.links` are `back`."""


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
            self.reference = _loud_level(np.concatenate([*tops, [-999.0]]))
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
        keys, strength = _strongest(to_keys(data.pitches[:frames]), strength[:frames])
        level, rise = peaks.loudness(found, to_hertz(keys))
        return Candidates(keys, strength, level - self._reference(), rise)

    def log_odds(self, found: Candidates, back: np.ndarray) -> np.ndarray:
        weight, slope, offset = self.settings
        evidence = weight * logit(np.clip(found.strength, 1e-4, 1 - 1e-3))
        return slope * tracks.smoothed(evidence, back, switch=2.0) + offset


#: 30 ms at 8 kHz, and pitches from 50 to 500 Hz in steps of 2.
PAPER_RATE, PAPER_DICTIONARY = 8000, Dictionary(240, 4000, range(25, 251), 10)


def paper_setup(
    model: Model, y: np.ndarray, dictionary: Dictionary = PAPER_DICTIONARY
) -> tuple[Setup, np.ndarray]:
    """The authors' start for complex (frames, samples), and the scale taken out of each frame."""
    spectrum = np.abs(fft.fft(y, dictionary.size)) / dictionary.samples**0.5
    scale = spectrum.max(1, keepdims=True) + 1e-30
    y, power = y / scale, (spectrum / scale)[:, dictionary.bins] ** 2
    gamma = 100 / (y.var(1) + 1e-4)
    start = {
        "gamma": gamma,
        "alpha": 1 / (np.abs(power.mean(2) - 1 / gamma[:, None]) + 1e-9),
        "u": np.zeros((*power.shape, 2)),
    }
    if model is not unclustered:
        falling = 1 - np.arange(1, dictionary.harmonics + 1) / (dictionary.harmonics + 1)
        start["theta"] = np.broadcast_to(falling, power.shape)
    data = Frames(as_pairs(y).astype(np.float32), dictionary)
    start = {site: value.astype(np.float32) for site, value in start.items()}
    return Setup(harmonic_sbl.recipe(model, dictionary), (data,), start), scale


def pooled_pitches(energy: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """From (frames, the paper's grid): the strongest pitches in Hz, and their amplitudes.

    A pitch between two grid points shares its energy among them.
    """
    hertz = np.array(PAPER_DICTIONARY.fundamentals) * PAPER_RATE / PAPER_DICTIONARY.size
    energy, blurred = energy + 1e-20, ndimage.gaussian_filter1d(energy, 1.0, axis=1)
    total, moment = (
        ndimage.convolve1d(each, np.ones(3), axis=1) for each in (energy, energy * hertz)
    )
    crest = blurred >= ndimage.maximum_filter1d(blurred, 5, axis=1)
    return _strongest(moment / total, crest * np.sqrt(total))


class PaperListener(Listener):
    """The paper is told the number of pitches. Here an amplitude must pass a threshold instead."""

    def __init__(self, recording: Recording, model: Model) -> None:
        self.rate, self.model = recording.rate, model
        self.chunking = Chunking(round(0.015 * self.rate), (64,), overlap_frames=4)

    def _frames(self, audio: np.ndarray) -> np.ndarray:
        """Of the analytic signal of the loudest channel, at the paper's rate."""
        from scipy import signal  # it imports slowly

        audio = audio - audio.mean(1, keepdims=True)
        ratio = Fraction(PAPER_RATE, self.rate).limit_denominator(2000)
        slow = signal.resample_poly(audio[np.abs(audio).sum(1).argmax()], *ratio.as_integer_ratio())
        length = PAPER_DICTIONARY.samples
        analytic = signal.hilbert(np.pad(slow, (length // 2, length)))
        starts = np.rint(np.arange(0, audio.shape[1], self.chunking.hop) * float(ratio)).astype(int)
        return analytic[starts[:, None] + np.arange(length)]

    def hear(self, chunk: Chunk, fit: Fit) -> Candidates | None:
        if not np.ptp(chunk.audio, axis=1).any() or chunk.audio.shape[1] < self.chunking.hop:
            return None
        peak = np.abs(chunk.audio).max()
        y = self._frames(chunk.audio / peak)
        setup, scale = paper_setup(
            self.model, np.resize(y, (self.chunking.padded(len(y)), y.shape[1]))
        )
        hertz, amplitude = pooled_pitches((fit(setup).mean["energy"] * scale**2)[: len(y)])
        level = 20 * (np.log10(amplitude + 1e-20) + np.log10(peak))
        return Candidates(to_keys(hertz), 1.0 * (amplitude > 1e-9), level, np.zeros_like(level))

    def log_odds(self, found: Candidates, back: np.ndarray) -> np.ndarray:
        """A score, not a posterior: it passes the default threshold at 0.3 of the usual top."""
        top = np.where(found.strength > 0, found.level, -999).max(1)
        margin = found.level - (top[:, None] + _loud_level(top)) / 2 - 20 * np.log10(0.3)
        return margin / 3 + logit(DEFAULT_THRESHOLD)

"""The paper's preset: harmonics fitted to frames of the analytic signal."""

from fractions import Fraction

import numpy as np
from scipy import fft, ndimage
from scipy.special import logit

from audiobayes.chunks import Chunk, Chunking
from audiobayes.fitting import Fit, Setup
from audiobayes.inference import harmonic_sbl
from audiobayes.inference.scope import Model
from audiobayes.models.complex_parts import as_pairs
from audiobayes.models.harmonic_sbl import Dictionary, Frames, unclustered
from audiobayes.recording import Recording
from audiobayes.transcribing.listeners import (
    DEFAULT_THRESHOLD,
    Candidates,
    Listener,
    loud_level,
    strongest,
)
from audiobayes.transcribing.scales import to_keys

#: 30 ms at 8 kHz, and pitches from 50 to 500 Hz in steps of 2.
RATE, DICTIONARY = 8000, Dictionary(240, 4000, range(25, 251), 10)
HERTZ = np.array(DICTIONARY.fundamentals) * RATE / DICTIONARY.size


def paper_setup(
    model: Model, y: np.ndarray, dictionary: Dictionary = DICTIONARY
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
    energy, blurred = energy + 1e-20, ndimage.gaussian_filter1d(energy, 1.0, axis=1)
    total, moment = (
        ndimage.convolve1d(each, np.ones(3), axis=1) for each in (energy, energy * HERTZ)
    )
    crest = blurred >= ndimage.maximum_filter1d(blurred, 5, axis=1)
    return strongest(moment / total, crest * np.sqrt(total))


class PaperListener(Listener):
    """The paper is told the number of pitches. Here an amplitude must pass a threshold instead."""

    def __init__(self, recording: Recording, model: Model) -> None:
        self.rate, self.model = recording.rate, model
        self.chunking = Chunking(round(0.015 * self.rate), (64,), overlap_frames=4)

    def _frames(self, audio: np.ndarray) -> np.ndarray:
        """Of the analytic signal of the loudest channel, at the paper's rate."""
        from scipy import signal  # it imports slowly

        audio = audio - audio.mean(1, keepdims=True)
        ratio = Fraction(RATE, self.rate).limit_denominator(2000)
        slow = signal.resample_poly(audio[np.abs(audio).sum(1).argmax()], *ratio.as_integer_ratio())
        length = DICTIONARY.samples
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
        margin = found.level - (top[:, None] + loud_level(top)) / 2 - 20 * np.log10(0.3)
        return margin / 3 + logit(DEFAULT_THRESHOLD)

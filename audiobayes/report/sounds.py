"""What a report shows of the audio: a spectrogram of all of it, and excerpts to play."""

import io
from collections.abc import Iterable, Iterator
from fractions import Fraction
from pathlib import Path

import numpy as np
import soundfile
from scipy import signal

from audiobayes.dsp.chunks import Stems
from audiobayes.dsp.transforms import STFT
from audiobayes.io.recording import Recording
from audiobayes.pipeline import Run, draw_name
from audiobayes.report.panels import Spectrogram

#: The seconds of the main excerpt, and how many draws of it are played.
_EXCERPT_SECONDS, _DRAWS = 15, 3
_PLAYER_RATE, _HOP_SECONDS = 32000, 0.023
Span = tuple[int, int]
#: Versions of one passage as MP3, by name.
Players = dict[str, bytes]


def _loudest(recording: Recording) -> tuple[Span, float]:
    """The excerpt, and its peak."""
    spans = recording.spans(_EXCERPT_SECONDS * recording.rate)
    heard = ((np.abs(x).sum(), np.abs(x).max()) for x in recording.read(spans))
    (_, peak), span = max(zip(heard, spans, strict=True), key=lambda each: each[0][0])
    return span, float(peak) or 1.0


class Sounds:
    """Reads the input, and then listens to the stems as they pass. It holds a bounded amount."""

    def __init__(self, run: Run) -> None:
        self.run, self.recording = run, (recording := run.recording)
        self.transform = STFT.lasting(_HOP_SECONDS, recording.rate)
        self.spectrograms, self._samples = dict[str, Spectrogram](), dict[str, int]()
        self._drawn: dict[str, list[np.ndarray]] = {}
        self.span, self.peak = _loudest(recording)
        for audio in recording.read(recording.spans(_EXCERPT_SECONDS * recording.rate)):
            self._hear("input", audio)
        if not run.draws:
            run.draw(_DRAWS, self.span)

    def listening(self, pieces: Iterable[Stems]) -> Iterator[Stems]:
        """Passes them on, less any draws that were made only for the report."""
        for stems in pieces:
            for name, audio in stems.items():
                self._hear(name, audio)
            yield {n: x for n, x in stems.items() if self.run.options.draws or "/" not in n}

    def _hear(self, name: str, audio: np.ndarray) -> None:
        rate, hop, first = self.recording.rate, self.transform.hop, self._samples.get(name, 0)
        self._samples[name] = first + audio.shape[1]
        if "/" in name:
            start, stop = (max(edge - first, 0) for edge in self.span)
            if int(name[-3:]) <= _DRAWS:
                self._drawn.setdefault(name, []).append(audio[:2, start:stop].copy())
            return
        if name not in self.spectrograms:
            self.spectrograms[name] = Spectrogram(self.recording.seconds, rate, hop / rate)
        power = np.mean([np.abs(self.transform.forward(x / self.peak)) ** 2 for x in audio], 0)
        times = (first + hop * np.arange(len(power))) / rate
        hertz = self.transform.frequencies(rate)
        self.spectrograms[name].add_power(times, hertz, power * np.float64(self.peak) * self.peak)

    @property
    def stems(self) -> list[str]:
        return [*self.spectrograms][1:]

    def players(self, folder: Path, span: Span) -> Players:
        """The input and the outputs in that folder. They share one gain, to be compared."""
        (audio,) = self.recording.read([span])
        sounds = {"input": audio[self.run.findings.heard_channels]}
        for name in self.stems:
            path = next(folder.glob(f"{name}.*"))
            sounds[name] = soundfile.read(path, start=span[0], stop=span[1], always_2d=True)[0].T[
                :2
            ]
        peak = np.abs(sounds["input"]).max() or 1.0
        sounds = {name: x / peak for name, x in sounds.items()} | self.run.findings.played(span)
        return {name: self._mp3(sound) for name, sound in sounds.items()}

    def draws(self) -> Players:
        """Of the first output, in the main excerpt."""
        sounds = [x for v in self.run.versions[:_DRAWS] for x in v.played(self.span).values()]
        for number in range(min(self.run.draws, _DRAWS) if self.stems else 0):
            sounds.append(np.hstack(self._drawn[draw_name(self.stems[0], number)]) / self.peak)
        return {f"draw {number}": self._mp3(x) for number, x in enumerate(sounds, 1)}

    def _mp3(self, sound: np.ndarray) -> bytes:
        """At a constant bit rate, in which a browser seeks exactly."""
        ratio = Fraction(_PLAYER_RATE, self.recording.rate).limit_denominator(1000)
        audio = signal.resample_poly(sound, ratio.numerator, ratio.denominator, axis=-1)
        rate = {"bitrate_mode": "CONSTANT", "compression_level": 0.7}
        encoded = io.BytesIO()
        soundfile.write(encoded, np.clip(0.7 * audio.T, -1, 1), _PLAYER_RATE, format="MP3", **rate)
        return encoded.getvalue()

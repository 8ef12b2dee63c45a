"""What a report knows of the audio: meters on all of it, and excerpts to play."""

import io
from collections.abc import Iterable, Iterator
from fractions import Fraction
from pathlib import Path

import numpy as np
import soundfile
from scipy import signal

from audiobayes.dsp.chunks import Stems
from audiobayes.jobs import draws
from audiobayes.report.accounts.base import Account
from audiobayes.report.meter import Meter
from audiobayes.run import REPORT_DRAWS, Run

EXCERPT_SECONDS = 10
_PLAYER_RATE = 32000
Span = tuple[int, int]
#: Versions of one passage as MP3, by name.
Players = dict[str, bytes]


class Sounds:
    """Meters the input, and then the stems as they pass. It holds only a few excerpts."""

    def __init__(self, run: Run) -> None:
        self.run = run
        self.recording = recording = run.recording
        self.input = Meter(recording)
        for audio in recording.read(recording.spans(EXCERPT_SECONDS * recording.rate)):
            self.input.add(audio)
        self.stems: dict[str, Meter] = {}
        #: Of how far the first output's draws lie from it.
        self.deviations = [Meter(recording) for _ in range(REPORT_DRAWS)]
        #: An excerpt of each of those draws, where they deviate most; and that energy.
        self._drawn: list[np.ndarray] = []
        self._most_deviation = -1.0

    def listening(self, pieces: Iterable[Stems]) -> Iterator[Stems]:
        """Passes them on, less any draws that were made only for the report."""
        versions: list[np.ndarray] = []
        for stems in pieces:
            name, first = next(iter(stems.items()))
            if not draws.is_draw(name):
                versions = []
                for name, audio in stems.items():
                    if name not in self.stems:
                        self.stems[name] = Meter(self.recording)
                    self.stems[name].add(audio)
            if len(versions) <= REPORT_DRAWS:
                versions.append(first)
                if len(versions) == 1 + min(self.run.draws, REPORT_DRAWS):
                    self._compare(*versions)
            if self.run.options.draws or not draws.is_draw(name):
                yield stems

    def _compare(self, mean: np.ndarray, *drawn: np.ndarray) -> None:
        for meter, each in zip(self.deviations, drawn, strict=False):
            meter.add(each - mean)
        excerpt = np.s_[:2, : EXCERPT_SECONDS * self.recording.rate]
        if (
            energy := float(np.abs(drawn[0][excerpt] - mean[excerpt]).sum())
        ) > self._most_deviation:
            self._most_deviation = energy
            self._drawn = [each[excerpt].copy() for each in drawn]

    def players(self, folder: Path, span: Span, account: Account) -> Players:
        """The input and the outputs in that folder. They share one gain, to be compared."""
        (audio,) = self.recording.read([span])
        sounds = {"input": audio[account.input_channels()]}
        for name in self.stems:
            path = next(folder.glob(f"{name}.*"))
            with path.open("rb") as file:
                stem, _ = soundfile.read(file, start=span[0], stop=span[1], always_2d=True)
            sounds[name] = stem.T[:2]
        peak = np.abs(sounds["input"]).max() or 1.0
        sounds = {name: sound / peak for name, sound in sounds.items()} | account.played(span)
        return {name: self._mp3(sound) for name, sound in sounds.items()}

    def draws(self, span: Span, account: Account) -> Players:
        """Of the first output. A job with no stems plays them in this span."""
        sounds = [each / (self.input.peak or 1) for each in self._drawn]
        for version in self.run.versions[:REPORT_DRAWS]:
            sounds += type(account)(version).played(span).values()
        return {f"draw {number}": self._mp3(sound) for number, sound in enumerate(sounds, 1)}

    def modes(self) -> Players:
        """The start of the first output in each."""
        excerpt = np.s_[:2, : EXCERPT_SECONDS * self.recording.rate]
        sounds = {
            f"mode {number} ({weight:.0%})": next(iter(stems.values()))[excerpt]
            for number, (weight, stems) in enumerate(self.run.modes, 1)
        }
        return {name: self._mp3(each / (self.input.peak or 1)) for name, each in sounds.items()}

    def _mp3(self, sound: np.ndarray) -> bytes:
        """At a constant bit rate, in which a browser seeks exactly."""
        ratio = Fraction(_PLAYER_RATE, self.recording.rate).limit_denominator(1000)
        audio = signal.resample_poly(sound, ratio.numerator, ratio.denominator, axis=-1)
        rate = {"bitrate_mode": "CONSTANT", "compression_level": 0.7}
        encoded = io.BytesIO()
        soundfile.write(encoded, np.clip(0.7 * audio.T, -1, 1), _PLAYER_RATE, format="MP3", **rate)
        return encoded.getvalue()

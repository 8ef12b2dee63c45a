"""What a report shows of the audio: a spectrogram of all of it, and an excerpt to play."""

import io
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from fractions import Fraction

import numpy as np
import soundfile
from scipy import signal

from audiobayes.dsp.chunks import Stems
from audiobayes.dsp.transforms import STFT
from audiobayes.io.recording import Recording
from audiobayes.report.panels import Spectrogram

_EXCERPT_SECONDS, _PLAYER_RATE = 15, 32000
_HOP_SECONDS = 0.023


@dataclass
class Track:
    spectrogram: Spectrogram
    samples: int = 0
    excerpt: list[np.ndarray] = field(default_factory=list)


class Sounds:
    """Reads the input, and then listens to the stems as they pass. It holds a bounded amount."""

    def __init__(self, recording: Recording) -> None:
        self.recording, self.tracks = recording, dict[str, Track]()
        self.transform = STFT.lasting(_HOP_SECONDS, recording.rate)
        spans = recording.spans(_EXCERPT_SECONDS * recording.rate)
        self.span, loudest = spans[0], -1.0
        for span, audio in zip(spans, recording.read(spans), strict=True):
            if (loudness := np.abs(audio).sum()) > loudest:
                self.span, loudest, self.peak = span, loudness, float(np.abs(audio).max()) or 1.0
        for audio in recording.read(spans):
            self._hear("input", audio)

    def listening(self, pieces: Iterable[Stems]) -> Iterator[Stems]:
        for stems in pieces:
            for name, audio in stems.items():
                if not name.startswith("draws/"):
                    self._hear(name, audio)
            yield stems

    def _hear(self, name: str, audio: np.ndarray) -> None:
        rate, hop = self.recording.rate, self.transform.hop
        if name not in self.tracks:
            self.tracks[name] = Track(Spectrogram(self.recording.seconds, rate, hop / rate))
        track = self.tracks[name]
        power = np.mean(
            [np.abs(self.transform.forward(each / self.peak)) ** 2 for each in audio], 0
        )
        times = (track.samples + hop * np.arange(len(power))) / rate
        hertz = self.transform.frequencies(rate)
        track.spectrogram.add_power(times, hertz, power * np.float64(self.peak) * self.peak)
        start, stop = (max(edge - track.samples, 0) for edge in self.span)
        if (heard := audio[:2, start:stop]).size:
            track.excerpt.append(heard / self.peak)
        track.samples += audio.shape[1]

    def mp3(self, name: str) -> bytes:
        """All tracks share one gain, so that they can be compared."""
        return self.encoded(np.concatenate(self.tracks[name].excerpt, axis=1))

    def encoded(self, excerpt: np.ndarray) -> bytes:
        ratio = Fraction(_PLAYER_RATE, self.recording.rate).limit_denominator(1000)
        audio = signal.resample_poly(excerpt, ratio.numerator, ratio.denominator, axis=1)
        encoded = io.BytesIO()
        soundfile.write(encoded, np.clip(0.7 * audio.T, -1, 1), _PLAYER_RATE, format="MP3")
        return encoded.getvalue()

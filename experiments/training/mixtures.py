"""Random recordings of voices, music and noise, with their truth, as the network sees them."""

from collections.abc import Mapping, Sequence
from functools import partial

import numpy as np
from numpy.random import Generator
from scipy import signal

from audiobayes.dsp.transforms import STFT
from audiobayes.experiments.training import sounds
from audiobayes.experiments.training.sounds import RATE, Clips, excerpt, unit, wander
from audiobayes.models.speech_features import BANDS, BIN_HZ, HOP_SECONDS, LOW_BANDS, WIDTHS

_STFT = STFT.sine(round(HOP_SECONDS * RATE))
_HERTZ = _STFT.frequencies(RATE).astype(np.float32)
#: From 0 to 1, by octaves above 150 Hz.
_HEIGHT = np.log1p(_HERTZ / 150) / np.log1p(_HERTZ[-1] / 150)
_POOL = np.repeat(np.diag(1 / np.float32(WIDTHS[:LOW_BANDS])), WIDTHS[:LOW_BANDS], axis=0)
_TREBLE_HZ = BIN_HZ * (np.cumsum(WIDTHS) - WIDTHS)[LOW_BANDS:]
#: How often a recording is of: talk, talk over music, the two in turn, music, and only noise.
_SCENES = {"talk": 0.55, "bed": 0.21, "turns": 0.05, "music": 0.17, "noise": 0.02}
#: The highest frequency of a recording's rate, and how often.
_NYQUISTS = {8000: 0.45, 11025: 0.05, 16000: 0.04, 22050: 0.22, 24000: 0.24}
#: Under music, this share of the noises are steady. So a knock there is taken for a drum.
_STEADY_UNDER_MUSIC = 0.85
#: Played at these speeds, in twentieths, each reader gives several voices. The last are children's.
_SPEEDS = 16, 17, 18, 19, 20, 20, 21, 22, 23, 26, 30
#: The most samples of the speech that are kept at each speed, which bounds the memory.
_MOST_SAMPLES = 2400 * RATE
#: How often a guest takes a turn, and how often a guest laughs, cries or sings rather than talks.
_GUEST, _OUTBURST = 0.4, 0.6
#: Each noise's share of the first layer of noise, and of any further one; and if it is steady.
_SHARES = {
    "hiss": (0.2, 0.15, True),
    "babble": (0.24, 0.14, True),
    "traffic": (0.1, 0.06, True),
    "motor": (0.02, 0.12, True),
    "keyboard": (0.03, 0.07, False),
    "clatter": (0.03, 0.16, False),
    "whistles": (0.0, 0.05, False),
    "howl": (0.03, 0.04, False),
    "ambiences": (0.24, 0.1, True),
    "events": (0.14, 0.15, False),
}


def _at_speeds(clips: Clips, speeds: Sequence[int]) -> list[np.ndarray]:
    return [signal.resample_poly(clip, 20, speed) for clip in clips for speed in speeds]


def _readers(rng: Generator, speech: Clips, speed: int) -> np.ndarray:
    """Some of the clips, joined. Their own rumble must not be learned as speech."""
    order = rng.permutation(len(speech))
    count = np.searchsorted(np.cumsum([len(speech[n]) for n in order]), _MOST_SAMPLES) + 1
    joined = np.concatenate([speech[n] for n in order[:count]])
    return signal.resample_poly(sounds.filtered(joined, 4, 55, "high"), 20, speed)


def _colour(rng: Generator, ripple_db: float, tilt_db: float) -> np.ndarray:
    knots = rng.normal(0, ripple_db, rng.integers(3, 16))
    curve = np.interp(_HEIGHT, np.linspace(0, 1, len(knots)), knots) + tilt_db * _HEIGHT
    return (10 ** (curve / 20)).astype(np.float32)


def _levelled(cells: np.ndarray, decibels: float = 0.0) -> np.ndarray:
    power = np.vdot(cells, cells).real / cells.size
    return cells * np.float32(10 ** (decibels / 20) / np.sqrt(power + 1e-20))


def _treble(rng: Generator, power: np.ndarray, steepest_db: float, top: float) -> np.ndarray:
    """The powers of a source's bands above 8 kHz, which the corpus lacks, from those below.

    They follow its top bands, the more so as those stand over the middle, as in a fricative. A
    codec cuts them off at `top`, above which there is only the window's leakage.
    """
    frames, count = len(power), BANDS - LOW_BANDS
    high = np.log(power[:, -rng.integers(3, 9) : -1].mean(1) + 1e-12)
    vowels = np.log(power[:, 72:88].mean(1) + 1e-12) + rng.uniform(-9, -3)
    high = np.logaddexp(high + rng.uniform(-0.5, 1), vowels)
    slope = high - np.log(power[:, 68:84].mean(1) + 1e-12)
    height = np.linspace(0.15, 1, count)
    logs = high[:, None] + rng.uniform(0, 0.4) * np.outer(
        (slope - slope.mean()).clip(-5, 5), height
    )
    for shape in height, np.sin(3 * height), np.sin(7 * height):
        logs += rng.uniform(0, 0.7) * np.outer(wander(rng, frames, frames // 4), shape)
    logs += height * rng.uniform(steepest_db, 4) / 4.34 + rng.uniform(0, 1) * wander(rng, count, 9)
    logs += rng.standard_normal(logs.shape) / np.sqrt(0.8 * WIDTHS[LOW_BANDS:])
    leakage = 10 ** rng.uniform(-9, -5.5) * power.mean(1, keepdims=True)
    return (np.exp(logs) * (top > _TREBLE_HZ) + leakage).astype(np.float32)


def _gate(rng: Generator, frames: int, least: float, most: float) -> np.ndarray:
    """(frames, 1): 1 around any place, for between these shares of the frames on either side."""
    away = np.abs(np.linspace(0, 1, frames) - rng.random())
    return np.clip(100 * (rng.uniform(least, most) - away), 0, 1, dtype=np.float32)[:, None]


class Simulator:
    """Holds the voices and a stock of noises. `stock` is how many of each kind it synthesises."""

    #: The share of the voices that are in a room, whose sound counts as theirs.
    rooms = 0.27

    def __init__(
        self,
        rng: Generator,
        speech: Clips,
        outbursts: Sequence[Clips],
        noises: Mapping[str, Clips],
        music: Clips,
        stock: int,
    ) -> None:
        self.voices, length = [_readers(rng, speech, speed) for speed in _SPEEDS], 12 * RATE
        self.in_rooms = [
            sounds.in_a_room(rng, excerpt(rng, self.voices, length), rng.uniform(-8, 15), 2.2)
            for _ in range(12 * stock)
        ]
        self.outbursts = [_at_speeds(clips, (14, 17, 20, 23, 27)) for clips in outbursts]
        self.music = _at_speeds(music, (16, 18, 20, 23, 26))
        self.made = {kind: _at_speeds(clips, (14, 17, 20, 24)) for kind, clips in noises.items()}
        for kind in [*sorted(_SHARES.keys() - noises.keys()), "rumble"]:
            make = getattr(sounds, kind)
            make = partial(make, voices=self.voices) if kind == "babble" else make
            count = 3 * stock if kind == "babble" else stock
            self.made[kind] = [unit(make(rng, length)) for _ in range(count)]
        self.lines = [sounds.line(rng) for _ in range(stock)]

    def _cells(self, audio: np.ndarray, line: np.ndarray | None) -> np.ndarray:
        if line is not None:  # in time, so that the empty bins get true leakage
            audio = signal.sosfilt(line, audio + 1e-6 * self.made["hiss"][0][: len(audio)])
        return _STFT.forward(audio)

    def _noise(
        self, rng: Generator, length: int, line: np.ndarray | None, steady: bool
    ) -> np.ndarray:
        layers = []
        for layer in range(rng.choice([1, 2, 2, 3, 4])):
            odds = np.array([each[layer > 0] * (each[2] >= steady) for each in _SHARES.values()])
            kind = list(_SHARES)[rng.choice(len(odds), p=odds / odds.sum())]
            cells = self._cells(excerpt(rng, self.made[kind], length), line)
            tilt = rng.uniform(-50, 8) if kind == "hiss" else rng.uniform(-24, 8)
            swell = rng.choice([0, 0, 0.2, 0.6]) * wander(rng, len(cells), int(rng.integers(2, 20)))
            cells *= _colour(rng, rng.uniform(0, 6), tilt + 10 * (line is not None))
            cells *= np.exp(swell, dtype=np.float32)[:, None]
            layers.append(_levelled(cells, rng.uniform(-18, 0) if layer else 0))
        if line is None and rng.random() < 0.45:
            low = _STFT.forward(excerpt(rng, self.made["rumble"], length))
            layers.append(_levelled(low, rng.uniform(-12, 14)))
        return sum(layers[1:], layers[0])

    def _talk(self, rng: Generator, length: int, rooms: float) -> np.ndarray:
        return excerpt(rng, self.in_rooms if rng.random() < rooms else self.voices, length)

    def _outburst(self, rng: Generator, length: int, rooms: float) -> np.ndarray:
        audio = excerpt(rng, self.outbursts[rng.integers(len(self.outbursts))], length)
        audio = sounds.filtered(audio, 4, 90, "high")
        in_room = rng.random() < rooms
        return sounds.in_a_room(rng, audio, rng.uniform(-3, 15), 1) if in_room else audio

    def _voice(self, rng: Generator, audio: np.ndarray, line: np.ndarray | None) -> np.ndarray:
        cells = self._cells(audio, line)
        tilt = rng.uniform(-16, 6) if line is None else rng.uniform(-8, 12)
        closeness = 1 + (rng.random() < 0.4) * rng.uniform(0, 2) / (1 + (_HERTZ / 200) ** 2)
        cells *= _colour(rng, rng.uniform(0, 4), tilt) * closeness
        level = np.exp(rng.choice([0, 0.2, 0.5]) * wander(rng, len(cells), 5), dtype=np.float32)
        return _levelled(cells * level[:, None])

    def _speech(
        self, rng: Generator, length: int, line: np.ndarray | None, rooms: float
    ) -> np.ndarray:
        cells = self._voice(rng, self._talk(rng, length, rooms), line)
        if rng.random() < _GUEST:
            outburst = rng.random() < _OUTBURST
            guest = self._voice(
                rng, (self._outburst if outburst else self._talk)(rng, length, rooms), line
            )
            turn = _gate(rng, len(cells), 0.15, 0.5)
            decibels = rng.uniform(-6, 6) if outburst else rng.uniform(-20, 3)
            cells += turn * (_levelled(guest, decibels) - cells)
        # Readers hardly pause, so pauses are cut where they are quiet: at either end, or within.
        loudness = np.convolve((np.abs(cells[:, 4:64:4]) ** 2).sum(1), np.ones(5), "same")
        for centre in 0, rng.integers(len(cells)), len(cells):
            if rng.random() < 0.45:
                reach = rng.integers(10, len(cells) // 5)
                edges = [
                    at + np.argmin(loudness[at : at + 12]) if 0 <= at < len(cells) else at
                    for at in (centre - reach - 12, centre + reach)
                ]
                frames = np.arange(len(cells), dtype=np.float32)
                outside = np.maximum(int(edges[0]) - frames, frames - int(edges[1]))
                cells *= np.clip(outside / 3, 10 ** rng.uniform(-4, -2.5), 1)[:, None]
        return cells

    def dry_voice_and_noise(self, rng: Generator, length: int) -> np.ndarray:
        """(2, samples)"""
        cells = self._speech(rng, length, None, rooms=0), self._noise(rng, length, None, False)
        return _STFT.inverse(np.stack(cells), length)

    def _music(self, rng: Generator, length: int, line: np.ndarray | None) -> np.ndarray:
        audio = excerpt(rng, self.music, length)
        if rng.random() < 0.15:
            audio = audio + rng.uniform(0.2, 1) * excerpt(rng, self.music, length)
        if rng.random() < 0.15:
            audio = sounds.in_a_room(rng, audio, rng.uniform(-6, 10), 1.5)
        colour = _colour(rng, rng.uniform(0, 4), rng.uniform(-12, 14))
        return _levelled(self._cells(audio, line) * colour)

    def _sources(self, rng: Generator, frames: int, line: np.ndarray | None) -> list[np.ndarray]:
        """The cells of the voice, the music and the noise. The first two have about unit power."""
        length = (frames - 1) * _STFT.hop
        scene = rng.choice(list(_SCENES), p=list(_SCENES.values()))
        voice = music = np.zeros((frames, len(_HERTZ)), np.complex64)
        if scene not in ("music", "noise"):
            voice = self._speech(rng, length, line, self.rooms)
        snr = rng.uniform(-4, 20) if rng.random() < 0.82 else rng.uniform(20, 50)
        steady = scene == "noise"
        if scene not in ("talk", "noise"):
            music = self._music(rng, length, line)
            snr = rng.uniform(2, 28) if rng.random() < 0.62 else rng.uniform(28, 75)
            steady = rng.random() < _STEADY_UNDER_MUSIC
        if scene == "bed":
            faint = steady and snr < 28 and rng.random() < 0.6  # about as loud as the noise
            level = rng.uniform(-4, 6) - snr if faint else rng.uniform(max(-24, -snr), 4)
            music = _levelled(music, level)
        elif scene == "turns":
            jingle = _gate(rng, frames, 0.12, 0.45)
            voice, music = (1 - jingle) * voice, jingle * _levelled(music, rng.uniform(-8, 5))
        elif scene == "music" and rng.random() < 0.25:  # a player who has not begun, or has ended
            music *= _gate(rng, frames, 0.4, 0.9)
        return [voice, music, _levelled(self._noise(rng, length, line, steady), -snr)]

    def mixture(self, rng: Generator, frames: int) -> np.ndarray:
        """(5, frames, bands): the bands' means of |x|², and of |s|² and Re(s x*) twice.

        First s is the voice in the mixture x, and then the voice with the music.
        """
        line = self.lines[rng.integers(len(self.lines))] if rng.random() < 0.17 else None
        voice, music, noise = self._sources(rng, frames, line)
        kept = voice + music
        mix = kept + noise
        pairs = [(mix, mix), (voice, voice), (voice, mix), (kept, kept), (kept, mix)]
        pairs += [(music, music), (noise, noise)]
        low = np.stack([(a.real * b.real + a.imag * b.imag) @ _POOL for a, b in pairs])

        nyquist = rng.choice(list(_NYQUISTS), p=list(_NYQUISTS.values()))
        top = nyquist if rng.random() < 0.6 else rng.uniform(10000, 21000)
        top = 0 if line is not None or rng.random() < 0.1 else top
        noise_top = top if rng.random() < 0.7 else min(top, rng.uniform(7000, 17000))
        v, m, n = (
            _treble(rng, low[row], steepest, own) * (nyquist > _TREBLE_HZ)
            for row, steepest, own in ((1, -24, top), (5, -35, top), (6, -40, noise_top))
        )
        # So many bins are pooled there that the sources' powers add up.
        return np.concatenate([low[:5], [v + m + n, v, v, v + m, v + m]], 2)

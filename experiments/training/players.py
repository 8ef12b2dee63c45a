"""Random parts for instruments, and their sound: by FluidSynth, an oscillator or a string."""

from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import mido
import numpy as np
from numpy.random import Generator
from scipy import fft

from audiobayes.experiments.scenes.pieces import synthesised
from audiobayes.experiments.training.sounds import filtered, log_uniform
from audiobayes.jobs.pitch.scales import to_hertz

DRUM_CHANNEL = 9
_SCALE = np.array([0, 2, 4, 5, 7, 9, 11])
#: Chords in steps of the scale: one note, octaves, thirds, triads, sevenths and open voicings.
CHORDS = (
    (0,), (0, 7), (0, 2), (0, 5), (0, 4, 7), (0, 2, 4), (0, 2, 5), (0, 2, 4, 7), (0, 2, 4, 6),
    (0, 4, 9), (0, 7, 11, 16), (0, 4, 7, 9, 11, 14), (0, 4, 6, 9),
)  # fmt: skip


class Played(NamedTuple):
    #: In seconds.
    start: float
    stop: float
    key: int
    velocity: int


class Song(NamedTuple):
    """What the players of one piece share."""

    seconds: float
    beat: float
    tonic: int


def phrase(
    rng: Generator,
    song: Song,
    keys: tuple[int, int],
    chords: Sequence[Sequence[int]] = ((0,),),
    beats: Sequence[float] = (0.25, 0.5, 0.5, 1, 1, 2, 4),
    holds: Sequence[float] = (0.35, 0.6, 0.9, 1, 1),
    strum: float = 0.0,
) -> list[Played]:
    """A walk between two keys. A `hold` is a share of the time to the next note."""
    every = (song.tonic % 12 + 12 * np.arange(-1, 11)[:, None] + _SCALE).ravel()
    low, high = np.searchsorted(every, keys)
    lengths, hold = song.beat * rng.choice(beats, 3), rng.choice(holds)
    leap, loud, repeating = rng.choice([1, 2, 2, 5]), rng.uniform(45, 110), rng.choice([0, 0, 0.6])
    played, time, degree = list[Played](), 0.0, int(rng.integers(low, high))
    while time < song.seconds:
        length = rng.choice(lengths)
        if rng.random() >= repeating:
            degree += int(rng.integers(-leap, leap + 1))
            degree = min(max(degree, 2 * low - degree), 2 * (high - 1) - degree)
        chord = chords[int(rng.integers(len(chords)))] if rng.random() > 0.1 else ()
        loud = np.clip(loud + rng.normal(0, 4), 35, 120)
        for place, step in enumerate(chord):
            key = every[min(degree + step, len(every) - 1)] + (rng.random() < 0.06)
            start = time + place * strum + rng.uniform(0, 0.015)
            stop = max(time + hold * length * rng.uniform(0.9, 1), start + 0.05)
            if 21 <= key <= min(keys[1] + 12, 108):
                velocity = np.clip(loud + rng.normal(0, 8), 25, 127)
                played.append(Played(start, stop, int(key), int(velocity)))
        time += length
    return played


def on_one_instrument(played: list[Played], seconds: float) -> list[Played]:
    """A key sounds until it is struck again, and cannot be struck twice at once."""
    kept, following = [], dict[int, float]()
    for note in sorted(played, reverse=True):
        end = following.get(note.key, seconds + 1)
        if note.start < min(end - 0.07, seconds):
            kept.append(note._replace(stop=min(note.stop, end - 0.003)))
            following[note.key] = note.start
    return kept[::-1]


def sampled(
    played: list[Played], program: int, font: Path, rate: int, length: int, channel: int = 0
) -> np.ndarray:
    """By a General MIDI program, at the default 960 ticks a second."""
    events = [(0, mido.Message("program_change", channel=channel, program=program))]
    for start, stop, key, velocity in played:
        on = mido.Message("note_on", channel=channel, note=key, velocity=velocity)
        events += [(int(960 * start), on), (int(960 * stop), on.copy(velocity=0))]
    events.sort(key=lambda event: event[0])
    waits = np.diff([tick for tick, _ in events], prepend=0)
    track = [m.copy(time=int(wait)) for (_, m), wait in zip(events, waits, strict=True)]
    audio = synthesised(mido.MidiFile(tracks=[track]), font, rate, dry=True)[:length]
    return np.pad(audio, (0, length - len(audio))).astype(np.float32)


def oscillator(levels: np.ndarray, hertz: np.ndarray, rate: int) -> np.ndarray:
    """Harmonics at these levels, less any that would alias, on a pitch for each sample."""
    audible = np.arange(1, len(levels) + 1) * hertz.max() < rate / 2
    cycle = fft.irfft(np.r_[0, -1j * levels * audible], 8192)
    return cycle[(np.cumsum(hertz / rate) % 1 * 8192).astype(int)]


def struck(rng: Generator, played: list[Played], rate: int, length: int) -> np.ndarray:
    """Stiff strings, as in a piano: stretched partials that beat and fade, and a hammer's knock."""
    stiffness, fall = log_uniform(rng, 1e-4, 6e-4), rng.uniform(0.5, 1.5)
    lasting, damper = log_uniform(rng, 0.5, 2.5), log_uniform(rng, 0.02, 0.1)
    knock, place = log_uniform(rng, 0.01, 0.3), rng.uniform(7, 9.5)
    lowest, ripple = log_uniform(rng, 60, 250), rng.uniform(0.2, 0.8)
    thud = filtered(rng.normal(size=rate), 1, log_uniform(rng, 300, 2000), "low", rate)
    thud = thud[: rate // 10] * np.exp(-np.arange(rate // 10) / (0.015 * rate)) / thud.std()
    audio = np.zeros(length, np.float32)
    for start, stop, key, velocity in played:
        first, number, octaves = int(start * rate), np.arange(1, 25), (key - 60) / 12
        time = np.arange(min(int((stop - start + 4 * damper) * rate), length - first)) / rate
        stretch = stiffness * (1 + 2 ** (1.5 * octaves)) / 2
        hertz = to_hertz(key + 0.012 * octaves**3) * number * np.sqrt(1 + stretch * (number**2 - 1))
        levels = np.abs(np.sin(np.pi * number / place)) ** 0.5 * rng.lognormal(0, ripple, 24)
        levels /= number**fall * (1 + (hertz / (18 * velocity)) ** 2) * (1 + (lowest / hertz) ** 2)
        heard = (hertz < 0.47 * rate) & (levels > 0.005 * levels.max())
        hertz, levels, coarse = hertz[heard, None], levels[heard, None], time[::64]
        fading = np.exp(-coarse * (0.6 + hertz / 700) / lasting)
        beating = 1 + 0.5 * np.cos(coarse * hertz * rng.uniform(0, 0.006, hertz.shape))
        envelopes = np.float32(levels * (0.7 * fading**4 + 0.3 * fading) * beating).repeat(64, 1)
        turns = np.float32(2 * np.pi * hertz) * time.astype(np.float32)
        note = (envelopes[:, : len(time)] * np.sin(turns)).sum(0) * np.minimum(time / 0.003, 1)
        note[: len(thud)] += knock * 0.3 * thud[: len(note)]
        release = np.exp(-np.maximum(time - (stop - start), 0) / damper)
        audio[first : first + len(time)] += (velocity / 100) ** 2 * note * release
    return audio

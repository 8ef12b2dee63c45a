"""Seeded piano and guitar pieces, and their sound through FluidSynth."""

import io
import subprocess
import tempfile
from pathlib import Path

import mido
import numpy as np
import soundfile

from audiobayes.jobs.pitch.formats import midi_bytes
from audiobayes.jobs.pitch.notes import Note
from audiobayes.jobs.pitch.scales import to_hertz

RATE = 22050
#: General MIDI programs.
PROGRAMS = {"piano": 0, "nylon guitar": 24, "steel guitar": 25}
_SCALE = (0, 2, 4, 5, 7, 9, 11)


def piece(seed: int, seconds: float = 12.0) -> list[Note]:
    """A bass, block or broken chords, and a melody that sometimes repeats a note."""
    rng = np.random.default_rng(seed)
    beat, tonic, played = 60 / rng.uniform(70, 130), int(rng.integers(40, 46)), []

    def play(degree: int, start: float, beats: float, softer: int = 0) -> None:
        key = tonic + 12 * (degree // 7) + _SCALE[degree % 7]
        onset = 0.3 + start * beat + rng.uniform(0, 0.015)
        velocity = int(rng.integers(70, 105)) - softer
        played.append(Note(onset, onset + 0.92 * beats * beat, key, to_hertz(key), velocity, 1))

    melody = 19
    for bar in np.arange(0, seconds / beat - 2, 2):
        root, broken = int(rng.integers(5)), rng.random() < 0.5
        play(root, bar, 2)
        for place, step in enumerate((4, 7, 9)):
            delay = broken * (place + 1) / 2
            play(root + step, bar + delay, 2 - delay, softer=10)
        length = rng.choice([0.5, 0.5, 1])
        for start in np.arange(bar, bar + 2, length):
            melody = int(np.clip(melody + rng.integers(-2, 3), 15, 23))
            play(melody, start, length)
    return sorted(played)


def synthesised(score: mido.MidiFile, font: Path, rate: int, dry: bool = False) -> np.ndarray:
    with tempfile.TemporaryDirectory() as folder:
        notes, sound = Path(folder, "piece.mid"), Path(folder, "piece.wav")
        score.save(notes)
        flags = f"-niq -o synth.dynamic-sample-loading=1 -r {rate} -O float -F".split()
        flags = ["-R0", "-C0"] * dry + flags  # no reverberation and no chorus
        subprocess.run(["fluidsynth", *flags, sound, font, notes], check=True, capture_output=True)
        return soundfile.read(sound)[0].mean(1)


def render(notes: list[Note], program: int, font: Path) -> np.ndarray:
    score = mido.MidiFile(file=io.BytesIO(midi_bytes(notes)))
    score.tracks[0].insert(0, mido.Message("program_change", program=program))
    return synthesised(score, font, RATE)[: round((notes[-1].offset + 1) * RATE)]

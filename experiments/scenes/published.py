"""Public test sets, in the folders that they are published in. Each is read a case at a time."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
from scipy import signal

from audiobayes.experiments.scenes.cases import Case, Piece
from audiobayes.io.recording import from_file
from audiobayes.jobs.pitch.scales import to_hertz

#: VoiceBank+DEMAND is published at 48 kHz, and scored at this rate.
_SPEECH_RATE = 16000
_FRAME_SECONDS = 0.01


def _read(path: Path, track: int | None = None) -> tuple[np.ndarray, int]:
    recording = from_file(path, track)
    return next(recording.read([(0, recording.samples)])), recording.rate


def _files(folder: Path, *patterns: str) -> list[Path]:
    if not (found := sorted(path for each in patterns for path in folder.glob(f"**/{each}"))):
        raise SystemExit(f"{folder} holds no {' or '.join(patterns)}. Give the unpacked set.")
    return found


def voicebank(folder: Path) -> Iterator[Case]:
    for path in _files(folder, "noisy_testset_wav/*.wav"):
        both = (_read(each) for each in (path, path.parents[1] / "clean_testset_wav" / path.name))
        noisy, clean = (signal.resample_poly(x[0], _SPEECH_RATE, rate) for x, rate in both)
        yield Case(path.stem, _SPEECH_RATE, noisy, clean)


def musdb(folder: Path) -> Iterator[Case]:
    """The test songs of MUSDB18 or MUSDB18-HQ. The truth is the mixture less its drums."""
    for path in _files(folder, "test/*/mixture.wav", "test/*.stem.mp4"):
        if path.suffix == ".wav":
            name, sounds = path.parent.name, (_read(path), _read(path.with_name("drums.wav")))
        else:
            name, sounds = path.name.removesuffix(".stem.mp4"), (_read(path, 1), _read(path, 2))
        (mix, rate), (drums, _) = sounds
        yield Case(name, rate, mix, mix - drums)


def maps(folder: Path) -> Iterator[tuple[Piece, np.ndarray]]:
    """The pieces on the real piano, each with its rows of onset, offset and MIDI key."""
    for path in _files(folder, "MAPS_MUS-*_ENSTDk*.wav"):
        (mix, rate), notes = _read(path), np.loadtxt(path.with_suffix(".txt"), skiprows=1, ndmin=2)
        times, (onsets, offsets, keys) = np.arange(0, mix.shape[1] / rate, _FRAME_SECONDS), notes.T
        pitches = [to_hertz(np.unique(keys[(onsets <= t) & (t < offsets)])) for t in times]
        yield Piece(path.stem, rate, mix, times, pitches), notes

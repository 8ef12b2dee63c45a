"""The quality of `pitch`. Needs the `bench` extra, and FluidSynth with a General MIDI font."""

import argparse
import tempfile
from collections.abc import Iterator
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np
import soundfile

from audiobayes import pitch
from audiobayes.experiments.measuring import print_table
from audiobayes.experiments.scenes import pieces as scores
from audiobayes.experiments.scenes.cases import Piece, read_pieces
from audiobayes.experiments.scoring import frame_f, note_f

RUNS: dict[str, dict[str, Any]] = {
    "default": {},
    "seed 1": {"seed": 1},
    "untrained": {"preset": "untrained"},
    "map": {"method": "map"},
    "paper": {"preset": "paper"},
}
_PIECES = 4


def _rendered(font: Path) -> Iterator[Piece]:
    for seed, (name, program) in enumerate(scores.PROGRAMS.items()):
        notes, times = scores.piece(seed), np.arange(0, 12, 0.01)
        sounding = [
            np.array([n.frequency for n in notes if n.onset <= t < n.offset]) for t in times
        ]
        yield Piece(name, scores.RATE, scores.render(notes, program, font), times, sounding)


def _frames(pieces: list[Piece], runs: list[str]) -> Iterator[list[str]]:
    for name in runs:
        results = (pitch(piece.mix, piece.rate, quiet=True, **RUNS[name]) for piece in pieces)
        found = [frame_f(p, r.times, r.frequencies) for p, r in zip(pieces, results, strict=True)]
        yield [name, *(f"{each:.2f}" for each in found), f"{np.mean(found):.3f}"]


def _basic_pitch(audio: np.ndarray) -> list[Any]:
    from basic_pitch.inference import predict

    with tempfile.TemporaryDirectory() as folder:
        soundfile.write(path := Path(folder, "piece.wav"), audio / np.abs(audio).max(), scores.RATE)
        return predict(path)[2]


def _notes(font: Path) -> Iterator[list[str]]:
    for name, program in scores.PROGRAMS.items():
        ours, theirs = [], []
        for notes in map(scores.piece, range(_PIECES)):
            audio = scores.render(notes, program, font)
            ours.append(note_f(notes, pitch(audio, scores.RATE, quiet=True).notes))
            theirs += [note_f(notes, _basic_pitch(audio))] if find_spec("basic_pitch") else []
        yield [
            name,
            f"{np.mean(ours):.2f}",
            f"{np.mean(theirs):.2f}" if theirs else "not installed",
        ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, help="subfolders with mono mix.flac and pitch.txt")
    parser.add_argument("--font", type=Path, default=Path("/usr/share/sounds/sf2/FluidR3_GM.sf2"))
    parser.add_argument("--runs", nargs="*", choices=RUNS, default=list(RUNS))
    options = parser.parse_args()
    pieces = read_pieces(options.data) if options.data else list(_rendered(options.font))
    header = ["", *(piece.name for piece in pieces), "mean"]
    print_table("Frame F", header, _frames(pieces, options.runs))
    print_table("Note F", ["", "default", "basic-pitch"], list(_notes(options.font)))


if __name__ == "__main__":
    main()

"""Measure `pitch`. Needs the `bench` extra, and FluidSynth with a General MIDI font for notes."""

import argparse
import tempfile
import time
from collections.abc import Iterator
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import mir_eval
import numpy as np
import soundfile

from audiobayes import pitch
from audiobayes.experiments import scores
from audiobayes.experiments.measuring import print_table
from audiobayes.experiments.small_models import two_pitches
from audiobayes.fitting import fit_chunk
from audiobayes.models.harmonic_sbl import clustered, unclustered
from audiobayes.options import Run
from audiobayes.transcribing.listeners import paper_setup, pooled_pitches
from audiobayes.transcribing.scales import to_hertz, to_keys

#: A name, the audio, its rate, and the true times and pitches.
Piece = tuple[str, np.ndarray, int, tuple[np.ndarray, list[np.ndarray]]]
RUNS: dict[str, dict[str, Any]] = {
    "default": {},
    "seed 1": {"seed": 1},
    "map": {"method": "map"},
    "paper": {"preset": "paper"},
}
_PIECES = 4


def _read(folder: Path) -> Iterator[Piece]:
    for path in sorted(folder.glob("*/mix.flac")):
        truth = mir_eval.io.load_ragged_time_series(path.with_name("pitch.txt"))
        audio, rate = soundfile.read(path)
        yield path.parent.name, audio, rate, truth


def _rendered(font: Path) -> Iterator[Piece]:
    for seed, (name, program) in enumerate(scores.PROGRAMS.items()):
        notes, times = scores.piece(seed), np.arange(0, 12, 0.01)
        sounding = [
            np.array([n.frequency for n in notes if n.onset <= t < n.offset]) for t in times
        ]
        yield name, scores.render(notes, program, font), scores.RATE, (times, sounding)


def _frames(pieces: list[Piece], runs: list[str]) -> Iterator[list[str]]:
    for name in runs:
        pitch(*pieces[0][1:3], quiet=True, **RUNS[name])
        found, costs = [], []
        for _, audio, rate, truth in pieces:
            started = time.process_time()
            result = pitch(audio, rate, quiet=True, **RUNS[name])
            costs.append((time.process_time() - started) * rate / len(audio))
            precision, recall = mir_eval.multipitch.metrics(
                *truth, result.times, result.frequencies
            )[:2]
            found.append(mir_eval.util.f_measure(precision, recall))
        yield [
            name,
            *(f"{f:.2f}" for f in found),
            f"{np.mean(found):.3f}",
            f"{np.median(costs):.3f}",
        ]


def _calibration(pieces: list[Piece], method: str) -> list[str]:
    """Each true pitch vouches for the likeliest candidate within half a semitone."""
    pairs: list[tuple[float, bool]] = []
    for _, audio, rate, (times, truth) in pieces:
        result = pitch(audio, rate, method=method, threshold=0.01, quiet=True)
        for when, hertz, chances in zip(
            result.times, result.frequencies, result.probabilities, strict=True
        ):
            right = np.zeros(len(hertz), bool)
            for true in truth[np.abs(times - when).argmin()]:
                near = (np.abs(to_keys(hertz) - to_keys(true)) <= 0.5) & ~right
                right[np.argmax(near * chances) if near.any() else []] = True
            pairs += zip(chances, right, strict=True)
    table = np.array(pairs)
    bins = (table[np.minimum(table[:, 0] // 0.2, 4) == number].mean(0) for number in range(5))
    return [method, *(f"{said:.2f}: {share:.2f}" for said, share in bins)]


def _basic_pitch(audio: np.ndarray) -> list[Any]:
    from basic_pitch.inference import predict

    with tempfile.TemporaryDirectory() as folder:
        soundfile.write(path := Path(folder, "piece.wav"), audio / np.abs(audio).max(), scores.RATE)
        return predict(path)[2]


def _note_f(truth: list[Any], found: list[Any]) -> float:
    """Onsets within 50 ms, whatever the offsets. A note leads with its onset, offset and key."""
    tables = (np.array([note[:3] for note in notes]).reshape(-1, 3) for notes in (truth, found))
    parts = (part for table in tables for part in (table[:, :2], to_hertz(table[:, 2])))
    return mir_eval.transcription.precision_recall_f1_overlap(*parts, offset_ratio=None)[2]


def _notes(font: Path) -> Iterator[list[str]]:
    for name, program in scores.PROGRAMS.items():
        ours, theirs = [], []
        for notes in map(scores.piece, range(_PIECES)):
            audio = scores.render(notes, program, font)
            ours.append(_note_f(notes, pitch(audio, scores.RATE, quiet=True).notes))
            theirs += [_note_f(notes, _basic_pitch(audio))] if find_spec("basic_pitch") else []
        yield [
            name,
            f"{np.mean(ours):.2f}",
            f"{np.mean(theirs):.2f}" if theirs else "not installed",
        ]


def _example() -> Iterator[list[str]]:
    y, truth = two_pitches(np.random.default_rng(0), 50, snr_db=5)
    for model in clustered, unclustered:
        energy = fit_chunk(paper_setup(model, y)[0], Run("paper", "vb", 1, 40, 0), 0).mean["energy"]
        found = np.sort(pooled_pitches(energy)[0][:, :2])
        yield [model.__name__, str((np.abs(found / truth - 1) < 0.05).all(1).sum())]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, help="subfolders with mono mix.flac and pitch.txt")
    parser.add_argument("--font", type=Path, default=Path("/usr/share/sounds/sf2/FluidR3_GM.sf2"))
    parser.add_argument("--runs", nargs="*", choices=RUNS, default=list(RUNS))
    options = parser.parse_args()
    pieces = list(_read(options.data) if options.data else _rendered(options.font))
    header = ["", *(piece[0] for piece in pieces), "mean", "CPU s per s"]
    print_table("Frame F", header, _frames(pieces, options.runs))
    rows = (_calibration(pieces, method) for method in ("gibbs", "map"))
    print_table("Mean probability: share that is right", ["", *"12345"], rows)
    print_table("The authors' example", ["", "both found, of 50"], _example())
    print_table("Note F", ["", "default", "basic-pitch"], list(_notes(options.font)))


if __name__ == "__main__":
    main()

"""The defaults on whole public test sets, as they are published. Needs the `bench` extra."""

import argparse
from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np

import audiobayes
from audiobayes.experiments.benchmarks.peers import median_filtered
from audiobayes.experiments.measuring import print_table
from audiobayes.experiments.scenes import published
from audiobayes.experiments.scoring import frame_f, note_f, speech_scores, stems_snr

Scores = Iterator[tuple[str, list[float]]]


def _voicebank(folder: Path) -> Scores:
    for case in published.voicebank(folder):
        clean = audiobayes.denoise(case.mix, case.rate, quiet=True).clean
        yield case.name, [*speech_scores(case, clean), *speech_scores(case, case.mix)]


def _musdb(folder: Path) -> Scores:
    for case in published.musdb(folder):
        ours = audiobayes.hpss(case.mix, case.rate, quiet=True).harmonic
        yield case.name, [stems_snr(case, x) for x in (ours, median_filtered(case.mix, case.rate))]


def _maps(folder: Path) -> Scores:
    for piece, notes in published.maps(folder):
        found = audiobayes.pitch(piece.mix, piece.rate, quiet=True)
        yield (
            piece.name,
            [frame_f(piece, found.times, found.frequencies), note_f(notes, found.notes)],
        )


_SETS = {
    "voicebank": (_voicebank, ["SNR", "PESQ", "STOI", "input: SNR", "PESQ", "STOI"]),
    "musdb": (_musdb, ["SNR", "librosa"]),
    "maps": (_maps, ["frame F", "note F"]),
}


def _with_mean(scores: Iterable[tuple[str, list[float]]]) -> Iterator[list[str]]:
    every = []
    for name, own in scores:
        every.append(own)
        yield [name, *(f"{each:.3f}" for each in own)]
    yield [f"mean of {len(every)}", *(f"{each:.3f}" for each in np.mean(every, axis=0))]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("set", choices=_SETS)
    parser.add_argument("folder", type=Path, help="where it was unpacked")
    options = parser.parse_args()
    scores, header = _SETS[options.set]
    print_table(options.set, ["", *header], _with_mean(scores(options.folder)))


if __name__ == "__main__":
    main()

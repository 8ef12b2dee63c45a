"""The quality of `hpss` and its presets, beside librosa. Needs the `bench` extra."""

import argparse
from collections.abc import Callable, Iterator
from functools import partial
from itertools import permutations
from pathlib import Path
from typing import Any

import numpy as np
from scipy import signal

from audiobayes import hpss
from audiobayes.experiments.benchmarks.peers import median_filtered
from audiobayes.experiments.measuring import print_table
from audiobayes.experiments.scenes.cases import Case, made_music, read_cases
from audiobayes.experiments.scoring import stems_snr

Method = Callable[[np.ndarray, int], np.ndarray]
_PAIRING_RATE = 32000


def ours(mix: np.ndarray, rate: int, **options: Any) -> np.ndarray:
    return hpss(mix, rate, quiet=True, **options).harmonic


METHODS: dict[str, Method] = {
    "librosa": median_filtered,
    "default": ours,
    "untrained": partial(ours, preset="untrained"),
    "paper": partial(ours, preset="paper"),
    "laplace": partial(ours, preset="paper", prior="laplace"),
    "gmrf": partial(ours, preset="gmrf"),
}


def score(case: Case, method: Method) -> float:
    return stems_snr(case, method(case.mix, case.rate))


def _quality(cases: list[Case], names: list[str]) -> Iterator[list[str]]:
    for name in names:
        scores = [score(case, METHODS[name]) for case in cases]
        yield [name, *(f"{each:.1f}" for each in scores), f"{np.mean(scores):.2f}"]


def _pairings(cases: list[Case]) -> Iterator[Case]:
    """Each harmonic stem under each other case's drums: 10 s at equal power."""

    def cut(stem: np.ndarray, rate: int) -> np.ndarray:
        stem = np.resize(signal.resample_poly(stem, _PAIRING_RATE, rate), 10 * _PAIRING_RATE)
        return stem / stem.std() / 20

    for one, other in permutations(cases, 2):
        notes = cut(one.truth, one.rate)
        yield Case("", _PAIRING_RATE, notes + cut(other.mix - other.truth, other.rate), notes)


def _robustness(cases: list[Case]) -> Iterator[list[str]]:
    pairings = list(_pairings(cases))
    scores = {
        name: np.array([score(p, METHODS[name]) for p in pairings])
        for name in ("librosa", "default")
    }
    for name, paired in scores.items():
        leaks = []
        for case in cases:
            drums, method = case.mix - case.truth, METHODS[name]
            wrong = case.truth - method(case.truth, case.rate), method(drums, case.rate)
            leaks.append(
                [
                    np.sum(wrong[0] ** 2) / np.sum(case.truth**2),
                    np.sum(wrong[1] ** 2) / np.sum(drums**2),
                ]
            )
        shares = (f"{each.mean():.1%} ({each.max():.0%})" for each in np.array(leaks).T)
        yield [name, f"{paired.mean():.2f}", f"{(paired - scores['librosa']).min():.2f}", *shares]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, help="subfolders with mono mix.flac and harmonic.flac")
    parser.add_argument("--methods", nargs="*", choices=METHODS, default=list(METHODS))
    parser.add_argument("--quick", action="store_true", help="stop after the first table")
    options = parser.parse_args()
    cases = read_cases(options.data, "harmonic") if options.data else made_music()
    print_table(
        "SNR, dB", ["", *(case.name for case in cases), "mean"], _quality(cases, options.methods)
    )
    if not options.quick:
        header = ["", "pairings, dB", "least lead", "notes leaked (worst)", "drums leaked (worst)"]
        print_table("Other pairings, and each stem alone", header, _robustness(cases))


if __name__ == "__main__":
    main()

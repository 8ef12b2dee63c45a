"""How often the 90% intervals of `denoise` hold the true coefficient."""

import argparse
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from scipy import stats

from audiobayes import denoise
from audiobayes.experiments.measuring import print_table
from audiobayes.experiments.scenes.cases import Case, made_denoising_cases, read_cases
from audiobayes.jobs.denoise.front_end import Grid


def coverage(case: Case, method: str) -> list[float]:
    """Of all real and imaginary parts, of the loudest 1% of them, and of the quieter half.

    An interval is the cleaned coefficient ± 1.645 sd, with half of `variance` for each part.
    """
    result = denoise(case.mix, case.rate, method=method, quiet=True)
    truth, found = Grid.default(case.rate).transform.forward(np.array([case.truth, result.clean]))
    reach, gap = stats.norm.ppf(0.95) * np.sqrt(result.variance / 2), found - truth
    inside = np.mean([np.abs(gap.real) <= reach, np.abs(gap.imag) <= reach], axis=0)
    middle, top = np.quantile(np.abs(found), (0.5, 0.99))
    return [
        inside.mean(),
        inside[np.abs(found) >= top].mean(),
        inside[np.abs(found) <= middle].mean(),
    ]


def _rows(cases: list[Case], methods: list[str]) -> Iterator[list[str]]:
    for case in cases:
        yield [
            case.name,
            *(f"{share:.0%}" for method in methods for share in coverage(case, method)),
        ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, help="subfolders with mono mix.flac and clean.flac")
    parser.add_argument("--methods", nargs="+", default=["vb", "gibbs"])
    options = parser.parse_args()
    cases = read_cases(options.data, "clean") if options.data else made_denoising_cases()
    header = [
        f"{method}: {cells}" for method in options.methods for cells in ("all", "loud", "quiet")
    ]
    print_table("Coverage of 90% intervals", ["", *header], _rows(cases, options.methods))


if __name__ == "__main__":
    main()

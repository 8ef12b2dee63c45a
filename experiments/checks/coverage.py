"""How often the 90% intervals from a job's draws hold the truth.

With 19 draws, the least and the greatest bound such an interval. `restore` is judged on the samples
that it changed. The others are judged on the real and imaginary parts of the output's STFT.
"""

import argparse
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

import audiobayes
from audiobayes.experiments.measuring import print_table
from audiobayes.experiments.scenes.arrays import read_scenes
from audiobayes.experiments.scenes.cases import Case, read_cases
from audiobayes.jobs.denoise.front_end import field_grid

_DRAWS = 19
#: Each job's output, and the file of its truth.
_JOBS = {
    "denoise": ("clean", "clean"),
    "restore": ("restored", "clean"),
    "dereverb": ("dry", "dry"),
    "hpss": ("harmonic", "harmonic"),
    "enhance": ("voice", "voice"),
    "separate": ("sources", ""),
}


def coverage(job: str, case: Case, method: str | None = None) -> list[float]:
    """Of all values, and of the loudest 1% in the output. The truth's rows are those it may be."""
    options: dict[str, Any] = {"sources": len(case.truth)} if job == "separate" else {}
    options |= {"method": method, "draws": _DRAWS, "quiet": True}
    result = getattr(audiobayes, job)(case.mix, case.rate, **options)
    name, truths = _JOBS[job][0], np.atleast_2d(case.truth)
    mean = np.atleast_2d(getattr(result, name))[0]
    drawn = result.draws[name].reshape(_DRAWS, -1, len(mean))[:, 0]
    truth = truths[((truths - mean) ** 2).sum(1).argmin()]
    if job == "restore":
        truth, mean, drawn = (each[..., mean != case.mix] for each in (truth, mean, drawn))
        levels = np.abs(mean)
    else:
        forward = field_grid(case.rate).transform.forward
        truth, drawn = (forward(each).view(np.float32) for each in (truth, drawn))
        levels = np.abs(forward(mean)).repeat(2, -1)
    inside = (drawn.min(0) <= truth) & (truth <= drawn.max(0))
    return [inside.mean(), inside[levels >= np.quantile(levels, 0.99)].mean()]


def _rows(
    job: str, folder: Path, method: str | None, seconds: float, most: int
) -> Iterator[list[str]]:
    if job == "separate":
        cases = [Case(each.name, each.rate, each.mix, each.sources) for each in read_scenes(folder)]
    else:
        cases = read_cases(folder, _JOBS[job][1])
    table = []
    for case in cases[:: -(-len(cases) // most)]:
        cut = np.s_[..., : round(seconds * case.rate)]
        table.append(coverage(job, replace(case, mix=case.mix[cut], truth=case.truth[cut]), method))
        yield [case.name, *(f"{share:.0%}" for share in table[-1])]
    yield ["mean", *(f"{share:.0%}" for share in np.mean(table, axis=0))]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("job", choices=_JOBS)
    parser.add_argument("--data", type=Path, required=True, help="the cases of the job's benchmark")
    parser.add_argument("--method")
    parser.add_argument("--seconds", type=float, default=4, help="from the start of each")
    parser.add_argument("--cases", type=int, default=100, help="the most that are taken")
    args = parser.parse_args()
    rows = _rows(args.job, args.data, args.method, args.seconds, args.cases)
    print_table(f"Coverage of {args.job}", ["", "all", "the loudest 1%"], rows)


if __name__ == "__main__":
    main()

"""Whether each job's sampler converges on real audio, given four chains and nothing else."""

import argparse
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import soundfile

import audiobayes
from audiobayes.experiments.measuring import print_table, timed
from audiobayes.experiments.scenes.cases import case_folders
from audiobayes.jobs import COMMANDS


def _rows(job: str, folders: list[Path], seconds: float) -> Iterator[list[str]]:
    for folder in folders:
        mix, rate = soundfile.read(folder / "mix.flac")
        options: dict[str, Any] = {"method": "gibbs", "chains": 4, "quiet": True}
        if job == "separate":
            options["sources"] = len([*folder.glob("source*.flac")])
        run = partial(getattr(audiobayes, job), mix[: round(seconds * rate)].T, rate, **options)
        result, (_, cpu) = timed(run)
        found = result.summary["diagnostics"]
        moving = [each for each in found["quantities"].values() if "ess" in each]
        r_hat, ess = max(q["r_hat"] for q in moving), min(q["ess"] for q in moving)
        figures = found["converged"], r_hat, round(ess), found["sweeps"], f"{cpu / seconds:.1f}"
        yield [folder.name, str(rate), *map(str, figures)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("job", choices=COMMANDS)
    parser.add_argument("--data", type=Path, required=True, help="subfolders with mix.flac")
    parser.add_argument("--seconds", type=float, default=3, help="from the start of each")
    options = parser.parse_args()
    header = ["", "Hz", "converged", "worst R-hat", "least ESS", "sweeps", "CPU s per s"]
    rows = _rows(options.job, case_folders(options.data, "mix.flac"), options.seconds)
    print_table(f"{options.job}, with any compiling", header, rows)


if __name__ == "__main__":
    main()

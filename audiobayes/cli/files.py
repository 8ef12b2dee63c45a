"""Run a job on one recording and write its folder, for the command line."""

import json
import sys
from contextlib import closing, suppress
from pathlib import Path
from typing import Any

import numpy as np
from tqdm import tqdm

from audiobayes import kept, runtime
from audiobayes.inference.diagnostics import to_arviz
from audiobayes.io import outputs
from audiobayes.jobs.base import Job
from audiobayes.pipeline import Run, draw_name
from audiobayes.summary import FORMAT_VERSION, plan_of

SUMMARY = "summary.json"


def file_names(job: Job, audio_format: str = "wav", draws: int = 0) -> list[str]:
    """All that a run may write."""
    drawn = job.drawn_tables or [name for name in job.files if name.endswith(".wav")]
    names = [*job.files, *(draw_name(name, n) for name in drawn for n in range(draws))]
    converted = (name.replace(".wav", f".{audio_format}") for name in names)
    return [*{*names, *converted}, "report.html", "posterior.nc", SUMMARY]


def earlier_summary(folder: Path) -> dict[str, Any]:
    """Empty if there is none that can be read."""
    with suppress(OSError, ValueError):
        if isinstance(summary := json.loads((folder / SUMMARY).read_bytes()), dict):
            return summary
    return {}


def _write_posterior(path: Path, run: Run) -> None:
    posterior = kept.to_arviz(run.fits, run.kept) or to_arviz({"fitted_chunks": np.zeros((1, 1))})
    posterior.posterior.attrs["format_version"] = FORMAT_VERSION
    posterior.to_netcdf(str(path), engine="h5netcdf")


def write_run(run: Run, folder: Path, quiet: bool, audio_format: str = "wav") -> list[str]:
    """Write everything into a staged folder, and return the lines to print."""

    def say(line: str) -> None:
        if not quiet:
            tqdm.write(line, file=sys.stderr)

    recording, options = run.recording, run.options
    if options.draws:
        (folder / "draws").mkdir()
    with runtime.announcing(say), closing(run.stems(quiet)) as stems:
        pieces: Any = stems
        if options.report:
            from audiobayes.report.sounds import Sounds  # it imports slowly

            sounds = Sounds(recording)
            pieces = sounds.listening(pieces)
        warnings = outputs.write_stems(folder, recording, pieces, audio_format)
    tables = run.findings.tables()
    for number, version in enumerate(run.versions):
        own = version.tables()
        tables |= {draw_name(name, number): own[name] for name in run.job.drawn_tables}
    for name, content in tables.items():
        if isinstance(content, bytes):
            (folder / name).write_bytes(content)
        else:
            with (folder / name).open("w", encoding="utf-8") as file:
                file.writelines(f"{line}\n" for line in content)
    summary = run.summary()
    summary["warnings"] += warnings
    found = run.findings.lines(summary["findings"])
    found += [summary["draws"]] if options.draws else []
    if options.report or options.keep:
        _write_posterior(folder / "posterior.nc", run)
    if options.report:
        from audiobayes.report.page import write_report

        write_report(folder, run, sounds, summary, found)
    summary["files"] = outputs.files_in(folder)
    (folder / SUMMARY).write_text(json.dumps(summary, indent=1, allow_nan=False) + "\n")
    plan = [f"  {line}" for line in plan_of(run.fits)] if options.custom else []
    return [
        *(plan and ["Plan:", *plan]),
        *found,
        summary["diagnostics"]["verdict"],
        *(f"Warning: {warning}" for warning in summary["warnings"]),
    ]

"""Run a job on one recording and write its folder, for the command line."""

import json
import sys
from contextlib import closing, suppress
from pathlib import Path
from typing import Any

from tqdm import tqdm

from audiobayes import runtime
from audiobayes.io import outputs
from audiobayes.jobs.base import Job
from audiobayes.pipeline import Run

SUMMARY = "summary.json"


def file_names(job: Job, audio_format: str = "wav") -> list[str]:
    """All that a run may write."""
    converted = (name.replace(".wav", f".{audio_format}") for name in job.files)
    return [*{*job.files, *converted}, "report.html", "posterior.nc", SUMMARY]


def earlier_summary(folder: Path) -> dict[str, Any]:
    """Empty if there is none that can be read."""
    with suppress(OSError, ValueError):
        if isinstance(summary := json.loads((folder / SUMMARY).read_bytes()), dict):
            return summary
    return {}


def write_run(run: Run, folder: Path, quiet: bool, audio_format: str = "wav") -> list[str]:
    """Write everything into a staged folder, and return the lines to print."""

    def say(line: str) -> None:
        if not quiet:
            tqdm.write(line, file=sys.stderr)

    recording, options = run.recording, run.options
    with runtime.announcing(say), closing(run.stems(quiet)) as stems:
        pieces: Any = stems
        if options.report:
            from audiobayes.report.sounds import Sounds  # it imports slowly

            sounds = Sounds(recording)
            pieces = sounds.listening(pieces)
        warnings = outputs.write_stems(folder, recording, pieces, audio_format)
    for name, content in run.findings.tables().items():
        if isinstance(content, bytes):
            (folder / name).write_bytes(content)
        else:
            with (folder / name).open("w", encoding="utf-8") as file:
                file.writelines(f"{line}\n" for line in content)
    summary = run.summary()
    summary["warnings"] += warnings
    found = run.findings.lines(summary["findings"])
    if options.report:
        from audiobayes.report.page import write_report

        write_report(folder, run, sounds, summary, found)
    summary["files"] = sorted(file.name for file in folder.iterdir())
    (folder / SUMMARY).write_text(json.dumps(summary, indent=1, allow_nan=False) + "\n")
    plan = [f"  {line}" for line in run.fits[0].plan] if options.custom and run.fits else []
    return [
        *(plan and ["Plan:", *plan]),
        *found,
        summary["diagnostics"]["verdict"],
        *(f"Warning: {warning}" for warning in summary["warnings"]),
    ]

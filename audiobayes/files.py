"""Run a job on one recording and write its folder, for the command line."""

import json
import sys
from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from tqdm import tqdm

from audiobayes import compilation, devices, outputs
from audiobayes.inference.scope import Model
from audiobayes.options import Run
from audiobayes.progress import with_progress
from audiobayes.recording import Recording
from audiobayes.worker import Worker

SUMMARY = "summary.json"
_REPORT_FILES = "report.html", "posterior.nc"


@dataclass(frozen=True)
class FileJob:
    name: str
    #: All that it may write beside the summary and the report, with audio as WAV.
    writes: tuple[str, ...]
    start: Callable[[Recording], Worker]
    #: Plain lines for the summary's findings.
    describe: Callable[[dict[str, Any]], list[str]]
    run: Run
    stock_model: Model

    def file_names(self, audio_format: str = "wav") -> list[str]:
        """All that a run may write."""
        converted = (name.replace(".wav", f".{audio_format}") for name in self.writes)
        return [*{*self.writes, *converted}, *_REPORT_FILES, SUMMARY]


def earlier_summary(folder: Path) -> dict[str, Any]:
    """Empty if there is none that can be read."""
    with suppress(OSError, ValueError):
        if isinstance(summary := json.loads((folder / SUMMARY).read_bytes()), dict):
            return summary
    return {}


def plan_lines(plan: Iterable[dict[str, str]]) -> list[str]:
    return ["Plan:", *(f"  {line['site']}: {line['method']}, as {line['reason']}" for line in plan)]


def write_job(
    job: FileJob, recording: Recording, folder: Path, quiet: bool, audio_format: str = "wav"
) -> list[str]:
    """Write everything into a staged folder, and return the lines to print."""

    def say(line: str) -> None:
        if not quiet:
            tqdm.write(line, file=sys.stderr)

    worker = job.start(recording)
    with compilation.announcing(say), devices.using(job.run.device):
        pieces = with_progress(worker.stems(), recording, quiet)
        if job.run.report:
            from audiobayes.report.sounds import Sounds  # it imports slowly

            sounds = Sounds(recording)
            pieces = sounds.listening(pieces)
        warnings = outputs.write_stems(folder, recording, pieces, audio_format)
    for name, content in worker.tables().items():
        if isinstance(content, bytes):
            (folder / name).write_bytes(content)
        else:
            with (folder / name).open("w", encoding="utf-8") as file:
                file.writelines(f"{line}\n" for line in content)
    summary = worker.summary()
    summary["warnings"] += warnings
    found = job.describe(summary["findings"])
    if job.run.report:
        from audiobayes.report.page import write_report

        write_report(folder, worker, sounds, summary, found)
    summary["files"] = sorted(file.name for file in folder.iterdir())
    (folder / SUMMARY).write_text(json.dumps(summary, indent=1, allow_nan=False) + "\n")
    return [
        *(plan_lines(summary["plan"]) if job.run.model and summary["plan"] else ()),
        *found,
        summary["diagnostics"]["verdict"],
        *(f"Warning: {warning}" for warning in summary["warnings"]),
    ]

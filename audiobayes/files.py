"""Run a job from files to folders, for the command line."""

import json
import sys
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Protocol

from tqdm import tqdm

from audiobayes import compilation, outputs
from audiobayes.chunks import Stems
from audiobayes.errors import AudioBayesError
from audiobayes.progress import with_progress
from audiobayes.recording import Recording, from_files

_SUMMARY = "summary.json"
_AUDIO_SUFFIXES = {
    ".wav",
    ".flac",
    ".aif",
    ".aiff",
    ".ogg",
    ".oga",
    ".opus",
    ".mp3",
    ".caf",
    ".w64",
}


class Worker(Protocol):
    """One run of a job over one recording."""

    def stems(self) -> Iterator[Stems]: ...

    def tables(self) -> dict[str, Iterator[str]]:
        """The lines of each text file, once the stems are done."""

    def summary(self) -> dict[str, Any]: ...


@dataclass(frozen=True)
class FileJob:
    name: str
    #: Beside the summary.
    writes: tuple[str, ...]
    start: Callable[[Recording], Worker]
    #: Plain lines for the summary's findings.
    describe: Callable[[dict[str, Any]], list[str]]
    #: Files that its options name, which must not be overwritten either.
    other_inputs: tuple[Path, ...] = ()

    @property
    def file_names(self) -> list[str]:
        return [*self.writes, _SUMMARY]


def _audio_under(folder: Path, output: Path) -> list[Path]:
    """Hidden files, and an earlier run's outputs inside the folder, are left out."""
    skipped = output.resolve() if output.resolve() != folder.resolve() else None
    found = [
        path
        for path in sorted(folder.rglob("*"))
        if path.suffix.lower() in _AUDIO_SUFFIXES
        and path.is_file()
        and not any(part.startswith(".") for part in path.relative_to(folder).parts)
        and skipped not in path.resolve().parents
    ]
    if not found:
        raise AudioBayesError(f"{folder} holds no audio files. Give WAV, FLAC, AIFF, Ogg or MP3.")
    return found


def _destinations(inputs: Sequence[Path], output: Path) -> dict[Path, Path]:
    """Each input file's own folder: its relative name, with the suffix only where names clash."""
    if len(inputs) == 1 and not inputs[0].is_dir():
        return {inputs[0]: output}
    names: dict[Path, Path] = {}
    for path in inputs:
        if path.is_dir():
            names |= {file: file.relative_to(path) for file in _audio_under(path, output)}
        elif path.exists():
            names[path] = Path(path.name)
        else:
            raise AudioBayesError(f"{path} does not exist. Give the path of an audio file.")
    uses = Counter(name.with_suffix("") for name in names.values())
    names = {f: n if uses[n.with_suffix("")] > 1 else n.with_suffix("") for f, n in names.items()}
    name, count = Counter(names.values()).most_common(1)[0]
    if count > 1:
        raise AudioBayesError(
            f"{count} inputs are named {name}. Give the folder that holds them all."
        )
    return {file: output / name for file, name in names.items()}


def write_job(job: FileJob, recording: Recording, folder: Path, quiet: bool) -> list[str]:
    """Write the stems and the summary into a staged folder, and return the lines to print."""

    def say(line: str) -> None:
        if not quiet:
            tqdm.write(line, file=sys.stderr)

    worker = job.start(recording)
    with compilation.announcing(say):
        pieces = with_progress(worker.stems(), recording, quiet)
        warnings = outputs.write_stems(folder, recording, pieces)
    for name, lines in worker.tables().items():
        with (folder / name).open("w") as file:
            file.writelines(f"{line}\n" for line in lines)
    summary = worker.summary()
    summary["warnings"] += warnings
    (folder / _SUMMARY).write_text(json.dumps(summary, indent=1, allow_nan=False) + "\n")
    return [
        *job.describe(summary["findings"]),
        summary["diagnostics"]["verdict"],
        *(f"Warning: {warning}" for warning in summary["warnings"]),
    ]


def run_files(
    job: FileJob,
    inputs: Sequence[Path],
    output: Path | None,
    quiet: bool,
    as_channels: bool = False,
) -> None:
    """Do every input that can be done, and raise at the end if any could not."""
    output = output or Path(f"{inputs[0].resolve().stem}_{job.name}")
    try:
        if as_channels:
            groups = [_audio_under(path, output) if path.is_dir() else [path] for path in inputs]
            tasks = {output: [file for group in groups for file in group]}
        else:
            tasks = {folder: [file] for file, folder in _destinations(inputs, output).items()}
        read = [*job.other_inputs, *(file for files in tasks.values() for file in files)]
        outputs.check_destinations(tasks, job.file_names, read)
    except OSError as error:
        raise AudioBayesError(
            f"Cannot use {error.filename}: {error.strerror}. Check the path."
        ) from None
    compilation.use_disk_cache()
    failures = 0
    for folder, files in tasks.items():
        try:
            recording = from_files(files)
            with outputs.staged(folder) as stage:
                lines = write_job(job, recording, stage, quiet)
        except AudioBayesError as error:
            if len(tasks) == 1:
                raise
            print(f"audiobayes: Skipped {files[0]}. {error}", file=sys.stderr)
            failures += 1
            continue
        print(*lines, f"Wrote {', '.join(job.file_names)} in {folder}", sep="\n")
    if failures:
        raise AudioBayesError(f"{failures} of {len(tasks)} inputs failed, as listed above.")

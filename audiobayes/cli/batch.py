"""Run a job over files and folders: here, in other processes, or on a Dask cluster."""

import sys
from collections.abc import Iterator, Sequence
from concurrent.futures import Executor, ProcessPoolExecutor, as_completed
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from multiprocessing import active_children, get_context
from pathlib import Path
from typing import Any

from audiobayes import jobs, runtime
from audiobayes.cli.destinations import plan_folders
from audiobayes.cli.files import SUMMARY, earlier_summary, file_names, write_run
from audiobayes.errors import AudioBayesError, require_choice, whole_number
from audiobayes.io import outputs
from audiobayes.io.recording import from_files
from audiobayes.jobs.base import Job
from audiobayes.jobs.draws import MOST_DRAWS
from audiobayes.jobs.options import Options
from audiobayes.pipeline import Run

_CONNECT_SECONDS = 10


@dataclass(frozen=True)
class Task:
    """One recording's work, in a form that another process can take up."""

    job: str
    options: dict[str, Any]
    files: list[Path]
    folder: Path
    audio_format: str
    quiet: bool

    def portable(self) -> "Task":
        """The same task for a process with another working folder, and no terminal of its own."""
        options = {k: v.absolute() if isinstance(v, Path) else v for k, v in self.options.items()}
        files = [file.absolute() for file in self.files]
        return replace(
            self, options=options, files=files, folder=self.folder.absolute(), quiet=True
        )


def _do(task: Task, options: Options | None = None) -> list[str]:
    runtime.use_disk_cache()
    job = jobs.load(task.job)
    options = options or job.configure(**task.options)
    recording, earlier = from_files(task.files), earlier_summary(task.folder)
    with outputs.staged(task.folder) as stage:
        lines = write_run(Run(job, options, recording), stage, task.quiet, task.audio_format)
        written = outputs.files_in(stage)
    # A source or report of an earlier run would pass for part of this one.
    listed = set(earlier.get("files", ()))
    for name in listed.intersection(file_names(job, task.audio_format, MOST_DRAWS)) - set(written):
        (task.folder / name).unlink(missing_ok=True)
        if "/" in name:
            with suppress(OSError):  # a folder that holds anything stays
                (task.folder / name).parent.rmdir()
    written = sorted({"".join(name.partition("/")[:2]) for name in written})
    written.sort(key=lambda name: name == SUMMARY)
    return [*lines, f"Wrote {', '.join(written)} in {task.folder}"]


def _is_done(folder: Path, job: Job) -> bool:
    """The summary arrives last, so it vouches for the files that it lists."""
    summary = earlier_summary(folder)
    files = summary.get("files", job.files)
    return summary.get("job") == job.name and all((folder / name).is_file() for name in files)


@contextmanager
def _executor(workers: int, scheduler: str | None) -> Iterator[Executor]:
    if scheduler is None:
        others = set(active_children())
        pool = ProcessPoolExecutor(workers, get_context("spawn"))  # JAX does not survive a fork
        try:
            yield pool
        except KeyboardInterrupt:
            for process in set(active_children()) - others:
                process.terminate()
            raise
        finally:
            pool.shutdown(cancel_futures=True)
        return
    try:
        from distributed import Client
    except ImportError:
        raise AudioBayesError("--scheduler needs Dask. Install audiobayes[dask].") from None
    try:
        client = Client(scheduler, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError):
        raise AudioBayesError(
            f"No Dask scheduler answers at {scheduler}. Give the address that it printed."
        ) from None
    with client:
        if not client.nthreads():
            print("audiobayes: Waiting for a worker to join the cluster.", file=sys.stderr)
        yield client.get_executor(pure=False)


def _outcomes(
    tasks: list[Task], options: Options, workers: int, scheduler: str | None
) -> Iterator[tuple[Task, list[str] | BaseException]]:
    if scheduler is None and min(workers, len(tasks)) <= 1:
        for task in tasks:
            try:
                yield task, _do(task, options)
            except Exception as error:
                yield task, error
        return
    with _executor(min(workers, len(tasks)), scheduler) as executor:
        futures = {executor.submit(_do, task.portable()): task for task in tasks}
        for future in as_completed(futures):
            yield futures[future], future.exception() or future.result()


def run(
    job_name: str,
    inputs: Sequence[Path],
    output: Path | None,
    quiet: bool,
    audio_format: str = "wav",
    skip_existing: bool = False,
    workers: int = 1,
    scheduler: str | None = None,
    as_channels: bool = False,
    **options: Any,
) -> None:
    """Do every input that can be done, and raise at the end if any could not."""
    require_choice("format", audio_format, ("wav", "flac"))
    workers = whole_number("workers", workers, 1, 256)
    if workers > 1 and scheduler:
        raise AudioBayesError("A cluster has its own workers. Give --workers or --scheduler.")
    job = jobs.load(job_name)
    checked = job.configure(**options)
    output = output or Path(f"{inputs[0].resolve().stem}_{job.name}")
    try:
        folders = plan_folders(inputs, output, as_channels)
        named = [value for value in options.values() if isinstance(value, Path)]
        read = [*named, *(file for files in folders.values() for file in files)]
        outputs.check_destinations(folders, file_names(job, audio_format, checked.draws), read)
    except OSError as error:
        raise AudioBayesError(
            f"Cannot use {error.filename}: {error.strerror}. Check the path."
        ) from None
    tasks = [
        Task(job_name, options, files, folder, audio_format, quiet)
        for folder, files in folders.items()
        if not (skip_existing and _is_done(folder, job))
    ]
    if done := len(folders) - len(tasks):
        print(f"Skipped {done} of {len(folders)} inputs, whose results exist.")
    failed = []
    for task, outcome in _outcomes(tasks, checked, workers, scheduler):
        if isinstance(outcome, list):
            print(*outcome, sep="\n", flush=True)
            continue
        if len(folders) == 1:
            raise outcome
        cause = outcome if isinstance(outcome, AudioBayesError) else repr(outcome)
        print(f"audiobayes: Skipped {task.files[0]}. {cause}", file=sys.stderr)
        failed.append(str(task.files[0]))
    if failed:
        more = f" and {len(failed) - 10} more" if len(failed) > 10 else ""
        names = ", ".join(sorted(failed)[:10])
        raise AudioBayesError(f"{len(failed)} of {len(folders)} inputs failed: {names}{more}.")

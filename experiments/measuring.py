"""Timing and tables for the experiments."""

import os
import subprocess
import sys
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple, TypeVar

import numpy as np

_Result = TypeVar("_Result")


def timed(run: Callable[[], _Result]) -> tuple[_Result, np.ndarray]:
    """The result, and the wall and CPU seconds."""
    wall, cpu = time.perf_counter(), time.process_time()
    return run(), np.array([time.perf_counter() - wall, time.process_time() - cpu])


def warm_seconds(run: Callable[[], object], repeats: int = 3) -> np.ndarray:
    """The median wall and CPU seconds of something that has run once already."""
    return np.median([timed(run)[1] for _ in range(repeats)], axis=0)


class Cost(NamedTuple):
    seconds: float
    megabytes: float

    def __str__(self) -> str:
        return f"{self.seconds:.1f} s, {self.megabytes:.0f} MB"


# A child's peak memory starts at its parent's, so a small process stands between.
_WATCHER = """
import resource, subprocess, sys
subprocess.run(sys.argv[1:], check=True, stdout=subprocess.DEVNULL)
print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)
"""


def command_cost(command: Sequence[str], folder: str) -> Cost:
    """Of a process that runs in `folder`, and keeps its compilation cache there."""
    settings = os.environ | {"JAX_COMPILATION_CACHE_DIR": str(Path(folder, "cache"))}
    watched, started = [sys.executable, "-S", "-c", _WATCHER, *command], time.perf_counter()
    done = subprocess.run(watched, cwd=folder, env=settings, capture_output=True, text=True)
    if done.returncode:
        raise SystemExit(f"{' '.join(command)} failed:\n{done.stderr}")
    return Cost(time.perf_counter() - started, int(done.stdout) / 1024)


def table_lines(title: str, header: Sequence[str], rows: Iterable[Sequence[str]]) -> Iterator[str]:
    yield f"\n## {title}\n\n| {' | '.join(header)} |\n|{'---|' * len(header)}"
    for row in rows:
        yield f"| {' | '.join(row)} |"


def print_table(title: str, header: Sequence[str], rows: Iterable[Sequence[str]]) -> None:
    """As Markdown, a row as soon as it is measured."""
    for line in table_lines(title, header, rows):
        print(line, flush=True)

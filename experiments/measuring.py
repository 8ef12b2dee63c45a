"""Timing and tables for the benchmarks."""

import time
from collections.abc import Callable, Iterable, Mapping, Sequence

import numpy as np


def side_by_side(
    runs: Mapping[str, Callable[[], object]], repeats: int = 5
) -> dict[str, np.ndarray]:
    """Each run's median (wall, CPU) seconds. They take turns, after one call each to warm up."""
    spent: dict[str, list[tuple[float, float]]] = {name: [] for name in runs}
    for _ in range(repeats + 1):
        for name, run in runs.items():
            wall, cpu = time.perf_counter(), time.process_time()
            run()
            spent[name].append((time.perf_counter() - wall, time.process_time() - cpu))
    return {name: np.median(times[1:], axis=0) for name, times in spent.items()}


def print_table(title: str, header: Sequence[str], rows: Iterable[Sequence[str]]) -> None:
    """As Markdown, a row as soon as it is measured."""
    print(f"\n## {title}\n\n| {' | '.join(header)} |\n|{'---|' * len(header)}")
    for row in rows:
        print(f"| {' | '.join(row)} |", flush=True)

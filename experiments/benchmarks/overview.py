"""Quality, warm time, cold time and peak memory of five jobs beside their peers.

Then our time and memory against duration, and our time against channels. It needs Linux and the
`bench` extra. Pin it to one core with `taskset -c 0` for figures that do not depend on threads.
"""

import argparse
import sys
import tempfile
from collections.abc import Iterator, Sequence
from functools import partial
from importlib.util import find_spec
from pathlib import Path
from timeit import repeat

import numpy as np
import soundfile

import audiobayes
from audiobayes import samples
from audiobayes.experiments.benchmarks.peers import PEERS
from audiobayes.experiments.benchmarks.workloads import JOBS, Task, loop, tasks
from audiobayes.experiments.measuring import command_cost, print_table, timed, warm_seconds

_DRAWS = 20
_PARTS = "warm", "posterior", "cold", "duration", "channels"
_CHANNELS = 1, 2, 4, 8
#: A peer that takes longer is timed once, since any warm-up is lost in that.
_SLOW_SECONDS = 5


def _has_peer(job: str) -> bool:
    return find_spec(PEERS[job].package) is not None


def _warm(task: Task) -> list[float]:
    """Our score and theirs, then the wall and CPU seconds of each."""
    score, ours = task.score(task.ours()), warm_seconds(task.ours)
    if not _has_peer(task.job):
        return [score, np.nan, *ours, np.nan, np.nan]
    found, theirs = timed(task.theirs)
    if theirs[0] < _SLOW_SECONDS or task.job == "hpss":  # librosa compiles on its first call
        theirs = warm_seconds(task.theirs)
    return [score, task.score(found), *ours, *theirs]


def _warm_rows(work: list[Task]) -> Iterator[list[str]]:
    def row(name: str, found: Sequence[float], seconds: float) -> list[str]:
        ratios = f"{found[4] / found[2]:.1f}", f"{found[3] / seconds:.3f}"
        cells = [*(f"{each:.3f}" for each in found), *ratios]
        return [name, *(cell.replace("nan", "") for cell in cells)]

    measured = []
    for task in work:
        measured.append(_warm(task))
        yield row(task.name, measured[-1], task.seconds)
    yield row("mean", np.mean(measured, axis=0), float(np.mean([task.seconds for task in work])))


def _posterior_row(work: list[Task]) -> list[str]:
    """Mean scores; and on the case of median size, the time that draws add over the job's own."""
    scores = np.mean([[t.score(t.ours(postprocess=on)) for on in (True, False)] for t in work], 0)
    task = sorted(work, key=lambda each: each.mix.size)[len(work) // 2]
    plain, drawing = (
        min(repeat(partial(task.ours, draws=n), number=1, repeat=3)) for n in (0, _DRAWS)
    )
    return [task.job, *(f"{score:.3f}" for score in scores), f"{drawing / plain - 1:.1f}"]


def _our_command(job: str, *flags: str) -> list[str]:
    return [sys.executable, "-m", "audiobayes", job, "in.wav", "-o", "out", "--quiet", *flags]


def _cold_row(task: Task) -> list[str]:
    """The command with an empty compilation cache, then with a full one, and then the peer's."""
    with tempfile.TemporaryDirectory() as folder:
        soundfile.write(Path(folder, "in.wav"), task.mix.T, task.rate, "FLOAT")
        flags = [f"--sources={count}" for count in task.peer_arguments]
        if "mics" in task.options:
            np.savetxt(Path(folder, "mics.csv"), task.options["mics"], "%.4f", ",")
            flags.append("--mics=mics.csv")
        costs = [command_cost(_our_command(task.job, *flags), folder) for _ in range(2)]
        if _has_peer(task.job):
            peer = [
                sys.executable,
                "-m",
                "audiobayes.experiments.benchmarks.peers",
                task.job,
                "in.wav",
            ]
            costs.append(command_cost([*peer, *map(str, task.peer_arguments)], folder))
    size = f"{task.seconds:.0f} s, {len(np.atleast_2d(task.mix))} at {task.rate / 1000:g} kHz"
    return [task.job, size, *map(str, costs), *[""] * (3 - len(costs))]


def _duration_row(job: str, minutes: list[float]) -> list[str]:
    sound, cells = loop(job, 2 if job in ("enhance", "separate") else 1), []
    with tempfile.TemporaryDirectory() as folder:
        for length in minutes:
            path = Path(folder, "in.wav")
            with soundfile.SoundFile(path, "w", samples.RATE, len(sound)) as file:
                for left in range(round(60 * length * samples.RATE), 0, -sound.shape[1]):
                    file.write(sound.T[:left] / np.abs(sound).max() / 2)
            # Each duration may need another size of chunk, so a first run compiles.
            cells.append([command_cost(_our_command(job), folder) for _ in range(2)][1])
    return [job, *map(str, cells)]


def _channels_row(job: str) -> list[str]:
    def seconds(channels: int) -> str:
        if job == "separate" and channels == 1:
            return ""
        run = partial(getattr(audiobayes, job), loop(job, channels), samples.RATE, quiet=True)
        run()
        return f"{warm_seconds(run)[0]:.2f}"

    return [job, *map(seconds, _CHANNELS)]


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("--data", type=Path, metavar="DIR", help="cases, as for each job's script, at any depth")
    add("--jobs", nargs="+", choices=JOBS, default=JOBS)
    add("--parts", nargs="+", choices=_PARTS, default=_PARTS)
    add("--minutes", nargs="+", type=float, default=[1, 10], help="the durations")
    options = parser.parse_args(arguments)
    jobs, parts = options.jobs, options.parts
    work = {job: tasks(job, options.data) for job in jobs}
    for job in jobs if "warm" in parts else ():
        peer = PEERS[job].name if _has_peer(job) else f"{PEERS[job].name} (not installed)"
        times = (f"{who}{kind} s" for who in ("", "peer's ") for kind in ("wall", "CPU"))
        header = ["", "score", "peer's score", *times, "times as fast", "CPU s per s"]
        print_table(f"{job} beside {peer}, warm", header, _warm_rows(work[job]))
    if "posterior" in parts:
        header = ["", "score", "with no post-processing", f"{_DRAWS} draws, in fits"]
        print_table("The model's own output, and draws", header, map(_posterior_row, work.values()))
    if "cold" in parts:
        middling = (
            sorted(each, key=lambda t: t.mix.size)[len(each) // 2] for each in work.values()
        )
        header = ["", "duration, channels", "first run", "later runs", "peer"]
        print_table("A whole process, on the median case", header, map(_cold_row, middling))
    if "duration" in parts:
        rows = (_duration_row(job, options.minutes) for job in jobs)
        header = ["", *(f"{length:g} min" for length in options.minutes)]
        print_table("The command at 16 kHz, with two microphones for the arrays", header, rows)
    if "channels" in parts:
        title = "Warm seconds for 8 s at 16 kHz, by channels"
        print_table(title, ["", *map(str, _CHANNELS)], map(_channels_row, jobs))


if __name__ == "__main__":
    main()

"""Do tasks in other processes, or on a Dask cluster. Each gives its lines or its error."""

import logging
import multiprocessing
import os
import signal
import sys
import threading
import time
import traceback
from collections import Counter, deque
from collections.abc import Generator
from concurrent.futures import CancelledError
from contextlib import suppress
from multiprocessing.connection import wait
from typing import Any

from tqdm import tqdm

from audiobayes.cli import interrupts
from audiobayes.cli.tasks import Task, do
from audiobayes.errors import AudioBayesError
from audiobayes.io import staging

Outcomes = Generator[tuple[Task, list[str] | BaseException], None, None]
#: A file is given up once so many workers have died on it.
_MOST_DEATHS = 3
_CONNECT_SECONDS, _START_SECONDS, _POLL_SECONDS = 10, 2, 0.1


class Bug(Exception):
    """An error of ours in another process, with its traceback as its message."""


def _attempt(task: Task) -> list[str] | BaseException:
    try:
        return do(task)
    except AudioBayesError as error:
        return error
    except Exception:
        return Bug(traceback.format_exc())


def own_gpu(place: int, gpus: int) -> dict[str, str]:
    """The environment in which a worker sees one GPU. They are shared out in turn."""
    visible = os.getenv("CUDA_VISIBLE_DEVICES") or ",".join(map(str, range(gpus)))
    return {"CUDA_VISIBLE_DEVICES": visible.split(",")[place % gpus]} if gpus else {}


def _serve(pipe: Any, environment: dict[str, str]) -> None:
    os.environ.update(environment)  # before JAX first looks for devices
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the parent hears it too, and ends its workers
    tqdm.set_lock(threading.RLock())  # its own is a semaphore, which a killed process would leak

    def outlive_no_parent() -> None:
        multiprocessing.parent_process().join()  # type: ignore[union-attr]
        interrupts.end_now()

    threading.Thread(target=outlive_no_parent, daemon=True).start()
    try:
        while True:
            pipe.send(_attempt(pipe.recv()))
    except (EOFError, OSError):
        return


def in_processes(tasks: list[Task], count: int, gpus: int = 0) -> Outcomes:
    """A worker that dies is replaced, and its file is done again."""
    context = multiprocessing.get_context("spawn")  # JAX does not survive a fork
    waiting, deaths, idle = deque(tasks), Counter[int](), list[Any]()
    processes, busy = list[Any](), dict[Any, Task]()
    made = {path for task in tasks for path in staging.missing_folders(task.folder)}
    begun, places, may_start = list[Task](), dict[Any, int](), threading.Lock()

    def end_all() -> None:
        # It is never released, or the workers that a signal's thread kills would be replaced.
        may_start.acquire(timeout=_START_SECONDS)
        for process in processes:
            process.kill()
        for process in processes:  # only then is its lock on a stage surely gone
            process.join()
        for task in begun:
            staging.clear_dead_stages(task.folder)
        staging.remove_if_empty(sorted(made, reverse=True))

    def new_worker() -> Any:
        ours, theirs = context.Pipe()
        places[ours] = place = min({*range(count)} - {*places.values()})
        process = context.Process(target=_serve, args=(theirs, own_gpu(place, gpus)))
        with may_start:
            process.start()
            processes.append(process)
        theirs.close()
        return ours

    with interrupts.cleaned_up(end_all):
        while waiting or busy:
            while waiting and len(busy) < count:
                pipe = idle.pop() if idle else new_worker()
                busy[pipe] = waiting.popleft()
                begun.append(busy[pipe])
                with suppress(OSError):  # its death shows below
                    pipe.send(busy[pipe].portable())
            ready: list[Any] = wait(list(busy))
            for pipe in ready:
                task = busy.pop(pipe)
                try:
                    outcome = pipe.recv()
                    idle.append(pipe)
                except (EOFError, OSError):
                    del places[pipe]
                    deaths[id(task)] += 1
                    if deaths[id(task)] < _MOST_DEATHS:
                        waiting.appendleft(task)
                        continue
                    outcome = _died()
                yield task, outcome


def _died() -> AudioBayesError:
    return AudioBayesError(
        "Its workers kept dying, perhaps for lack of memory. Use fewer at a time."
    )


def _client(scheduler: str) -> Any:
    try:
        from distributed import Client
    except ImportError:
        raise AudioBayesError("--scheduler needs Dask. Install audiobayes[dask].") from None
    for name in "distributed", "tornado", "asyncio":  # each would log a lost connection at length
        logging.getLogger(name).setLevel(logging.CRITICAL)
    try:
        return Client(scheduler, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError):
        raise AudioBayesError(
            f"No Dask scheduler answers at {scheduler}. Give the address that it printed."
        ) from None


def on_cluster(tasks: list[Task], scheduler: str) -> Outcomes:
    client, left = _client(scheduler), dict(enumerate(tasks))
    try:
        if not client.nthreads():
            print("audiobayes: Waiting for a worker to join the cluster.", file=sys.stderr)
        futures = {
            n: client.submit(_attempt, task.portable(), pure=False) for n, task in left.items()
        }
        while left and client.status == "running":
            for number in [n for n in left if futures[n].done()]:
                if futures[number].cancelled():
                    raise ConnectionError
                error = futures[number].exception()
                killed = type(error).__name__ == "KilledWorker"
                outcome = _died() if killed else error or futures[number].result()
                yield left.pop(number), outcome
            time.sleep(_POLL_SECONDS)
    except (OSError, CancelledError, RuntimeError):
        if not left:
            raise
    finally:
        with suppress(Exception):  # there may be nobody to take leave of
            client.close(timeout=1)
    if left:
        names = ", ".join(str(task.source.files[0]) for task in left.values())
        raise AudioBayesError(
            f"Lost the Dask scheduler at {scheduler}. Run again with --skip-existing for the "
            f"{len(left)} inputs that are left: {names}"
        )

"""Work on several chunks at once: one for each core of a CPU, or batches on an accelerator."""

import contextvars
import os
from collections import deque
from collections.abc import Callable, Generator, Iterable
from concurrent.futures import Future, ThreadPoolExecutor
from functools import partial
from itertools import chain, islice
from typing import Any, TypeVar

import jax

from audiobayes.dsp.chunks import Chunk
from audiobayes.inference.compiling import devices
from audiobayes.inference.compiling.threads import Team

_Done = TypeVar("_Done")
#: Each chunk under way holds its own arrays, so these bound the host's memory.
_MOST_CORES, _MOST_BATCHED, _MOST_SAMPLES = 4, 32, 2**24
#: About what the hungriest fit, that of `separate`, needs on a CPU for each sample and chain.
_BYTES_PER_SAMPLE = 200


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def in_order(
    work: Callable[[Chunk], _Done], chunks: Iterable[Chunk], chains: int = 1
) -> Generator[tuple[Chunk, _Done], None, None]:
    """Each chunk with `work(chunk)`. The caller's thread decodes more of them meanwhile."""
    stream = iter(chunks)
    first = next(stream)
    stream, samples = chain([first], stream), first.audio.size
    most = min(_MOST_BATCHED, max(_MOST_SAMPLES // samples, 1))
    size = devices.batch_size(_BYTES_PER_SAMPLE * samples * chains, most)
    ahead, alone = 2 if devices.batched() else min(cores(), _MOST_CORES), first.last
    del first
    if alone or ahead == 1:
        yield from ((chunk, work(chunk)) for chunk in stream)
        return
    # These settings of JAX hold for one thread only.
    device, x64 = jax.default_device.value, jax.enable_x64.value

    def member(team: Team, place: int, chunk: Chunk) -> tuple[Chunk, _Done]:
        with team.member(place), devices.placed(device), jax.enable_x64(x64):
            return chunk, work(chunk)

    pool, begun = ThreadPoolExecutor(size * ahead), deque[tuple[Team, list[Future[Any]]]]()

    def begin_next() -> None:
        if batch := [*islice(stream, size)]:
            team = Team(len(batch))
            tasks = (partial(member, team, place, chunk) for place, chunk in enumerate(batch))
            begun.append((team, [pool.submit(contextvars.copy_context().run, x) for x in tasks]))

    try:
        for _ in range(ahead):
            begin_next()
        while begun:
            done = [future.result() for future in begun[0][1]]
            begun.popleft()
            begin_next()
            yield from done
    finally:
        for team, _ in begun:
            team.cancelled = True
        pool.shutdown(wait=False)

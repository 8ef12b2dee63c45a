"""Keep compiled programs between runs of the command, and say when one is being compiled."""

import os
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import jax

#: Loading a cached program takes a fraction of this many seconds.
_PATIENCE = 1.5


def use_disk_cache() -> None:
    """Use JAX's cache folder if one is set, and else the user's. Without either, compile anew."""
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    if jax.config.jax_compilation_cache_dir:
        return
    with suppress(OSError, RuntimeError):
        folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "audiobayes"
        folder.mkdir(parents=True, exist_ok=True)
        if os.access(folder, os.W_OK):
            jax.config.update("jax_compilation_cache_dir", str(folder))


@contextmanager
def announcing(say: Callable[[str], None]) -> Iterator[None]:
    """Say once that JAX is compiling. It reports a cache miss only afterwards, hence the timer."""
    said = threading.Lock()
    timers: list[threading.Timer] = []

    def announce() -> None:
        if said.acquire(blocking=False):
            say("Compiling for this sample rate and length. Later runs will start sooner.")

    def stop_timers() -> None:
        while timers:
            timers.pop().cancel()

    def listen(event: str, **details: Any) -> None:
        if event.endswith("/compile_requests_use_cache"):
            timers.append(threading.Timer(_PATIENCE, announce))
            timers[-1].start()
        elif event.endswith("/cache_hits"):
            stop_timers()
        elif event.endswith("/cache_misses"):
            announce()

    jax.monitoring.register_event_listener(listen)
    try:
        yield
    finally:
        jax.monitoring.unregister_event_listener(listen)
        stop_timers()

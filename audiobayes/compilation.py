"""Keep compiled programs between runs of the command, and say when one is being compiled."""

import hashlib
import os
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path
from typing import Any

import jax
import numpy as np
import numpyro

import audiobayes
from audiobayes import inference, models

#: Loading a cached program takes a fraction of this many seconds.
_PATIENCE = 1.5
#: Empty, or the one folder that `use_disk_cache` chose.
_trace_folders: list[Path] = []
_traces: dict[Path, Callable[..., Any]] = {}


def use_disk_cache() -> None:
    """Use JAX's cache folder if one is set, and else the user's. Without either, compile anew."""
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    with suppress(OSError, RuntimeError):
        chosen = os.getenv("JAX_COMPILATION_CACHE_DIR")
        folder = Path(
            chosen or Path(os.getenv("XDG_CACHE_HOME") or Path.home() / ".cache", "audiobayes")
        )
        (folder / "traces").mkdir(parents=True, exist_ok=True)
        if os.access(folder, os.W_OK):
            jax.config.update("jax_compilation_cache_dir", str(folder))
            _trace_folders[:] = [folder / "traces"]


@cache
def _source_digest() -> str:
    """Changes with any edit to the package or upgrade of what it traces with."""
    digest = hashlib.sha256(f"{jax.__version__} {numpyro.__version__}".encode())
    for package in (audiobayes, inference, models):
        for path in sorted(Path(package.__path__[0]).rglob("*.py")):
            digest.update(path.read_bytes())
    return digest.hexdigest()


def call_remembered(name: str, function: Callable[..., Any], *args: Any) -> Any:
    """Call a function of jitted steps, keeping its trace on disk if the command has turned that on.

    JAX's own cache skips compiling, but not the second that tracing takes. `name` must say all
    that the function closes over, and its result may nest only in tuples and dicts.
    """
    # A stored trace is lowered for the default backend, which another chosen device is not.
    platform = getattr(jax.default_device.value, "platform", jax.default_backend())
    if not _trace_folders or platform != jax.default_backend():
        return function(*args)
    leaves, tree = jax.tree.flatten(args)
    kinds = [(np.shape(leaf), jax.numpy.result_type(leaf).name) for leaf in leaves]
    identity = (
        _source_digest(),
        name,
        tree,
        kinds,
        jax.default_backend(),
        jax.numpy.result_type(float),
    )
    path = _trace_folders[0] / hashlib.sha256(repr(identity).encode()).hexdigest()
    if path not in _traces:
        stored = b""
        with suppress(OSError):
            stored = path.read_bytes()
        # A checksum leads, so that a file that is missing, cut short or half written is remade.
        if hashlib.sha256(stored[32:]).digest() != stored[:32]:
            flat = jax.jit(lambda *leaves: function(*jax.tree.unflatten(tree, leaves)))
            trace = bytes(jax.export.export(flat)(*leaves).serialize())
            stored = hashlib.sha256(trace).digest() + trace
            with suppress(OSError):
                path.write_bytes(stored)
        _traces[path] = jax.jit(jax.export.deserialize(bytearray(stored[32:])).call)
    return _traces[path](*leaves)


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

"""The `audiobayes` command: parse the arguments, and turn errors into one line."""

import errno
import gc
import os
import sys
from collections.abc import Mapping, Sequence
from importlib import import_module
from importlib.util import find_spec
from typing import Any

from audiobayes.cli import interrupts
from audiobayes.errors import AudioBayesError


def _spare_devices(options: Mapping[str, Any]) -> None:
    """JAX reads these once. Unasked, it starts every GPU and takes most of its memory."""
    if "jax" in sys.modules:
        return
    # Or else a GPU adds up in any order, and the same command gives other audio.
    flags = ["--xla_gpu_deterministic_ops=true"]
    # On a CPU the fast fits then compile in two thirds of the time, and run as fast.
    if options.get("method") != "gibbs" and not find_spec("jax_plugins"):
        flags += ["--xla_backend_optimization_level=1", "--xla_llvm_disable_expensive_passes=true"]
    os.environ["XLA_FLAGS"] = " ".join([*flags, os.getenv("XLA_FLAGS", "")])
    if options.get("device") == "cpu":
        os.environ["JAX_PLATFORMS"] = "cpu"
    if options.get("workers", 1) > 1:
        os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")


def run_command(arguments: Sequence[str] | None = None) -> int:
    """Return the exit status: 0, or 2 after one line on stderr."""
    # NumPy reads this once. The chunks fill the cores, and OpenBLAS's threads spin while they wait.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    from audiobayes.cli.parser import build_parser

    try:
        options = vars(build_parser().parse_args(arguments))
        _spare_devices(options)
        # Importing JAX makes millions of lasting objects, and collecting among them is slow.
        gc.disable()
        try:
            command = import_module(f"{__name__}.{options.pop('module')}")
        finally:
            gc.freeze()
            gc.enable()
        command.run(**options)
    except AudioBayesError as error:
        print(f"audiobayes: {error}", file=sys.stderr)
        return 2
    return 0


def main() -> int:
    interrupts.watch_signals()
    if hasattr(sys.stdout, "reconfigure"):
        # A printed model must be UTF-8, and the name of a file need not be valid text.
        sys.stdout.reconfigure(encoding="utf-8", errors="backslashreplace")
    status = 0
    try:
        status = run_command()
        sys.stdout.flush()
    except OSError as error:
        reader_left = isinstance(error, BrokenPipeError)  # it has all that it wants
        if not reader_left and error.errno != errno.ENOSPC:
            raise
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        if not reader_left and not status:
            print("audiobayes: The disk is full. Free some space.", file=sys.stderr)
            return 2
    return status

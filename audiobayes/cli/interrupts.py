"""End at once on Ctrl-C or SIGTERM, and leave nothing half written.

Python runs a signal's handler only between its own instructions, and a compiled fit can run for
minutes. So a thread waits for the signal.
"""

import os
import signal
import socket
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import NoReturn

from audiobayes.io import staging

_STATUS = 130
_cleanups: list[Callable[[], None]] = []


@contextmanager
def cleaned_up(cleanup: Callable[[], None]) -> Iterator[None]:
    """Call it when the block ends, or when the process is ended within the block."""
    _cleanups.append(cleanup)
    try:
        yield
    finally:
        cleanup()
        _cleanups.remove(cleanup)


def end_now(message: str = "") -> NoReturn:
    try:
        staging.abandon()
        for cleanup in _cleanups[::-1]:
            cleanup()
        with suppress(OSError):
            os.write(2, message.encode())
    finally:
        os._exit(_STATUS)


def watch_signals() -> None:
    """From the main thread. A signal that the parent has set to be ignored stays so."""
    heard, told = socket.socketpair()
    told.setblocking(False)
    signal.set_wakeup_fd(told.detach())
    watched = {n for n in (signal.SIGINT, signal.SIGTERM) if signal.getsignal(n) != signal.SIG_IGN}
    for number in watched:
        signal.signal(number, lambda *_: None)

    def wait() -> None:
        while heard.recv(1)[0] not in watched:
            pass
        end_now("\n" * sys.stderr.isatty() + "audiobayes: Interrupted.\n")

    threading.Thread(target=wait, daemon=True).start()

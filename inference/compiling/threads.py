"""Let several threads fit at once, and join their like calls into one batch.

NumPyro keeps its handlers on one global stack, so only one thread at a time may trace a model.
"""

import threading
from collections.abc import Callable, Hashable, Iterator, Sequence
from concurrent.futures import CancelledError, Future
from contextlib import contextmanager
from typing import Any

#: From the arguments of several like calls to their results.
Joint = Callable[[Sequence[Any]], Sequence[Any]]
_tracing = threading.Lock()


class _Own(threading.local):
    traces, place = False, 0
    team: "Team | None" = None


own = _Own()


@contextmanager
def _holding(wanted: bool) -> Iterator[None]:
    def hold(now: bool) -> None:
        if now != own.traces:
            _tracing.acquire() if now else _tracing.release()
            own.traces = now

    before = own.traces
    hold(wanted)
    try:
        yield
    finally:
        hold(before)


def tracing() -> Any:
    """A block that may run a model. Such blocks may be nested."""
    return _holding(True)


class Team:
    """Threads that start together. A call waits until every one has made one, or has finished.

    So the batches depend only on the work, and never on the threads' timing.
    """

    def __init__(self, size: int) -> None:
        #: If set, every later call raises.
        self.cancelled = False
        self._working, self._guard = size, threading.Lock()
        self._calls: dict[int, tuple[Hashable, Joint, Any, Future[Any]]] = {}

    @contextmanager
    def member(self, place: int) -> Iterator[None]:
        own.team, own.place = self, place
        try:
            yield
        finally:
            own.team = None
            with self._guard:
                self._working -= 1
                self._run_if_all_wait()

    def call(self, kind: Hashable, joint: Joint, arguments: Any) -> Any:
        answer: Future[Any] = Future()
        with _holding(False):  # others may trace while this one waits
            with self._guard:
                self._calls[own.place] = kind, joint, arguments, answer
                self._run_if_all_wait()
            return answer.result()

    def _run_if_all_wait(self) -> None:
        if len(self._calls) < self._working:
            return
        team, own.team = own.team, None  # a call within these is not one to wait for
        calls, self._calls = [self._calls[place] for place in sorted(self._calls)], {}
        for kind in dict.fromkeys(call[0] for call in calls):
            _, joints, arguments, answers = zip(*(c for c in calls if c[0] == kind), strict=True)
            try:
                if self.cancelled:
                    raise CancelledError
                results = joints[0](arguments)
            except BaseException as error:  # each caller raises it, and none is left waiting
                for answer in answers:
                    answer.set_exception(error)
            else:
                for answer, result in zip(answers, results, strict=True):
                    answer.set_result(result)
        own.team = team

"""The time limit and the progress count of one call for confidence intervals, a test or a profile."""

import math
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, NamedTuple

from cml.errors import WorkerDied


class OutOfTime(Exception):
    """``max_time`` has passed."""


STOPS = (OutOfTime, KeyboardInterrupt, WorkerDied)


class Watch(NamedTuple):
    """A deadline, and the function that advances a progress bar."""

    deadline: float = math.inf  # on the monotonic clock
    advance: Callable[[int], Any] = lambda count: None


_CURRENT: ContextVar[Watch | None] = ContextVar("watch", default=None)


@contextmanager
def watching(watch: Watch) -> Iterator[None]:
    """Make this the watch that ``checkpoint`` consults within the block."""
    token = _CURRENT.set(watch)
    try:
        yield
    finally:
        _CURRENT.reset(token)


def current_watch() -> Watch:
    return _CURRENT.get() or Watch()


def checkpoint(done: int = 0) -> float:
    """Report that ``done`` more parts are finished, and return the minutes left.

    It raises OutOfTime if there are none, except when it reports a finished part.
    """
    if (watch := _CURRENT.get()) is None:
        return math.inf
    watch.advance(done)
    if (left := watch.deadline - time.monotonic()) <= 0 and not done:
        raise OutOfTime
    return left / 60


def cause_of(stop: BaseException) -> str:
    """Say in words which of the ``STOPS`` happened."""
    if isinstance(stop, WorkerDied):
        return str(stop)
    return "interrupted" if isinstance(stop, KeyboardInterrupt) else "max_time was reached"

"""The time limit and the progress of one call for limits, a test or a profile."""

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
    deadline: float = math.inf  # on the monotonic clock
    advance: Callable[[int], Any] = lambda count: None


_CURRENT: ContextVar[Watch | None] = ContextVar("watch", default=None)


@contextmanager
def watching(watch: Watch) -> Iterator[None]:
    token = _CURRENT.set(watch)
    try:
        yield
    finally:
        _CURRENT.reset(token)


def current_watch() -> Watch:
    return _CURRENT.get() or Watch()


def checkpoint(done: int = 0) -> float:
    """Shows that so many more parts are done, and gives the minutes left. Raises OutOfTime if there are none."""
    if (watch := _CURRENT.get()) is None:
        return math.inf
    watch.advance(done)
    if (left := watch.deadline - time.monotonic()) <= 0 and not done:
        raise OutOfTime
    return left / 60


def cause_of(stop: BaseException) -> str:
    if isinstance(stop, WorkerDied):
        return str(stop)
    return "interrupted" if isinstance(stop, KeyboardInterrupt) else "max_time was reached"

"""Processes that evaluate a likelihood at the points of differences."""

import threading
import weakref
from collections.abc import Callable
from typing import Any

import numpy as np

from cml.arrays import Array
from cml.data.shipping import Parcel
from cml.errors import InputError

_IDLE_SECONDS = 30  # after which a process ends; inference starts another when it needs one
_STARTING = threading.Lock()  # blocks of separable rows ask from several threads
_subject: Any = None  # in a worker


class Workers:
    """Each gets a copy of the subject once. A copy has no workers of its own."""

    def __init__(self, subject: Any, count: int) -> None:
        self._subject, self._count = subject, count
        self._pool: Any = None

    def __reduce__(self) -> tuple[Any, ...]:
        return type(None), ()

    def _start(self) -> Any:
        from joblib.externals.loky import ProcessPoolExecutor
        from threadpoolctl import threadpool_info

        try:
            (parcel := Parcel(self._subject)).__reduce__()
        except Exception as error:
            raise InputError(f"workers need a likelihood and data that can be pickled: {error}") from None
        # The number of BLAS threads can change a product's last digit.
        threads = max((one["num_threads"] for one in threadpool_info() if one["user_api"] == "blas"), default=None)
        pool = ProcessPoolExecutor(self._count, timeout=_IDLE_SECONDS, initializer=_receive, initargs=(parcel, threads))
        weakref.finalize(self, pool.shutdown, wait=False)
        return pool

    def map(self, function: Callable[..., Any], points: Array, *arguments: Any) -> list[Any]:
        """``function(subject, some_points, *arguments)`` gives something for each point; all of it, in order."""
        with _STARTING:
            self._pool = self._pool or self._start()
        shares = np.array_split(points, min(self._count, len(points)))
        futures = [self._pool.submit(_run, function, share, *arguments) for share in shares]
        return [outcome for future in futures for outcome in future.result()]


def _receive(subject: Any, threads: int | None) -> None:
    from threadpoolctl import threadpool_limits

    global _subject
    _subject = subject
    threadpool_limits(threads, "blas")


def _run(function: Callable[..., Any], *arguments: Any) -> list[Any]:
    with np.errstate(all="ignore"):
        return list(function(_subject, *arguments))

"""Limiting BLAS to one thread for a while, and restoring its thread count afterwards."""

import functools
import os
import threading
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

from cml.locks import fork_safe_lock


class _Library(NamedTuple):
    """The thread controls of one loaded BLAS library."""

    threads: Callable[[], int | None]
    set_threads: Callable[[int], Any]
    is_per_thread: bool  # whether a limit holds only for the thread that set it

    @classmethod
    def of(cls, controller: Any) -> "_Library":
        # From version 3.8 the public setter of OpenBLAS obeys only the first thread that called it.
        setter = getattr(controller, "_real_set_num_threads", controller.set_num_threads)
        on_openmp = controller.internal_api == "openblas" and controller.threading_layer == "openmp"
        return cls(controller.get_num_threads, setter, on_openmp or controller.internal_api == "mkl")


@functools.cache
def _libraries() -> list[_Library]:
    from threadpoolctl import ThreadpoolController

    return [_Library.of(one) for one in ThreadpoolController().select(user_api="blas").lib_controllers]


def blas_threads() -> int:
    return max((library.threads() or 1 for library in _libraries()), default=1)


def set_blas_threads(count: int) -> None:
    """Set the number of BLAS threads permanently. It is not restored, so this is only for our own worker processes."""
    for library in _libraries():
        library.set_threads(count)


# Fits may overlap in a user's threads, and end in any order.
_LOCK = fork_safe_lock()
_holds: Counter[int] = Counter()  # by thread
_originals: dict[int | None, dict[_Library, int]] = {}  # by the thread that must restore them; None is the last one


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """Limit BLAS to one thread within the block. Such blocks may be nested, and may overlap between threads."""
    thread, libraries = threading.get_ident(), _libraries()
    try:
        with _LOCK:
            _holds[thread] += 1
            for library in libraries if _holds[thread] == 1 else ():
                if (count := library.threads() or 1) > 1:
                    _originals.setdefault(thread if library.is_per_thread else None, {})[library] = count
                    library.set_threads(1)
        yield
    finally:
        with _LOCK:
            _holds[thread] -= 1
            if _holds[thread] <= 0:
                del _holds[thread]
                _restore(thread)
            if not _holds:
                _restore(None)


def _restore(scope: int | None) -> None:
    """Restore the thread counts that were saved for one thread, or with None those of the whole process."""
    for library, count in _originals.pop(scope, {}).items():
        if library.threads() == 1:  # else the user has chosen another number since
            library.set_threads(count)


def _forget_other_threads() -> None:
    """Release the limits of other threads after a fork. The child lacks those threads, so they would never do it."""
    for thread in _holds.keys() - {threading.get_ident()}:
        del _holds[thread]
        _originals.pop(thread, None)
    if not _holds:
        _restore(None)


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_forget_other_threads)

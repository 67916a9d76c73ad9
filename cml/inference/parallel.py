"""Running many small fits through joblib, in order."""

import contextlib
import itertools
import sys
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeVar

from cml.data.blocks import one_blas_thread
from cml.data.shipping import Parcel

Task = TypeVar("Task")
Outcome = TypeVar("Outcome")

_WORTH_PROCESSES = 4.0  # seconds of work, against the second or two that starting them takes


def has_chosen_backend() -> bool:
    joblib = sys.modules.get("joblib")
    return joblib is not None and not isinstance(joblib.parallel.get_active_backend()[0], joblib.parallel.LokyBackend)


def run_in_order(function: Callable[[Task], Outcome], tasks: Sequence[Task], workers: int | None) -> Iterator[Outcome]:
    """A backend chosen with ``joblib.parallel_config``, such as Dask's, is always used.

    Otherwise ``workers`` counts processes, and None starts them once the work proves long enough.
    """
    import joblib

    backend, configured = joblib.parallel.get_active_backend()
    remaining, parcel, unwanted = iter(tasks), Parcel(function), threading.Event()
    if workers is None and configured is None and not has_chosen_backend():
        began = time.monotonic()
        for done, task in enumerate(remaining, 1):
            yield _on_one_core(function, task)
            if done > 1 and (time.monotonic() - began) / done * (len(tasks) - done) > _WORTH_PROCESSES:
                break
        else:
            return
        if not _reaches_workers(parcel):
            yield from (_on_one_core(function, task) for task in remaining)
            return
        workers = -1
    calls = (
        joblib.delayed(_on_one_core)(parcel, task)
        for task in itertools.takewhile(lambda _: not unwanted.is_set(), remaining)
    )
    # Workers share large arrays through a file, and copy only the pages that a user's function writes to.
    if not backend.supports_return_generator:
        with joblib.Parallel(workers, mmap_mode="c") as parallel:
            while some := list(itertools.islice(calls, 4 * joblib.effective_n_jobs(workers))):
                yield from parallel(some)
        return
    outcomes = joblib.Parallel(workers, return_as="generator", mmap_mode="c")(calls)
    try:
        for outcome in outcomes:  # noqa: UP028 - "yield from" would close it, and joblib would warn of unused results
            yield outcome
    except GeneratorExit:
        unwanted.set()
        with contextlib.suppress(Exception):  # Ctrl-C reaches the workers too
            list(outcomes)
        raise


def _reaches_workers(parcel: Parcel) -> bool:
    """A function may hold what no pickle can, or live in a module that only this process has."""
    import joblib

    try:
        joblib.Parallel(-1, mmap_mode="c")([joblib.delayed(callable)(parcel)])
    except Exception:
        return False
    return True


def _on_one_core(function: Any, task: Any) -> Any:
    """The same digits in every process."""
    with one_blas_thread():
        return (function.content if isinstance(function, Parcel) else function)(task)

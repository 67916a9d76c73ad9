"""Running many small fits in order, in this process or in others."""

import time
from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeVar

from cml.data.blas import one_blas_thread
from cml.data.processes import can_start_processes, has_chosen_backend, stream_calls
from cml.data.shipping import Parcel

Task = TypeVar("Task")
Outcome = TypeVar("Outcome")

_WORTH_PROCESSES = 4.0  # seconds of work, against the second or two that starting them takes


def run_in_order(function: Callable[[Task], Outcome], tasks: Sequence[Task], workers: int | None) -> Iterator[Outcome]:
    """Yield ``function(task)`` for each task in order, using other processes where that pays.

    A backend chosen with ``joblib.parallel_config``, such as Dask's, is always used. Otherwise ``workers`` counts
    processes, and None starts them once the work proves long enough.
    """
    import joblib

    configured = joblib.parallel.get_active_backend()[1]
    remaining, parcel = iter(tasks), Parcel(function)
    alone = not (has_chosen_backend() or can_start_processes())
    if workers is None and configured is None and not (alone or has_chosen_backend()):
        began = time.monotonic()
        for done, task in enumerate(remaining, 1):
            yield _on_one_core(function, task)
            if done > 1 and (time.monotonic() - began) / done * (len(tasks) - done) > _WORTH_PROCESSES:
                break
        else:
            return
        alone, workers = not _reaches_workers(parcel), -1
    if alone:
        yield from (_on_one_core(function, task) for task in remaining)
    else:
        yield from stream_calls(_on_one_core, ((parcel, task) for task in remaining), workers)


def _reaches_workers(parcel: Parcel) -> bool:
    """Whether the function can be sent to worker processes, by trying it.

    A function may hold what no pickle can, or live in a module that only this process has.
    """
    try:
        list(stream_calls(callable, [(parcel,)], -1))
    except Exception:
        return False
    return True


def _on_one_core(function: Any, task: Any) -> Any:
    """Run one task with a single BLAS thread, so that every process gives the same digits."""
    with one_blas_thread():
        return (function.content if isinstance(function, Parcel) else function)(task)

"""Running many small fits through joblib, in order."""

import itertools
import sys
import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeVar

from cml.data.blocks import one_blas_thread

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
    remaining = list(tasks)
    if workers is None and configured is None and not has_chosen_backend():
        began = time.monotonic()
        for done in itertools.count(1):
            if not remaining:
                return
            yield _on_one_core(function, remaining.pop(0))
            if done > 1 and (time.monotonic() - began) / done * len(remaining) > _WORTH_PROCESSES:
                break
        workers = -1
    calls = [joblib.delayed(_on_one_core)(function, task) for task in remaining]
    if backend.supports_return_generator:
        yield from _closing_quietly(joblib.Parallel(workers, return_as="generator")(calls))
    else:
        with joblib.Parallel(workers) as parallel:
            width = 4 * joblib.effective_n_jobs(workers)
            for begin in range(0, len(calls), width):
                yield from parallel(calls[begin : begin + width])


def _on_one_core(function: Callable[[Task], Outcome], task: Task) -> Outcome:
    """The same digits in every process."""
    with one_blas_thread():
        return function(task)


def _closing_quietly(outcomes: Any) -> Iterator[Any]:
    """joblib warns about unused results when a time limit ends a run early."""
    try:
        for outcome in outcomes:  # noqa: UP028 - "yield from" would close it outside the filter
            yield outcome
    finally:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            outcomes.close()

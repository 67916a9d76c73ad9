"""Starting and sharing worker processes. They belong to the program, so no fit or result keeps any."""

import contextlib
import functools
import itertools
import os
import sys
import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import BrokenExecutor
from typing import Any

from cml.errors import InputError, WorkerDied
from cml.streams import can_flush

_IDLE_SECONDS = 30  # after which a process ends, and frees what it holds; the next call starts another
_CALLS_PER_WORKER = 4  # in a round, on a backend that gives nothing until all its calls are done
_BEFORE_QUEUES = 20  # multiprocessing closes those at priority 10, and workers are told to end through one
_HOME = os.getpid()
CANNOT_LOAD = "a worker process cannot load the likelihood or its data"


def can_start_processes() -> bool:
    """Return whether this process can start workers.

    A forked child has its parent's pools without their threads, and a daemon may have no children. Also, loky flushes
    stdout and stderr before it starts a process.
    """
    import multiprocessing

    is_child = os.getpid() != _HOME or multiprocessing.current_process().daemon
    return not is_child and can_flush(sys.stdout) and can_flush(sys.stderr)


def has_chosen_backend() -> bool:
    """Return whether the user has chosen another joblib backend than the default."""
    joblib = sys.modules.get("joblib")
    return joblib is not None and not isinstance(joblib.parallel.get_active_backend()[0], joblib.parallel.LokyBackend)


@functools.cache
def _end_workers_at_exit() -> None:
    """In a child of multiprocessing, arrange for the workers to end when it exits.

    Such a child waits for its own children before loky ends them, and so would wait until they time out.
    """
    import multiprocessing.util

    from joblib.externals.loky import process_executor

    if multiprocessing.parent_process() and (end := getattr(process_executor, "_python_exit", None)):
        multiprocessing.util.Finalize(None, end, exitpriority=_BEFORE_QUEUES)


@contextlib.contextmanager
def _reporting_deaths() -> Iterator[None]:
    """Turn the errors of a broken pool into WorkerDied, or into InputError if a worker cannot load its task."""
    from joblib.externals.loky.process_executor import BrokenProcessPool, TerminatedWorkerError

    try:
        yield
    except (TerminatedWorkerError, getattr(sys.modules.get("distributed"), "KilledWorker", WorkerDied)) as error:
        raise WorkerDied from error
    except BrokenProcessPool as error:
        raise InputError(f"{CANNOT_LOAD}; run it in one process") from error


def stream_calls(function: Callable[..., Any], calls: Iterable[Sequence[Any]], count: int | None) -> Iterator[Any]:
    """Yield ``function(*arguments)`` for each of many long calls, in order, from ``count`` of joblib's workers."""
    import joblib

    _end_workers_at_exit()
    unwanted = threading.Event()
    wanted = itertools.takewhile(lambda _: not unwanted.is_set(), calls)
    delayed = (joblib.delayed(function)(*arguments) for arguments in wanted)
    with _reporting_deaths():
        # Workers share large arrays through a file, and copy only the pages that a user's function writes to.
        if not joblib.parallel.get_active_backend()[0].supports_return_generator:
            with joblib.Parallel(count, mmap_mode="c") as parallel:
                while some := list(itertools.islice(delayed, _CALLS_PER_WORKER * joblib.effective_n_jobs(count))):
                    yield from parallel(some)
            return
        outcomes = joblib.Parallel(count, return_as="generator", mmap_mode="c")(delayed)
        try:
            for outcome in outcomes:  # noqa: UP028 - "yield from" would close it, and joblib would warn of unused results
                yield outcome
        except GeneratorExit:
            unwanted.set()
            with contextlib.suppress(Exception):  # Ctrl-C reaches the workers too
                list(outcomes)
            raise


class _Pools:
    """The process pools for rounds of short calls, one of each size.

    joblib's own pool does not serve for those: it looks for results every 10 ms, and one call's error ends all workers.
    """

    def __init__(self) -> None:
        self._lock = threading.Lock()  # fits, and blocks of separable rows, ask from several threads
        self._by_size: dict[int, Any] = {}
        self._surroundings: tuple[Any, ...] = ()
        self._modules: dict[str, Any] = {}

    def refresh(self) -> None:
        """Retire the workers if new ones would start from another folder, path, environment or code."""
        surroundings = os.getcwd(), list(sys.path), dict(os.environ)
        # Reloading a module gives it a new spec. To ask for it as an attribute would load a lazy module.
        loaded = ((name, one) for name, one in sys.modules.copy().items() if type(one) is type(sys))
        modules = {name: vars(one).get("__spec__") for name, one in loaded}
        with self._lock:
            reloaded = any(modules.get(name, spec) is not spec for name, spec in self._modules.items())
            if reloaded or surroundings != self._surroundings:
                for count in list(self._by_size):
                    self._retire(count)
            self._surroundings, self._modules = surroundings, modules

    def gather(self, function: Callable[..., Any], calls: Sequence[Sequence[Any]], count: int) -> list[Any]:
        """Return ``function(*arguments)`` for each call, from a pool of ``count`` processes."""
        with _reporting_deaths():
            with self._lock:
                try:
                    pool, futures = self._submit(function, calls, count)
                except BrokenExecutor:  # by an earlier call, or by a worker that died while idle
                    self._retire(count)
                    pool, futures = self._submit(function, calls, count)
            try:
                return [future.result() for future in futures]
            except KeyboardInterrupt:  # it has reached the workers too, and the idle ones are about to die of it
                with self._lock:
                    if self._by_size.get(count) is pool:
                        self._retire(count)
                raise

    def _submit(self, function: Callable[..., Any], calls: Sequence[Sequence[Any]], count: int) -> tuple[Any, Any]:
        from joblib.externals.loky import ProcessPoolExecutor

        if count not in self._by_size:
            _end_workers_at_exit()
            self._by_size[count] = ProcessPoolExecutor(count, timeout=_IDLE_SECONDS)
        pool = self._by_size[count]
        return pool, [pool.submit(function, *arguments) for arguments in calls]

    def _retire(self, count: int) -> None:
        """Shut a pool down without waiting. It still finishes the calls that it has."""
        self._by_size.pop(count).shutdown(wait=False)


pools = _Pools()

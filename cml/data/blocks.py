"""Running one calculation over cache-sized blocks of rows, on several threads."""

import functools
import os
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, TypeVar

import numpy as np

from cml.arrays import Array
from cml.data.blas import one_blas_thread

Item = TypeVar("Item")
Outcome = TypeVar("Outcome")

# Large enough that Python's overhead and its lock matter little, small enough to stay in cache.
_BLOCK_CELLS = 2**18
_FEWEST_ROWS, _MOST_ROWS = 2048, 16384
_SCRATCH_CELLS = 2**20  # more than the temporaries of one block
_MOST_KEPT_CELLS = 4_190_000  # glibc ignores an array above 32 MiB
_BLOCKS_PER_THREAD = 2  # for a single block, starting a thread costs more than it saves


def block_slices(count: int, width: int, factor: float = 1.0) -> list[slice]:
    """Divide ``count`` rows of ``width`` columns into even blocks that fit the cache.

    They depend on the shape of the data alone, never on the thread count, so that sums are reproducible.
    """
    most = max(1, int(factor * min(max(_BLOCK_CELLS // max(width, 1), _FEWEST_ROWS), _MOST_ROWS)))
    blocks = max(1, -(-count // most))
    edges = [count * block // blocks for block in range(blocks + 1)]
    return [slice(edges[block], edges[block + 1]) for block in range(blocks)]


def spread_rows(count: int, size: int) -> Array:
    """Draw one row from each of ``size`` equal stretches, so that sorted or periodic data are fairly sampled."""
    if size >= count:
        return np.arange(count)
    edges = np.arange(size + 1) * count // size
    return edges[:-1] + (np.random.default_rng(0).random(size) * np.diff(edges)).astype(int)


def core_count() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def map_blocks(kernel: Callable[[Item], Outcome], blocks: Sequence[Item], threads: int | None) -> Iterator[Outcome]:
    """Yield ``kernel(block)`` in the order of the blocks, holding only a few outcomes at a time."""
    if len(blocks) == 1:
        yield kernel(blocks[0])
        return
    keep_freed_memory(_SCRATCH_CELLS)
    workers = min(threads, len(blocks)) if threads else min(core_count(), len(blocks) // _BLOCKS_PER_THREAD)
    with one_blas_thread():
        if workers <= 1:
            yield from map(kernel, blocks)
            return
        # NumPy's error state belongs to each thread.
        quiet = functools.partial(np.seterr, all="ignore")
        with ThreadPoolExecutor(workers, initializer=quiet) as pool:
            pending: deque[Future[Outcome]] = deque()
            try:
                for block in blocks:
                    pending.append(pool.submit(kernel, block))
                    if len(pending) > 4 * workers:
                        yield pending.popleft().result()
                while pending:
                    yield pending.popleft().result()
            finally:
                pool.shutdown(cancel_futures=True)


@functools.lru_cache(maxsize=1)
def keep_freed_memory(cells: int) -> None:
    """Make glibc keep freed memory for reuse, by allocating and freeing one large array.

    It keeps twice its largest freed array. Otherwise each temporary array would fault its pages in anew.
    """
    np.empty(min(cells, _MOST_KEPT_CELLS))


def add_up(outcomes: Iterable[Sequence[Any]]) -> list[Any]:
    """Add the blocks' partial sums in their fixed order, so that the thread count changes no digit."""
    stream = iter(outcomes)
    totals = list(next(stream))
    for outcome in stream:
        totals = [total + part for total, part in zip(totals, outcome, strict=True)]
    return totals

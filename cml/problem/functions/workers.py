"""Evaluating a likelihood at the points of differences, in other processes."""

import copy
import itertools
import weakref
from collections.abc import Callable
from typing import Any

import numpy as np

from cml.arrays import Array
from cml.data.blas import blas_threads, set_blas_threads
from cml.data.processes import CANNOT_LOAD, can_start_processes, pools
from cml.data.shipping import Parcel
from cml.errors import InputError

_MOST_KEPT = 4  # subjects in a worker, so that fits on a few threads need not send theirs with every call
_numbers = itertools.count()
_alive: set[int] = set()
_kept: dict[int, Any] = {}  # in a worker, with the last used at the end
Packed = tuple[Callable[..., Any], tuple[Any, ...]]


class Workers:
    """A subject's use of the shared processes, which keep a copy of it between calls. A copy has no workers."""

    def __init__(self, subject: Any, count: int) -> None:
        self._subject = weakref.ref(subject)  # it holds us, and a cycle would keep its data until a collection
        self._count, self._number = count, next(_numbers)
        self._packed: Packed | None = None
        _alive.add(self._number)
        weakref.finalize(self, _alive.discard, self._number)

    def __reduce__(self) -> tuple[Any, ...]:
        return type(None), ()

    def map(self, function: Callable[..., Any], points: Array, *arguments: Any) -> list[Any]:
        """``function(subject, some_points, *arguments)`` gives something for each point; all of it, in order."""
        if not can_start_processes():
            alone: Any = copy.copy(self._subject())
            alone.workers = None
            return list(function(alone, points, *arguments))
        threads = blas_threads()  # their number can change a product's last digit
        if is_new := self._packed is None:
            self._pack()
            pools.refresh()

        def run(shares: list[Array], packed: Packed | None) -> list[Any]:
            common = self._number, packed, _alive.copy(), threads, function
            return pools.gather(_run, [(*common, share, *arguments) for share in shares], self._count)

        shares = np.array_split(points, min(self._count, len(points)))
        found = run(shares, self._packed if is_new else None)
        if missed := [share for share, outcomes in zip(shares, found, strict=True) if outcomes is None]:
            again = iter(run(missed, self._packed))
            found = [next(again) if outcomes is None else outcomes for outcomes in found]
        return [outcome for outcomes in found for outcome in outcomes]

    def _pack(self) -> None:
        try:
            self._packed = Parcel(self._subject()).__reduce__()
        except Exception as error:
            raise InputError(f"workers need a likelihood and data that can be pickled: {error}") from None


def _run(
    number: int, packed: Packed | None, alive: set[int], threads: int, function: Callable[..., Any], *arguments: Any
) -> list[Any] | None:
    """In a worker. None asks for the subject."""
    subject = _kept.pop(number, None)
    for other in (_kept.keys() - alive) | set(list(_kept)[: 1 - _MOST_KEPT]):
        del _kept[other]
    if subject is None:
        if packed is None:
            return None
        unpack, parts = packed
        try:
            subject = unpack(*parts)
        except Exception as error:
            raise InputError(f"{CANNOT_LOAD}: {error}") from None
    _kept[number] = subject
    set_blas_threads(threads)
    with np.errstate(all="ignore"):
        return list(function(subject, *arguments))

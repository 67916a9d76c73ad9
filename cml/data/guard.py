"""Keeping the data whole when a user's function writes into it, as one ported from GAUSS may."""

import copy
import functools
import operator
import re
import sys
from collections.abc import Callable
from typing import Any

import numpy as np

from cml.arrays import Array
from cml.data.columns import is_pandas, library_of

_REFUSED_WRITE = re.compile(r"read-?only|not writ", re.IGNORECASE)  # in the words of NumPy, Cython and Numba


def lent(data: Any, copied: bool = False, locked: list[Any] | None = None) -> Any:
    """With read-only arrays, or else copies, and with a frame or a dict whose columns may be replaced freely.

    An array that owns its memory is itself made read-only if it can be put on a list of those ``locked``.
    Other objects stay as they are.
    """
    if isinstance(data, np.ndarray):
        return data.copy(order="K") if copied else _read_only(data, locked)
    if isinstance(data, dict):
        (own := copy.copy(data)).update({key: lent(part, copied, locked) for key, part in data.items()})
        return own
    if isinstance(data, tuple) or (type(data) is list and data and isinstance(data[0], np.ndarray)):
        parts = [lent(part, copied, locked) for part in data]
        if all(map(operator.is_, parts, data)) and isinstance(data, tuple):
            return data
        return type(data)(*parts) if hasattr(data, "_fields") else type(data)(parts)
    if is_pandas(data):
        return data.copy(deep=copied)
    return data.clone() if library_of(data) == "polars" else data


def _read_only(array: Array, locked: list[Any] | None) -> Array:
    if not array.flags.writeable:
        return array
    if locked is None or array.base is not None:  # NumPy may refuse to unlock a view
        array = array.view()
    else:
        locked.append(array)
    array.setflags(write=False)
    return array


class Guarded:
    """The function, with its arguments from ``first`` on lent to it. Once it has tried to write, it gets copies."""

    def __init__(self, function: Callable[..., Any], first: int = 1) -> None:
        functools.update_wrapper(self, function, updated=())
        self._function, self._first = function, first
        self._is_tried = self.writes = False

    def _call(self, arguments: tuple[Any, ...], copied: bool) -> Any:
        locked: list[Array] = []
        try:
            if len(arguments) == 2 and self._first and type(arguments[1]) is np.ndarray and not copied:  # for speed
                return self._function(arguments[0], _read_only(arguments[1], locked))
            data = [lent(one, copied, locked) for one in arguments[self._first :]]
            return self._function(*arguments[: self._first], *data)
        finally:
            for array in locked:
                array.setflags(write=True)

    def __call__(self, *arguments: Any) -> Any:
        if not self._is_tried:
            self._is_tried = not (is_pandas(frame := arguments[-1]) and _shares_writes())
            if not self._is_tried:
                values = self._function(*arguments[:-1], own := frame.copy())
                self._is_tried, self.writes = True, not own.equals(frame)
                return values
        if not self.writes:
            try:
                return self._call(arguments, copied=False)
            except Exception as error:
                if not _REFUSED_WRITE.search(str(error)):
                    raise
                self.writes = True
        return self._call(arguments, copied=True)


def _shares_writes() -> bool:
    """Before version 3, a shallow copy of a data frame passes a write on to the original."""
    return int(sys.modules["pandas"].__version__.partition(".")[0]) < 3

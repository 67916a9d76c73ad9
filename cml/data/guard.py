"""Protecting the data from a user's function that writes into it, as one ported from GAUSS may."""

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
    """Return the data in a form through which a function cannot change the original.

    Its arrays are read-only, or copies if ``copied``. A data frame or a dict is a new one, whose columns may be
    replaced freely. Other objects stay as they are. If a list ``locked`` is given, an array that owns its memory is
    itself made read-only and put on that list, for the caller to unlock.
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
    """Wraps a function, so that it cannot change its arguments from number ``first`` on.

    They are read-only at first. Once the function has tried to write, it gets copies.
    """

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
    """Return whether a shallow copy of a data frame passes a write on to the original, as it does before pandas 3."""
    return int(sys.modules["pandas"].__version__.partition(".")[0]) < 3

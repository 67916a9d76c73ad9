"""Calling a user's function: what counts as "undefined here", and what is a bug."""

import re
from collections.abc import Callable
from typing import Any

import numpy as np

from cml.arrays import Array
from cml.errors import Code, InputError

# NumPy and Python report mismatched shapes as ValueError too, and those are bugs at any point.
_BUG = re.compile(
    r"broadcast|not aligned|mismatch in its core|values to unpack|cannot reshape|truth value of|inhomogeneous"
    r"|could not convert|read-only|does not have enough dimensions|with a sequence"
)


class Undefined(Exception):
    """The user's function has no value at this point."""


def call(function: Callable[..., Any], *arguments: Any) -> Any:
    """Call the function; an arithmetic, domain or linear-algebra error becomes Undefined."""
    try:
        return function(*arguments)
    except (ArithmeticError, ValueError, RuntimeWarning) as error:
        if isinstance(error, InputError) or _BUG.search(str(error)):
            raise
        raise Undefined(f"{type(error).__name__}: {error}") from None


def as_returned(value: Any, label: str, retcode: Code = Code.UNKNOWN) -> Array:
    """What a function returned, as floats. A complex entry is undefined, as a negative root is."""
    if type(value) is np.ndarray and value.dtype.char == "d":
        return value
    try:
        if value is None:
            raise TypeError("is a return statement missing?")
        if np.ma.isMaskedArray(value):
            return np.ma.filled(value.astype(float), np.nan)
        array = np.asarray(value)
        return np.where(array.imag == 0, array.real, np.nan) if array.dtype.kind == "c" else array.astype(float)
    except (TypeError, ValueError) as error:
        raise InputError(
            f"{label} must return numbers, but returned {type(value).__name__}: {error}", retcode
        ) from None


def describe(role: str, function: Callable[..., Any]) -> str:
    name = getattr(function, "__name__", "<lambda>")
    return role if name.startswith("<") else f"{role} ({name})"

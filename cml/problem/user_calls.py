"""Calling a user's function: what counts as "undefined here", and what is a bug."""

import functools
import inspect
import re
from collections.abc import Callable
from typing import Any

import numpy as np

from cml.arrays import EPS, Array
from cml.errors import Code, InputError, warn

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
    except TypeError:
        refuse_wrong_arguments(function, arguments)
        raise


def named_as(function: Callable[..., Any], wrapper: Any) -> Any:
    """For messages. It does not take on the function's signature."""
    wrapper.__name__ = getattr(function, "__name__", "<lambda>")
    return wrapper


def appending(function: Callable[..., Any], more: tuple[Any, ...]) -> Callable[..., Any]:
    """A function of the parameters alone, from one that takes these arguments too."""
    return named_as(function, functools.partial(_call_with, function, more)) if more else function


def _call_with(function: Callable[..., Any], more: tuple[Any, ...], x: Any) -> Any:
    return function(x, *more)


def spreading(function: Any, data: tuple[Any, ...] | None) -> Any:
    """A function of the parameters and the data, from one that takes each part of the data as an argument.

    Without data, only a function that cannot take a second argument is changed.
    """
    if not callable(function) or (data is None and not _takes_one_argument(function)):
        return function
    refuse_wrong_arguments(function, (None, *(data or ())))
    return named_as(function, functools.partial(_call_spread, function))


def _call_spread(function: Callable[..., Any], x: Any, data: tuple[Any, ...] | None) -> Any:
    return function(x, *(data or ()))


def _takes_one_argument(function: Callable[..., Any]) -> bool:
    try:
        kinds = [one.kind for one in inspect.signature(function).parameters.values()]
    except (TypeError, ValueError):
        return False
    positional = sum(kind <= inspect.Parameter.POSITIONAL_OR_KEYWORD for kind in kinds)
    return positional == 1 and inspect.Parameter.VAR_POSITIONAL not in kinds


def refuse_wrong_arguments(function: Callable[..., Any], arguments: tuple[Any, ...]) -> None:
    try:
        signature = inspect.signature(function)
    except (TypeError, ValueError):
        return
    try:
        signature.bind(*arguments)
    except TypeError:
        name = getattr(function, "__name__", "the function").replace("<lambda>", "lambda")
        raise InputError(
            f"{name}({', '.join(signature.parameters)}) is called with {len(arguments)} "
            f"argument{'s' * (len(arguments) != 1)}. A likelihood and its derivatives take (theta, data) or "
            "(theta, *args), with all parameters in the vector theta; a constraint takes (theta); the function of an "
            "IndexModel takes each response, then each index"
        ) from None


def refuse_unless_takes(function: Any, role: str, arguments: str) -> None:
    try:
        inspect.signature(function).bind(*arguments.split())
    except TypeError:
        raise InputError(f"{role} must be a function {role}({arguments})") from None
    except ValueError:  # it has no signature to show
        return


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


def precision_of(value: Any) -> float:
    """The relative rounding of what a function returned."""
    kind = getattr(value, "dtype", None)
    kind = getattr(kind, "numpy_dtype", kind)
    return max(float(np.finfo(kind).eps), EPS) if isinstance(kind, np.dtype) and kind.kind == "f" else EPS


def warn_of_single_precision(value: Any, label: str) -> None:
    if precision_of(value) > EPS:
        warn(
            f"{label} returns {value.dtype}, whose rounding spoils differences, so the estimates and their errors may "
            "be wrong. Convert the data that it reads to float64"
        )


def describe(role: str, function: Callable[..., Any]) -> str:
    name = getattr(function, "__name__", "<lambda>")
    return role if name.startswith("<") else f"{role} ({name})"

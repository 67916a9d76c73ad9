"""Checks that turn what a user wrote for a setting into its one stored form."""

import math
import os
from collections.abc import Callable, Mapping
from dataclasses import field
from numbers import Real
from typing import Any

import numpy as np

from cml.errors import InputError, unknown_name

Check = Callable[[str, Any], Any]


def setting(default: Any, check: Check) -> Any:
    """Declare a dataclass field whose value passes through ``check``."""
    return field(default=default, metadata={"check": check})


def choice(numbered: Mapping[str, int | None], aliases: Mapping[str, str] | None = None, custom: bool = False) -> Check:
    """One of several names, in any case, or its CML number; with ``custom``, also a function."""
    spellings: dict[Any, str] = {name: name for name in numbered} | dict(aliases or {})
    spellings |= {number: name for name, number in numbered.items() if number is not None}

    def check(name: str, value: Any) -> Any:
        if custom and callable(value):
            return value
        key = value.strip().lower() if isinstance(value, str) else value
        if isinstance(key, str | Real) and key in spellings:
            return spellings[key]
        raise InputError(unknown_name(name, value, list(numbered)))

    return check


def number(low: float = 0.0, high: float = math.inf, closed: bool = False) -> Check:
    """A real number above ``low`` (or equal to it, if ``closed``) and below ``high``."""

    def check(name: str, value: Any) -> float:
        if isinstance(value, Real):
            real = float(value)
            if (low < real or (closed and real == low)) and (real < high or real == high == math.inf):
                return real
        lower = f"of at least {low:g}" if closed else f"above {low:g}"
        upper = f" and below {high:g}" if high < math.inf else ""
        raise InputError(f"{name} must be a number {lower}{upper}, not {value!r}")

    return check


def whole(low: int = 0, high: float = math.inf) -> Check:
    """A whole number from ``low`` to ``high``."""

    def check(name: str, value: Any) -> int:
        if isinstance(value, Real) and float(value).is_integer() and low <= float(value) <= high:
            return int(value)  # type: ignore[call-overload]
        limits = f"from {low} to {high:g}" if high < math.inf else f"of at least {low}"
        raise InputError(f"{name} must be a whole number {limits}, not {value!r}")

    return check


def flag(name: str, value: Any) -> bool:
    """True or False; a number counts as in GAUSS, where anything but 0 is true."""
    if isinstance(value, Real | np.bool_):
        return bool(value)
    raise InputError(f"{name} must be True or False, not {value!r}")


def function(name: str, value: Any) -> Any:
    """A function; GAUSS's 0 stands for none."""
    if isinstance(value, Real) and value == 0:
        return None
    if callable(value):
        return value
    raise InputError(f"{name} must be a function, not {value!r}")


def text(name: str, value: Any) -> str:
    if isinstance(value, str):
        return value
    raise InputError(f"{name} must be text, not {value!r}")


def path(name: str, value: Any) -> str | None:
    if isinstance(value, str | os.PathLike):
        return os.fspath(value) or None
    raise InputError(f"{name} must be a file name, not {value!r}")


def texts(name: str, value: Any) -> tuple[str, ...]:
    """One text or several, which may come as a row or a column of a matrix."""
    try:
        listed = value if getattr(value, "ndim", 1) == 2 else list([value] if isinstance(value, str) else value)
        cells = np.array(listed, dtype=object)
        items = cells.reshape(-1).tolist() if cells.size in cells.shape else [cells]
    except (TypeError, ValueError):
        items = [value]
    if all(isinstance(item, str) for item in items):
        return tuple(map(str, items))
    raise InputError(f"{name} must be text or a list of texts, not {value!r}")

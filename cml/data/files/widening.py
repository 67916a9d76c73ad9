"""Choosing the types of numbers that come from files: 64 bits wide, and exact where they are ids."""

from collections.abc import Sequence
from decimal import Decimal
from typing import Any

import numpy as np

from cml.arrays import EXACT_BELOW, Array

_FIRST_VALUES = 100  # values that nearly always show a column not to be whole


def widen(frame: Any) -> Any:
    """Convert a frame's numbers to 64 bits, in place.

    Nobody chose the narrow types of a file, and a square would overflow in them.
    """
    import pandas as pd

    for place, kind in enumerate(frame.dtypes):
        if isinstance(kind, pd.CategoricalDtype):
            if wide := _wider(kind.categories):
                frame.isetitem(place, frame.iloc[:, place].cat.rename_categories(kind.categories.astype(wide)))
        elif kind not in (np.float64, np.int64) and (wide := _wider(frame.iloc[:, place])):
            frame.isetitem(place, frame.iloc[:, place].astype(wide))
    return frame


def _wider(values: Any) -> str | None:
    """Return the name of the 64-bit type for these values, or None if there is none."""
    kind = values.dtype.kind
    if kind not in "fiu" or (kind == "u" and (values.dropna() > np.iinfo(np.int64).max).any()):
        return None
    name = "float64" if kind == "f" else "int64"
    return name if isinstance(values.dtype, np.dtype) else name.capitalize()


def whole_if_possible(values: Array) -> Array:
    """Convert floats to integers if they are all whole, so that categories are named as people expect."""
    if values.dtype.kind == "f" and all(
        (np.abs(part) < EXACT_BELOW).all() and (part == np.trunc(part)).all()
        for part in (values[:_FIRST_VALUES], values)
    ):
        return values.astype(np.int64)
    return values


def may_be_long_ids(values: Array) -> bool:
    """Return whether these floats are all whole or missing, and some so large that digits may have been lost."""
    if any((np.floor(part) < part).any() for part in (values[:_FIRST_VALUES], values)):
        return False
    return bool(((np.abs(values) >= EXACT_BELOW) & np.isfinite(values)).any())


def exact_integers(numbers: Sequence[int | None]) -> Any:
    """Return an array that keeps every digit, which is text beyond 64 bits; or None where floats do as well."""
    import pandas as pd

    present = [number for number in numbers if number is not None]
    if all(float(number) == number for number in present):
        return None
    for name, nullable in (("int64", "Int64"), ("uint64", "UInt64")):
        if np.iinfo(name).min <= min(present) and max(present) <= np.iinfo(name).max:
            values = np.array([number or 0 for number in numbers], dtype=name)
            if len(present) == len(numbers):
                return values
            exact = pd.array(values, dtype=nullable)
            exact[np.array([number is None for number in numbers])] = pd.NA
            return exact
    if all(Decimal(repr(float(number))) == number for number in present):
        return None  # round amounts, which a float prints as they were written
    return pd.Series([None if number is None else str(number) for number in numbers]).array

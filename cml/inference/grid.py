"""Reading CML's settings for a grid of parameter values, which profiles and histograms share."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from cml.arrays import Array, as_floats
from cml.errors import InputError
from cml.settings import Settings


def per_parameter(value: Any, label: str, places: Sequence[int], count: int, width: int = 1) -> Array:
    """Expand a setting to an entry for each selected parameter.

    It may hold one entry for all, one for each parameter, or one for each selected one. An entry has ``width`` numbers.
    """
    array = as_floats(value, label)
    if array.size % width or array.size // width not in (1, count, len(places)) or np.isnan(array).any():
        entry = "a number" if width == 1 else "a pair (lower, upper)"
        raise InputError(f"{label} must be {entry}, or one for each of the {count} parameters")
    rows = array.reshape(-1, width)
    rows = rows[list(places)] if len(rows) == count else np.broadcast_to(rows, (len(places), width))
    return rows[:, 0] if width == 1 else rows


def grid_spacing(settings: Settings, estimates: Array, errors: Array, places: Sequence[int]) -> tuple[Array, Array]:
    """The centre and increment of each selected parameter's grid. By default it spans ``width`` errors each way."""
    count = len(estimates)
    centres = per_parameter(estimates if settings.center is None else settings.center, "center", places, count)
    given = per_parameter(0.0 if settings.increment is None else settings.increment, "increment", places, count)
    if (given < 0).any():
        raise InputError("increment must not be negative")
    return centres, np.where(given > 0, given, 2 * settings.width * errors[list(places)] / settings.num_cat)

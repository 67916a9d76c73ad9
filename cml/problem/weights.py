"""Weights and other per-row settings."""

from typing import Any

import numpy as np

from cml.arrays import Array, as_vector
from cml.data.rows import observations
from cml.data.sources import as_table
from cml.data.streaming import NoRowsLeft
from cml.errors import Code, InputError, describe_rows
from cml.settings import Settings


def read_column(value: Any, data: Any, settings: Settings, label: str, retcode: Code) -> Any:
    """A setting that is either one value per row or the name of a column of the data."""
    if not isinstance(value, str):
        return value
    try:
        return as_table(data, settings).raw(value)
    except InputError as error:
        raise InputError(f"{label} names a column: {error}", retcode) from None


def read_weights(settings: Settings, data: Any, count: int) -> Array | None:
    """The weights of ``count`` rows. They are rescaled to add up to the number of observations."""
    weights = None
    if settings.weight is not None:
        column = read_column(settings.weight, data, settings, "weight", Code.BAD_WEIGHTS)
        weights = checked_weights(column, count)
    total = count if weights is None else weights.sum()
    wanted = observations(settings, total, count if weights is None else int(np.count_nonzero(weights)))
    if wanted != total:
        return (np.ones(count) if weights is None else weights) * (wanted / total)
    return weights


def checked_weights(column: Any, count: int) -> Array:
    weights = as_vector(column, "weight", Code.BAD_WEIGHTS)
    if len(weights) != count:
        raise InputError(f"weight has {len(weights):,} values for {count:,} observations", Code.BAD_WEIGHTS)
    for fault, rows in (("NaN or infinite", ~np.isfinite(weights)), ("negative", weights < 0)):
        if rows.any():
            raise InputError(f"weight is {fault} in {describe_rows(np.flatnonzero(rows))}", Code.BAD_WEIGHTS)
    if not weights.any():
        raise NoRowsLeft("every weight is zero", Code.BAD_WEIGHTS)
    return weights

"""The weights of the rows."""

from typing import Any

import numpy as np

from cml.arrays import Array
from cml.data.per_row import per_row
from cml.data.rows import observations
from cml.data.streaming import NoRowsLeft
from cml.errors import Code, InputError, describe_rows
from cml.settings import Settings


def read_weights(settings: Settings, data: Any, count: int) -> Array | None:
    """The weights of ``count`` rows. They are rescaled to add up to the number of observations."""
    weights = None
    if settings.weight is not None:
        weights = checked_weights(per_row(settings.weight, data, settings, "weight").numbers(), count)
    total = count if weights is None else weights.sum()
    wanted = observations(settings, total, count if weights is None else int(np.count_nonzero(weights)))
    if wanted != total:
        return (np.ones(count) if weights is None else weights) * (wanted / total)
    return weights


def checked_weights(weights: Array, count: int) -> Array:
    if len(weights) != count:
        raise InputError(f"weight has {len(weights):,} values for {count:,} observations", Code.BAD_WEIGHTS)
    for fault, rows in (("NaN or infinite", ~np.isfinite(weights)), ("negative", weights < 0)):
        if rows.any():
            raise InputError(f"weight is {fault} in {describe_rows(np.flatnonzero(rows))}", Code.BAD_WEIGHTS)
    if not weights.any():
        raise NoRowsLeft("every weight is zero", Code.BAD_WEIGHTS)
    return weights

"""The weights of the rows."""

import numpy as np

from cml.arrays import Array
from cml.data.rows import observations
from cml.data.streaming import NoRowsLeft
from cml.errors import Code, InputError, describe_rows
from cml.settings import Settings


def scaled_weights(weights: Array | None, count: int, settings: Settings) -> Array | None:
    """The weights of ``count`` observations, rescaled to add up to the number that they stand for."""
    if weights is not None and len(weights) != count:
        raise InputError(f"weight has {len(weights):,} values for {count:,} observations", Code.BAD_WEIGHTS)
    total = count if weights is None else weights.sum()
    wanted = observations(settings, total, count if weights is None else int(np.count_nonzero(weights)))
    if wanted != total:
        return (np.ones(count) if weights is None else weights) * (wanted / total)
    return weights


def check_weights(weights: Array) -> None:
    for fault, rows in (("NaN or infinite", ~np.isfinite(weights)), ("negative", weights < 0)):
        if rows.any():
            raise InputError(f"weight is {fault} in {describe_rows(np.flatnonzero(rows))}", Code.BAD_WEIGHTS)
    if not weights.any():
        raise NoRowsLeft("every weight is zero", Code.BAD_WEIGHTS)

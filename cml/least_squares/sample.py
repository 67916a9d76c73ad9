"""The rows that take part in a least-squares fit, and their weights."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from cml.arrays import Array
from cml.data.per_row import per_row
from cml.data.tables import Table
from cml.errors import Code, InputError, describe_rows, warn
from cml.least_squares.settings import LeastSquaresSettings
from cml.problem.indices.selection import listed_columns, select_rows
from cml.problem.weights import checked_weights


class Sample(NamedTuple):
    table: Table
    settings: LeastSquaresSettings
    kept: Array | None
    weights: Array | None
    dropped: int  # for missing values


def select_sample(table: Table, settings: LeastSquaresSettings, used: Sequence[str], linked: bool = False) -> Sample:
    """Analytic and sampling weights are scaled to a mean of 1.

    Rows of weight 0 drop out, as in Stata, unless the rows are ``linked``, as by the recursion of @cum.
    """
    dropping = used if settings.miss == "drop" else None
    if settings.variables:
        dropping = [*(dropping or ()), *(name for text in settings.variables for name in listed_columns(text, table))]
    if settings.sigma is not None:
        scalar = not isinstance(settings.sigma, str) and np.ndim(settings.sigma) == 0
        settings = settings.replace(weight=np.full(table.count, settings.sigma) if scalar else settings.sigma)
    part, narrowed, kept, dropped = select_rows(table, settings, used, settings.where, dropping)
    if linked and kept is not None and np.ptp(np.flatnonzero(kept)) >= part.count:
        warn("@cum skips the rows that are left out; to keep them in its recursion, give them weight 0 instead")
    if settings.weight is None:
        return Sample(part, narrowed, kept, None, dropped)
    weights = per_row(narrowed.weight, part, narrowed, "weight").numbers()
    if settings.sigma is not None:
        if len(rows := np.flatnonzero(~((weights > 0) & np.isfinite(weights)))):
            raise InputError(f"sigma must be a positive number, but is not in {describe_rows(rows)}", Code.BAD_WEIGHTS)
        narrowed = narrowed.replace(weight=(weights := weights**-2.0))
    weights = checked_weights(weights, part.count)
    if not weights.all() and not linked:
        kept = np.ones(table.count, dtype=bool) if kept is None else kept
        kept[kept] = weights > 0
        part, narrowed, kept, _ = select_rows(table, settings, used, kept, None)
        weights = weights[weights > 0]
    if settings.weight_type == "frequency" and len(rows := np.flatnonzero(weights % 1)):
        raise InputError(
            f"frequency weights must be whole numbers, but are not in {describe_rows(rows)}", Code.BAD_WEIGHTS
        )
    relative = settings.weight_type in ("analytic", "sampling")
    return Sample(part, narrowed, kept, weights / weights[weights > 0].mean() if relative else weights, dropped)

"""The rows and the weights of a least-squares fit, by Stata's rules."""

from typing import Any

import numpy as np

from cml.arrays import Array
from cml.data.tables import Table
from cml.errors import Code, InputError, describe_rows, warn
from cml.expressions.varlists import listed_columns
from cml.least_squares.settings import LeastSquaresSettings
from cml.problem.sample.sample import Sample, Selection
from cml.problem.sample.selecting import Needs, select_sample


def weighted_sample(
    table: Table, settings: LeastSquaresSettings, selection: Selection, needs: Needs, linked: bool = False
) -> tuple[Sample, Array | None, LeastSquaresSettings]:
    """The sample, its weights, and the settings with the weights that ``sigma`` stands for.

    Rows of weight 0 drop out, unless the rows are ``linked``, as by the recursion of @cum.
    """
    complete = [name for text in settings.variables or () for name in listed_columns(text, table)]
    needs = needs._replace(complete=complete, weighted=settings.weight is not None and not linked)
    sample = select_sample(table, settings, selection, needs)
    if linked and sample.kept is not None and np.ptp(np.flatnonzero(sample.kept)) >= sample.rows.count:
        warn("@cum skips the rows that are left out; to keep them in its recursion, give them weight 0 instead")
    if (
        weights := stated_weights(sample.numbers("weight"), sample.numbers("sigma"), settings, sample.rows.count)
    ) is None:
        return sample, None, settings
    if settings.weight_type == "frequency" and len(rows := np.flatnonzero(weights % 1)):
        raise InputError(
            f"frequency weights must be whole numbers, but are not in {describe_rows(rows)}", Code.BAD_WEIGHTS
        )
    relative = settings.weight_type in ("analytic", "sampling")
    scaled = weights / weights[weights > 0].mean() if relative else weights
    return sample, scaled, settings if settings.sigma is None else settings.replace(weight=weights)


def stated_weights(weights: Array | None, sigma: Any, settings: LeastSquaresSettings, count: int) -> Array | None:
    """Before any scaling: the weights, or one over the squares of ``sigma``."""
    if settings.sigma is not None:
        sigma = np.full(count, float(settings.sigma)) if sigma is None else sigma
        if len(rows := np.flatnonzero(~((sigma > 0) & np.isfinite(sigma)))):
            raise InputError(f"sigma must be a positive number, but is not in {describe_rows(rows)}", Code.BAD_WEIGHTS)
        weights = sigma**-2.0
    if weights is not None and len(weights) != count:
        name = "weight" if settings.sigma is None else "sigma"
        raise InputError(f"{name} has {len(weights):,} values for {count:,} rows", Code.BAD_WEIGHTS)
    return weights

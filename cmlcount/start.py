"""Start values, by one of CMLCount's four methods or from the estimates of a simpler model."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from cml.arrays import TINY, Array, as_vector
from cml.data.design import INTERCEPT
from cml.data.rows import Block
from cml.data.sparse import SparseRegressors
from cml.data.tables import is_pandas
from cml.errors import InputError
from cml.estimation.estimates import Estimates
from cml.optimize.linear_algebra import cholesky, cholesky_solve
from cml.problem.indices.objective import IndexObjective
from cml.problem.indices.products import Regressors, project
from cml.problem.parameters import Names, read_start
from cmlcount.distributions.durations import DurationFamily
from cmlcount.distributions.family import Family
from cmlcount.settings import CountSettings

_ROWS, _ROWS_PER_PARAMETER = 2000, 100  # the second where each of many dummies needs rows of its own
_RIDGE = 1e-8  # gives a modest start to empty columns, and to those that are collinear to single precision


def start_values(family: Family, objective: IndexObjective, names: Names, settings: CountSettings) -> Array:
    """The start vector that the settings ask for. ``names`` are the model's own, which ``par_names`` may replace."""
    method, given = settings.start, settings.start_value
    if method is not None and not isinstance(method, str):
        if given is not None:
            raise InputError("start values are given twice, as start and as start_value")
        method, given = "given", method
    if (method == "given") != (given is not None) and method is not None:
        raise InputError('start_value and start="given" (1) go together; start_value alone is enough')
    if method == "zeros":
        x = np.zeros(len(names))
    elif method == "random":
        x = np.random.default_rng(settings.state).uniform(-0.5, 0.5, len(names))
        x[-1] *= family.scalar != "xi"  # which must stay below every mean
    else:
        x = _from_regressions(family, objective, names)
    if given is not None:
        x = _with_given_values(x, given, names, settings)
    if settings.dispersion is not None:
        x[objective.spans[-1].start] = settings.dispersion
    return x


def _from_regressions(family: Family, objective: IndexObjective, names: Names) -> Array:
    """Regress ln(y + 0.5) on each equation's regressors, and move the constant to match the mean."""
    rows, size = objective.rows, max(_ROWS, _ROWS_PER_PARAMETER * len(names))
    is_sparse = rows.in_memory and any(isinstance(one, SparseRegressors) for one in rows.take(slice(0, 1)).regressors)
    block = rows.pilot(size if is_sparse else _ROWS)
    weights = np.ones(block.size) if block.weights is None else block.weights
    x = np.zeros(len(names))
    outcomes = family.start_outcomes(block.data.responses)
    for number, y in enumerate(outcomes):
        span, matrix = objective.spans[number], block.data.regressors[number]
        offset = block.data.offsets[number]
        # Half an event has no meaning for durations, whose unit is arbitrary.
        shift = 0.05 * (float(y.mean()) or 1.0) if isinstance(family, DurationFamily) else 0.5
        target = np.log(y + shift) - (0.0 if offset is None else offset)
        x[span] = 0.0 if matrix is None else _least_squares(matrix, target, weights)
        if names[span.start].endswith(INTERCEPT):
            fitted = np.exp(objective.indices(x, block)[number])
            x[span.start] += np.log(max(weights @ y, 0.5 * shift * weights.mean()) / (weights @ fitted))
    if len(outcomes) < len(objective.spans) and names[objective.spans[-1].start].endswith(
        (INTERCEPT, family.dispersion or "")
    ):
        x[objective.spans[-1].start] = _best_dispersion(family, objective.indices(x, block), block)
    return np.where(np.isfinite(x), x, 0.0)


def _least_squares(regressors: Regressors, target: Array, weights: Array) -> Array:
    """Weighted least squares by the normal equations, with a small ridge penalty."""
    moments = project(regressors, weights, regressors)
    factor = cholesky(moments + np.diag(_RIDGE * moments.diagonal() + TINY), 0.0)
    return (
        np.zeros(len(moments))
        if factor is None
        else cholesky_solve(factor, project(regressors, weights * target, None))
    )


def _best_dispersion(family: Family, indices: list[Array], block: Block) -> float:
    """Of the family's candidates for the dispersion, the one with the highest likelihood."""
    candidates = family.dispersion_starts(block.data.responses, indices)
    if len(candidates) == 1:
        return float(candidates[0])
    totals = [
        block.weigh(family.values(block.data.responses, [*indices[:-1], np.full(block.size, value)])).sum()
        for value in candidates
    ]
    return float(candidates[np.argmax(np.nan_to_num(totals, nan=-np.inf))])


def _with_given_values(x: Array, given: Any, names: Names, settings: CountSettings) -> Array:
    """Put the given values over the default ones. They may be those of a model with fewer parameters."""
    given = getattr(given, "result", given)
    if isinstance(given, Estimates):
        known = {
            name: value
            for name, value, se in zip(given.names, given.x, given.se, strict=True)
            if np.isfinite(se) or given.converged
        }
        known = known or dict(zip(given.names, given.x, strict=True))
        shown = settings.par_names or names
        # A one-equation model's "mean" starts both rates of a hurdle model.
        matches = [
            known.get(
                name, known.get("mean." + name.partition(".")[2]) if name.startswith(("first.", "later.")) else None
            )
            for name in shown
        ]
        if all(value is None for value in matches):
            raise InputError("the result given as start_value shares no parameter name with this model")
        return np.array([default if value is None else value for default, value in zip(x, matches, strict=True)])
    if not isinstance(given, Mapping) and not is_pandas(given):
        values = as_vector(given, "start_value")
        given = np.concatenate([values, x[len(values) :]])
    return read_start(given, settings.par_names, names, x, "start_value")[0]

"""A user's function ``loglik(theta, data)`` as an objective."""

import contextlib
import math
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from cml.arrays import Array
from cml.data.rows import Block, Rows
from cml.data.tables import count_columns, count_rows, take_rows
from cml.errors import Code, InputError
from cml.problem.analytic import AnalyticObjective
from cml.problem.numerical import NumericalObjective
from cml.problem.objective import Objective
from cml.problem.user_calls import Undefined, as_returned, call, describe
from cml.problem.weights import read_weights
from cml.settings import Settings


class UserLikelihood:
    """Calls the user's function on a block and checks what comes back."""

    def __init__(self, function: Callable[..., Any], by_observation: bool) -> None:
        self._function = function
        self._by_observation = by_observation
        self._label = describe("the log-likelihood", function)

    def __call__(self, x: Array, block: Block) -> Array:
        values = call(self._function, x.copy(), block.data)
        expected = block.rows.stop - block.rows.start if self._by_observation else 1
        if type(values) is np.ndarray and values.shape == (expected,) and values.dtype.char == "d":
            return values
        values = as_returned(values, self._label)
        if values.size == expected and max(values.shape, default=1) == expected:
            return values.reshape(-1)
        # Returning one NaN or -inf is a common way to reject a point.
        if values.size == 1 and not math.isfinite(values.item()):
            raise Undefined(f"no error but returned {values.item()}")
        raise _wrong_length(self._label, values.shape, expected)


def function_objective(
    function: Callable[..., Any], data: Any, starts: Iterable[Array], settings: Settings
) -> Objective:
    """Find out what kind of likelihood this is, from a call at the first start where it answers."""
    label = describe("the log-likelihood", function)
    count = count_rows(data)
    first = np.full(count or 1, np.nan)
    for x in starts:
        with contextlib.suppress(Undefined):
            returned = as_returned(call(function, x.copy(), data), label)
            if returned.size != 1 or math.isfinite(returned.item()):
                first = returned
                break
    by_observation = first.size > 1 or count == 1
    if first.size == 0 or first.size not in first.shape + (1,):
        raise _wrong_length(label, first.shape, count)
    declared = (count, settings.num_obs, None if settings.weight is None else np.size(settings.weight))
    if by_observation and count is not None and first.size not in declared:
        raise _wrong_length(label, first.shape, count)
    if not by_observation:
        _refuse_for_total(settings)
    weights = read_weights(settings, data, first.size) if by_observation else None
    if settings.separable:
        if count is None or (by_observation and count != first.size):
            raise InputError("separable=True needs data with rows (an array, a table, or a dict or tuple of them)")
        rows = Rows(lambda part: take_rows(data, part), count, count_columns(data), weights, settings.threads, True)
    else:
        rows = Rows(lambda part: data, first.size, weights=weights)
    values = UserLikelihood(function, by_observation)
    analytic = settings.grad_proc or settings.hess_proc
    objective = (AnalyticObjective if analytic else NumericalObjective)(values, rows, settings)
    objective.by_observation = by_observation
    if not by_observation:
        objective.nobs = settings.num_obs or count
    return objective


def check_separable(objective: Objective, data: Any, x: Array) -> None:
    """Refuse a function whose value on a row depends on other rows."""
    count = objective.rows.count
    if count < 2:
        return

    def on(rows: slice, part: Any) -> Array:
        return objective.block_values(x, Block(part, None, rows))

    # The blocks of a large problem, or two uneven pieces of a small one.
    slices = objective.rows.slices
    pieces = slices if len(slices) > 1 else [slice(0, count // 3 + 1), slice(count // 3 + 1, count)]
    try:
        whole = on(slice(0, count), data).copy()
        split = np.concatenate([on(rows, take_rows(data, rows)).copy() for rows in pieces])
    except Undefined:
        return
    if not objective.by_observation:
        split = split.sum(keepdims=True)
    size = np.abs(whole[np.isfinite(whole)])
    if len(size) and not np.allclose(split, whole, rtol=1e-9, atol=1e-9 * size.mean(), equal_nan=True):
        raise InputError(
            "separable=True, but the log-likelihood gives other values on blocks of rows than on the whole "
            "data, so a row depends on other rows. Leave separable out"
        )


def _wrong_length(label: str, shape: tuple[int, ...], count: int | None) -> InputError:
    wanted = "one value per observation" + (f" ({count:,})" if count else "")
    if sum(length > 1 for length in shape) > 1:
        advice = "Combining a column with a 1-D array gives such a matrix"
    else:
        advice = "If the observations are not the rows of the data (lags, panels), set num_obs to their number"
    return InputError(
        f"{label} must return {wanted} or their total, but returned the wrong length: shape {shape}. {advice}"
    )


def _refuse_for_total(settings: Settings) -> None:
    need = "needs a log-likelihood that returns one value per observation, but this one returns a total"
    if settings.weight is not None:
        raise InputError(f"weight {need}", Code.BAD_WEIGHTS)
    if "bhhh" in (settings.algorithm, *(column.algorithm for column in settings.switch or ())):
        raise InputError(f"the BHHH algorithm {need}")

"""The check that the function of an IndexModel treats each row by itself."""

import contextlib

import numpy as np

from cml.arrays import Array
from cml.data.rows import Block
from cml.errors import InputError
from cml.problem.indices.objective import IndexObjective
from cml.problem.user_calls import Undefined

_ROWS = 512  # neighbours, since groups and lags join those
_SHIFT = 0.01  # of an index: large beside rounding, and too small to leave most domains
_ROUNDING = 1e-10  # vector instructions may round a row differently by its position
_ADVICE = "Write a likelihood with groups, lags or arrays of its own as a plain function loglik(theta, data)"


def check_elementwise(objective: IndexObjective, x: Array) -> None:
    """Moving the indices of some rows must leave the others alone, and so must leaving rows out, if blocks do."""
    rows = objective.rows if objective.rows.in_memory else objective.rows.sample(_ROWS)
    part = slice(0, min(rows.count, _ROWS))
    block = rows.block(0) if rows.is_whole else Block(rows.take(part), None, part)
    responses, indices = block.data.responses, objective.indices(x, block)
    chosen = np.arange(block.size) % 3 == 1
    moved = [
        index if matrix is None else index + _SHIFT * (np.abs(index) + _SHIFT) * chosen
        for index, matrix in zip(indices, block.data.regressors, strict=True)
    ]
    with contextlib.suppress(Undefined):
        whole = objective.distribution.values(responses, indices)[~chosen]
        same = _agree(objective.distribution.values(responses, moved)[~chosen], whole)
        if same and not objective.rows.is_whole:
            same = _agree(
                objective.distribution.values(*([one[~chosen] for one in some] for some in (responses, indices))), whole
            )
        if not same:
            raise InputError(
                f"the function of an IndexModel must be elementwise, but a row's value depends on other rows. {_ADVICE}"
            )


def _agree(found: Array, expected: Array) -> bool:
    return not (np.abs(found - expected) > _ROUNDING * (np.abs(expected) + 1)).any()

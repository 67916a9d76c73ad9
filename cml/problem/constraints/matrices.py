"""Linear constraints that come as a matrix, with labels that show them."""

from typing import Any

import numpy as np

from cml.arrays import Array
from cml.errors import Code, InputError
from cml.problem.constraints.rows import LinearRow
from cml.problem.parameters import Names

_MOST_TERMS = 6  # in the label of a row; a longer one is named by its position
_CODE = Code.BAD_CONSTRAINTS


def matrix_rows(
    matrix: Array, targets: Array, equality: bool, label: str, names: Names, sides: Any = None
) -> list[LinearRow]:
    """``sides`` has the ``rows`` of the user's matrix that these are, and the ``signs`` that they were given."""
    if matrix.ndim != 2 or matrix.shape[1] != len(names):
        raise InputError(f"{label} needs {len(names)} columns, one per parameter, but has shape {matrix.shape}", _CODE)
    if not np.isfinite(matrix).all():
        raise InputError(f"{label} holds NaN or infinite values", _CODE)
    places, signs = (range(len(matrix)), np.ones(len(matrix))) if sides is None else (sides.rows, sides.signs)
    short, found = np.count_nonzero(matrix, axis=1) <= _MOST_TERMS, []
    for at, (row, target, sign) in enumerate(zip(matrix, targets.tolist(), signs.tolist(), strict=True)):
        left = _combination(sign * row, names) if short[at] else f"{label}[{places[at]}] @ theta"
        relation = "=" if equality else ">=" if sign > 0 else "<="
        found.append(LinearRow(row, target, equality, f"{left} {relation} {sign * target + 0.0:g}"))
    return found


def _combination(row: Array, names: Names) -> str:
    terms = [
        f"{'-' if factor < 0 else '+'} {'' if abs(factor) == 1 else f'{abs(factor):g}*'}{name}"
        for factor, name in ((row[place], names[place]) for place in np.flatnonzero(row))
    ]
    return " ".join(terms).removeprefix("+ ") or "0"

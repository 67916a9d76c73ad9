"""SciPy's LinearConstraint, NonlinearConstraint and constraint dicts, as rows of the canonical form."""

import functools
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from cml.arrays import Array, as_floats
from cml.data.sparse import as_matrix
from cml.errors import Code, InputError, listing, warn
from cml.problem.blocks import in_blocks
from cml.problem.constraints.matrices import matrix_rows
from cml.problem.constraints.nonlinear import FunctionConstraints
from cml.problem.constraints.rows import LinearRow
from cml.problem.parameters import Names
from cml.problem.user_calls import appending
from cml.recording.library.shapes import concatenate

_CODE = Code.BAD_CONSTRAINTS
_KEYS = ("type", "fun", "jac", "args")


class Sides(NamedTuple):
    """``signs * values[rows] - targets`` is 0, or at least 0."""

    rows: Array
    signs: Array
    targets: Array


def read_scipy_constraint(
    given: Any, label: str, names: Names, x: Array
) -> tuple[list[LinearRow], list[FunctionConstraints]]:
    if isinstance(given, Mapping):
        return [], [_from_dict(given, label, names, x)]
    if hasattr(given, "A"):
        matrix = np.array(as_floats(as_matrix(given.A), f"{label}.A", _CODE), ndmin=2)
        linear = [
            matrix_rows(sides.signs[:, None] * matrix[sides.rows], sides.targets, equality, f"{label}.A", names, sides)
            for equality, sides in _sides(given, len(matrix), label).items()
        ]
        return [row for rows in linear for row in rows], []
    if np.any(given.keep_feasible):
        warn(f"{label} may be broken on the way, despite keep_feasible; return NaN where the function is undefined")
    function, groups = in_blocks(given.fun, names.layout), []
    count = len(FunctionConstraints(function, None, False, x, label, "ineq").labels)
    for equality, sides in _sides(given, count, label).items():
        own = in_blocks(given.jac, names.layout)
        jacobian = functools.partial(_jacobian, own, sides, count) if callable(own) else None
        values = functools.partial(_values, function, sides)
        group = FunctionConstraints(values, jacobian, equality, x, label, "eq" if equality else "ineq")
        relations = np.where(equality, "=", np.where(sides.signs > 0, ">=", "<="))
        group.labels = [
            f"{label}.fun{f'[{row}]' * (count > 1)} {relation} {target:g}"
            for row, relation, target in zip(sides.rows, relations, sides.signs * sides.targets + 0.0, strict=True)
        ]
        groups.append(group)
    return [], groups


def _from_dict(given: Mapping[str, Any], label: str, names: Names, x: Array) -> FunctionConstraints:
    if unknown := [repr(key) for key in given if key not in _KEYS]:
        raise InputError(f"{label} has {listing(unknown)}; its keys can be {listing(map(repr, _KEYS))}", _CODE)
    kind = str(given.get("type")).lower()
    if kind not in ("eq", "ineq") or not callable(given.get("fun")):
        raise InputError(f'{label} needs a "type", which is "eq" or "ineq", and a function as "fun"', _CODE)
    more = given.get("args", ())
    more = tuple(more) if isinstance(more, tuple | list) else (more,)
    function, jacobian = in_blocks(appending(given["fun"], more), names.layout), given.get("jac")
    jacobian = in_blocks(appending(jacobian, more), names.layout) if callable(jacobian) else None
    return FunctionConstraints(function, jacobian, kind == "eq", x, label, kind)


def _sides(given: Any, count: int, label: str) -> dict[bool, Sides]:
    """Of the equalities and of the inequalities, where there are any."""
    try:
        lower, upper = (np.broadcast_to(np.ravel(np.asarray(end, float)), count) for end in (given.lb, given.ub))
    except (TypeError, ValueError):
        raise InputError(f"{label} has {count} rows, so lb and ub must be one number or as many", _CODE) from None
    if not ((lower <= upper) & (lower < np.inf) & (upper > -np.inf)).all():
        raise InputError(f"{label} leaves no value: lb must be at most ub, and neither may be NaN", _CODE)
    equal = np.flatnonzero(lower == upper)
    rows, at_upper = np.nonzero(np.isfinite(ends := np.column_stack([lower, -upper])) & (lower < upper)[:, None])
    found = {
        True: Sides(equal, np.ones(len(equal)), lower[equal]),
        False: Sides(rows, 1.0 - 2 * at_upper, ends[rows, at_upper]),
    }
    return {equality: sides for equality, sides in found.items() if len(sides.rows)}


def _values(function: Callable[..., Any], sides: Sides, x: Any) -> Any:
    return sides.signs * concatenate([function(x)], None)[sides.rows] - sides.targets


def _jacobian(function: Callable[..., Any], sides: Sides, count: int, x: Array) -> Array:
    given = np.asarray(as_matrix(function(x)), float)
    return sides.signs[:, None] * given.reshape(count, -1)[sides.rows] if given.size == count * len(x) else given

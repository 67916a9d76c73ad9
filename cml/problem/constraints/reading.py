"""From the constraint settings to the canonical form."""

import functools
import re
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import numpy as np

from cml.arrays import Array, as_floats, as_vector, some
from cml.data.sparse import as_matrix
from cml.errors import Code, InputError, listing
from cml.expressions.graph import Graph, Term
from cml.expressions.program import Program
from cml.expressions.relations import parse_relations
from cml.problem.blocks import in_blocks
from cml.problem.constraints.canonical import Constraints
from cml.problem.constraints.matrices import matrix_rows
from cml.problem.constraints.nonlinear import FunctionConstraints, Nonlinear, TextConstraint
from cml.problem.constraints.of_kinds import constraints_of_kinds
from cml.problem.constraints.of_scipy import read_scipy_constraint
from cml.problem.constraints.reduction import reduce_constraints
from cml.problem.constraints.rows import LinearRow
from cml.problem.functions.autodiff import differentiate_constraints
from cml.problem.parameters import Names
from cml.settings import Settings

HESSIANS_OF_A_FIT = 10  # of its constraints, typically
_NO_BOUND = 1e200
_CODE = Code.BAD_CONSTRAINTS


def read_constraints(settings: Settings, start: Array, names: Names, limits: Array | None = None) -> Constraints:
    """All constraints of the settings, reduced. ``limits`` are bounds that the model itself needs."""
    bounds = read_bounds(settings.bounds, names)
    carried = constraints_of_kinds(names, start) if names.layout else None
    limits = limits if carried is None else np.column_stack([carried.lower, carried.upper])
    if limits is not None:
        bounds = np.column_stack([np.maximum(bounds[:, 0], limits[:, 0]), np.minimum(bounds[:, 1], limits[:, 1])])
    lower, upper = bounds.T.copy()
    if some(lower > upper):
        raise InputError(f"bounds are crossed: the lower is above the upper for {names.pick(lower > upper)}", _CODE)
    if settings.active is not None:
        fixed = ~_read_active(settings.active, names)
        if (outside := fixed & ((start < lower) | (start > upper))).any():
            raise InputError(f"active fixes {names.pick(outside)} at a start value outside its bounds", _CODE)
        lower[fixed] = upper[fixed] = start[fixed]
    linear = _matrix_rows(settings.A, settings.B, "AB", names) + _matrix_rows(settings.C, settings.D, "CD", names)
    nonlinear: list[FunctionConstraints] = []
    for kind, function, jacobian in (
        ("eq", settings.eq_proc, settings.eq_jacobian),
        ("ineq", settings.ineq_proc, settings.ineq_jacobian),
    ):
        function, jacobian = in_blocks(function, names.layout), in_blocks(jacobian, names.layout)
        if function is not None and jacobian is None and settings.autodiff:
            function, jacobian = differentiate_constraints(function)
        if function is not None:
            nonlinear.append(FunctionConstraints(function, jacobian, kind == "eq", np.clip(start, lower, upper)))
        elif jacobian is not None:
            raise InputError(f"{kind}_jacobian is given without {kind}_proc", _CODE)
    for at, given in enumerate(settings.constraints):
        if not isinstance(given, str):
            rows, groups = read_scipy_constraint(given, f"constraints[{at}]", names, np.clip(start, lower, upper))
            linear, nonlinear = linear + rows, nonlinear + groups
    more_linear, more_nonlinear = read_texts((one for one in settings.constraints if isinstance(one, str)), names)
    constraints = Constraints(lower, upper, linear + more_linear, [*nonlinear, *more_nonlinear])
    constraints.names = names
    stated = constraints if carried is None else constraints.adding(carried.linear, carried.nonlinear)
    reduced = reduce_constraints(stated, start)
    for group in nonlinear:
        if reduced.reduction and not reduced.reduction.is_linear(group):
            group.record(stated.clip(start), stated, settings, HESSIANS_OF_A_FIT)
    return reduced


def read_texts(texts: Iterable[str], names: Names) -> tuple[list[LinearRow], list[Nonlinear]]:
    """Text constraints, sorted into linear and nonlinear ones by their derivatives."""
    linear: list[LinearRow] = []
    nonlinear: list[Nonlinear] = []
    for text in texts:
        graph = Graph()
        for term, equality, label in parse_relations(text, graph, functools.partial(members, names)):
            row = read_term(graph, term, equality, label, len(names))
            if isinstance(row, LinearRow):
                linear.append(row)
            else:
                nonlinear.append(row)
    return linear, nonlinear


def members(names: Names, name: str) -> dict[int, str]:
    """The position and the name of one parameter; or of each entry of a block, or each level of a factor."""
    try:
        return {place: names[place] for place in names.entries(name)}
    except InputError:
        factors: dict[str, dict[int, str]] = {}
        for place, known in enumerate(names):
            stem, bracket, level = known.partition("[")
            if bracket and "]:" not in level and ":" not in stem and name in _spellings(stem):
                factors.setdefault(stem, {})[place] = known
        if len(factors) > 1:
            raise InputError(f"the name {name!r} is ambiguous: it fits {listing(factors)}", _CODE) from None
        if not factors:
            raise
        return factors.popitem()[1]


def _spellings(factor: str) -> set[str]:
    """With or without its equation, and with or without C()."""
    bare = re.sub(r"\bC\(\s*`?([^,()`]+)`?\s*(?:,.*)?\)", r"\1", factor)
    return {factor, bare, factor.partition(".")[2], bare.partition(".")[2]}


def read_term(graph: Graph, term: Term, equality: bool, label: str, size: int) -> LinearRow | TextConstraint:
    places = graph.symbols([term])
    slopes = [graph.derivative(term, graph.symbol(place)).number for place in places]
    operations = {graph.nodes[index].operation for index in graph.ancestry([term])}
    if None in slopes or not operations <= {"number", "symbol", "+", "-", "*", "/", "negate"}:
        return TextConstraint(graph, term, equality, label)
    coefficients = np.zeros(size)
    coefficients[places] = slopes
    target = -float(Program(graph, [term])(np.zeros(size))[0])
    if not np.isfinite(target + coefficients.sum()):
        raise InputError(f"{label!r} holds a number that is not finite", _CODE)
    return LinearRow(coefficients, target, equality, label)


def read_bounds(bounds: Any, names: Names) -> Array:
    """A K x 2 array with infinities where there is no bound."""
    table = np.full((len(names), 2), [-np.inf, np.inf])
    if bounds is None:
        return table
    if isinstance(bounds, Mapping):
        for name, pair in bounds.items():
            rows, places = _pairs(pair, f"bounds[{name!r}]"), names.entries(name, _CODE)
            if len(rows) not in (1, len(places)):
                each = f", or one for each of its {len(places)} parameters" * (len(places) > 1)
                raise InputError(f"bounds[{name!r}] must be one pair (lower, upper){each}", _CODE)
            table[places] = rows
    else:
        rows = _pairs(bounds, "bounds")
        if len(rows) not in (1, len(names)):
            raise InputError(f"bounds has {len(rows)} rows; it needs 1, or {len(names)}: one per parameter", _CODE)
        table[:] = rows
    if np.isnan(table).any():
        raise InputError(f"bounds is NaN for {names.pick(np.isnan(table).any(axis=1))}; None means no bound", _CODE)
    table = np.where(np.abs(table) >= _NO_BOUND, np.copysign(np.inf, table), table)
    if (impossible := (table[:, 0] == np.inf) | (table[:, 1] == -np.inf)).any():
        raise InputError(f"bounds are crossed: no finite value is left for {names.pick(impossible)}", _CODE)
    return table


def _pairs(value: Any, label: str) -> Array:
    if hasattr(value, "lb") and hasattr(value, "ub"):  # SciPy's Bounds
        value = np.column_stack(np.broadcast_arrays(np.ravel(value.lb), np.ravel(value.ub)))
    value = list(value) if isinstance(value, Iterator) else value
    cells = np.array(value, dtype=object)
    if cells.ndim not in (1, 2) or cells.shape[-1] != 2:
        raise InputError(f"{label} must hold pairs (lower, upper), but has shape {cells.shape}", _CODE)
    pairs = [(-np.inf if low is None else low, np.inf if high is None else high) for low, high in cells.reshape(-1, 2)]
    return as_floats(pairs, label, _CODE)


def _read_active(active: Any, names: Names) -> Array:
    mask = np.ones(len(names), dtype=bool)
    if isinstance(active, Mapping):
        for name, estimated in active.items():
            places = names.layout[name].places if name in names.layout else names.locate(name)
            if np.ndim(estimated) and np.shape(estimated) != np.shape(places) and np.size(estimated) != 1:
                raise InputError(f"active[{name!r}] needs a 0 or 1, or one for each entry: shape {np.shape(places)}")
            mask[places] = estimated if np.size(estimated) > 1 else bool(estimated)
    else:
        given = as_vector(active, "active")
        if len(given) != len(names) or np.isnan(given).any():
            raise InputError(
                f"active needs a 0 or 1 for each of the {len(names)} parameters, but has {len(given)} values"
            )
        mask = given != 0
    return mask


def _matrix_rows(matrix: Any, targets: Any, letters: str, names: Names) -> list[LinearRow]:
    left, right = letters[0], letters[1]
    if matrix is None and targets is None:
        return []
    if matrix is None or targets is None:
        raise InputError(f"{left} and {right} go together, but {left if matrix is None else right} is missing", _CODE)
    rows, values = np.array(as_floats(as_matrix(matrix), left, _CODE), ndmin=2), as_vector(targets, right, _CODE)
    if not rows.size and not values.size:
        return []
    if rows.shape[1:] == (len(names),) and len(values) != len(rows):
        raise InputError(f"{left} has {len(rows)} rows, but {right} has {len(values)} values", _CODE)
    if not np.isfinite(values).all():
        raise InputError(f"{right} holds NaN or infinite values", _CODE)
    return matrix_rows(rows, values, left == "A", left, names)

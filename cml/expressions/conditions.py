"""Conditions on columns: text, missing values and single precision, by our rules or by Stata's."""

import functools
import math
from collections.abc import Callable, Sequence

import numpy as np

from cml.arrays import Array
from cml.data.derived import missing_test, text_test
from cml.data.tables import Table
from cml.errors import InputError, warn
from cml.expressions.evaluation import evaluate
from cml.expressions.graph import Term
from cml.expressions.symbols import MISSING, Column, Combination, Text

_MIRRORED = {"<": ">", "<=": ">=", ">": "<", ">=": "<=", "==": "==", "!=": "!="}
_LOGIC = {"&": 2, "|": 2, "!": 1, "cond": 1}  # how many of the first arguments are true or false


def resolved(term: Term, table: Table, stata: bool = False) -> Term:
    """With each test of text or of a gap as a column of its own, and typed numbers as the data would store them."""

    def rewrite(operation: str, arguments: list[Term]) -> Term | None:
        if operation == "missing":
            return _is_missing(arguments[0], table)
        if operation not in _MIRRORED:
            return None
        left, right = arguments
        if isinstance(_key(left), Text) or _key(left) == MISSING or left.number is not None:
            operation, left, right = _MIRRORED[operation], right, left
        return _compared(operation, left, right, table, stata)

    term = term.graph.rewrite(term, rewrite)
    keys = term.graph.symbols([term])
    if texts := [key.text for key in keys if isinstance(key, Text)]:
        raise InputError(f"the text {texts[0]!r} can only be compared with a column of text, by == or !=")
    return term.graph.substitute(term, {MISSING: term.graph.constant(math.nan)}) if MISSING in keys else term


def _key(term: Term) -> object:
    node = term.graph.nodes[term.index]
    return node.payload if node.operation == "symbol" else None


def _compared(sign: str, left: Term, right: Term, table: Table, stata: bool) -> Term | None:
    column, value, graph = _key(left), _key(right), left.graph
    if value == MISSING:  # which is above every number
        gap = _is_missing(left, table)
        return {"<": 1 - gap, "!=": 1 - gap, "<=": graph.constant(1), ">": graph.constant(0)}.get(sign, gap)
    if not isinstance(column, Column) or table.find(column.column) is None:
        return None
    if isinstance(value, Text) and sign in ("==", "!="):
        if table.is_numeric(column.column):
            raise InputError(f"the numbers of column {column.column!r} are compared with the text {value.text!r}")
        same = graph.symbol(Column(text_test(column.column, value.text)))
        test = same if sign == "==" else 1 - same
        return same.apply("isnan").apply("cond", 0, test) if stata else test  # only a missing number is infinite
    if right.number is None or (stored := table.column(column.column).as_stored(right.number)) == right.number:
        return None
    if not stata:
        return left.apply(sign, stored)
    if (table.numbers(column.column) == stored).any():
        warn(
            f"{column.column} is stored in single precision, and in a Stata command its {right.number:g} does not "
            f"equal a typed {right.number:g}; write float({right.number:g})"
        )
    return None


def _is_missing(term: Term, table: Table) -> Term:
    graph = term.graph
    if isinstance(key := _key(term), Column):
        return graph.symbol(Column(missing_test(key.column)))
    # A gap that no branch needs is filled in before the fit, so the columns themselves must tell.
    plain = "cond" not in {graph.nodes[index].operation for index in graph.ancestry([term])}
    gaps = [_is_missing(graph.symbol(key), table) for key in graph.symbols([term]) if plain and isinstance(key, Column)]
    return functools.reduce(lambda one, other: one.apply("|", other), gaps, term.apply("isnan"))


def with_missing_as_infinite(term: Term) -> Term:
    """Stata's rule for a condition: a missing value is above every number, and so it is true."""

    def filled(part: Term) -> Term:
        return part.apply("isnan").apply("cond", math.inf, part)

    def rewrite(operation: str, arguments: list[Term]) -> Term | None:
        count = 2 if operation in _MIRRORED else _LOGIC.get(operation, 0)
        return term.graph.apply(operation, *map(filled, arguments[:count]), *arguments[count:]) if count else None

    return filled(term.graph.rewrite(term, rewrite))


def lacking_rows(terms: Sequence[Term], table: Table, gaps: Callable[[str], Array]) -> Array:
    """The rows in which a term needs one of the ``gaps`` of a column. A branch that the data rules out needs none."""
    graph, none = terms[0].graph, np.zeros(table.count, dtype=bool)
    unknowns = [graph.symbol(key) for key in graph.symbols(terms) if isinstance(key, str | Combination)]
    varying, lacking = graph.dependents(terms, unknowns), dict[int, Array]()
    for index in graph.ancestry(terms):
        operation, arguments, key = graph.nodes[index]
        parts = [lacking[argument] for argument in arguments]
        found = gaps(key.column) if isinstance(key, Column) else none
        found = functools.reduce(np.logical_or, (part for part in parts if part is not none), found)
        if not found.any() or operation == "isnan":
            found = none
        elif operation == "cond" and arguments[0] not in varying:
            found = parts[0] | np.where(evaluate(Term(graph, arguments[0]), table) != 0, parts[1], parts[2])
        elif operation in ("&", "|") and index not in varying:
            found = found & np.isnan(evaluate(Term(graph, index), table))
        lacking[index] = found
    return functools.reduce(np.logical_or, (lacking[term.index] for term in terms))

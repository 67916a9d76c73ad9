"""Columns that follow from the order of the rows: _n, _N, L.x, F2.x, D.x, x[_n-1] and x[1]."""

import re
from collections.abc import Iterable

import numpy as np

from cml.arrays import Array
from cml.data.tables import Table

_OPERATOR = re.compile(r"([LFDlfd])(\d{0,6})\.(.+)")
_SUBSCRIPT = re.compile(r"(.+)\[\s*(_n|_N)?\s*([-+]?)\s*(\d{0,9})\s*\]")
_MOST_DIFFERENCES, _LONGEST = 10, 200  # each difference and each operator is a pass over the rows


def is_ordered(name: str, table: Table) -> bool:
    """A column of the data that has such a name keeps it."""
    return len(name) < _LONGEST and table.find(name) is None and _derive(name, table) is not None


def with_ordered(table: Table, names: Iterable[str]) -> tuple[Table, Array | bool]:
    """With those of the columns added, and the rows from which none of them reaches beyond the data."""
    derived = {name: found for name in names if table.find(name) is None and (found := _derive(name, table))}
    if not derived:
        return table, True
    extended = table.extended({name: values for name, (values, _) in derived.items()})
    return extended, np.logical_and.reduce([known for _, known in derived.values()])


def _derive(name: str, table: Table) -> tuple[Array, Array] | None:
    rows = np.arange(table.count)
    if table.find(name) is not None:
        return table.numbers(name), rows >= 0
    if name in ("_n", "_N"):
        return (rows + 1.0 if name == "_n" else np.full(table.count, float(table.count))), rows >= 0
    if (match := _OPERATOR.fullmatch(name)) and (found := _derive(match[3], table)):
        operator, order = match[1].upper(), int(match[2] or 1)
        if operator != "D":
            return _taken(*found, rows + (order if operator == "F" else -order))
        for _ in range(min(order, _MOST_DIFFERENCES)):
            before, known = _taken(found[0], found[1], rows - 1)
            found = found[0] - before, found[1] & known
        return found if order <= _MOST_DIFFERENCES else None
    if (match := _SUBSCRIPT.fullmatch(name)) and (match[2] or match[4]) and (found := _derive(match[1], table)):
        origin = {"_n": rows, "_N": 0 * rows + table.count - 1, None: 0 * rows - 1}[match[2]]
        if bool(match[3]) == bool(match[2] and match[4]):
            return _taken(*found, origin + int(match[3] + (match[4] or "0")))
    return None


def _taken(values: Array, known: Array, rows: Array) -> tuple[Array, Array]:
    inside = np.clip(rows, 0, len(values) - 1)
    known = known[inside] & (rows == inside)
    return np.where(known, values[inside], np.nan), known

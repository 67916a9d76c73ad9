"""Lags, leads, differences and subscripts in Stata's notation: _n, _N, L.x, F2.x, D.x, x[_n-1] and x[1]."""

import re
from typing import NamedTuple

import numpy as np

from cml.arrays import Array
from cml.data.tables import Table

_OPERATOR = re.compile(r"([LFDlfd])(\d{0,6})\.(.+)")
_SUBSCRIPT = re.compile(r"(.+)\[\s*(_n|_N)?\s*([-+]?)\s*(\d{0,9})\s*\]")
_MOST_DIFFERENCES, _LONGEST = 10, 200  # each difference and each operator is a pass over the rows


class Lagged(NamedTuple):
    """A column that is computed from other rows.

    ``known`` is false where a row reaches beyond the data. Each row reads the rows from its ``first`` to its ``last``.
    """

    values: Array
    known: Array
    first: Array
    last: Array

    def taken(self, rows: Array, neighbours: bool = True) -> "Lagged":
        """Return the column whose row i is row ``rows[i]`` of this one.

        Without ``neighbours``, as for a fixed subscript, ``first`` and ``last`` stay as they are.
        """
        inside = np.clip(rows, 0, len(self.values) - 1)
        known, read = self.known[inside] & (rows == inside), inside if neighbours else slice(None)
        return Lagged(np.where(known, self.values[inside], np.nan), known, self.first[read], self.last[read])


def lagged(name: str, table: Table) -> Lagged | None:
    """Compute the column that a name such as L.x describes, or return None if it describes none.

    If the data has a column of that very name, that column is meant.
    """
    if len(name) >= _LONGEST:
        return None
    rows = np.arange(table.count)
    if table.find(name) is not None:
        return Lagged(table.numbers(name), rows >= 0, rows, rows)
    if name in ("_n", "_N"):
        return Lagged(rows + 1.0 if name == "_n" else np.full(table.count, float(table.count)), rows >= 0, rows, rows)
    if (match := _OPERATOR.fullmatch(name)) and (found := lagged(match[3], table)):
        operator, order = match[1].upper(), int(match[2] or 1)
        if operator != "D":
            return found.taken(rows + (order if operator == "F" else -order))
        for _ in range(min(order, _MOST_DIFFERENCES)):
            before = found.taken(rows - 1)
            found = Lagged(found.values - before.values, found.known & before.known, before.first, found.last)
        return found if order <= _MOST_DIFFERENCES else None
    if (match := _SUBSCRIPT.fullmatch(name)) and (match[2] or match[4]) and (found := lagged(match[1], table)):
        origin = {"_n": rows, "_N": 0 * rows + table.count - 1, None: 0 * rows - 1}[match[2]]
        if bool(match[3]) == bool(match[2] and match[4]):
            return found.taken(origin + int(match[3] + (match[4] or "0")), neighbours=match[2] == "_n")
    return None

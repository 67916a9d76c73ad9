"""Which rows of a matrix follow from the others, by Gauss-Jordan elimination with pivoting.

A row is dependent only if it cancels entry by entry, to within the errors of the entries. Unlike an angle, that test
does not depend on the parameters' units (Golub and Van Loan, Matrix Computations, section 3.4).
"""

import daqp
import numpy as np

from cml.arrays import Array, nonzeros, some

ROUNDING = 1e-12  # of an exact entry: what the arithmetic that made a user's matrix may have left in it
_BALANCING_ROUNDS = 8
_REACHED = 1e-9  # the distance of a unit vector from a cone that is only the solver's rounding
_DAQP_TOLERANCE, _DAQP_INFINITY = 1e-12, 1e30


class Echelon:
    """The reduced row echelon form of the rows, which are taken in order.

    Each pivot is the largest entry of its row once the columns are multiplied by ``sizes``. Columns beyond
    ``len(sizes)``, such as a constant, are carried along and never become pivots.

    Attributes
    ----------
    independent, pivots
        For each row of ``rows``: the given row that brought it in, and the column where it is 1.
    mixes
        ``rows`` is ``mixes @ given[independent]``.
    remainders
        For each given row, the largest share of an entry that the earlier rows leave: 0 if it is dependent.
    """

    def __init__(self, given: Array, errors: Array, sizes: Array) -> None:
        most = min(len(given), len(sizes))
        self._sizes = sizes
        self._rows, self._errors = np.zeros((2, most, given.shape[1]))
        self._mixes = np.zeros((most, most))
        self.independent: list[int] = []
        self.pivots: list[int] = []
        self.remainders = np.zeros(len(given))
        for number, (row, error) in enumerate(zip(given, errors, strict=True)):
            if self.rank < most:
                self._add(number, row, error)

    @property
    def rank(self) -> int:
        return len(self.pivots)

    @property
    def rows(self) -> Array:
        return self._rows[: self.rank]

    @property
    def mixes(self) -> Array:
        return self._mixes[: self.rank, : self.rank]

    def eliminate(self, rows: Array, errors: Array) -> tuple[Array, Array, Array]:
        """What is left of other rows, the errors of that, and the weights of the independent rows that were taken out.

        An entry that is within its error of 0 is 0.
        """
        loads = rows[:, self.pivots]
        used = np.flatnonzero(loads.any(axis=0))
        if not len(used):
            return rows, errors, loads
        loads, mixes = loads[:, used], self.mixes[used]
        weights = loads @ mixes
        weights[np.abs(weights) <= ROUNDING * (np.abs(loads) @ np.abs(mixes))] = 0.0
        involved = np.flatnonzero(weights.any(axis=0))
        errors = errors + np.abs(weights[:, involved]) @ self._errors[involved]
        uncertain = np.flatnonzero(errors[:, self.pivots].any(axis=0))
        errors = errors + errors[:, np.take(self.pivots, uncertain)] @ np.abs(self._rows[uncertain])
        left = rows - loads @ self._rows[used]
        return np.where(np.abs(left) <= errors, 0.0, left), errors, weights

    def null_space(self, loose: Array) -> Array:
        """A column for each ``loose`` parameter that is no pivot: a step that moves it by 1 and keeps the rows."""
        others = loose.copy()
        others[self.pivots] = False
        basis = np.eye(len(loose))[:, others]
        basis[self.pivots] = -self.rows[:, : len(loose)][:, others]
        return basis

    def _add(self, number: int, given: Array, error: Array) -> None:
        rank, width = self.rank, len(self._sizes)
        (row,), _, (weights,) = self.eliminate(given[None], error[None])
        entries = np.abs(row[:width])
        if not some(entries):
            return
        present = entries > 0
        self.remainders[number] = (entries[present] / np.maximum(entries, np.abs(given[:width]))[present]).max()
        pivot = int((entries * self._sizes).argmax())
        self._mixes[rank, :rank], self._mixes[rank, rank] = -weights / row[pivot], 1 / row[pivot]
        self._rows[rank], self._errors[rank] = row / row[pivot], error
        if len(earlier := np.flatnonzero(self._rows[:rank, pivot])):
            loads = self._rows[earlier, pivot]
            for table in (self._rows, self._mixes):
                table[earlier] = difference(table[earlier], np.outer(loads, table[rank]))
        self.pivots.append(pivot)
        self.independent.append(number)


def difference(one: Array, other: Array) -> Array:
    """Exactly 0 where the two cancel to rounding."""
    left = one - other
    return np.where(np.abs(left) <= ROUNDING * np.abs(one), 0.0, left)


def balancing_sizes(rows: Array) -> Array:
    """Factors for the columns that bring the entries near 1, whatever the units were (Curtis and Reid 1972)."""
    (count, size), (row, column) = rows.shape, nonzeros(rows)
    logs, of_columns = np.log(np.abs(rows[row, column])), np.zeros(size)
    in_row, in_column = (np.maximum(np.bincount(*pair), 1) for pair in ((row, None, count), (column, None, size)))
    for _ in range(_BALANCING_ROUNDS):
        of_rows = np.bincount(row, logs - of_columns[column], count) / in_row
        of_columns = np.bincount(column, logs - of_rows[row], size) / in_column
    return np.exp(-of_columns)


def nonnegative_mix(rows: Array, wanted: Array, reached: float = _REACHED) -> Array | None:
    """Weights y >= 0 with ``y @ rows = wanted`` and no needless row among them; None if there are none.

    They are the multipliers of the projection on the polar cone, so the cost is linear in the rows.
    """
    if not len(rows):
        return None
    count, lengths = len(rows), np.linalg.norm(rows, axis=1)
    lengths[lengths == 0] = 1.0
    left, _, status, info = daqp.solve(
        np.eye(len(wanted)),
        -wanted,
        np.ascontiguousarray(rows / lengths[:, None]),
        np.zeros(count),
        np.full(count, -_DAQP_INFINITY),
        np.zeros(count, dtype=np.intc),
        primal_tol=_DAQP_TOLERANCE,
    )
    if status != 1 or np.linalg.norm(left) > reached:
        return None
    weights = np.array(info["lam"])
    return np.where(weights > reached * weights.max(), weights, 0.0) / lengths


def opposed_rows(rows: Array, reached: float = _REACHED) -> Array:
    """Weights y >= 0 under which the rows, at length 1, add up to 0. They are all 0 if there are no others."""
    lengths = np.linalg.norm(rows, axis=1, keepdims=True)
    with_total = np.column_stack([rows / np.where(lengths > 0, lengths, 1.0), np.ones(len(rows))])
    weights = nonnegative_mix(with_total, np.eye(rows.shape[1] + 1)[-1], reached)
    return np.zeros(len(rows)) if weights is None else weights

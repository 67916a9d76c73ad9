"""The linear constraints and bounds as one table, and what they imply for each other."""

import math
from collections.abc import Iterator, Mapping, Set

import numpy as np

from cml.arrays import Array, nonzeros
from cml.problem.constraints.elimination import ROUNDING, Echelon, balancing_sizes, nonnegative_mix, opposed_rows
from cml.problem.constraints.linearity import LinearPart
from cml.problem.constraints.nonlinear import Nonlinear
from cml.problem.constraints.rows import ConstraintRows
from cml.problem.differences.steps import first_lengths

_SAME = 100 * ROUNDING  # of an entry, for two rows to be parallel once each has been divided by one of its own
_SAME_HASH = 1e-4  # far more than that leaves in a sum over a row
_INDEPENDENT = 1e-8  # a pivot of the inner products of unit rows, above which no combination of them vanishes
_FEW_ROWS = 100  # among which a cycle is found as fast as a point that rules it out
_SCALING_ROUNDS, _SHORT_OF_BOUNDS = 20, 0.7


class LinearSystem:
    """Each row of ``table``, times (x, 1), is 0 or at least 0. Fixed parameters are part of the constant.

    Attributes
    ----------
    numbers
        The stated number of each row. Bounds come first, and only those of parameters that some row mentions.
    basis, echelon
        Independent equalities, with the inequalities that leave no room among them; and their echelon form.
    inequalities
        Those that remain once parallel ones are merged.
    clashing
        Rows that the equalities contradict, perhaps only by rounding. The solver decides.
    redundant
        For a row that went and holds with equality wherever some others do, those others.
    opposed
        Weights, by stated number, under which inequalities and equalities add up to 0.
    """

    def __init__(
        self,
        stated: ConstraintRows,
        parts: Mapping[Nonlinear, LinearPart],
        x: Array,
        sizes: Array | None,
        tight: Set[int] = frozenset(),
        bounds: bool = True,
    ) -> None:
        self.region = stated
        self.table, self.errors, self.numbers, self._mentioned = _tabulate(stated, parts, tight, bounds)
        self.equality = np.append(stated.equality, np.zeros(2 * len(x), dtype=bool))[self.numbers]
        self.sizes = balancing_sizes(self.table[:, :-1]) if sizes is None else sizes
        self.opposed: list[Array] = []
        equal = np.flatnonzero(self.equality).tolist()
        equal += np.flatnonzero(np.isin(self.numbers, list(tight)) & ~self.equality).tolist()
        while True:
            self.echelon = Echelon(self.table[equal], self.errors[equal], self.sizes)
            self.basis = np.array(equal, dtype=int)[self.echelon.independent]
            others = np.setdiff1d(np.arange(len(self.table)), self.basis)
            left, errors, weights = self.echelon.eliminate(self.table[others], self.errors[others])
            moving = left[:, :-1].any(axis=1)
            tightest, twins, pairs = _merge(left[moving], errors[moving, -1])
            places = np.flatnonzero(moving)
            found = [(places[members], shares) for members, shares in pairs] or [
                (places[tightest[members]], shares)
                for members, shares in _leaving_no_room(
                    left[places[tightest]], errors[places[tightest]], self._inner(x)
                )
            ]
            if not found:
                break
            for members, shares in found:
                total = np.zeros(stated.count + 2 * len(x))
                total[self.numbers[others[members]]], total[self.numbers[self.basis]] = (
                    shares,
                    -shares @ weights[members],
                )
                self.opposed.append(total)
                equal += others[members].tolist()
        self.inequalities = others[places[tightest]]
        constants = left[:, -1]
        self.clashing = others[~moving & np.where(self.equality[others], constants != 0, constants < 0)]
        self.redundant = {int(others[places[row]]): [int(others[places[twin]])] for row, twin in twins.items()}
        for at in np.flatnonzero(~moving & (constants == 0) & ~np.isin(others, equal[self.equality.sum() :])):
            self.redundant[int(others[at])] = self.basis[weights[at] != 0].tolist()

    def _inner(self, x: Array) -> Iterator[Array]:
        """Points that may lie strictly inside: x, and one on the equalities by affine scaling (Dikin 1967)."""
        yield x
        rows, region = self.echelon.rows, self.region
        for _ in range(_SCALING_ROUNDS if len(rows) and len(self.table) > _FEW_ROWS else 0):
            scale = np.minimum(np.minimum(x - region.lower, region.upper - x), first_lengths(x))
            step = scale * np.linalg.lstsq(rows[:, :-1] * scale, -rows @ np.append(x, 1.0), rcond=None)[0]
            x = x + (length := min(_SHORT_OF_BOUNDS * float(region.room(x, step)), 1.0)) * step
            if length == 1:
                yield x
                return

    def mentions(self, numbers: list[int]) -> Array:
        """Which parameters, fixed ones included, the rows with these stated numbers hold."""
        return np.asarray(self._mentioned[np.isin(self.numbers, numbers)].any(axis=0))

    def onto_equalities(self, x: Array) -> Array:
        """x with the pivots moved so that the equalities hold, as far as the bounds allow."""
        x = x.copy()
        x[self.echelon.pivots] -= self.echelon.rows @ np.append(x, 1.0)
        return self.region.clip(x)

    def clash(self) -> list[int]:
        """The stated numbers of rows that cannot all hold, none of them needless: a basic certificate of Farkas."""
        places = np.append(np.arange(len(self.table)), np.flatnonzero(self.equality))
        rows = self.table[places] * np.where(np.arange(len(places)) < len(self.table), 1.0, -1.0)[:, None]
        weights = nonnegative_mix(rows * balancing_sizes(rows), -np.eye(rows.shape[1])[-1])
        if weights is not None:
            return sorted(set(self.numbers[places[weights > 0]].tolist()))
        if len(self.clashing):  # by so little that the weights are huge
            row = self.clashing[:1]
            others = self.basis[self.echelon.eliminate(self.table[row], self.errors[row])[2][0] != 0]
            return sorted(self.numbers[np.append(others, row)].tolist())
        return sorted(self.numbers.tolist())


def _tabulate(
    stated: ConstraintRows, parts: Mapping[Nonlinear, LinearPart], tight: Set[int], with_bounds: bool
) -> tuple[Array, Array, Array, Array]:
    """The table, the errors of its entries, the stated numbers, and which parameters each row mentions."""
    blocks, numbers = [np.column_stack([stated.matrix, -stated.targets])], [np.arange(len(stated.linear))]
    for group, span in zip(stated.nonlinear, stated.spans, strict=True):
        if part := parts.get(group):
            blocks.append(np.column_stack([part.coefficients, part.constants]))
            numbers.append(span.start + part.rows)
    table, size = np.vstack(blocks), len(stated.free)
    mentioned = table[:, :-1] != 0
    terms = table[:, :-1][:, ~stated.free] * stated.lower[~stated.free]
    constants, table[:, -1] = np.abs(table[:, -1]) + np.abs(terms).sum(axis=1), table[:, -1] + terms.sum(axis=1)
    table[:, :-1] *= stated.free
    ends = np.append(-stated.lower, stated.upper)
    wanted = np.tile(table[:, :-1].any(axis=0) & with_bounds, 2) | np.isin(
        stated.count + np.arange(2 * size), list(tight)
    )
    chosen = np.flatnonzero(wanted & np.isfinite(ends))
    bounds = np.zeros((len(chosen), size + 1))
    bounds[np.arange(len(chosen)), chosen % size], bounds[:, -1] = np.where(chosen < size, 1.0, -1.0), ends[chosen]
    table = np.vstack([bounds, table])
    errors = ROUNDING * np.abs(table)
    errors[len(bounds) :, -1] = ROUNDING * constants
    table[np.abs(table) <= errors] = 0.0
    return table, errors, np.concatenate([stated.count + chosen, *numbers]), np.vstack([bounds[:, :-1] != 0, mentioned])


def _merge(rows: Array, errors: Array) -> tuple[Array, dict[int, int], list[tuple[Array, Array]]]:
    """Of parallel inequalities: the tightest on each side, those that equal it, and the pairs that leave no room.

    ``errors`` are those of the constants. Sorting by a hash of the entries brings parallel rows together.
    """
    count = len(rows)
    if count < 2:
        return np.arange(count), {}, []
    leading = rows[np.arange(count), (rows != 0).argmax(axis=1)]
    constants, errors, (row, column) = rows[:, -1] / abs(leading), errors / abs(leading), nonzeros(rows[:, :-1])
    entries = rows[row, column] / leading[row]
    hashes = np.bincount(row, (np.log(np.abs(entries)) + np.sign(entries) * np.pi) * np.sqrt(column + math.e), count)
    order = np.argsort(hashes, kind="stable")
    differing = np.diff(hashes[order]) > _SAME_HASH * (np.abs(hashes[order[1:]]) + 1)
    one, other = (rows[at, :-1] / leading[at, None] for at in (order[:-1][~differing], order[1:][~differing]))
    differing[~differing] = (np.abs(one - other) > _SAME * np.abs(other)).any(axis=1)
    starts = np.flatnonzero(np.concatenate([[True], differing, [True]]))
    kept, pairs = np.ones(count, dtype=bool), []
    twins: dict[int, int] = {}
    for at in np.flatnonzero(np.diff(starts) > 1):
        group, tightest = np.sort(order[starts[at] : starts[at + 1]]), []
        for side in (group[leading[group] > 0], group[leading[group] < 0]):
            if len(side):
                equal = side[constants[side] - errors[side] <= (constants[side] + errors[side]).min()].tolist()
                kept[side], kept[equal[0]] = False, True
                twins |= dict.fromkeys(equal[1:], equal[0])
                tightest.append(equal[0])
        if len(tightest) == 2 and abs(constants[tightest].sum()) <= errors[tightest].sum():
            pairs.append((np.array(tightest), 1 / np.abs(leading[tightest])))
    return np.flatnonzero(kept), twins, pairs


def _leaving_no_room(rows: Array, errors: Array, points: Iterator[Array]) -> Iterator[tuple[Array, Array]]:
    """Some inequalities that add up to 0 with positive weights, as in a cycle, and those weights; if there are any."""
    if len(rows) < 3 or any((rows @ np.append(x, 1.0) > errors @ np.append(np.abs(x), 1.0)).all() for x in points):
        return
    used = rows.any(axis=0)
    rows, errors = rows[:, used], errors[:, used]
    sizes = balancing_sizes(rows)
    if len(rows) <= rows.shape[1] and _are_independent(rows * sizes):
        return
    if len(members := np.flatnonzero(opposed_rows(rows * sizes))):
        echelon = Echelon(rows[members[:-1]], errors[members[:-1]], sizes)
        (left,), _, (weights,) = echelon.eliminate(rows[members[-1:]], errors[members[-1:]])
        if not left.any() and len(weights) == len(members) - 1 and (weights < 0).all():
            yield members, np.append(-weights, 1.0)


def _are_independent(rows: Array) -> bool:
    rows = rows / np.linalg.norm(rows, axis=1, keepdims=True)
    try:
        return bool(np.linalg.cholesky(rows @ rows.T).diagonal().min() ** 2 > _INDEPENDENT)
    except np.linalg.LinAlgError:
        return False

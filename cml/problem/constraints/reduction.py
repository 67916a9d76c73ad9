"""The one reduction of the constraints, from the way they were stated to the rows that the solver and inference use.

Equalities become independent, repeated inequalities are merged, and inequalities that leave no room become
equalities. A ``Reduction`` leads the multipliers back to the constraints as they were stated.

A stated constraint has a number: the rows come first, then the lower bounds, then the upper bounds.
"""

import numpy as np

from cml.arrays import Array
from cml.problem.constraints.canonical import Constraints
from cml.problem.constraints.elimination import ROUNDING, Echelon, difference
from cml.problem.constraints.linear_system import LinearSystem
from cml.problem.constraints.linearity import linear_part
from cml.problem.constraints.nonlinear import FunctionConstraints, Nonlinear, Part
from cml.problem.constraints.reduction_record import NO_DEGENERACY, Degeneracy, Reduction, Repeat, with_any_plateau
from cml.problem.constraints.rows import LinearRow

NEARLY = 1e-4  # of each entry: what is left of a row that repeats others to the digits that people type


@np.errstate(all="ignore")
def reduce_constraints(
    stated: Constraints,
    x: Array,
    sizes: Array | None = None,
    degeneracy: Degeneracy = NO_DEGENERACY,
    bounds: bool = True,
) -> Constraints:
    """The same feasible set in independent rows. Functions are examined around x.

    Rows stay as they were written, except that a parameter which the equalities pin is put in as a number.
    With the parameters' ``sizes``, all equalities are solved for their pivots, so that no two look parallel.
    Without ``bounds``, nothing is concluded from those.
    """
    if not stated.count:
        return stated
    x = stated.clip(x)
    functions: list[Nonlinear] = [group for group in stated.nonlinear if isinstance(group, FunctionConstraints)]
    parts = {group: part for group in functions if len((part := linear_part(group, x, stated)).rows)}
    tight = {int(at) for _, weights in degeneracy.opposed for at in np.flatnonzero(weights > 0)}
    implied = {row for row, _ in degeneracy.opposed}
    system = LinearSystem(stated, parts, x, sizes, tight, bounds)
    linear, linear_sources, loads = _linear_rows(system, stated, substituted=sizes is not None)
    curved: list[Nonlinear] = []
    linear += [_cut(system, weights) for weights in degeneracy.cuts]
    sources, audited = [linear_sources, np.full(len(degeneracy.cuts), -1)], []
    for group, span in zip(stated.nonlinear, stated.spans, strict=True):
        numbers = np.setdiff1d(np.arange(span.start, span.stop), system.numbers)
        leveled = with_any_plateau(group, numbers - span.start, system, x, sizes)
        audited += [group] * (leveled is group)
        slacks = np.array([degeneracy.implied.get(at, (0.0,))[0] for at in numbers.tolist()])
        equal = np.isin(numbers, list(tight)) | group.equality
        kept = ~np.isin(numbers, list(implied)) & ~(equal & (slacks > 0))
        for equality, chosen in ((True, kept & equal), (False, kept & ~equal)):
            whole = chosen.sum() == len(group.labels) and equality == group.equality and not slacks.any()
            curved.append(leveled if whole else Part(leveled, numbers[chosen] - span.start, -slacks[chosen], equality))
            sources.append(numbers[chosen])
    reduced = stated.with_rows(linear, curved)
    reduced.reduction = Reduction(
        stated,
        system,
        np.concatenate(sources),
        system.numbers[system.basis],
        loads,
        [weights for _, weights in degeneracy.opposed] + system.opposed,
        _repeats(system) + [Repeat(row, others) for row, (_, others) in degeneracy.implied.items()],
        parts,
        audited,
        degeneracy,
        sizes is not None,
    )
    return reduced


def _cut(system: LinearSystem, weights: Array) -> LinearRow:
    terms = weights[system.numbers, None] * system.table
    row = difference(np.maximum(terms, 0.0).sum(axis=0), np.maximum(-terms, 0.0).sum(axis=0))
    label = " with ".join(map(system.region.label_of, np.flatnonzero(weights).tolist()))
    return LinearRow(row[:-1], -float(row[-1]), False, label)


def _linear_rows(system: LinearSystem, stated: Constraints, substituted: bool) -> tuple[list[LinearRow], Array, Array]:
    """The reduced rows, their stated numbers (-1 for one that is solved for a pivot), and their loads on the basis."""
    echelon, table = system.echelon, system.table
    solved = np.flatnonzero((np.count_nonzero(echelon.rows[:, :-1], axis=1) == 1) | substituted)
    pivots = np.take(echelon.pivots, solved).astype(int)

    def without_solved(places: Array) -> Array:
        taken = table[places][:, pivots]
        left = table[places] - taken @ echelon.rows[solved]
        return np.where(np.abs(left) <= ROUNDING * (np.abs(taken) @ np.abs(echelon.rows[solved])), 0.0, left)

    equal = system.basis
    if len(solved):
        rest = without_solved(equal)
        equal = equal[Echelon(rest, system.errors[equal], system.sizes).independent] if not substituted else equal[:0]
    unequal = system.inequalities
    # A bound on a pivot may look parallel to its equality, unless it is also said of the other parameters.
    needed = (system.numbers[unequal] < stated.count) | (substituted & table[unequal][:, pivots].any(axis=1))
    places = np.concatenate([equal, unequal[needed]])
    rows = np.vstack([echelon.rows[solved], without_solved(places), table[system.clashing]])
    loads = np.vstack([echelon.mixes[solved], -table[places][:, pivots] @ echelon.mixes[solved]])
    places = np.concatenate([system.basis[solved], places, system.clashing])
    equality = (np.arange(len(places)) < len(solved) + len(equal)) | system.equality[places]
    linear = [
        LinearRow(row[:-1], -float(row[-1]), bool(is_equality), stated.label_of(number))
        for row, is_equality, number in zip(rows, equality, system.numbers[places].tolist(), strict=True)
    ]
    return linear, np.where(np.arange(len(places)) < len(solved), -1, system.numbers[places]), loads


def _repeats(system: LinearSystem) -> list[Repeat]:
    """The stated equalities that follow from earlier ones, or nearly do, and the inequalities that were merged."""
    numbers, echelon, table = system.numbers, system.echelon, system.table
    found = [Repeat(int(numbers[row]), numbers[others].tolist()) for row, others in system.redundant.items()]
    for rank, at in enumerate(echelon.independent):
        if echelon.remainders[at] < NEARLY:
            rows = system.basis[: rank + 1]
            before = Echelon(table[rows[:-1]], system.errors[rows[:-1]], system.sizes)
            weights = before.eliminate(table[rows[-1:]], system.errors[rows[-1:]])[2][0]
            found.append(Repeat(int(numbers[rows[-1]]), numbers[rows[:-1][weights != 0]].tolist(), nearly=True))
    return found

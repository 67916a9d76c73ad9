"""Remarks on constraints that repeat others, or nearly do, or that stay level."""

import numpy as np

from cml.arrays import Array, some
from cml.errors import listing
from cml.optimize.active_set import ActiveSet
from cml.optimize.diagnosis.dependence import Dependence
from cml.optimize.solution import Solution
from cml.problem.constraints.canonical import Constraints
from cml.problem.constraints.reduction_record import Repeat


@np.errstate(all="ignore")
def with_remarks(solution: Solution) -> Solution:
    constraints = solution.problem.constraints
    if not constraints.reduction:
        return solution
    stated, repeats = constraints.stated, _repeats(solution)
    for remark in near_repeats(solution):
        solution = solution.remarking(remark)
    if not solution.stationary or not (active_set := solution.active_set):
        return solution
    holding = _holding(constraints, active_set)
    if exact := [one for one in repeats if not one.nearly and one.row < stated.count and holding[one.others].all()]:
        names = listing((stated.label_of(one.row) for one in exact), 3)
        sources = listing(map(stated.label_of, sorted({other for one in exact for other in one.others})), 3)
        verbs = ("is", "it follows", "it holds") if len(exact) == 1 else ("are", "they follow", "they hold")
        why = f"at the estimates {verbs[1]} from {sources}, so the multipliers are not unique"
        why = why if sources else f"{verbs[2]} anyway"
        solution = solution.remarking(f"the constraint{'s' * (len(exact) > 1)} {names} {verbs[0]} redundant: {why}")
    if some(level := constraints.has_plateau & active_set.active.rows & ~active_set.iterate.jacobian.any(axis=1)):
        names = listing((constraints.labels[row] for row in np.flatnonzero(level)), 3)
        rows, stay, are = ("row", "stays", "it is") if level.sum() == 1 else ("rows", "stay", "they are")
        remark = f"the {rows} {names} {stay} at 0 all around the estimates, so {are} no constraint"
        solution = solution.remarking(remark)
    return solution


def _holding(constraints: Constraints, active_set: ActiveSet) -> Array:
    """By stated number, the equalities and the inequalities and bounds that are active."""
    reduction, (rows, bounds) = constraints.reduction, active_set.active
    assert reduction is not None
    holding = np.concatenate([reduction.stated.equality, bounds > 0, bounds < 0])
    holding[np.append(reduction.basis, reduction.sources[rows & (reduction.sources >= 0)])] = True
    return holding


def _repeats(solution: Solution) -> list[Repeat]:
    constraints, active_set = solution.problem.constraints, solution.active_set
    curved = dependence_at(solution).repeats if active_set and constraints.nonlinear else []
    return constraints.reduction.repeats + curved if constraints.reduction else []


def near_repeats(solution: Solution) -> list[str]:
    label = solution.problem.constraints.stated.label_of
    return [
        f"the constraint {label(one.row)} nearly repeats {listing(map(label, one.others), 3)}. Both were imposed, "
        "which fixes more than either does; if they are meant to be the same, drop one"
        for one in (_repeats(solution) if solution.problem.constraints.reduction else ())
        if one.nearly
    ]


def dependence_at(solution: Solution) -> Dependence:
    """Kept with the iterate, since several checks read it."""
    iterate, active_set = solution.iterate, solution.active_set
    assert iterate is not None and active_set is not None
    if iterate.dependence is None or iterate.dependence[0] is not solution.x:
        iterate.dependence = solution.x, Dependence(active_set)
    return iterate.dependence[1]

"""What an estimate shows about its constraints: a better form to solve them in, or a fault to report."""

import dataclasses

import numpy as np

from cml.arrays import Array, some
from cml.errors import Code, listing, warn
from cml.inference.refit import quietly
from cml.optimize.active_set import ActiveSet
from cml.optimize.diagnosis.cuts import has_slight_terms, new_cuts
from cml.optimize.diagnosis.dependence import Dependence
from cml.optimize.diagnosis.identification import Identification
from cml.optimize.diagnosis.qualification import Defect, Irregular, irregular_rows
from cml.optimize.fallbacks.faces import on_its_faces
from cml.optimize.solution import Solution
from cml.problem.constraints.canonical import Constraints
from cml.problem.constraints.reduction import Repeat, reduce_constraints
from cml.problem.problem import Problem
from cml.settings import Settings

_ENDED_BY_USER = (Code.FORCED_EXIT, Code.MAX_ITERATIONS, Code.MAX_TIME, Code.BAD_GRADIENT)
_ROUNDS = 10  # each finds at least one more pair of opposed inequalities, or a cut
_NUDGE = 1e-2  # of the parameters' sizes, to leave a point where a constraint has no gradient
_LOWER = 1e-4  # of the log-likelihood


@np.errstate(all="ignore")
def qualified(problem: Problem, settings: Settings, solution: Solution) -> tuple[Problem, Solution]:
    """The problem in a form that gradients describe, with its solution; or else a code that names the constraint."""
    if not problem.constraints.reduction:
        return problem, solution
    if solution.code not in _ENDED_BY_USER:
        problem, solution = on_its_faces(problem, settings, solution)
        for _ in range(_ROUNDS):
            if (constraints := _restated(problem.constraints, solution)) is None:
                break
            problem = dataclasses.replace(problem, constraints=constraints)
            solution = _again(problem, settings, solution.x).continuing(solution)
        solution = _checked(problem, settings, solution)
    for remark in _near_repeats(problem.constraints, _repeats(problem.constraints, solution)):
        warn(remark)
    return problem, with_remarks(problem, solution)


def _active_set(solution: Solution) -> ActiveSet | None:
    iterate = solution.iterate
    return None if iterate is None else ActiveSet(iterate, solution.x, solution.multipliers, solution.bound_multipliers)


def _again(problem: Problem, settings: Settings, start: Array) -> Solution:
    return quietly(dataclasses.replace(problem, start=start), settings)


def _restated(constraints: Constraints, solution: Solution) -> Constraints | None:
    """Reduced anew with what is known at the estimate; None if that would change nothing."""
    reduction, basis, active_set = constraints.reduction, constraints.basis, _active_set(solution)
    if reduction is None or active_set is None:
        return None
    x, sizes = basis.shown(solution.x), basis.shown_spread(active_set.iterate.sizes)
    slight = not reduction.substituted and has_slight_terms(active_set, constraints.equality)
    degeneracy = Dependence(active_set).degeneracy if constraints.nonlinear else reduction.degeneracy
    degeneracy = degeneracy._replace(cuts=degeneracy.cuts + new_cuts(active_set))
    degenerate = sum(map(len, degeneracy)) > sum(map(len, reduction.degeneracy))
    if not (slight or degenerate or not reduction.describes(x, sizes)):
        return None
    return reduce_constraints(reduction.stated, x, sizes, degeneracy).in_basis(basis)


def _irregular(solution: Solution) -> Irregular | None:
    active_set = _active_set(solution)
    if active_set is None or not active_set.iterate.constraints.nonlinear:
        return None
    found = irregular_rows(active_set, solution.stationary)
    if found is None and some(tangent := Dependence(active_set).tangent):
        return Irregular(tangent, Defect.TANGENT)
    return found


def _checked(problem: Problem, settings: Settings, solution: Solution) -> Solution:
    """A point where a constraint has no gradient may be only where the iterations began, or were held up."""
    blamed = solution.code in (Code.EQ_JACOBIAN_FAILED, Code.INEQ_JACOBIAN_FAILED)
    if blamed or not (irregular := _irregular(solution)):
        return solution
    active_set, constraints = _active_set(solution), problem.constraints
    assert active_set is not None
    sizes = active_set.iterate.sizes
    offset = _NUDGE * sizes * np.random.default_rng(0).uniform(0.5, 1, len(sizes))
    for start in constraints.clip(solution.x + np.array([offset, -offset])):
        if np.isfinite(constraints.values(start)).all():
            found = _again(problem, settings, start)
            if found.stationary and found.cost < solution.cost + _LOWER and not _irregular(found):
                return found.continuing(solution)
    code, detail = irregular.failure(active_set)
    return dataclasses.replace(
        solution, code=code, detail=detail, lagrangian_hessian=None, identification=Identification.clean(len(sizes))
    )


@np.errstate(all="ignore")
def with_remarks(problem: Problem, solution: Solution) -> Solution:
    """On constraints that repeat others, or nearly do, or that stay level."""
    constraints = problem.constraints
    if not constraints.reduction:
        return solution
    stated, repeats = constraints.stated, _repeats(constraints, solution)
    for remark in _near_repeats(constraints, repeats):
        solution = solution.remarking(remark)
    if not solution.stationary or not (active_set := _active_set(solution)):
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


def _repeats(constraints: Constraints, solution: Solution) -> list[Repeat]:
    reduction, active_set = constraints.reduction, _active_set(solution)
    assert reduction is not None
    curved = Dependence(active_set).repeats if active_set and constraints.nonlinear else []
    return reduction.repeats + curved


def _near_repeats(constraints: Constraints, repeats: list[Repeat]) -> list[str]:
    label = constraints.stated.label_of
    return [
        f"the constraint {label(one.row)} nearly repeats {listing(map(label, one.others), 3)}. Both were imposed, "
        "which fixes more than either does; if they are meant to be the same, drop one"
        for one in repeats
        if one.nearly
    ]

"""What an estimate shows about its constraints: a better form to solve them in, or a fault to report."""

import dataclasses

import numpy as np

from cml.arrays import some
from cml.errors import Reason
from cml.optimize.diagnosis.cuts import has_slight_terms, new_cuts
from cml.optimize.diagnosis.identification import Identification
from cml.optimize.diagnosis.qualification import Defect, Irregular, irregular_rows
from cml.optimize.diagnosis.redundancy import dependence_at
from cml.optimize.run import Run
from cml.optimize.solution import Solution, is_higher
from cml.optimize.solve import sqp
from cml.problem.constraints.canonical import Constraints
from cml.problem.constraints.reduction import reduce_constraints

_ROUNDS = 10  # each finds at least one more pair of opposed inequalities, or a cut
_NUDGE = 1e-2  # of the parameters' sizes, to leave a point where a constraint has no gradient


def restated_constraints(run: Run, best: Solution) -> Solution:
    """Go on with the constraints reduced anew, if the estimate shows that they depend on each other."""
    for _ in range(_ROUNDS):
        if run.ended or best.reason == Reason.ITERATION_LIMIT or (constraints := _restated(best)) is None:
            break
        best = run.attempt(dataclasses.replace(best.problem, constraints=constraints), best.x, sqp)
    return best


def _restated(solution: Solution) -> Constraints | None:
    """None if a new reduction would change nothing."""
    constraints = solution.problem.constraints
    reduction, basis = constraints.reduction, constraints.basis
    if reduction is None or (active_set := solution.active_set) is None:
        return None
    x, sizes = basis.shown(solution.x), basis.shown_spread(active_set.iterate.sizes)
    slight = not reduction.substituted and has_slight_terms(active_set, constraints.equality)
    degeneracy = dependence_at(solution).degeneracy if constraints.nonlinear else reduction.degeneracy
    degeneracy = degeneracy._replace(cuts=degeneracy.cuts + new_cuts(active_set))
    degenerate = sum(map(len, degeneracy)) > sum(map(len, reduction.degeneracy))
    if not (slight or degenerate or not reduction.describes(x, sizes)):
        return None
    return reduce_constraints(reduction.stated, x, sizes, degeneracy).in_basis(basis)


def off_irregular_point(run: Run, best: Solution) -> Solution:
    """A point where a constraint has no gradient may be only where the iterations began, or were held up."""
    if best.reason in (Reason.NONSMOOTH_CONSTRAINT, Reason.ITERATION_LIMIT) or not (irregular := _irregular(best)):
        return best
    active_set, constraints = best.active_set, best.problem.constraints
    assert active_set is not None
    sizes = active_set.iterate.sizes
    offset = _NUDGE * sizes * np.random.default_rng(0).uniform(0.5, 1, len(sizes))
    for start in constraints.clip(best.x + np.array([offset, -offset])):
        if run.can_restart and np.isfinite(constraints.values(start)).all():
            found = run.attempt(best.problem, start, sqp)
            if found.stationary and not is_higher(best, found) and not _irregular(found):
                return found
    (code, detail), unknown = irregular.failure(active_set), Identification.clean(len(sizes))
    return best.ending(code, detail, Reason.NONSMOOTH_CONSTRAINT, lagrangian_hessian=None, identification=unknown)


def _irregular(solution: Solution) -> Irregular | None:
    constraints = solution.problem.constraints
    if not (constraints.nonlinear and constraints.reduction) or (active_set := solution.active_set) is None:
        return None
    found = irregular_rows(active_set, solution.stationary)
    if found is None and some(tangent := dependence_at(solution).tangent):
        return Irregular(tangent, Defect.TANGENT)
    return found

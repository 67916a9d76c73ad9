"""Reducing a hypothesis, as constraints are reduced, to the independent restrictions that it adds to the model."""

import numpy as np

from cml.arrays import Array, some
from cml.errors import warn
from cml.inference.fitted import Fitted
from cml.inference.refit import solve_auxiliary
from cml.optimize.active_set import ActiveSet
from cml.optimize.diagnosis.dependence import Dependence
from cml.optimize.diagnosis.qualification import Defect, irregular_rows
from cml.optimize.linear_algebra import unit_rows
from cml.problem.constraints.canonical import Constraints
from cml.problem.constraints.reduction import reduce_constraints
from cml.problem.problem import Problem
from cml.problem.quadratic import QuadraticObjective
from cml.settings import Settings

_POINTS, _SPREAD = 6, 1e-2  # at which two functions are compared; and their distance, of the parameters' sizes
_SAME = 1e-12  # the distance between their values there, at length 1
_TO_THE_NULL = Settings(max_iters=100)


def reduced_restrictions(
    restrictions: Constraints, fitted: Fitted, boundary: bool, by_inversion: bool = False
) -> Constraints:
    """The rows of a hypothesis that the model does not impose already, in the solver's coordinates.

    They are given in the user's parameters, and none may be left. With ``boundary``, the model's inequalities count
    too: under a >= b, the hypothesis a <= b is a = b. A single equality that is tested ``by_inversion`` stays one, so
    that the test agrees with the confidence interval.
    """
    given, x, sizes = fitted.problem.constraints, fitted.solution.x, fitted.iterate.sizes
    restrictions = reduce_constraints(restrictions, fitted.estimates, bounds=False).in_basis(fitted.problem.basis)
    if restrictions.count and given.count:
        restrictions = restrictions.only(~_repeated(restrictions, given, x, sizes))
    one_value = by_inversion and restrictions.count == 1 and bool(restrictions.equality[0])
    if not restrictions.count or (one_value and np.count_nonzero(restrictions.matrix) == 1):
        return restrictions
    boundary = boundary and not one_value
    model = given.only(given.equality | (given.is_linear & boundary))
    both = reduce_constraints(model.adding(restrictions.linear, restrictions.nonlinear), x, sizes, bounds=boundary)
    if restrictions.nonlinear:
        both = _at_null(both, fitted, restrictions, boundary)
    return _added(both, model)


def _repeated(restrictions: Constraints, given: Constraints, x: Array, sizes: Array) -> Array:
    """Mark the inequalities and curved equalities that repeat one of the model's, by their values at random points."""
    points = given.clip(x + _SPREAD * sizes * np.random.default_rng(0).uniform(-1, 1, (_POINTS, len(x))))
    ours, theirs = (unit_rows(np.array([one.values(point) for point in points]).T)[0] for one in (restrictions, given))
    repeated = np.zeros(restrictions.count, dtype=bool)
    for row in np.flatnonzero(~(restrictions.is_linear & restrictions.equality)):
        alike = (np.abs(theirs[:, 0] - ours[row, 0]) < _SAME) & (given.equality == restrictions.equality[row])
        repeated[row] = some(np.abs(theirs[alike] - ours[row]).max(axis=1) < _SAME)
    return repeated


def _at_null(both: Constraints, fitted: Fitted, restrictions: Constraints, boundary: bool) -> Constraints:
    """Reduce the model and the hypothesis together once more, at the nearest point that satisfies both.

    Curved rows show how they depend on each other only where they hold.
    """
    x, sizes = fitted.solution.x, fitted.iterate.sizes
    found = solve_auxiliary(
        Problem(QuadraticObjective(x, np.diag(sizes**-2.0)), both, x, fitted.problem.names), _TO_THE_NULL
    )
    if found.iterate is None or not found.satisfies(both):
        return both
    active_set = ActiveSet(found.iterate, found.x, found.multipliers, found.bound_multipliers)
    irregular = irregular_rows(active_set, found.stationary)
    if (
        irregular
        and irregular.defect == Defect.NO_SLOPE
        and (label := both.pick(irregular.rows)) in restrictions.labels
    ):
        warn(f"{label} has no slope where it holds, so it may hide several restrictions. {irregular.defect.value[1]}")
    degeneracy = Dependence(active_set).degeneracy
    return reduce_constraints(both.stated, x, sizes, degeneracy, boundary) if any(degeneracy) else both


def _added(both: Constraints, model: Constraints) -> Constraints:
    """Pick the rows that came from the hypothesis out of the reduction of ``both``.

    The model's rows come first among the linear ones, and among the curved.
    """
    reduction, stated = both.reduction, both.stated
    assert reduction is not None
    sources, linear = reduction.sources, len(stated.linear)
    first_curved = linear + model.count - len(model.linear)
    added = ((len(model.linear) <= sources) & (sources < linear)) | (
        (first_curved <= sources) & (sources < stated.count)
    )
    added[model.equality[model.is_linear].sum() : len(reduction.basis)] = True
    # A row that is no constraint along the equalities has only been loosened.
    return both.only(added & ~np.isin(sources, list(reduction.degeneracy.implied)))

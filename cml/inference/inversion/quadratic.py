"""The quadratic log-likelihood that a covariance describes, under the true constraints.

Wald's statistic is its likelihood ratio, so the code for profiles also serves Wald's method where anything is curved.
"""

import numpy as np

from cml.errors import Code, InputError
from cml.inference.fitted import Fitted
from cml.inference.inversion.local import LocalModel
from cml.inference.refit import solve_auxiliary
from cml.inference.work import charge
from cml.optimize.linear_algebra import split_space
from cml.problem.constraints.rows import LinearRow
from cml.problem.problem import Problem
from cml.problem.quadratic import QuadraticObjective
from cml.settings import Settings

_NO_VARIANCE = 1e-12  # a singular value of the scaled root that is only rounding
_CUBES_PER_WORK = 5e4  # of the number of parameters, which the time of the problem's three SVDs follows


def quadratic_fit(model: LocalModel) -> Fitted | None:
    """Maximise the model's quadratic under its constraints. None if that fails, as it may on a kink of a constraint."""
    charge(len(model.x) ** 3 / _CUBES_PER_WORK)
    problem = _quadratic_problem(model)
    solution = solve_auxiliary(problem, Settings(max_iters=200))
    if solution.code == Code.BAD_CONSTRAINTS:
        raise InputError(f"the estimates and the constraints do not fit together ({solution.message})")
    return Fitted(problem, solution, Settings()) if solution.stationary else None


def _quadratic_problem(model: LocalModel) -> Problem:
    """The quadratic as a Problem, whose Hessian inverts the covariance.

    Directions without variance become linear equalities, unless the problem's own equalities explain them.
    """
    given, x = model.constraints, model.x
    scale = np.where(model.errors > 0, model.errors, model.sizes)
    root = model.root / scale[:, None]
    inverse = np.linalg.pinv(root, _NO_VARIANCE)
    null_space = split_space(root.T, np.ones(len(x), dtype=bool))[1]
    hessian = (inverse.T @ inverse + null_space @ null_space.T) / np.outer(scale, scale)
    hessian = hessian if model.information is None else model.information
    normals = given.jacobian(x, given.values(x), model.sizes)[given.equality] * scale
    unexplained = split_space(np.vstack([root.T, normals]), given.free)[1].T / scale
    pinned = [LinearRow(row, float(row @ x), True, "a direction without variance") for row in unexplained]
    if pinned:  # a tangent plane and its curved inequality would leave only the one point that they share
        given = given.only(given.is_linear | given.equality | model.boundaries.moving[: given.count]).adding(pinned)
    objective = QuadraticObjective(x + model.root @ model.centre, hessian)
    objective.cheap_hessian = not given.is_differenced  # Newton's method needs the constraints' curvature too
    return Problem(objective, given, given.clip(x), model.names)

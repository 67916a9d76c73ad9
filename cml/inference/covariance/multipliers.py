"""Lagrange multipliers on the scale of the mean log-likelihood, and their test matrices."""

import numpy as np

from cml.arrays import Array
from cml.inference.covariance.kinds import Covariance
from cml.inference.fitted import Fitted

_DEPENDENT = 1e-10  # an eigenvalue of the correlations that only repeated constraints leave


def lagrange(fitted: Fitted, covariance: Covariance) -> dict[str, Array]:
    constraints, solution = fitted.problem.constraints, fitted.solution
    nobs = fitted.problem.objective.nobs or 1.0
    equality, linear = constraints.equality, constraints.is_linear
    multipliers, held = solution.multipliers / nobs, solution.bound_multipliers / nobs
    with np.errstate(all="ignore"):
        return {
            "lineq": multipliers[equality & linear],
            "nlineq": multipliers[equality & ~linear],
            "linineq": multipliers[~equality & linear],
            "nlinineq": multipliers[~equality & ~linear],
            "bounds": np.column_stack([np.maximum(held, 0.0), np.maximum(-held, 0.0)]) + 0.0,
        } | {name: nobs**2 * test_matrix(fitted, covariance, normals) for name, normals in _normals(fitted).items()}


def _normals(fitted: Fitted) -> dict[str, Array]:
    """The gradients of the constraints of each group, with zeros for those that are not active."""
    constraints, solution = fitted.problem.constraints, fitted.solution
    size = len(solution.x)
    jacobian = fitted.iterate.jacobian if solution.stationary else np.zeros((constraints.count, size))
    return {
        "eqcov": jacobian[constraints.equality],
        "ineqcov": (jacobian * (solution.multipliers != 0)[:, None])[~constraints.equality],
        "boundcov": np.diag(np.sign(solution.bound_multipliers)),
    }


def test_matrix(fitted: Fitted, covariance: Covariance, normals: Array) -> Array:
    """M such that ``lam' M lam`` is the score statistic, for multipliers on the scale of the total."""
    missing = np.full((len(normals),) * 2, np.nan)
    if not covariance.available:
        return missing
    if not normals.any():
        return np.zeros_like(missing)
    nothing = np.zeros(fitted.problem.constraints.count, dtype=bool), np.zeros(normals.shape[1], dtype=bool)
    inverse = covariance.inverse(*nothing)
    if inverse is None:
        return missing
    plain = normals @ inverse @ normals.T
    if not covariance.is_sandwich:
        return plain
    return plain @ scaled_pinv(normals @ covariance.sandwich(inverse) @ normals.T) @ plain


def scaled_pinv(matrix: Array) -> Array:
    """A generalised inverse of a covariance matrix that does not depend on the units of its entries."""
    scale = np.where(matrix.diagonal() > 0, matrix.diagonal(), 1.0) ** -0.5
    both = np.outer(scale, scale)
    return np.linalg.pinv(matrix * both, _DEPENDENT, hermitian=True) * both

"""Lagrange multipliers of the constraints as they were stated, and their test matrices."""

import functools
from collections.abc import Callable, Iterator, Mapping

import numpy as np

from cml.arrays import Array
from cml.inference.covariance.kinds import Covariance
from cml.inference.fitted import Fitted
from cml.optimize.direction.program import WorkingSet

_DEPENDENT = 1e-10  # an eigenvalue of the correlations that only repeated constraints leave
_MANY = 500  # constraints, whose test matrix takes 2 MB


class _OnDemand(Mapping[str, Array]):
    """A dict whose entries are computed when they are first read."""

    def __init__(self, makers: dict[str, Callable[[], Array]]) -> None:
        self._makers = makers
        self._made: dict[str, Array] = {}

    def __getitem__(self, name: str) -> Array:
        if name not in self._made:
            self._made[name] = self._makers[name]()
        return self._made[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._makers)

    def __len__(self) -> int:
        return len(self._makers)


def stated_multipliers(fitted: Fitted) -> tuple[Array, Array]:
    """The multipliers of the rows and of the bounds as they were stated, on the scale of the mean log-likelihood.

    That of an upper bound is negative.
    """
    solution, reduction = fitted.solution, fitted.problem.constraints.reduction
    nobs = fitted.problem.objective.nobs or 1.0
    found = solution.multipliers / nobs, solution.bound_multipliers / nobs
    return reduction.stated_multipliers(*found) if reduction else found


def lagrange(fitted: Fitted, covariance: Covariance) -> Mapping[str, Array]:
    """The multipliers by kind of constraint, and their test matrices, under CML's names.

    With many constraints the matrices are large, so each is computed only when it is read.
    """
    stated, (multipliers, of_bounds) = fitted.problem.constraints.stated, stated_multipliers(fitted)
    equality, linear = stated.equality, stated.is_linear
    vectors = {
        "lineq": multipliers[equality & linear],
        "nlineq": multipliers[equality & ~linear],
        "linineq": multipliers[~equality & linear],
        "nlinineq": multipliers[~equality & ~linear],
        "bounds": np.column_stack([np.maximum(of_bounds, 0.0), np.maximum(-of_bounds, 0.0)]) + 0.0,
    }
    gradients = _stated_gradients(fitted)
    normals = {
        "eqcov": gradients[equality],
        "ineqcov": (gradients * (multipliers != 0)[:, None])[~equality],
        "boundcov": np.diag(np.sign(of_bounds)),
    }
    makers = {name: functools.partial(_test_matrix, fitted, covariance, rows) for name, rows in normals.items()}
    found = _OnDemand({name: vector.copy for name, vector in vectors.items()} | makers)
    return found if stated.count > _MANY else dict(found)


@np.errstate(all="ignore")
def _stated_gradients(fitted: Fitted) -> Array:
    """The gradients of the constraints as they were stated, in the solver's coordinates."""
    constraints, x = fitted.problem.constraints, fitted.solution.x
    if not fitted.solution.stationary or not constraints.reduction:
        return np.zeros((constraints.stated.count, len(x)))
    stated, curved = constraints.stated.in_basis(constraints.basis), ~constraints.is_linear
    gradients = stated.linearise(x, fitted.iterate.sizes)[1].copy()
    gradients[constraints.reduction.sources[curved]] = fitted.iterate.jacobian[curved]
    return gradients


@np.errstate(all="ignore")
def _test_matrix(fitted: Fitted, covariance: Covariance, normals: Array) -> Array:
    """The matrix M for which ``lam' M lam`` is the score statistic of the multipliers lam.

    ``normals`` holds the constraints' gradients, with 0 for those that are not active.
    """
    matrix, active = np.zeros((len(normals),) * 2), normals.any(axis=1)
    if covariance.available and not active.any():
        return matrix
    nothing = WorkingSet(np.zeros(fitted.problem.constraints.count, dtype=bool), np.zeros(normals.shape[1]))
    if not covariance.available or (inverse := covariance.inverse(nothing)) is None:
        return matrix + np.nan
    normals = normals[active]
    plain = normals @ inverse @ normals.T
    if covariance.is_sandwich:
        plain = plain @ scaled_pinv(normals @ covariance.sandwich(inverse) @ normals.T) @ plain
    matrix[np.ix_(active, active)] = (fitted.problem.objective.nobs or 1.0) ** 2 * plain
    return matrix


def scaled_pinv(matrix: Array) -> Array:
    """A generalised inverse of a covariance matrix that does not depend on the units of its entries."""
    scale = np.where(matrix.diagonal() > 0, matrix.diagonal(), 1.0) ** -0.5
    both = np.outer(scale, scale)
    return np.linalg.pinv(matrix * both, _DEPENDENT, hermitian=True) * both

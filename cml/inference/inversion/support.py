"""Recognising constraints that only keep the likelihood a probability, such as p >= 0 or shares that add up to 1.

These are strongly active however true the model is, so their multipliers test nothing. The likelihood is never called
beyond them. Two signs on the feasible side reveal them: moving inward only rescales the probabilities, or some
observation has probability 1 on the boundary.
"""

import numpy as np

from cml.arrays import Array
from cml.inference.covariance.kinds import Covariance
from cml.inference.fitted import Fitted
from cml.inference.inversion.context import ProfileContext
from cml.inference.inversion.reweighting import inward_steps, values_by_row
from cml.optimize.direction.program import WorkingSet
from cml.optimize.linear_algebra import unit_rows

_SHRINKAGES = np.array([0.25, 0.5])
_EXACT = 2e-3  # well above the error of a numerical Hessian, and far below the tenth by which a quadratic differs
_ROUNDING = 1e-11
_ABOVE = 1.1  # a binary outcome reaches the floor exactly, and its Hessian scatters around it
_STEP = 1e-3  # standard errors
_LEAST_STATISTIC = 1e-6  # the score statistic of one constraint, below which its direction is rounding
_AT_ONE, _STRAIGHT = 1e-2, 0.1  # of a row's change in one step: its distance from probability 1, and its bend
_DEPENDENT = 1e-8  # a singular value of unit gradients that finite differences cannot tell from 0
_MOVED = 1e-6  # of the largest change, for a row to respond at all


def edges_of_support(context: ProfileContext) -> WorkingSet:
    """Mark the strongly active rows and bounds that only keep the likelihood a probability."""
    fitted = context.fitted
    constraints, strong, gradient = fitted.problem.constraints, fitted.active_set.strong, fitted.solution.gradient
    numbers = np.flatnonzero(np.append(strong.rows, strong.bounds != 0))
    equality = np.append(constraints.equality, ~constraints.free)
    edges = np.zeros(len(equality), dtype=bool)
    by_newton, by_metric = (_releasing_steps(context, matrix) for matrix in (fitted.hessian, context.metric))
    for number, newton, other in zip(numbers, by_newton, by_metric, strict=True):
        if (direction := other if np.isnan(newton).any() else newton) @ gradient > _LEAST_STATISTIC:
            edges[number] = (direction is newton and _only_rescales(fitted, direction)) or (
                not equality[number] and _makes_a_row_certain(fitted, direction)
            )
    return WorkingSet(edges[: constraints.count], strong.bounds * edges[constraints.count :])


def _releasing_steps(context: ProfileContext, information: Array) -> Array:
    """For each strongly active constraint, minus Newton's step once it alone is released; NaN if there is none."""
    fitted, scales = context.fitted, context.scales
    strong, free = fitted.active_set.strong, fitted.problem.constraints.free
    normals = np.vstack([fitted.iterate.jacobian[strong.rows], np.eye(len(scales))[strong.bounds != 0]])
    bread = Covariance(fitted).inverse(strong, information)
    if bread is None or not len(normals):
        return np.full(normals.shape, np.nan)
    units = unit_rows(normals * scales * free)[0]
    across = np.linalg.pinv(units, _DEPENDENT)
    alone = (units * across.T).sum(axis=1) > 1 - _DEPENDENT**0.5  # the others hold one that depends on them
    steps = (across.T * scales) @ (np.eye(len(scales)) - information @ bread) * alone[:, None]
    curvatures = (steps @ information * steps).sum(axis=1)
    return steps * np.where(curvatures > 0, steps @ fitted.solution.gradient / curvatures, np.nan)[:, None]


def _only_rescales(fitted: Fitted, direction: Array) -> bool:
    """Whether moving along the direction multiplies the probabilities by a common factor, as with an empty cell."""
    solution = fitted.solution
    points = solution.x + np.outer(_SHRINKAGES, direction)
    falls = fitted.problem.objective.costs(fitted.problem.constraints.clip(points)) - solution.cost
    return bool(np.allclose(falls, -(direction @ solution.gradient) * np.log1p(-_SHRINKAGES), _EXACT, 0))


def _makes_a_row_certain(fitted: Fitted, direction: Array) -> bool:
    """Whether some observation has probability 1, and would have more beyond the boundary: a count of 0 at mean 0."""
    objective = fitted.problem.objective
    if not objective.by_observation:
        return False
    here, near, further = (values_by_row(fitted, x) for x in inward_steps(fitted, direction, _STEP, 2))
    change = near - here
    certain = (np.abs(here) < _AT_ONE * np.abs(change)) & (np.abs(further - near - change) < _STRAIGHT * np.abs(change))
    certain &= np.abs(change) > _MOVED * np.abs(change[np.isfinite(change)]).max(initial=0.0)
    # A density may pass through 1 by chance, but not to the last digit, nor in several rows alike.
    exact = (np.abs(here[certain]) < _ROUNDING).any() or len(np.unique(here[certain])) < certain.sum()
    return bool(exact and (change[certain] < 0).all())


def information_lower_bound(fitted: Fitted) -> Array | None:
    """A lower bound on Fisher's information, if the rows are probabilities of discrete outcomes; else None.

    For an outcome of probability f and score s, whether or not it happens carries the information s s' f / (1 - f). So
    the bound counts the rare events that did not happen, of which the Hessian knows nothing.
    """
    values, weights = values_by_row(fitted, fitted.solution.x), fitted.problem.objective.rows.weights
    scores = fitted.scores()
    counted = (values < -_ROUNDING) & (True if weights is None else weights > 0)
    odds = (1.0 if weights is None else weights[counted]) / np.expm1(-values[counted])
    floor = (scores[:, counted] * odds) @ scores[:, counted].T
    bread = Covariance(fitted).active_bread[0]
    if bread is None or not bread.any():
        discrete = not (values > _ROUNDING).any() and 2 * len(np.unique(values)) <= len(values)
    else:  # along the constraints the Hessian can be trusted, and a floor above it shows that these are densities
        discrete = np.linalg.eigvals(bread @ floor).real.max() < _ABOVE
    return floor if discrete else None

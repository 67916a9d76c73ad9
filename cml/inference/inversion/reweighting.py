"""Correcting the information for score tests: the Hessian under the least change of weights that makes the score 0.

That removes the part of each observation's curvature which its score explains. In an exponential family what is left is
Fisher's expected information, whatever the parametrisation.
"""

import math
from typing import NamedTuple

import numpy as np

from cml.arrays import TINY, Array
from cml.caching import cached_property
from cml.errors import InputError, NumericalFailure
from cml.inference.fitted import Fitted
from cml.optimize.direction.program import WorkingSet
from cml.problem.differences.stencil import NoRoom
from cml.problem.user_calls import Undefined

_STEP = 1e-2  # standard errors, for second differences by observation
# Standard errors of the correction; a smaller one would only add noise to a right Hessian. Less will do at an
# active inequality, where the score always has the sign that makes the Hessian too small.
_SIGNIFICANT, _SUSPICIOUS = 2.5, 1.5
_EXACT = 0.01  # the relative error of corrected information that changes no verdict
_CURVATURE_CHANGE = 0.3  # the relative change of curvature that spoils a quadratic approximation
_DEPENDENT = 1e-7  # a singular value of the unit scores that finite differences cannot tell from 0
_SLIGHT = 1e-3  # of the information: a gain that is not worth a second Hessian


def values_by_row(fitted: Fitted, x: Array) -> Array:
    """Each row's log-likelihood at x; all NaN where the likelihood is undefined."""
    objective = fitted.problem.objective
    try:
        return np.concatenate(list(objective.rows.map(lambda block: objective.block_values(x, block).copy())))
    except Undefined:
        return np.full(objective.rows.count, np.nan)


def inward_steps(fitted: Fitted, direction: Array, length: float, count: int) -> Array:
    """Evenly spaced points from the estimates against the score, ``length`` standard errors apart.

    Where the bounds leave no room that way, they go with the score.
    """
    x, statistic = fitted.solution.x, float(direction @ fitted.solution.gradient)
    step = direction * (count * length / math.sqrt(max(statistic, TINY)))
    ends = fitted.problem.constraints.clip(np.array([x + step, x - step]))
    against, along = np.abs((ends - x) @ fitted.solution.gradient)
    last = ends[0] if against >= along / 2 else ends[1]
    return x + np.outer(np.arange(count + 1) / count, last - x)


def curvature_changes(fitted: Fitted, direction: Array) -> bool:
    """Whether the curvature changes much over the length of the Newton step."""
    statistic = float(direction @ fitted.solution.gradient)
    if statistic < 1:
        return False
    points = inward_steps(fitted, direction, math.sqrt(statistic) / 2, 2)
    step, second_difference = points[1] - points[0], np.diff(fitted.problem.objective.costs(points), 2)[0]
    return not abs(second_difference / (step @ fitted.hessian @ step) - 1) < _CURVATURE_CHANGE


class Gain(NamedTuple):
    """What reweighting does to the information along a direction."""

    significant: bool  # it adds more than the observations' scatter explains
    exact: bool  # the scores explain all of that scatter, as they do when the observations are alike


class Reweighting:
    """The weights nearest to the fit's, in least squares, under which its point is stationary.

    The scores that count are those along the directions that keep the rows and bounds of ``working_set``.
    """

    def __init__(self, fitted: Fitted, working_set: WorkingSet) -> None:
        self._fitted = fitted
        count, given = fitted.problem.objective.rows.count, fitted.problem.objective.rows.weights
        self._counted = np.ones(count, dtype=bool) if given is None else given > 0
        self._roots = np.ones(count) if given is None else np.sqrt(given[self._counted])
        scores = fitted.scores()[:, self._counted]
        scale = 1 / np.maximum(np.linalg.norm(scores, axis=1), TINY)
        basis = fitted.active_set.null_space(working_set, scale)
        along = (scores.T * scale) @ basis
        self._design = np.column_stack([self._roots / np.linalg.norm(self._roots), along * self._roots[:, None]])

    @cached_property
    def _factors(self) -> Array | None:
        """The factors on the weights that keep their sum, and make the weighted scores add up to 0; None if none do."""
        design = self._design
        if len(design) <= design.shape[1] or not np.isfinite(design).all():
            return None
        totals = np.append(np.linalg.norm(self._roots), np.zeros(design.shape[1] - 1))
        return np.linalg.lstsq(design.T, totals, rcond=_DEPENDENT)[0] / self._roots

    def along(self, direction: Array) -> Gain:
        """Estimate what reweighting would add to the curvature along one direction, without computing a Hessian.

        Each row's curvature comes from second differences, and is regressed on its scores.
        """
        if self._factors is None or not direction @ self._fitted.solution.gradient > 0:
            return Gain(False, False)
        values = [values_by_row(self._fitted, x) for x in inward_steps(self._fitted, direction, _STEP, 2)]
        curvatures = -np.diff(values, 2, axis=0)[0][self._counted] * self._roots
        if not np.isfinite(curvatures).all():
            return Gain(False, False)
        (count, size), changes = self._design.shape, (self._factors - 1) * self._roots
        residuals = curvatures - self._design @ np.linalg.lstsq(self._design, curvatures, rcond=_DEPENDENT)[0]
        terms = changes * residuals
        if self._fitted.settings._weights_repeat_rows:  # each row then stands for that many independent terms
            terms, count = terms / self._roots, max(self._roots @ self._roots, size + 1)
        error = np.linalg.norm(terms) * math.sqrt(count / (count - size))
        needed = _SUSPICIOUS if self._fitted.active_set.binds else _SIGNIFICANT
        gain, total = changes @ curvatures, self._roots @ curvatures
        return Gain(bool(gain > max(needed * error, _SLIGHT * abs(total))), bool(error < _EXACT * abs(total + gain)))

    @cached_property
    def hessian(self) -> Array | None:
        """The Hessian under the new weights; None if it cannot be computed."""
        if self._factors is None:
            return None
        fitted, weights = self._fitted, np.zeros(len(self._counted))
        weights[self._counted] = self._factors * self._roots**2
        objective = fitted.problem.objective.on_rows(fitted.problem.objective.rows.with_weights(weights))
        try:
            point = objective.evaluate(fitted.solution.x)
            return objective.second_order(
                point, fitted.problem.constraints, fitted.iterate.derivatives, None, True
            ).hessian
        except (InputError, NumericalFailure, NoRoom):  # a summed grad_proc takes no weights
            return None

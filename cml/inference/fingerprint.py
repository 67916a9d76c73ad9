"""Detecting that the data or the constraints have changed since the fit, as they may in the next round of a loop."""

import math

import numpy as np

from cml.arrays import Array, some
from cml.errors import InputError
from cml.inference.fitted import Fitted
from cml.problem.constraints.nonlinear import FunctionConstraints
from cml.problem.differences.nearby import beside
from cml.problem.objective import Objective
from cml.problem.recorded.trust import weighted_by_position

_ROWS = 4096  # of large data, which tell their order; the total tells the rest
_PROBE = 0.3  # standard errors
_ROUNDING, _NOISY, _SLIGHT = 1e-9, 100.0, 1e-5  # of the cost's size; times its noise; and of a log-likelihood
_SAME_CONSTRAINT = 1e-9  # of a constraint's values


class Fingerprint:
    """The values of the likelihood and the constraint functions at the time of the fit, to compare with later.

    They are taken at the estimates. A parameter that is 0 or constrained may hide a change, so then they are also taken
    at a point nearby.
    """

    @np.errstate(all="ignore")
    def __init__(self, fitted: Fitted) -> None:
        self._fitted, self._points = fitted, list[Array]()
        problem, solution = fitted.problem, fitted.solution
        self._functions = [one for one in problem.constraints.stated.nonlinear if isinstance(one, FunctionConstraints)]
        if not solution.stationary:
            return
        derivatives, self._points = fitted.iterate.derivatives, [solution.x]
        if problem.constraints.count or some(solution.bound_multipliers) or not solution.x.all():
            errors = np.minimum(derivatives.lengths, fitted.iterate.sizes) / math.sqrt(max(derivatives.magnitude, 1.0))
            self._points.append(beside(solution.x, _PROBE * errors, problem.constraints))
        self._tolerance = _ROUNDING * derivatives.magnitude + _NOISY * derivatives.noise + _SLIGHT * fitted.iterate.unit
        self._constraints, self._likelihood = self._of_constraints(), self._of_likelihood()

    def _of_constraints(self) -> list[Array]:
        shown = self._fitted.problem.basis.shown
        return [group.values(shown(x)) for x in reversed(self._points) for group in self._functions]

    def _checked_objective(self) -> Objective:
        """The objective to compare, on a sample of the rows if the data is large."""
        objective = self._fitted.problem.objective.replayed
        rows = objective.rows
        return objective.on_rows(rows.sample(_ROWS)) if rows.width and rows.count > _ROWS else objective

    def _of_likelihood(self) -> Array:
        """A checksum of the rows' log-likelihoods at each point.

        The last call is at the estimates, so that whatever the user's function keeps is of those.
        """
        objective = self._checked_objective()
        return np.array([weighted_by_position(objective, x) for x in reversed(self._points)])

    @np.errstate(all="ignore")
    def changed(self, likelihood: bool = True, replay_will_do: bool = True) -> str:
        """Say what has changed since the fit, or return "".

        Without ``likelihood`` only the constraints are compared. With ``replay_will_do``, a recording without branches
        counts as unchanged, since it goes on answering for the fit's own data.
        """
        if not self._points:
            return ""
        for now, then in zip(self._of_constraints(), self._constraints, strict=True):
            rounding = _SAME_CONSTRAINT * max(float(np.abs(np.nan_to_num(one)).max()) for one in self._constraints)
            if not np.allclose(now, then, _SAME_CONSTRAINT, rounding, equal_nan=True):
                return "a constraint function gives other values than it did in the fit"
        if likelihood and not self._is_same_likelihood(replay_will_do):
            return "the likelihood gives other values than it did in the fit, so its data has changed since"
        return ""

    def _is_same_likelihood(self, replay_will_do: bool) -> bool:
        """Whether the checksums are the fit's; and on large data, which they only sample, the total too."""
        objective, solution = self._fitted.problem.objective, self._fitted.solution
        replay, counted = objective.replayed, objective.evaluations
        try:
            same = np.allclose(self._of_likelihood(), self._likelihood, 0.0, self._tolerance, equal_nan=True)
            if same and replay.rows.width and replay.rows.count > _ROWS:
                same = abs(replay.evaluate(solution.x).cost - solution.cost) <= self._tolerance
        except (ValueError, KeyError, IndexError, AttributeError, TypeError):  # it worked on the fit's data
            return False
        objective.evaluations = counted
        return bool(same) and objective.answers_for_fit(replay_will_do)

    def require(self, likelihood: bool = True, replay_will_do: bool = True) -> None:
        """Raise InputError if anything has changed."""
        if cause := self.changed(likelihood, replay_will_do):
            raise InputError(
                f"{cause}. This would not answer for the fit: ask before anything changes, or give each fit its own "
                "copy of the data and of a loop's variables"
            )

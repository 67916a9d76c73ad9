"""Hessian rules: each gives the matrix of the next quadratic program (Nocedal and Wright, chapter 6 and 18.3)."""

import math
import statistics
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from cml.arrays import Array
from cml.errors import InputError
from cml.optimize.iterate import Iterate
from cml.optimize.linear_algebra import cholesky
from cml.problem.objective import Objective
from cml.problem.user_calls import as_returned

NEAR = 1e-3  # a gain of this share of the cost's size shows that the maximum is near
_DAMPING = 0.2  # the least share of its curvature that an update leaves along the step (Powell 1978)
_MOST_SHRINKING = 0.5
_CENTRING = 0.9  # all of it would leave nothing where every score is the same
_DAMPED = 0.1  # of the diagonal, at a gain of 1 or more per observation
_SIZED = 2.0  # a true likelihood needs no sizing, so a ratio within this factor of 1 is left to the secant update


class HessianState:
    """What a Hessian rule receives. All of it is about minus the total log-likelihood.

    ``x`` and ``gradient`` are current. ``previous`` is the last matrix, or a diagonal one of the right
    scale at first. ``step`` and ``gradient_change`` lead here from the last point, or are None at first.
    Under nonlinear constraints the change and the two methods are those of the Lagrangian.
    """

    def __init__(
        self,
        objective: Objective,
        iterate: Iterate,
        last: Iterate | None,
        previous: Array | None,
        multipliers: Array,
    ) -> None:
        self._objective = objective
        self._iterate = iterate
        self._multipliers = multipliers
        self.x = iterate.x
        self.gradient = iterate.gradient
        self._previous = previous
        self.step: Array | None = None
        self.gradient_change: Array | None = None
        self._gain = np.inf
        if last is not None:
            self.step = iterate.x - last.x
            self.gradient_change = iterate.gradient - last.gradient
            self._gain = abs(last.point.cost - iterate.point.cost) / iterate.cost_scale
            if iterate.constraints.nonlinear:
                self.gradient_change -= multipliers @ (iterate.jacobian - last.jacobian)

    @property
    def previous(self) -> Array:
        iterate = self._iterate
        return np.diag(iterate.cost_scale / iterate.sizes**2) if self._previous is None else self._previous

    def hessian(self) -> Array:
        iterate = self._iterate
        hessian = iterate.derivatives.hessian
        if hessian is None:
            found = self._objective.second_order(iterate.point, iterate.constraints, iterate.derivatives, None, False)
            hessian = found.hessian
        assert hessian is not None
        return iterate.lagrangian_hessian(hessian, self._multipliers)

    def outer_product(self) -> Array:
        return self._iterate.lagrangian_hessian(self._outer(), self._multipliers)

    def _outer(self) -> Array:
        iterate = self._iterate
        if not self._objective.by_observation:
            raise InputError("the outer product needs a log-likelihood that returns one value per observation")
        if iterate.derivatives.outer is not None:
            return iterate.derivatives.outer
        return self._objective.outer_product(iterate.point, iterate.constraints, iterate.derivatives)


def _damped(matrix: Array, step: Array | None, change: Array | None) -> tuple[Array, Array, float, float] | None:
    """Powell's damping of the gradient change, which keeps a secant update positive definite."""
    if step is None or change is None:
        return None
    expected = matrix @ step
    bend, seen = float(step @ expected), float(step @ change)
    if not (bend > 0 and math.isfinite(seen)):
        return None
    if seen < _DAMPING * bend:
        share = (1 - _DAMPING) * bend / (bend - seen)
        change, seen = share * change + (1 - share) * expected, _DAMPING * bend
    return expected, change, bend, seen


def _bfgs_update(matrix: Array, step: Array | None, change: Array | None) -> Array:
    terms = _damped(matrix, step, change)
    if terms is None:
        return matrix
    expected, change, bend, seen = terms
    return matrix + change[:, None] * (change / seen) - expected[:, None] * (expected / bend)


def bfgs(state: HessianState) -> Array:
    return _bfgs_update(state.previous, state.step, state.gradient_change)


def dfp(state: HessianState) -> Array:
    return _dfp_update(state.previous, state.step, state.gradient_change)


def scaled_bfgs(state: HessianState) -> Array:
    return _bfgs_update(_scaled(state), state.step, state.gradient_change)


def scaled_dfp(state: HessianState) -> Array:
    return _dfp_update(_scaled(state), state.step, state.gradient_change)


def _scaled(state: HessianState) -> Array:
    """Oren and Luenberger's sizing, downward only (Al-Baali): updates mend a small matrix fast, a large one slowly."""
    if state.step is None or state.gradient_change is None:
        return state.previous
    ratio = float(state.step @ state.gradient_change) / float(state.step @ state.previous @ state.step or np.nan)
    return state.previous * max(ratio, _MOST_SHRINKING) if 0 < ratio < 1 else state.previous


def _dfp_update(matrix: Array, step: Array | None, change: Array | None) -> Array:
    terms = _damped(matrix, step, change)
    if terms is None:
        return matrix
    expected, change, bend, seen = terms
    mixed = np.outer(change, expected) / seen
    return matrix - mixed - mixed.T + np.outer(change, change) * ((1 + bend / seen) / seen)


def newton(state: HessianState) -> Array:
    return state.hessian()


def bhhh(state: HessianState) -> Array:
    return state.outer_product()


def corrected_bhhh(state: HessianState) -> Array:
    """Far from the maximum, BHHH sized and corrected by the last step; near it, BFGS from there."""
    iterate = state._iterate
    if state._gain < NEAR:
        return bfgs(state)
    outer, nobs = state._outer(), state._objective.nobs or 1.0
    # Without centring, the scores' common part would cap every step at about one standard deviation.
    matrix = outer - state.gradient[:, None] * (state.gradient * (_CENTRING / nobs))
    # While the gains are large, scores that nearly repeat each other would throw their parameters far (Marquardt).
    matrix += np.diag(outer.diagonal() * (_DAMPED * min(state._gain * iterate.cost_scale / nobs, 1.0)))
    if state.step is None or state.gradient_change is None:
        implied = (
            statistics.median((matrix.diagonal() * iterate.derivatives.lengths**2).tolist())
            / iterate.derivatives.magnitude
        )
        ratio = 1 / implied if implied > 0 else 1.0
    else:
        ratio = float(state.step @ state.gradient_change) / float(state.step @ matrix @ state.step or np.nan)
    if not ratio > 0:
        ratio = float(state.previous.trace() / matrix.trace()) if matrix.trace() > 0 else 1.0
    if not 1 / _SIZED < ratio < _SIZED:
        matrix = matrix * ratio
    matrix = iterate.lagrangian_hessian(matrix, state._multipliers)
    if cholesky(matrix if iterate.constraints.all_free else matrix + np.diag(~iterate.constraints.free), 0.0) is None:
        return matrix
    return _bfgs_update(matrix, state.step, state.gradient_change)


class Rule(NamedTuple):
    name: str
    matrix: Callable[[HessianState], Array]
    needs: str  # "gradient", "outer" or "hessian"


RULES = {
    rule.name: rule
    for rule in (
        Rule("bfgs", bfgs, "gradient"),
        Rule("dfp", dfp, "gradient"),
        Rule("scaled-bfgs", scaled_bfgs, "gradient"),
        Rule("scaled-dfp", scaled_dfp, "gradient"),
        Rule("newton", newton, "hessian"),
        Rule("bhhh", bhhh, "outer"),
        Rule("bhhh+bfgs", corrected_bhhh, "outer"),
    )
}


def custom_rule(function: Callable[[HessianState], object]) -> Rule:
    def matrix(state: HessianState) -> Array:
        given = as_returned(function(state), "algorithm")
        if given.shape != (len(state.x),) * 2:
            raise InputError(f"algorithm must return a {len(state.x)} x {len(state.x)} matrix, not shape {given.shape}")
        return (given + given.T) / 2

    return Rule("custom", matrix, "gradient")

"""Bounds that the user has written into the likelihood, by making it undefined or hugely negative beyond them."""

import dataclasses
import math

import numpy as np

from cml.arrays import Array
from cml.errors import Code, Reason, listing
from cml.optimize.iterate import Iterate
from cml.optimize.run import Run
from cml.optimize.solution import Solution, is_higher
from cml.optimize.solve import sqp
from cml.problem.problem import Problem

_BEYOND, _ASIDE = 1e-4, 1e-2  # of the parameters' sizes: further than a stall lies from its wall; and far from that
_DIGITS = 3  # in which the place of a wall is named


def undeclared_bounds(run: Run, best: Solution) -> Solution:
    """After a stall against such a wall, go on with a bound there, and advise it. Only the user can confirm it."""
    if best.reason not in (Reason.STALLED, Reason.NOT_FINITE) or best.iterate is None or not run.can_restart:
        return best
    problem, x, given = best.problem, best.x, best.problem.constraints
    if not (steps := _steps_into_walls(problem, x, best.iterate)).any():
        return best
    held = given.with_bounds(np.where(steps < 0, x, given.lower), np.where(steps > 0, x, given.upper))
    found = run.attempt(dataclasses.replace(problem, constraints=held), x, sqp)
    if not found.stationary or is_higher(best, found):
        return best
    walls = [
        f"{problem.names[at]} {'<=' if steps[at] > 0 else '>='} {_rounded(x[at], steps[at]):g}"
        for at in np.flatnonzero(steps * found.bound_multipliers)
    ]
    if not walls:  # the iterations had only been caught there
        return run.attempt(problem, found.x, sqp)
    detail = (
        f"the likelihood is highest at an edge beyond which it is undefined, or is a penalty. State {listing(walls)} "
        "in bounds, and the estimates get standard errors"
    )
    return Solution.at(
        problem, found.x, found.cost, Code.LINE_SEARCH_FAILED, detail, Reason.WALL, gradient=found.gradient
    )


def _steps_into_walls(problem: Problem, x: Array, iterate: Iterate) -> Array:
    """For each parameter a short step uphill to where the likelihood is undefined, whatever the others are; or 0."""

    def is_undefined(point: Array) -> bool:
        return math.isinf(problem.objective.evaluate(problem.constraints.clip(point)).cost)

    steps = -np.sign(iterate.gradient) * _BEYOND * iterate.sizes
    steps = steps * [is_undefined(x + step) for step in np.diag(steps)]
    inside = x - steps * (_ASIDE / _BEYOND)
    own = np.eye(len(x), dtype=bool)
    return steps * [bool(step) and is_undefined(np.where(own[at], x + steps, inside)) for at, step in enumerate(steps)]


def _rounded(value: float, step: float) -> float:
    return 0.0 if abs(value) < abs(step) else float(f"{value:.{_DIGITS}g}")

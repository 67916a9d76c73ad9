"""Restarts with other Hessian rules. A method that has gone astray seldom finds back, and another may never do so."""

import functools
import math

import numpy as np

from cml.arrays import Array
from cml.errors import Code, Reason
from cml.optimize.direction.rules import RULES
from cml.optimize.direction.schedule import begins_with_newton
from cml.optimize.run import Run
from cml.optimize.solution import Solution, better
from cml.optimize.solve import solve, sqp
from cml.optimize.state import has_default_steps
from cml.problem.problem import Problem
from cml.settings import Settings
from cml.settings.fields import own_derivatives

_PATIENCE, _PATIENCE_PER_PARAMETER = 100, 10  # iterations, several times what a sound fit takes
_FAILED = (Reason.ITERATION_LIMIT, Reason.STALLED, Reason.NOISE, Reason.INFEASIBLE, Reason.NONSMOOTH_CONSTRAINT)
_ROUGHLY = 0.1  # a decrement


def first_attempt(run: Run, problem: Problem, start: Array) -> Solution:
    """It pauses after a number of iterations, if other rules may then be tried."""
    limit = _patience(start) if has_default_steps(run.settings) else math.inf
    return run.attempt(problem, start, functools.partial(sqp, limit=limit))


def other_hessian_rule(run: Run, best: Solution) -> Solution:
    """BFGS and Newton from the same start. The best goes on, if its pause is what stopped it."""
    if not has_default_steps(run.settings):
        return best
    problem, start, last = best.problem, best.first_point, best
    used = best.path[0].step.algorithm if best.path else ""
    for number, name in enumerate(name for name in ("bfgs", "newton") if name != used):
        if not (run.can_restart and _is_in_doubt(run.settings, last)):
            break
        method = functools.partial(sqp, rule=RULES[name], limit=_patience(start))
        last = run.attempt(problem, start if number else without_curved_constraints(run, problem, start), method)
        best = better(best, last)
    if best.reason == Reason.ITERATION_LIMIT and run.ended is None and run.iterations_left > 1:
        return run.attempt(problem, best.x, sqp)
    return best


def _patience(start: Array) -> int:
    return _PATIENCE + _PATIENCE_PER_PARAMETER * len(start)


def without_curved_constraints(run: Run, problem: Problem, start: Array) -> Array:
    """Curved constraints may lead a poor start astray, and yet be easy to meet from near the free maximum."""
    constraints = problem.constraints
    if not constraints.nonlinear:
        return start
    relaxed = Problem(problem.objective, constraints.only(constraints.is_linear), start, problem.names, problem.basis)
    settings = Settings(max_iters=_patience(start), qp_solver=run.settings.qp_solver)
    found = solve(relaxed, settings, rough=_ROUGHLY, within=run)
    return found.x if found.code == Code.CONVERGED and np.isfinite(constraints.values(found.x)).all() else start


def _is_in_doubt(settings: Settings, found: Solution) -> bool:
    """A maximum that is not unique may be a degenerate one, unless Newton's method is the one for this problem."""
    if found.reason == Reason.NOT_FINITE:  # of their own derivatives the user should hear
        return not (own_derivatives(settings) or settings.eq_jacobian or settings.ineq_jacobian)
    if found.reason == Reason.UNBOUNDED:
        return bool(found.problem.constraints.positive)
    degenerate = found.identification.unidentified.any() and not begins_with_newton(
        found.problem.objective, len(found.x)
    )
    return bool(degenerate or (found.reason in _FAILED and not found.confirmed))

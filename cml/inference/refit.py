"""Solving a variant of a fitted problem, with other constraints, other weights or another start."""

import dataclasses
import math

from cml.arrays import Array
from cml.errors import Code
from cml.inference.fitted import Fitted
from cml.inference.watch import checkpoint
from cml.inference.work import TooMuchWork, charge
from cml.optimize.solution import Solution
from cml.optimize.solve import solve
from cml.problem.constraints.canonical import Constraints
from cml.problem.objective import Objective
from cml.problem.problem import Problem
from cml.settings import Settings
from cml.settings.fields import S

# What belongs to the user's own run, and would only disturb the many small ones behind inference.
_QUIET = {"grad_check_tol": 0.0, "df_tol": 0.0, "max_time": 1e5}
# In the units of work.py: a solve, and each of its evaluations with the solver's work for it.
# The second grows with the square of the number of parameters, and has doubled at the size given here.
_WORK_OF_SOLVE, _WORK_OF_EVALUATION, _DOUBLING_SIZE = 40.0, 10.0, 40.0
_EVALUATIONS_PER_ITERATION = 4  # in the solves that take long


def unwatched(settings: S) -> S:
    """The settings for a whole fit that is one of many: without output, callback, keys or workers of its own."""
    return settings.replace(**_QUIET, callback=None, key=False, user_search=False, diagnostic=0, output=0, workers=1)


def solve_auxiliary(problem: Problem, settings: Settings, like: Fitted | None = None, rough: float = 0.0) -> Solution:
    """Solve an auxiliary problem, within the time that is left to the current call for inference.

    ``like`` is a fit whose derivatives give the solver a warm start. ``rough`` loosens the stopping rule.
    """
    settings = settings.replace(algorithm="auto") if settings._searches_alone else settings
    quiet = settings.replace(**_QUIET | {"max_time": min(checkpoint(), _QUIET["max_time"])})
    each, before = _WORK_OF_EVALUATION * (1 + (len(problem.start) / _DOUBLING_SIZE) ** 2), problem.objective.evaluations
    if is_cut := (affordable := charge(_WORK_OF_SOLVE) / each / _EVALUATIONS_PER_ITERATION) < quiet.max_iters:
        quiet = quiet.replace(max_iters=math.ceil(affordable))
    solution = solve(problem, quiet, like.iterate.derivatives if like else None, rough)
    checkpoint()
    charge(each * (problem.objective.evaluations - before))
    if is_cut and solution.code == Code.MAX_ITERATIONS:
        raise TooMuchWork
    return solution


def refit(
    fitted: Fitted,
    start: Array,
    constraints: Constraints | None = None,
    objective: Objective | None = None,
    patience: float = 1.0,
    rough: float = 0.0,
    newton: bool = False,
) -> Solution:
    """Solve the fitted problem again from ``start``, with other constraints or another objective if given.

    ``patience`` scales the number of iterations allowed, and ``newton`` asks for the true Hessian at each.
    """
    problem = fitted.problem
    constraints = constraints or problem.constraints
    changed = dataclasses.replace(
        problem, objective=objective or problem.objective, constraints=constraints, start=constraints.clip(start)
    )
    iterations = int(patience * max(500, 10 * len(fitted.solution.history)))
    method = {"algorithm": "newton", "switch": None} if newton else {}
    return solve_auxiliary(changed, fitted.settings.replace(max_iters=iterations, **method), fitted, rough)

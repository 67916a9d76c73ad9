"""A fit on a recording of the function, and the return to finite differences where it is wrong."""

import dataclasses
import math
from collections.abc import Sequence

import numpy as np

from cml.errors import Code, Reason, warn
from cml.optimize.feasibility import starts_to_try
from cml.optimize.run import Fallback, Method, Run
from cml.optimize.solution import Solution, better
from cml.problem.differences.nearby import generic_point_near
from cml.problem.problem import Problem
from cml.problem.recorded.choice import with_recording
from cml.problem.recorded.objective import RecordedObjective
from cml.problem.recorded.trust import DERIVATIVES_DIFFER
from cml.settings import Settings


def recorded(problem: Problem, settings: Settings) -> Problem:
    starts = starts_to_try(problem.constraints, problem.names, problem.start, settings)
    return dataclasses.replace(
        problem, objective=with_recording(problem.objective, starts, problem.constraints, settings)
    )


def finite_differences(run: Run, best: Solution, method: Method, fallbacks: Sequence[Fallback]) -> Solution:
    """Check the recording at the estimates. If it is wrong, solve again by the method and its fallbacks without it."""
    objective = best.problem.objective
    if not isinstance(objective, RecordedObjective):
        return best
    if not (fault := _disagreement(objective, best)):
        return best
    best = best.ending(Code.GRADIENT_FAILED, fault, Reason.RECORDING_DIFFERS, lagrangian_hessian=None)
    if run.settings.jit:
        warn(f"jit=True, but {fault}; the fit was repeated with differences")
    plain = dataclasses.replace(run.attempts[0].problem, objective=objective.plain)
    objective.plain.jit = f"off: {fault}"
    if (chosen := better(best, run.fall_back(method(run, plain, plain.start), fallbacks))) is best:
        objective.plain.evaluate(best.x)  # whatever the function keeps is then of the estimates
    return chosen


def _disagreement(objective: RecordedObjective, solution: Solution) -> str:
    if not math.isfinite(solution.cost):
        return ""
    if solution.code != Code.CONVERGED and _is_stuck_on_a_tie(objective, solution):
        return DERIVATIVES_DIFFER
    known = None
    if solution.stationary and not solution.confirmed and solution.iterate is not None:
        known = dataclasses.replace(solution.iterate.derivatives, gradient=solution.gradient)
    return objective.fault(solution.x, solution.cost, known, solution.problem.constraints)


def _is_stuck_on_a_tie(objective: RecordedObjective, solution: Solution) -> bool:
    """Whether the function depends on parameters whose recorded derivatives are exactly 0.

    A guard such as ``np.where(h == 0, 1e-12, h)`` has no derivative in h at 0, so a start of zeros never moves.
    """
    x, region = solution.x, solution.problem.constraints
    if not (stuck := region.free & (solution.gradient == 0)).any():
        return False
    moved = objective.plain.evaluate(np.where(stuck, generic_point_near(x, region), x)).cost
    return moved != objective.plain.evaluate(x).cost


@np.errstate(all="ignore")
def settled(solution: Solution, problem: Problem, settings: Settings) -> Solution:
    """Tell the recording of the ``problem`` that its fit is over."""
    objective = problem.objective
    if not isinstance(objective, RecordedObjective):
        return solution
    if solution.problem.objective is objective:
        objective.settled = solution.x
        if settings.starts > 1:
            objective.plain.evaluate(solution.x)
    else:
        objective.plain.evaluations += objective.replay.evaluations
    return solution

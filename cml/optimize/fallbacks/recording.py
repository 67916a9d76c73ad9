"""A fit on a recording of the function, and the return to differences on any doubt."""

import dataclasses
import math

import numpy as np

from cml.errors import Code, warn
from cml.optimize.driver import maximise
from cml.optimize.feasibility import starts_to_try
from cml.optimize.solution import Solution
from cml.problem.functions.numerical import NumericalObjective
from cml.problem.indices.objective import IndexObjective
from cml.problem.jit.choice import with_recording
from cml.problem.jit.objective import RecordedObjective
from cml.problem.problem import Problem
from cml.settings import Settings

# Differences see kinks and ill-conditioned directions that an exact Hessian passes over.
_DOUBTFUL = (Code.GRADIENT_FAILED, Code.HESSIAN_FAILED, Code.LINE_SEARCH_FAILED, Code.SECANT_FAILED, Code.QP_FAILED)
_HIGHER = 1e-4  # of the log-likelihood


def solve_recorded(problem: Problem, settings: Settings) -> tuple[Problem, Solution]:
    """The problem as it was solved, with or without a recording; and its solution."""
    plain = problem.objective
    starts = starts_to_try(problem.constraints, problem.names, problem.start, settings)
    objective = with_recording(plain, starts, problem.constraints, settings)
    if not isinstance(objective, RecordedObjective):
        return problem, maximise(problem, settings)
    recorded = dataclasses.replace(problem, objective=objective)
    solution = maximise(recorded, settings)
    if isinstance(plain, NumericalObjective) and plain.method_is_chosen:
        plain.jit = "off: differences were asked for during the iterations"
        return problem, solution
    objective.settled = solution.x
    with np.errstate(all="ignore"):
        fault = _disagreement(objective, recorded, solution)
    if not fault and not _is_in_doubt(objective, solution):
        return recorded, solution
    again = maximise(problem, settings)
    if not fault and again.code != Code.CONVERGED and not again.cost < solution.cost - _HIGHER:
        with np.errstate(all="ignore"):
            plain.evaluate(solution.x)  # whatever the function keeps is then of the estimates
        return recorded, solution
    plain.jit = f"off: {fault or f'with exact derivatives the fit ended with code {solution.code:d}'}"
    plain.evaluations += objective.replay.evaluations
    if fault and settings.jit:
        warn(f"jit=True, but {fault}; the fit was repeated with differences")
    return problem, again


def _disagreement(objective: RecordedObjective, problem: Problem, solution: Solution) -> str:
    if not math.isfinite(solution.cost):
        return ""
    known = None
    if solution.code == Code.CONVERGED and not solution.confirmed and solution.iterate is not None:
        known = dataclasses.replace(solution.iterate.derivatives, gradient=solution.gradient)
    return objective.fault(solution.x, solution.cost, known, problem.constraints)


def _is_in_doubt(objective: RecordedObjective, solution: Solution) -> bool:
    """An IndexModel has orthogonalised regressors, so what looks flat there is flat."""
    identification = solution.identification
    if solution.code != Code.SINGULAR_HESSIAN or solution.confirmed:
        return solution.code in _DOUBTFUL
    flat = identification.unidentified & (not isinstance(objective.plain, IndexObjective))
    return bool(((flat | identification.uncurved) & (identification.infinite == 0)).any())

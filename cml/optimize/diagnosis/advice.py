"""Likely causes of a failed fit, added to its message."""

import dataclasses

import numpy as np

from cml.errors import Code
from cml.optimize.solution import Solution
from cml.problem.problem import Problem

_BESIDE = 1e-3  # of a parameter's size


def with_advice(solution: Solution) -> Solution:
    if solution.code == Code.CONVERGED:
        return solution
    advice = _on_bounds(solution, solution.problem)
    return dataclasses.replace(solution, detail=". ".join([solution.detail, *advice])) if advice else solution


def _on_bounds(solution: Solution, problem: Problem) -> list[str]:
    """Many models degenerate where a variance reaches 0, and are regular once it is held there."""
    if (
        solution.iterate is None
        or solution.confirmed
        or solution.code not in (Code.LINE_SEARCH_FAILED, Code.SINGULAR_HESSIAN)
    ):
        return []
    x, constraints = solution.x, problem.constraints
    nearest = constraints.nearest_bound(x)
    sizes = np.maximum(solution.iterate.sizes, np.abs(problem.start))
    suspect = constraints.free & (solution.undetermined | (solution.code == Code.LINE_SEARCH_FAILED))
    return [
        f"{problem.names[place]} is at or next to its bound, where the model may degenerate; to hold it there, "
        f"give it the bounds ({nearest[place]:g}, {nearest[place]:g})"
        for place in np.flatnonzero(suspect & (np.abs(x - nearest) <= _BESIDE * sizes))[:2]
    ]

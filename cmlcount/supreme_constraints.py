"""Keeping Supreme's covariance xi at or below every fitted mean, by constraint generation.

That is two inequalities for every row. Few are ever active, so each is added only when the iterations come near it,
as in an exchange method for semi-infinite programs (Hettich and Kortanek 1993).
"""

import dataclasses
import functools
import math

import numpy as np

from cml.arrays import Array
from cml.data.rows import Block
from cml.data.sparse import as_dense
from cml.errors import Reason
from cml.optimize.run import Run
from cml.optimize.solution import Solution
from cml.optimize.solve import sqp
from cml.problem.constraints.nonlinear import Nonlinear
from cml.problem.constraints.reduction import reduce_constraints
from cml.problem.differences.stencil import Region
from cml.problem.indices.objective import IndexObjective
from cml.problem.problem import Problem
from cml.settings import Settings

_NOT_CONVERGED = (Reason.STALLED, Reason.NOISE, Reason.NOT_FINITE, Reason.ITERATION_LIMIT)
_ROUNDS = 30  # the last has no limit of its own on iterations
_ITERATIONS_PER_ROUND = 15  # Newton's method seldom needs more, unless a missing constraint blocks its steps
_NEAR = 1.1  # times xi: a mean that the next steps may run into
_ROWS_PER_EQUATION = 3  # added in a round; more would enlarge each quadratic program with inactive rows


class MeansAboveXi(Nonlinear):
    """``exp(row @ x) >= xi``, for rows of regressors padded to the length of x; xi is the last parameter."""

    equality = False

    def __init__(self, rows: Array, labels: list[str]) -> None:
        self._rows = rows
        self.labels = labels

    def values(self, x: Array) -> Array:
        return np.exp(self._rows @ x) - x[-1]

    def jacobian(self, x: Array, values: Array, sizes: Array, region: Region) -> Array:
        jacobian = self._rows * np.exp(self._rows @ x)[:, None]
        jacobian[:, -1] = -1.0
        return jacobian * region.free

    def curvature(self, x: Array, multipliers: Array, sizes: Array, region: Region) -> Array:
        rows = self._rows * region.free
        return (rows.T * (multipliers * np.exp(self._rows @ x))) @ rows


def solve_with_constraint_generation(run: Run, problem: Problem, start: Array) -> Solution:
    """Solve in short rounds, and after each add the constraints of the rows whose means are near xi."""
    given, objective = problem.constraints.stated.in_basis(problem.basis), problem.objective
    assert isinstance(objective, IndexObjective)
    generated: dict[bytes, tuple[Array, str]] = {}
    for remaining in reversed(range(_ROUNDS)):
        limit = _ITERATIONS_PER_ROUND if remaining and _can_restart(run.settings) else math.inf
        found = run.attempt(problem, start, functools.partial(sqp, limit=limit))
        if found.reason not in _NOT_CONVERGED or run.iterations_left < 1:
            break
        known, start = len(generated), found.x
        generated |= _rows_near_xi(objective, start)
        if len(generated) == known and found.reason != Reason.ITERATION_LIMIT:
            break
        rows, labels = zip(*generated.values(), strict=True) if generated else ((), ())
        groups = [*given.nonlinear, MeansAboveXi(np.array(rows), list(labels))]
        problem = dataclasses.replace(
            problem, constraints=reduce_constraints(given.with_rows(given.linear, groups), start)
        )
    return found


def _can_restart(settings: Settings) -> bool:
    """Whether a restart loses nothing. A quasi-Newton method would lose its approximation of the Hessian."""
    return settings.algorithm in ("auto", "newton") and settings.switch is None


def _rows_near_xi(objective: IndexObjective, x: Array) -> dict[bytes, tuple[Array, str]]:
    """For each equation, the distinct rows whose means are nearest to xi, if they are near at all."""

    def kernel(block: Block) -> list[tuple[float, Array, str]]:
        found = []
        indices = objective.indices(x, block)
        for number, (span, matrix) in enumerate(zip(objective.spans[:2], objective.matrices(block.data), strict=False)):
            index = indices[number] if block.weights is None else np.where(block.weights > 0, indices[number], np.inf)
            levels, firsts = np.unique(index, return_index=True)
            for level, row in zip(levels[:_ROWS_PER_EQUATION], firsts[:_ROWS_PER_EQUATION], strict=True):
                if np.exp(level) < _NEAR * x[-1]:
                    padded = np.zeros(len(x))
                    padded[span] = 1.0 if matrix is None else as_dense(matrix[[row]])[0]
                    found.append((level, padded, f"xi <= mean{number + 1} in row {block.rows.start + row}"))
        return found

    nearest = sorted((entry for part in objective.rows.map(kernel) for entry in part), key=lambda entry: entry[0])
    return {row.tobytes(): (row, label) for _, row, label in nearest[: 2 * _ROWS_PER_EQUATION]}

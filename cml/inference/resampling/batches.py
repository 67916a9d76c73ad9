"""Bootstrap fits of an index model in batches: Newton's method for many sets of weights at once, as matrix products."""

import contextlib
import itertools
from collections.abc import Iterator
from typing import Any

import numpy as np

from cml.arrays import Array
from cml.data.blocks import add_up
from cml.data.sparse import as_dense
from cml.inference.fitted import Fitted
from cml.optimize.direction.program import Infeasible, QPFailure, QuadraticProgram
from cml.optimize.direction.qp import QPSolver
from cml.optimize.linear_algebra import cholesky
from cml.optimize.stopping import StoppingRule
from cml.problem.indices.distribution import Expansion, IndexSteps
from cml.problem.indices.objective import IndexObjective
from cml.problem.recorded.objective import RecordedObjective
from cml.problem.user_calls import Undefined

_MOST_CELLS = 2**23  # beyond this, one fit's own work dwarfs the overhead that batches save
_PIECE_CELLS = 2**16
_ITERATIONS = 7
_LEAST_PIVOT, _SINGLE_PIVOT = 1e-9, 0.05  # of the diagonal: for Newton's step at all, and for one in single precision
_SINGLE_RANGE = 15  # powers of ten
_QUADRATIC_RATE = 1e-2  # the least that a step cuts the decrement near a regular maximum
_SHORT_STEP = 0.5  # in squared standard errors


class _Piece:
    """A stretch of rows, laid out for a whole batch of parameter vectors."""

    def __init__(
        self, objective: IndexObjective, rows: slice, batch: int, steps: IndexSteps | None, x: Array, precision: type
    ) -> None:
        self._objective, self._rows, self._steps = objective, rows, steps
        data, count = objective.rows.take(rows), rows.stop - rows.start
        self._offsets = data.offsets
        self._matrices = [np.ones((count, 1)) if one is None else as_dense(one) for one in objective.matrices(data)]
        self._responses = [np.tile(values, batch) for values in data.responses]
        self._products: dict[tuple[int, int], Any] = {}
        for row, left in enumerate(self._matrices):
            for column, right in enumerate(self._matrices[: row + 1]):
                shape = left.shape[1], right.shape[1]
                a, b = np.tril_indices(shape[0]) if row == column else np.indices(shape).reshape(2, -1)
                cells = a + objective.spans[row].start, b + objective.spans[column].start
                self._products[row, column] = (np.ascontiguousarray(left[:, a] * right[:, b], precision), cells)
        self._at_estimate = self._expand(x[None])

    def sums(self, x: Array | None, weights: Array, hessian: bool) -> tuple[Array, Array, Array | float]:
        """These rows' log-likelihoods, gradients and Hessians, by replicate. Without x, all are at the estimates."""
        found = self._at_estimate if x is None else self._expand(x)
        weights = weights[:, self._rows].astype(float)

        def summed(factors: Array, matrix: Array) -> Array:
            if x is None:
                return np.dot(weights.astype(matrix.dtype, copy=False), matrix * factors.astype(matrix.dtype)[:, None])
            return np.dot((factors.reshape(weights.shape) * weights).astype(matrix.dtype, copy=False), matrix)

        totals = np.vecdot(found.values.reshape(-1, weights.shape[1]), weights)
        gradients = np.hstack([summed(*pair) for pair in zip(found.first, self._matrices, strict=True)])
        link = None if self._objective.link is None else as_dense(self._objective.link.matrix)
        if not hessian:
            return totals, gradients if link is None else gradients @ link, 0.0
        hessians = np.zeros((*gradients.shape, gradients.shape[1]))
        for (row, column), (products, (a, b)) in self._products.items():
            if (second := found.second[row][column]) is not None:
                hessians[:, a, b] = hessians[:, b, a] = summed(second, products)
        return (totals, gradients, hessians) if link is None else (totals, gradients @ link, link.T @ hessians @ link)

    def _expand(self, x: Array) -> Expansion:
        """The rows' log-likelihoods, with their derivatives in the indices, for each row of x."""
        indices, x = [], x if self._objective.link is None else self._objective.link(x)
        for span, matrix, offset in zip(self._objective.spans, self._matrices, self._offsets, strict=True):
            index = np.dot(x[:, span], matrix.T)
            indices.append((index if offset is None else index + offset).reshape(-1))
        return self._objective.distribution.expand(
            [values[: len(indices[0])] for values in self._responses], indices, self._steps
        )


class BatchedNewton:
    """Takes full Newton steps from the estimates, for a batch of replicates together.

    A replicate that does not converge plainly is left to the solver.
    """

    def __init__(self, fitted: Fitted, objective: IndexObjective) -> None:
        self._fitted = fitted
        x, count = fitted.solution.x, objective.rows.count
        self.size = max(5, min(50, 2**19 // count))
        steps = objective.fit_steps(x, fitted.problem.constraints, fitted.iterate.derivatives)
        # A Hessian only steers the steps, so single precision does no harm where it is well scaled and conditioned.
        hessian = fitted.hessian + np.diag(~fitted.problem.constraints.free)
        well_scaled = (
            np.abs(np.log10(hessian.diagonal())).max() < _SINGLE_RANGE
            and _well_conditioned(hessian[None], _SINGLE_PIVOT)[0]
        )
        precision = np.float32 if well_scaled else np.float64
        edges = np.linspace(0, count, -(-count * self.size // _PIECE_CELLS) + 1).astype(int).tolist()
        self._pieces = [
            _Piece(objective, slice(*pair), self.size, steps, x, precision) for pair in itertools.pairwise(edges)
        ]

    @classmethod
    def suited_to(cls, fitted: Fitted) -> "BatchedNewton | None":
        """A batched solver for this fit; None unless it is a small, regular index model without curved constraints."""
        objective, settings = fitted.problem.objective, fitted.settings
        objective = objective.replay if isinstance(objective, RecordedObjective) else objective
        if (
            not isinstance(objective, IndexObjective)
            or objective.rows.width is None
            or (objective.link is not None and objective.link.matrix is None)
            or fitted.problem.constraints.nonlinear
        ):
            return None
        small = objective.rows.count * (objective.spans[-1].stop ** 2 / 2 + 50) <= _MOST_CELLS
        plain = settings.algorithm in ("auto", "newton") and not fitted.solution.identification.flat
        return cls(fitted, objective) if small and plain else None

    def solve(self, weights: Array) -> Iterator[tuple[int, Array, float, Array]]:
        """Fit each row of weights. For each that converges, yield its position, estimates, cost and gradient."""
        constraints = self._fitted.problem.constraints
        tolerance = StoppingRule(self._fitted.settings).wanted(self._fitted.iterate)
        free, places = constraints.free, np.arange(len(weights))
        x = np.tile(self._fitted.solution.x, (len(weights), 1))
        last_costs = last_decrements = np.full(len(weights), np.inf)
        for iteration in range(_ITERATIONS):
            # After a short step the last Hessians are good enough to confirm convergence.
            anew = iteration != 2 or last_decrements.max() > _SHORT_STEP
            try:
                sums = add_up(piece.sums(x if iteration else None, weights, anew) for piece in self._pieces)
            except Undefined:
                return
            costs, gradients = -sums[0], np.where(free, -sums[1], 0.0)
            valid = costs <= last_costs + tolerance
            if anew:
                hessians = np.where(np.outer(free, free), -sums[2], np.diag(~free))
                valid &= _well_conditioned(hessians, _LEAST_PIVOT)
            steps = self._steps_within_constraints(x, gradients, hessians, valid)
            changes = np.einsum("bij,bj->bi", hessians, steps)
            slopes = (gradients * steps).sum(axis=1)
            decrements = np.where(valid, -slopes, np.nan)
            # Only Newton's quadratic rate rules out an estimate that is drifting off to infinity.
            done = (decrements <= tolerance) & (decrements <= _QUADRATIC_RATE * last_decrements)
            x = constraints.clip(x + steps)
            for at in np.flatnonzero(done):
                cost = costs[at] + slopes[at] + steps[at] @ changes[at] / 2
                yield int(places[at]), x[at], float(cost), gradients[at] + changes[at]
            going = ~done & np.isfinite(decrements)
            if not going.any():
                return
            last_costs, last_decrements, hessians = costs[going], decrements[going], hessians[going]
            if not going.all():
                places, x, weights = places[going], x[going], weights[going]

    def _steps_within_constraints(self, x: Array, gradients: Array, hessians: Array, valid: Array) -> Array:
        """Each valid replicate's Newton step, or that of a quadratic program where it would be infeasible."""
        constraints = self._fitted.problem.constraints
        steps = np.full_like(x, np.nan)
        steps[valid] = -np.linalg.solve(hessians[valid], gradients[valid, :, None])[:, :, 0]
        ahead = x + steps
        violated = (constraints.clip(ahead) != ahead).any(axis=1)
        violated |= constraints.violations(ahead @ constraints.matrix.T - constraints.targets).any(axis=1)
        for at in np.flatnonzero(violated & valid):
            rows = constraints.matrix, constraints.values(x[at]), constraints.equality
            program = QuadraticProgram(
                hessians[at], gradients[at], *rows, constraints.lower - x[at], constraints.upper - x[at]
            )
            steps[at] = np.nan
            with contextlib.suppress(Infeasible, QPFailure):
                steps[at] = QPSolver().solve(program).step
        return steps


def _well_conditioned(hessians: Array, least_pivot: float) -> Array:
    """Mark the matrices whose Cholesky pivots all exceed this share of their diagonal entries."""
    with contextlib.suppress(np.linalg.LinAlgError):
        pivots = np.diagonal(np.linalg.cholesky(hessians), axis1=1, axis2=2) ** 2
        return np.asarray((pivots > least_pivot * np.diagonal(hessians, axis1=1, axis2=2)).all(axis=1))
    return np.array([cholesky(hessian, least_pivot) is not None for hessian in hessians])

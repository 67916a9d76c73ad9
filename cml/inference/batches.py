"""Many reweighted fits of an index model at once, as matrix products."""

import contextlib
from collections.abc import Iterator

import numpy as np

from cml.arrays import Array
from cml.inference.fitted import Fitted
from cml.optimize.qp import Infeasible, QPFailure, QPSolver, QuadraticProgram
from cml.optimize.stopping import StoppingRule
from cml.problem.index_law import Expansion
from cml.problem.index_objective import IndexObjective
from cml.problem.user_calls import Undefined

_MOST_CELLS = 2**23  # beyond this, one fit's own work dwarfs the overhead that batches save
_BATCH_CELLS = 2**17
_ITERATIONS = 7


class BatchedNewton:
    """Full Newton steps from the estimate. A replicate that does not converge plainly is left to the solver."""

    def __init__(self, fitted: Fitted, objective: IndexObjective) -> None:
        self._fitted = fitted
        self._objective = objective
        self._block = block = objective.rows.pilot(objective.rows.count)
        self.size = max(4, min(50, _BATCH_CELLS // block.size))
        self._matrices = [np.ones((block.size, 1)) if matrix is None else matrix for matrix in block.data.matrices]
        self._responses = [np.tile(values, self.size) for values in block.data.responses]
        self._steps = objective.fit_steps(fitted.solution.x, fitted.problem.constraints, fitted.iterate.derivatives)
        self._at_estimate = self._expand(fitted.solution.x[None])
        self._products = {}
        for row, left in enumerate(self._matrices):
            for column, right in enumerate(self._matrices[: row + 1]):
                a, b = (
                    np.tril_indices(left.shape[1])
                    if row == column
                    else np.indices((left.shape[1], right.shape[1])).reshape(2, -1)
                )
                cells = a + objective.spans[row].start, b + objective.spans[column].start
                self._products[row, column] = (left[:, a] * right[:, b], cells)

    @classmethod
    def suited_to(cls, fitted: Fitted) -> "BatchedNewton | None":
        objective, settings = fitted.problem.objective, fitted.settings
        if not isinstance(objective, IndexObjective) or fitted.problem.constraints.nonlinear:
            return None
        small = objective.rows.count * (len(fitted.solution.x) ** 2 / 2 + 20) <= _MOST_CELLS
        plain = settings.algorithm in ("auto", "newton") and not fitted.solution.verdict.flat
        return cls(fitted, objective) if small and plain else None

    def solve(self, weights: Array) -> Iterator[tuple[int, Array, float, Array]]:
        """For each row of weights that converges: its position, the estimates, the cost and its gradient."""
        constraints = self._fitted.problem.constraints
        tolerance = StoppingRule(self._fitted.settings).wanted(self._fitted.iterate)
        places = np.arange(len(weights))
        x = np.tile(self._fitted.solution.x, (len(weights), 1))
        last_costs = last_decrements = np.full(len(weights), np.inf)
        for iteration in range(_ITERATIONS):
            try:
                found = self._expand(x) if iteration else self._at_estimate
            except Undefined:
                return
            costs, gradients = self._first_order(found, weights)
            sound = costs <= last_costs + tolerance
            # After a short step the last Hessians are good enough to confirm convergence.
            if iteration != 2 or last_decrements.max() > 0.5:
                hessians = self._hessians(found, weights)
                sound &= _well_conditioned(hessians)
            steps = self._steps_within_constraints(x, gradients, hessians, sound)
            changes = np.einsum("bij,bj->bi", hessians, steps)
            slopes = (gradients * steps).sum(axis=1)
            decrements = np.where(sound, -slopes, np.nan)
            # Only Newton's quadratic rate rules out an estimate that is drifting off to infinity.
            done = (decrements <= tolerance) & (decrements <= 1e-2 * last_decrements)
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

    def _expand(self, x: Array) -> Expansion:
        indices = []
        for span, matrix, offset in zip(self._objective.spans, self._matrices, self._block.data.offsets, strict=True):
            index = np.dot(x[:, span], matrix.T)
            indices.append((index if offset is None else index + offset).reshape(-1))
        responses = [values[: len(indices[0])] for values in self._responses]
        return self._objective.law.expand(responses, indices, self._steps)

    def _first_order(self, found: Expansion, weights: Array) -> tuple[Array, Array]:
        gradients = np.hstack([_project(weights, *pair) for pair in zip(found.first, self._matrices, strict=True)])
        costs = -np.einsum(
            "bn,bn->b", weights, np.broadcast_to(found.values.reshape(-1, self._block.size), weights.shape)
        )
        return costs, np.where(self._fitted.problem.constraints.free, -gradients, 0.0)

    def _hessians(self, found: Expansion, weights: Array) -> Array:
        free = self._fitted.problem.constraints.free
        hessians = np.zeros((len(weights), len(free), len(free)))
        for (row, column), (products, (a, b)) in self._products.items():
            if (second := found.second[row][column]) is not None:
                hessians[:, a, b] = hessians[:, b, a] = -_project(weights, second, products)
        return hessians if free.all() else np.where(np.outer(free, free), hessians, np.diag(~free))

    def _steps_within_constraints(self, x: Array, gradients: Array, hessians: Array, sound: Array) -> Array:
        constraints = self._fitted.problem.constraints
        steps = np.full_like(x, np.nan)
        steps[sound] = -np.linalg.solve(hessians[sound], gradients[sound, :, None])[:, :, 0]
        ahead = x + steps
        broken = (constraints.clip(ahead) != ahead).any(axis=1)
        broken |= constraints.violations(ahead @ constraints.matrix.T - constraints.targets).any(axis=1)
        for at in np.flatnonzero(broken & sound):
            rows = constraints.matrix, constraints.values(x[at]), constraints.equality
            program = QuadraticProgram(
                hessians[at], gradients[at], *rows, constraints.lower - x[at], constraints.upper - x[at]
            )
            steps[at] = np.nan
            with contextlib.suppress(Infeasible, QPFailure):
                steps[at] = QPSolver("daqp").solve(program).step
        return steps


def _well_conditioned(hessians: Array) -> Array:
    scales = np.diagonal(hessians, axis1=1, axis2=2) ** -0.5
    scaled = hessians * scales[:, :, None] * scales[:, None, :]
    finite = np.isfinite(scaled).all(axis=(1, 2))
    finite[finite] = np.linalg.eigvalsh(scaled[finite])[:, 0] > 1e-10
    return finite


def _project(weights: Array, factors: Array, matrix: Array) -> Array:
    return np.dot(factors.reshape(-1, len(matrix)) * weights, matrix)

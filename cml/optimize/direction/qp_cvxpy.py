"""The quadratic program through cvxpy. Importing cvxpy is slow, so this module loads on first need."""

import numpy as np

from cml.arrays import Array
from cml.importing import import_keeping_random_state
from cml.optimize.direction.program import Infeasible, QPFailure, QPSolution, QuadraticProgram

cp = import_keeping_random_state("cvxpy")

# In a program of unit scale, a limit this far off only harms an interior-point method.
_FAR = 1e9
# Entries of the parameters, from which cvxpy 1.6 warns that it would compile faster with numbers in their place.
_MOST_PARAMETRISED = 10_000


class CvxpySolver:
    """Keeps one parametrised problem per shape, so that cvxpy compiles a small one only once."""

    def __init__(self) -> None:
        self._shapes: dict[tuple[int, int, int], _Parametrised] = {}

    def __call__(self, program: QuadraticProgram) -> QPSolution:
        size = len(program.gradient)
        rows = np.vstack([program.rows, np.eye(size), -np.eye(size)])
        offsets = np.concatenate([program.offsets, -program.lower, program.upper])
        equal = np.concatenate([program.equality, np.zeros(2 * size, dtype=bool)])
        unequal = ~equal & np.isfinite(offsets)
        far = unequal & (offsets > _FAR)
        rows[far], offsets[far] = 0.0, 1.0
        shape = (size, int(equal.sum()), int(unequal.sum()))
        if shape not in self._shapes:
            self._shapes[shape] = _Parametrised(*shape)
        step, on_equal, on_unequal = self._shapes[shape].solve(
            np.linalg.cholesky(program.hessian).T,
            program.gradient,
            [(rows[equal], offsets[equal]), (rows[unequal], offsets[unequal])],
        )
        multipliers = np.zeros(len(offsets))
        # cvxpy's Lagrangian adds the dual times an equality's left side, where ours subtracts it.
        multipliers[equal], multipliers[unequal] = -on_equal, on_unequal
        general, at_lower, at_upper = np.split(multipliers, [len(program.offsets), len(program.offsets) + size])
        return QPSolution(step, general, at_lower - at_upper)


class _Parametrised:
    def __init__(self, size: int, equalities: int, inequalities: int) -> None:
        self._step = cp.Variable(size)
        self._factor = cp.Parameter((size, size))
        self._gradient = cp.Parameter(size)
        self._groups = {}
        self._is_large = (size + equalities + inequalities) * (size + 1) >= _MOST_PARAMETRISED
        for kind, count in enumerate((equalities, inequalities)):
            if count:
                rows, offsets = cp.Parameter((count, size)), cp.Parameter(count)
                values = rows @ self._step + offsets
                self._groups[kind] = (rows, offsets, values >= 0 if kind else values == 0)
        cost = cp.sum_squares(self._factor @ self._step) / 2 + self._gradient @ self._step
        self._problem = cp.Problem(cp.Minimize(cost), [group[2] for group in self._groups.values()])

    def solve(self, factor: Array, gradient: Array, groups: list[tuple[Array, Array]]) -> tuple[Array, Array, Array]:
        self._factor.value, self._gradient.value = factor, gradient
        for kind, (rows, offsets, _) in self._groups.items():
            rows.value, offsets.value = groups[kind]
        try:
            # Problem.solve would warn of an inaccurate answer, which the caller polishes anyway.
            data, chain, inverse = self._problem.get_problem_data(
                cp.CLARABEL, ignore_dpp=self._is_large, solver_opts={}
            )
            solution = chain.invert(chain.solve_via_data(self._problem, data, False, False, {}), inverse)
        except cp.SolverError:
            raise QPFailure from None
        if solution.status in (cp.INFEASIBLE, cp.INFEASIBLE_INACCURATE):
            raise Infeasible
        if solution.status not in (cp.OPTIMAL, cp.OPTIMAL_INACCURATE):
            raise QPFailure
        self._problem.unpack(solution)
        duals = [np.ravel(self._groups[kind][2].dual_value) if kind in self._groups else np.zeros(0) for kind in (0, 1)]
        return np.array(self._step.value), duals[0], duals[1]

"""Solving a quadratic program: from the last working set if that will do, and else by DAQP or cvxpy."""

import contextlib
from collections.abc import Callable

import daqp
import numpy as np
from scipy.linalg import blas, lapack

from cml.arrays import Array, every
from cml.optimize.direction.program import Infeasible, QPFailure, QPSolution, QuadraticProgram, WorkingSet
from cml.optimize.linear_algebra import LARGE, cholesky, cholesky_solve, rescaled, unit_rows

_TIGHT, _LOOSE = 1e-12, 1e-8  # DAQP's tolerances; nearly parallel constraints defeat the first
_BROKEN = 1e-6  # of the step: a violation that DAQP's "optimal" must not be believed with
_DAQP_INFINITY = 1e30
_EXCHANGES = 1  # of the last working set; a few more would cost what DAQP does
_BLOCK_EXCHANGES = 12  # the same in a large program, where each mends all faults at once
_INDEPENDENT = 1e-8  # a pivot of the Schur complement, below which it keeps too few digits
_REDUNDANT = 1e-14  # a pivot that is only rounding, since the rows have unit length


class QPSolver:
    """Scales a program to unit size, so that tolerances mean the same in any units, and solves it."""

    def __init__(self, name: str | None = None) -> None:
        self._name = name or "daqp"
        self._cvxpy: Callable[[QuadraticProgram], QPSolution] | None = None
        self._previous: WorkingSet | None = None

    def solve(self, program: QuadraticProgram, factor: Array | None = None) -> QPSolution:
        """Raises Infeasible or QPFailure. ``factor`` is the Hessian's Cholesky factor, if known."""
        factor = cholesky(program.hessian, 0.0) if factor is None else factor
        if factor is None:
            raise QPFailure
        step = -cholesky_solve(factor, program.gradient)
        if every((program.lower <= step) & (step <= program.upper)) and (
            not len(program.offsets) or program.violation(step) <= 0
        ):
            return QPSolution(step, np.zeros(len(program.offsets)), np.zeros(len(step)))
        scale = program.hessian.diagonal() ** -0.5
        rows, lengths = unit_rows(program.rows * scale)
        offsets, lower, upper = program.offsets / lengths, program.lower / scale, program.upper / scale
        gradient = program.gradient * scale
        needed = np.where(program.equality, np.abs(offsets), -offsets).max(initial=0.0)
        unit = max(np.abs(gradient).max(), needed, lower.max(), -upper.min()) or 1.0
        hessian = rescaled(program.hessian, scale)
        found = self._solve_scaled(
            QuadraticProgram(
                hessian, gradient / unit, rows, offsets / unit, program.equality, lower / unit, upper / unit
            ),
            factor * scale,
        )
        self._previous = WorkingSet.of(found)
        held = found.bound_multipliers
        step = np.where(held > 0, program.lower, np.where(held < 0, program.upper, found.step * scale * unit))
        return QPSolution(step, found.multipliers * unit / lengths, held * unit / scale)

    def _solve_scaled(self, program: QuadraticProgram, factor: Array) -> QPSolution:
        """From the last working set, or the equalities; and by a solver only if that is not nearly right."""
        previous, is_large = self._previous, len(factor) >= LARGE
        if previous is None or (len(previous.rows), len(previous.bounds)) != program.rows.shape:
            previous = WorkingSet(program.equality, np.zeros(len(factor)))
            if is_large:  # what is active where the step begins
                sides = 1.0 * (program.lower >= 0) - (program.upper <= 0) * (program.lower < 0)
                previous = WorkingSet(program.equality | (np.abs(program.offsets) <= _LOOSE), sides)
        exchanges = _BLOCK_EXCHANGES if is_large else _EXCHANGES
        if (found := _on_working_set(program, previous, exchanges, factor, in_blocks=is_large)) is not None:
            return found
        if self._name == "daqp":
            with contextlib.suppress(QPFailure):
                found = _call_daqp(program)
                working = WorkingSet.of(found)
                polished = _on_working_set(program, working, factor=factor) if is_large else None
                return polished or _on_working_set(program, working, exchanges=2) or found
        return _on_working_set(program, previous) or self._through_cvxpy(program)

    def _through_cvxpy(self, program: QuadraticProgram) -> QPSolution:
        if self._cvxpy is None:
            from cml.optimize.direction.qp_cvxpy import CvxpySolver

            self._cvxpy = CvxpySolver()
        rough = self._cvxpy(program)
        # An interior-point answer only nears its constraints: hold those whose multiplier beats their slack.
        slacks = program.rows @ rough.step + program.offsets
        gaps = np.where(rough.bound_multipliers > 0, rough.step - program.lower, program.upper - rough.step)
        bounds = np.sign(rough.bound_multipliers) * (np.abs(rough.bound_multipliers) > gaps)
        working = WorkingSet(program.equality | (rough.multipliers > slacks), bounds)
        return _on_working_set(program, working, exchanges=4 + len(slacks)) or QPSolution(
            rough.step, rough.multipliers * working.rows, rough.bound_multipliers * (bounds != 0)
        )


def solve_unit_scale(program: QuadraticProgram) -> Array:
    """The step alone, for a program that is well scaled already."""
    try:
        return _call_daqp(program).step
    except QPFailure:
        return QPSolver("cvxpy").solve(program).step


def _call_daqp(program: QuadraticProgram) -> QPSolution:
    lower = np.maximum(np.concatenate([program.lower, -program.offsets]), -_DAQP_INFINITY)
    upper = np.minimum(
        np.concatenate([program.upper, np.where(program.equality, -program.offsets, np.inf)]), _DAQP_INFINITY
    )
    size = len(program.gradient)
    rows = np.ascontiguousarray(program.rows)
    for tolerance in (_TIGHT, _LOOSE):
        sense = np.zeros(len(lower), dtype=np.intc)
        step, _, status, info = daqp.solve(
            program.hessian, program.gradient, rows, upper, lower, sense, primal_tol=tolerance
        )
        if status == 1 and program.violation(step) <= _BROKEN * max(1.0, np.abs(step).max()):
            multipliers = -np.array(info["lam"])  # DAQP's are positive at upper limits
            return QPSolution(np.array(step), multipliers[size:], multipliers[:size])
    # DAQP also reports nearly parallel constraints as infeasible, which they are not if 0 satisfies them.
    # Its -6 proves nothing: equalities may contradict each other, or be nearly parallel, or (in 0.7) merely repeat.
    raise Infeasible if status == -1 and program.violation(np.zeros(size)) > 0 else QPFailure


def _on_working_set(
    program: QuadraticProgram,
    working: WorkingSet,
    exchanges: int = 0,
    factor: Array | None = None,
    in_blocks: bool = False,
) -> QPSolution | None:
    """The solution by one KKT solve, if the working set is the right one or a few exchanges from it.

    ``in_blocks`` gives the primal-dual active set method (Hintermueller, Ito and Kunisch 2002).
    """
    rows, bounds, counts = working.rows.copy(), working.bounds.copy(), [np.inf, np.inf]
    for _ in range(exchanges + 1):
        found = _solve_kkt(program, rows, bounds) if factor is None else _by_range_space(program, rows, bounds, factor)
        if found is None:
            return None
        values = program.rows @ found.step + program.offsets
        broken = np.where(program.equality, np.abs(values), -values)
        outside = np.maximum(program.lower - found.step, found.step - program.upper)
        wrong_sign = np.concatenate([-found.multipliers * ~program.equality, -found.bound_multipliers * bounds])
        faults = np.maximum(np.concatenate([broken, outside]), wrong_sign)
        worst, tolerance = int(faults.argmax()), _TIGHT * max(1.0, np.abs(found.step).max())
        if faults[worst] <= tolerance:
            return found
        changed = faults > tolerance if in_blocks else np.arange(len(faults)) == worst
        if in_blocks and changed.sum() >= max(counts[-2:]):  # it has begun to cycle
            return None
        counts.append(changed.sum())
        rows ^= changed[: len(rows)]
        sides = np.where(found.step < program.lower, 1.0, -1.0) * (bounds == 0)
        bounds = np.where(changed[len(rows) :], sides, bounds)
    return None


def _by_range_space(program: QuadraticProgram, rows: Array, bounds: Array, factor: Array) -> QPSolution | None:
    """Through the Schur complement of the Hessian's factor (Nocedal and Wright, section 16.2), with one refinement."""
    places = np.flatnonzero(bounds)
    ends = np.where(bounds > 0, program.lower, program.upper)[places]
    normals = np.zeros((np.count_nonzero(rows) + len(places), len(bounds)))
    count = len(normals) - len(places)
    normals[:count], normals[count + np.arange(len(places)), places] = program.rows[rows], 1.0
    if not (len(normals) <= len(bounds) and np.isfinite(ends.sum())):
        return None
    if not len(normals):
        return QPSolution(-cholesky_solve(factor, program.gradient), np.zeros(len(rows)), np.zeros(len(bounds)))
    solved = blas.dtrsm(1.0, factor, normals.T, trans_a=1)
    if (schur := cholesky(solved.T @ solved, _INDEPENDENT)) is None:
        return None
    targets, step, weights = np.append(-program.offsets[rows], ends), np.zeros(len(bounds)), np.zeros(len(normals))
    for _ in range(2):
        residual = blas.dtrsv(factor, program.hessian @ step + program.gradient - weights @ normals, trans=1)
        change = cholesky_solve(schur, targets - normals @ step + residual @ solved)
        correction = blas.dtrsv(factor, solved @ change - residual)
        step, weights = step + correction, weights + change
    if not np.abs(correction).max() <= _LOOSE * max(np.abs(step).max(), _LOOSE):
        return None
    multipliers, on_bounds = np.zeros(len(rows)), np.zeros(len(bounds))
    multipliers[rows], on_bounds[places], step[places] = weights[:count], weights[count:], ends
    return QPSolution(step, multipliers, on_bounds)


def _solve_kkt(program: QuadraticProgram, rows: Array, bounds: Array) -> QPSolution | None:
    step = np.where(bounds > 0, program.lower, np.where(bounds < 0, program.upper, 0.0))
    if not np.isfinite(step.sum()):
        return None
    loose = bounds == 0
    held, size = program.rows[rows], int(loose.sum())
    multipliers = np.zeros(len(rows))
    if size:
        system = np.zeros((size + len(held), size + len(held)))
        system[:size, :size] = program.hessian[loose][:, loose]
        system[size:, :size] = held[:, loose]
        system[:size, size:] = held[:, loose].T
        right = -np.concatenate(
            [(program.gradient + program.hessian @ step)[loose], held @ step + program.offsets[rows]]
        )
        factors, pivots, solution, failed = lapack.dgesv(system, right)
        if failed or (len(held) > 1 and np.abs(factors.diagonal()).min() < _REDUNDANT):
            solution = np.linalg.lstsq(system, right, rcond=_REDUNDANT)[0]
        else:  # one refinement, or large multipliers would leave their rounding in a small step
            solution += lapack.dgetrs(factors, pivots, right - system @ solution)[0]
        step[loose], multipliers[rows] = solution[:size], -solution[size:]
    residual = program.hessian @ step + program.gradient - multipliers @ program.rows
    if np.abs(residual[loose]).max(initial=0.0) > _LOOSE * max(1.0, np.abs(step).max()):
        return None
    return QPSolution(step, multipliers, np.where(loose, 0.0, residual))

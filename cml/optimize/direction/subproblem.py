"""The direction of one SQP iteration."""

import contextlib
from dataclasses import dataclass

import numpy as np

from cml.arrays import Array
from cml.errors import Code, NumericalFailure
from cml.optimize.direction.qp import Infeasible, QPFailure, QPSolution, QPSolver, QuadraticProgram, WorkingSet
from cml.optimize.iterate import Iterate

# A linearisation that is met only this many parameter sizes away says nothing about the constraint.
_CREDIBLE = 10.0
_PART_WAY = 0.5
_ELASTIC_WEIGHTS = (1e1, 1e3, 1e5, 1e7)


@dataclass
class Direction:
    step: Array
    multipliers: Array
    bound_multipliers: Array
    decrement: float  # twice the predicted gain: g' H^-1 g without constraints
    limited: bool = False  # the trust region cut the step
    penalties: Array | None = None  # the prices at which an infeasible linearisation was relaxed

    @property
    def working(self) -> WorkingSet:
        return WorkingSet(self.multipliers != 0, np.sign(self.bound_multipliers))


def find_direction(
    iterate: Iterate, matrix: Array, factor: Array | None, solver: QPSolver, radius: float | None, wary: bool
) -> Direction:
    """With ``wary``, a long step goes only part of the way to a bound.

    A mixing weight or a GARCH coefficient that a poor first model throws onto its bound takes the
    information about other parameters with it, and the iterations may never come back.
    """
    constraints = iterate.constraints
    lower, upper = constraints.lower - iterate.x, constraints.upper - iterate.x
    program = QuadraticProgram(
        matrix, iterate.gradient, iterate.jacobian, iterate.values, constraints.equality, lower, upper
    )
    boxed = program if radius is None else _boxed(program, radius)
    penalties = None
    try:
        try:
            found = solver.solve(boxed, factor)
            if wary and _lands_hard(iterate, found, matrix):
                boxed = boxed._replace(
                    lower=np.maximum(boxed.lower, _PART_WAY * lower),
                    upper=np.minimum(boxed.upper, _PART_WAY * upper),
                )
                found = solver.solve(boxed, factor)
            elif constraints.nonlinear and not iterate.feasible():
                limits = _CREDIBLE * iterate.sizes
                if (np.abs(found.step) > limits).any():
                    boxed = _boxed(boxed, limits)
                    found = solver.solve(boxed, factor)
        except (Infeasible, QPFailure):
            boxed = _boxed(boxed, _CREDIBLE * iterate.sizes)
            found, penalties = _elastic(boxed, iterate, solver)
    except (Infeasible, QPFailure):
        raise NumericalFailure(Code.QP_FAILED, "look for constraints that nearly repeat each other") from None
    step, multipliers, held = found
    decrement = float(step @ matrix @ step)
    limited = False
    if held.any():
        on_box = ((held > 0) & (boxed.lower > lower)) | ((held < 0) & (boxed.upper < upper))
        limited, held = (
            bool((on_box & constraints.free).any()),
            np.where(on_box | ~constraints.free, 0.0, held),
        )
        decrement += float(np.abs(found.bound_multipliers * step).sum())
    if constraints.count:
        decrement += float(np.abs(multipliers * iterate.values).sum())
    return Direction(step, multipliers, held, decrement, limited, penalties)


def _lands_hard(iterate: Iterate, found: QPSolution, matrix: Array) -> bool:
    landing = (found.bound_multipliers != 0) & (found.step != 0)
    return bool(landing.any()) and iterate.feasible() and found.step @ matrix @ found.step > 1e-3 * iterate.cost_scale


def _boxed(program: QuadraticProgram, radius: float | Array) -> QuadraticProgram:
    return program._replace(lower=np.maximum(program.lower, -radius), upper=np.minimum(program.upper, radius))


def _elastic(program: QuadraticProgram, iterate: Iterate, solver: QPSolver) -> tuple[QPSolution, Array]:
    """Relax at the lowest price that still buys a fair share of the possible progress towards feasibility."""
    offers = []
    for weight in _ELASTIC_WEIGHTS:
        with contextlib.suppress(Infeasible, QPFailure):
            found, penalties = _relaxed(program, iterate, solver, weight)
            left = iterate.constraints.violations(iterate.values + iterate.jacobian @ found.step)
            offers.append((float(((iterate.violations - left) / iterate.row_scales).sum()), found, penalties))
    if not offers:
        raise QPFailure
    best = max(offer[0] for offer in offers)
    return next(offer for offer in offers if offer[0] >= min(0.5 * best, best))[1:]


def _relaxed(program: QuadraticProgram, iterate: Iterate, solver: QPSolver, weight: float) -> tuple[QPSolution, Array]:
    """Let each broken constraint keep a share of its violation, at a price. The step 0 is then feasible."""
    broken = np.flatnonzero(iterate.violations)
    size, extra = len(program.gradient), len(broken)
    bend = float(iterate.sizes**2 @ program.hessian.diagonal()) / size
    penalties = np.zeros(len(program.offsets))
    penalties[broken] = weight * max(iterate.cost_scale, bend) / iterate.row_scales[broken]
    prices = penalties[broken] * iterate.violations[broken]
    hessian = np.diag(np.concatenate([np.zeros(size), 0.01 * prices]))
    hessian[:size, :size] = program.hessian
    shares = np.zeros((len(program.offsets), extra))
    shares[broken, np.arange(extra)] = -program.offsets[broken]
    found = solver.solve(
        QuadraticProgram(
            hessian,
            np.concatenate([program.gradient, prices]),
            np.hstack([program.rows, shares]),
            program.offsets,
            program.equality,
            np.concatenate([program.lower, np.zeros(extra)]),
            np.concatenate([program.upper, np.full(extra, np.inf)]),
        )
    )
    return QPSolution(found.step[:size], found.multipliers, found.bound_multipliers[:size]), penalties

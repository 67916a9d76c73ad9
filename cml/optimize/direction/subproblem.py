"""The direction of one SQP iteration, from a quadratic program that is relaxed if need be (elastic mode)."""

import contextlib
from dataclasses import dataclass

import numpy as np

from cml.arrays import Array, some
from cml.errors import Code, NumericalFailure
from cml.optimize.direction.program import Infeasible, QPFailure, QPSolution, QuadraticProgram
from cml.optimize.direction.qp import QPSolver
from cml.optimize.iterate import Iterate

# A linearisation that is met only this many parameter sizes away says nothing about the constraint.
_CREDIBLE = 10.0
FRACTION_TO_BOUNDARY = 0.6  # of the distance to a bound or an inequality
_LONG_STEP = 1e-3  # a decrement, as a share of the cost's size
_SLACK = 1e-3  # of a constraint's scale: clearly inside it
_FAIR_SHARE = 0.5  # of the progress that the highest price would buy
_SLACK_CURVATURE = 0.01  # of the price; the quadratic program needs some
_ELASTIC_VARIABLES = 16  # more would make a relaxed step dearer than a plain one
_ELASTIC_WEIGHTS = (1e1, 1e3, 1e5, 1e7)


@dataclass
class Direction:
    step: Array
    multipliers: Array
    bound_multipliers: Array
    decrement: float  # twice the predicted gain: g' H^-1 g without constraints
    limited: bool = False  # the trust region cut the step
    penalties: Array | None = None  # the prices at which an infeasible linearisation was relaxed


def find_direction(
    iterate: Iterate,
    matrix: Array,
    factor: Array | None,
    solver: QPSolver,
    radius: float | Array | None,
    interior: bool,
) -> Direction:
    """With ``interior``, a long step goes only part of the way to a bound or an inequality.

    A mixing weight, a variance or an MA root that a poor first model throws onto its bound takes the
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
            if interior and (shortened := _fraction_to_boundary(iterate, program, boxed, found.step)):
                with contextlib.suppress(Infeasible):  # broken constraints may need the whole way
                    found, boxed = solver.solve(shortened, factor), shortened
            if constraints.nonlinear and not iterate.feasible():
                limits = _CREDIBLE * iterate.sizes
                if (np.abs(found.step) > limits).any():
                    boxed = _boxed(boxed, limits)
                    found = solver.solve(boxed, factor)
        except (Infeasible, QPFailure):
            boxed = _boxed(boxed, _CREDIBLE * iterate.sizes)
            found, penalties = _elastic(boxed, iterate, solver)
            if interior and (shortened := _fraction_to_boundary(iterate, program, boxed, found.step)):
                (found, penalties), boxed = _elastic(shortened, iterate, solver), shortened
    except (Infeasible, QPFailure):
        raise NumericalFailure(Code.QP_FAILED, "look for constraints that nearly repeat each other") from None
    step, multipliers, held = found
    decrement = float(step @ matrix @ step)
    limited = False
    if some(held):
        on_box = ((held > 0) & (boxed.lower > lower)) | ((held < 0) & (boxed.upper < upper))
        limited, held = (
            bool((on_box & constraints.free).any()),
            np.where(on_box | ~constraints.free, 0.0, held),
        )
        decrement += float(np.abs(found.bound_multipliers * step).sum())
    if boxed.offsets is not program.offsets:
        limited = limited or bool(multipliers[boxed.offsets != program.offsets].any())
    if constraints.count:
        decrement += float(np.abs(multipliers * iterate.values).sum())
    return Direction(step, multipliers, held, decrement, limited, penalties)


def _fraction_to_boundary(
    iterate: Iterate, program: QuadraticProgram, boxed: QuadraticProgram, step: Array
) -> QuadraticProgram | None:
    """The program with every limit drawn in, if the step is long and goes further than that."""
    if (
        not (iterate.constraints.bounded or len(program.offsets))
        or step @ program.hessian @ step < _LONG_STEP * iterate.cost_scale
    ):
        return None
    lower, upper, offsets = (
        FRACTION_TO_BOUNDARY * program.lower,
        FRACTION_TO_BOUNDARY * program.upper,
        program.offsets,
    )
    too_far = some((step < lower) | (step > upper))
    if len(offsets):
        slack = ~program.equality & (offsets > _SLACK * iterate.row_scales)
        offsets = np.where(slack, FRACTION_TO_BOUNDARY * offsets, offsets)
        too_far = too_far or (slack & (program.rows @ step + offsets < 0)).any()
    if not too_far:
        return None
    return boxed._replace(lower=np.maximum(boxed.lower, lower), upper=np.minimum(boxed.upper, upper), offsets=offsets)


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
            if offers[-1][0] >= _FAIR_SHARE * (iterate.violations / iterate.row_scales).sum():
                break  # no higher price could buy more than all
    if not offers:
        raise QPFailure
    best = max(offer[0] for offer in offers)
    return next(offer for offer in offers if offer[0] >= min(_FAIR_SHARE * best, best))[1:]


def _relaxed(program: QuadraticProgram, iterate: Iterate, solver: QPSolver, weight: float) -> tuple[QPSolution, Array]:
    """Let the broken constraints keep a share of their violations, at a price. The step 0 is then feasible.

    They are ranked by their distance and cut into a few groups, and each group has one share (Powell 1978 has one).
    """
    broken = np.flatnonzero(iterate.violations)
    broken = broken[np.argsort((np.abs(program.rows[broken]) @ iterate.sizes) / iterate.violations[broken])]
    size, extra, count = len(program.gradient), min(len(broken), _ELASTIC_VARIABLES), len(program.offsets)
    groups = np.arange(len(broken)) * extra // max(len(broken), 1)
    bend = float(iterate.sizes**2 @ program.hessian.diagonal()) / size
    penalties = np.zeros(count)
    penalties[broken] = weight * max(iterate.cost_scale, bend) / iterate.row_scales[broken]
    prices = np.bincount(groups, penalties[broken] * iterate.violations[broken], extra)
    hessian = np.diag(np.concatenate([np.zeros(size), _SLACK_CURVATURE * prices]))
    hessian[:size, :size] = program.hessian
    shares = np.zeros((count, extra))
    shares[broken, groups] = -program.offsets[broken]
    # Equalities that have a share in common could not each get as far as they might, so they become two inequalities.
    split = broken[program.equality[broken] & (np.bincount(groups)[groups] > 1)]
    signs = np.where(np.isin(np.arange(count), split), -np.sign(program.offsets), 1.0)
    rows = np.hstack([program.rows, shares]) * signs[:, None]
    offsets = program.offsets * signs
    curved = np.bincount(groups, ~iterate.constraints.is_linear[broken], extra) > 0  # only their violations may grow
    found = solver.solve(
        QuadraticProgram(
            hessian,
            np.concatenate([program.gradient, prices]),
            np.vstack([rows, np.hstack([-rows[split, :size], rows[split, size:]])]),
            np.append(offsets, -offsets[split]),
            np.append(program.equality & ~np.isin(np.arange(count), split), np.zeros(len(split), dtype=bool)),
            np.concatenate([program.lower, np.zeros(extra)]),
            np.concatenate([program.upper, np.where(curved, np.inf, 1.0)]),
        )
    )
    multipliers = (found.multipliers[:count] - np.bincount(split, found.multipliers[count:], count)) * signs
    return QPSolution(found.step[:size], multipliers, found.bound_multipliers[:size]), penalties

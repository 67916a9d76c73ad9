"""Maxima on a kink of a constraint, such as a repeated eigenvalue, where no one gradient describes the boundary."""

import contextlib
import math

import numpy as np

from cml.arrays import Array
from cml.errors import Code, NumericalFailure, Reason
from cml.optimize.diagnosis.nonsmoothness import is_locally_convex, kinked_constraints
from cml.optimize.direction.modification import factorise
from cml.optimize.direction.program import Infeasible, QPFailure, QuadraticProgram
from cml.optimize.iterate import Iterate
from cml.optimize.state import Outcome, QuadraticModel, State, Task
from cml.optimize.step.acceptance import jump
from cml.optimize.step.advance import advance
from cml.optimize.termination import check_limits, solution_at
from cml.problem.constraints.canonical import Constraints
from cml.problem.constraints.rows import LinearRow
from cml.problem.objective import Point

CORNER = "corner"
_INTERIOR = 3e-6  # of a constraint's scale: far enough inside that rounding cannot matter
_ROUNDS, _ROUNDS_PER_PARAMETER = 50, 20
_FRESH_SETS = 4
_BISECTIONS, _HALVINGS = 50, 8
_FINE = 1e-4  # of a standard error: the size of a parameter for differences that must not cross the kink
_SETTLED = 1e-7  # of the log-likelihood; planes close in on a curved corner too slowly for more


def follow_nonsmooth_constraint(task: Task, state: State, model: QuadraticModel, stalled: bool = True) -> Outcome:
    """None unless a constraint has a kink here. Unless they have ``stalled``, only the planes' end is taken."""
    iterate = model.iterate
    if not (kinked := kinked_constraints(iterate)).any():
        return None
    move, settled = None, False
    with contextlib.suppress(Infeasible, QPFailure):
        point, settled = _by_cutting_planes(task, state, model)
        move = jump(task, state, model, point, CORNER) if point else None
    if move is None and stalled:
        raise _failure(iterate, kinked, False)
    if move is None or not (stalled or settled):
        return None
    arrived = Iterate.at(move.point, iterate.derivatives, iterate.constraints, iterate)
    if settled and not (kinked := kinked_constraints(arrived)).any():
        return move
    check_limits(task, state, model)
    confirmed = settled and is_locally_convex(arrived)
    failure, state = _failure(iterate, kinked, confirmed), advance(task, state, model, move)
    return solution_at(
        task, move.point, state, model, failure.code, failure.detail, reason=failure.reason, confirmed=confirmed
    )


def _by_cutting_planes(task: Task, state: State, model: QuadraticModel) -> tuple[Point | None, bool]:
    """A plane that is taken too near the kink may cut off the maximum, so a new set must find nothing better."""
    objective, iterate, constraints = task.problem.objective, model.iterate, task.problem.constraints
    interior = _most_interior(iterate, [record.x for record in state.history if record.feasible])
    if interior is None or constraints.equality[~constraints.is_linear].any():
        return None, False
    point = objective.evaluate(_boundary_point(constraints, interior, iterate.x))
    if math.isinf(point.cost):
        return None, False
    for _ in range(_FRESH_SETS):
        before, (point, settled) = point, _by_cuts(task, iterate, point, interior)
        if point.cost > before.cost - task.stopping.visible(iterate):
            return point, settled
    return point, False


def _by_cuts(task: Task, iterate: Iterate, point: Point, interior: Array) -> tuple[Point, bool]:
    """Supporting planes of the feasible set (Veinott 1967), taken where the way from a point inside leaves it."""
    objective, constraints = task.problem.objective, task.problem.constraints
    known = objective.second_order(point, constraints, iterate.derivatives, None, final=False)
    assert known.hessian is not None
    metric, gradient = factorise(known.hessian, iterate, None, 1.0).matrix, known.gradient
    sizes, outer = _FINE * np.sqrt(iterate.unit / metric.diagonal()), constraints.only(constraints.is_linear)
    for _ in range(_ROUNDS + _ROUNDS_PER_PARAMETER * len(point.x)):
        x = point.x
        values = np.where(outer.equality, outer.values(x), np.maximum(outer.values(x), 0.0))
        limits = outer.equality, outer.lower - x, outer.upper - x
        step = task.run.qp.solve(QuadraticProgram(metric, gradient, outer.matrix, values, *limits)).step
        if -(gradient + metric @ step / 2) @ step < max(_SETTLED * iterate.unit, task.stopping.tolerance(iterate)):
            return point, True
        for share in 0.5 ** np.arange(_HALVINGS):
            wanted = constraints.clip(x + share * step)
            trial = objective.evaluate(_boundary_point(constraints, interior, wanted))
            if trial.cost < point.cost:
                point, gradient = trial, objective.first_order(trial, constraints, known, None, False).gradient
            if trial.x is not wanted:
                outer = outer.adding([_tangent(constraints, trial.x, sizes)])
            if trial is point or trial.x is not wanted:
                break
        else:
            break
    return point, False


def _most_interior(iterate: Iterate, points: list[Array]) -> Array | None:
    curved = ~iterate.constraints.is_linear
    depths = [(iterate.constraints.values(x) / iterate.row_scales)[curved].min() for x in points]
    return points[int(np.argmax(depths))] if points and max(depths) > _INTERIOR else None


def _boundary_point(constraints: Constraints, interior: Array, x: Array) -> Array:
    def is_inside(point: Array) -> bool:
        return bool((constraints.values(point)[~constraints.is_linear] >= 0).all())

    if is_inside(x):
        return x
    inside, outside = interior, x
    for _ in range(_BISECTIONS):
        middle = (inside + outside) / 2
        inside, outside = (middle, outside) if is_inside(middle) else (inside, middle)
    return inside


def _tangent(constraints: Constraints, x: Array, sizes: Array) -> LinearRow:
    values = constraints.values(x)
    rows = constraints.jacobian(x, values, sizes)
    distances = np.where(constraints.is_linear, np.inf, values / (np.abs(rows) @ sizes))
    normal = rows[np.nanargmin(distances)]
    return LinearRow(normal, float(normal @ x), False, "")


def _naming(iterate: Iterate, kinked: Array) -> str:
    labels = iterate.constraints.pick(kinked)
    subject = f"the constraint {labels} has" if kinked.sum() == 1 else f"the constraints {labels} have"
    return f"{subject} a kink here, as at a repeated root or eigenvalue"


def _failure(iterate: Iterate, kinked: Array, confirmed: bool) -> NumericalFailure:
    shown = "The estimates are the maximum, but have no standard errors"
    where = shown if confirmed else "The search stopped there, perhaps short of the maximum"
    return NumericalFailure(
        Code.EQ_JACOBIAN_FAILED if iterate.constraints.equality[kinked].any() else Code.INEQ_JACOBIAN_FAILED,
        f"{_naming(iterate, kinked)}. {where}. Use smooth functions instead, such as a polynomial's coefficients or a "
        "Cholesky factor",
        Reason.NONSMOOTH_CONSTRAINT,
    )

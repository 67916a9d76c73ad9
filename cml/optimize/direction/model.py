"""The quadratic model at the current point: derivatives, the rule's matrix, and the direction."""

import math

import numpy as np
from scipy.linalg import blas

from cml.arrays import Array
from cml.errors import Code, NumericalFailure
from cml.optimize.active_set import expected_active
from cml.optimize.direction.modification import factorise, floor_eigenvalues
from cml.optimize.direction.rules import NEAR, RULES, HessianState, Rule
from cml.optimize.direction.subproblem import find_direction
from cml.optimize.iterate import Iterate
from cml.optimize.state import QuadraticModel, State, Task
from cml.problem.differences.steps import first_lengths
from cml.problem.objective import Derivatives

_INTERIOR_ITERATIONS = 6  # in which the model is too young to be trusted with a step onto a bound
_FIRST_RADIUS = 3.0  # times the distance over which each parameter changes the cost by its own size
_CURVED_SHARE = 0.1  # of that distance, under curved constraints
_HOPEFUL = 10.0  # a final Hessian too early costs little more than a rough one, and one too late costs a whole one


def build_qp_model(task: Task, state: State) -> QuadraticModel:
    memory, rule = state.memory, RULES["newton"] if state.needs_exact else state.schedule.rule
    derivatives = _derivatives(task, state, rule, memory.derivatives)
    if memory.derivatives is None and derivatives.raise_floor(state.point.x):
        derivatives = _derivatives(task, state, rule, derivatives)
    if not math.isfinite(derivatives.noise):
        raise NumericalFailure(Code.GRADIENT_FAILED, "the gradient is not finite; try other start values or bounds")
    iterate = Iterate.at(state.point, derivatives, task.problem.constraints, memory.iterate)
    multipliers = state.penalties
    if iterate.constraints.nonlinear:
        multipliers = iterate.estimate_multipliers(expected_active(iterate, memory.direction))
    matrix, factor, is_modified = factorise(
        _matrix(task, state, rule, iterate, multipliers), iterate, memory.direction, state.reach
    )
    interior = len(state.history) < _INTERIOR_ITERATIONS and (is_modified or rule.name != "newton")
    radius: float | Array | None = task.settings._step_limit
    if radius is None and rule.needs == "gradient" and rule.name != "custom" and memory.matrix is None:
        radius = _first_radius(iterate)
    if state.radius < math.inf and not state.needs_exact:
        radius = state.radius / np.sqrt(matrix.diagonal())
    return QuadraticModel(iterate, rule, matrix, find_direction(iterate, matrix, factor, task.run.qp, radius, interior))


def _first_radius(iterate: Iterate) -> Array:
    """For a matrix that is only a guess. The cost's own scales say nothing of how soon a constraint bends."""
    lengths = iterate.derivatives.lengths
    if iterate.constraints.nonlinear:
        lengths = np.minimum(iterate.sizes, np.maximum(first_lengths(iterate.x), _CURVED_SHARE * lengths))
    return _FIRST_RADIUS * lengths


def _derivatives(task: Task, state: State, rule: Rule, previous: Derivatives | None) -> Derivatives:
    point, memory, last = state.point, state.memory, state.last
    objective, constraints = task.problem.objective, task.problem.constraints
    if not constraints.any_free:
        return Derivatives.of_constant(point)
    if rule.needs == "hessian":
        final = state.needs_exact or (
            last is not None and task.stopping.imminent(last.iterate, last.direction, _HOPEFUL)
        )
        return objective.second_order(point, constraints, previous, memory.matrix, final)
    near = last is not None and abs(last.iterate.point.cost - point.cost) < NEAR * last.iterate.cost_scale
    outer = rule.needs == "outer" and not (rule.name == "bhhh+bfgs" and near)
    return objective.first_order(point, constraints, previous, memory.matrix, outer)


def _matrix(task: Task, state: State, rule: Rule, iterate: Iterate, multipliers: Array) -> Array:
    objective, last = task.problem.objective, state.last.iterate if state.last else None
    matrix = rule.matrix(HessianState(objective, iterate, last, state.memory.matrix, multipliers))
    if not math.isfinite(blas.dasum(matrix.ravel())):
        secant = rule.name.endswith(("bfgs", "dfp")) and rule.needs == "gradient"
        code = Code.SECANT_FAILED if secant else Code.HESSIAN_FAILED
        raise NumericalFailure(code, "its entries are not finite; try another algorithm or other start values")
    if rule.name == "newton" and task.settings.delta and not iterate.derivatives.final:
        return floor_eigenvalues(matrix, task.settings.delta * (objective.nobs or 1.0))
    return matrix

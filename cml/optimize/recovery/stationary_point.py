"""At a stationary point: a solution if it passes the second-order check, and else the move that the check suggests."""

import dataclasses
import math

import numpy as np

from cml.arrays import Array, some
from cml.errors import Code, NumericalFailure
from cml.optimize.active_set import ActiveSet
from cml.optimize.diagnosis.continuation import Continuation
from cml.optimize.diagnosis.progress import noise_at, noise_failure
from cml.optimize.diagnosis.second_order import DRIFT, Findings, SecondOrderCheck
from cml.optimize.recovery.limiting_model import solve_limiting_model
from cml.optimize.recovery.nonsmooth_objective import maximise_nonsmooth
from cml.optimize.recovery.progress import extrapolate_path
from cml.optimize.recovery.reseeding import reseed_unidentified
from cml.optimize.solution import Solution
from cml.optimize.state import Move, QuadraticModel, State, Task
from cml.optimize.step.acceptance import jump
from cml.optimize.stopping import VISIBLE
from cml.optimize.termination import last_step, solution_at
from cml.problem.derivative_check import AUDIT_TOLERANCE

_MOST_REFINEMENTS = 4
_REFINED = 1e-11  # of a constraint's scale, which one more Newton step reaches with ease
_QUADRATIC_RATE = 1e-3  # Newton's last step cuts the decrement at least this much at a regular maximum


def at_stationary_point(task: Task, state: State, model: QuadraticModel) -> Move | Solution | None:
    """None if the point turns out not to be feasible, or no maximum with no accepted way on."""
    iterate, direction = model.iterate, model.direction
    patient = _refinements(state) < _MOST_REFINEMENTS
    slowly = not state.history or (
        state.last is not None and direction.decrement > _QUADRATIC_RATE * state.last.direction.decrement
    )
    check = SecondOrderCheck(task, model)
    found = check.run(slowly, _is_steady(state, model), patient)
    if found.better is not None:
        return jump(task, state, model, found.better, "curvature")
    point = last_step(task, state, model)
    values = iterate.constraints.values(point.x)
    if found.unsettled or (patient and not iterate.feasible(values, _REFINED)):
        return Move(point, "one", 1.0)
    if not iterate.feasible(values):
        return None
    audit(task, model)
    if outcome := _beyond(task, state, model, found, point.x):
        return outcome
    identification, hessian = found.identification, iterate.derivatives.hessian
    assert hessian is not None
    needs_errors = task.settings.cov_par != "none" or (identification.undetermined & ~identification.uncurved).any()
    code = Code.SINGULAR_HESSIAN if identification.flat and needs_errors else Code.CONVERGED
    known = {
        "gradient": iterate.gradient + hessian @ (point.x - iterate.x),
        "lagrangian_hessian": check.curvature.hessian,
    }
    detail = identification.describe(task.problem.names)
    solution = solution_at(task, point, state, model, code, detail, identification=identification, **known)
    if not (found.free and (some(solution.multipliers) or some(solution.bound_multipliers))):
        return solution
    # Or rounding would decide whether a constraint without pressure, as at an MA root of 1, takes the variance.
    rows, bounds = check.curvature.active_set.strong
    return dataclasses.replace(
        solution, multipliers=solution.multipliers * rows, bound_multipliers=solution.bound_multipliers * (bounds != 0)
    )


def _beyond(task: Task, state: State, model: QuadraticModel, found: Findings, x: Array) -> Move | Solution | None:
    """Whether the point is only a stop on the way: to a bound, to infinity, or to the top of a kink."""
    iterate, direction, ridge = model.iterate, model.direction, found.ridge
    if some(direction.bound_multipliers):
        short = (direction.bound_multipliers != 0) & (ActiveSet.at(iterate, x, direction).strong.bounds == 0)
        ridge = (int(short.argmax()), direction.step) if short.any() else ridge
    if ridge is not None:
        path = Continuation(task, iterate, ridge[0]).follow(iterate.x, ridge[1])
        if outcome := solve_limiting_model(task, state, model, path):
            return outcome
        found.identification.uncurved[ridge[0]] = True
        found.identification.flat.append(ridge[1])
    if found.identification.flat and (noise := noise_at(task, model, iterate.x)) > task.stopping.wanted(iterate):
        if outcome := extrapolate_path(task, state, model):
            return outcome
        if noise > max(task.stopping.tolerance(iterate), VISIBLE * task.stopping.wanted(iterate)):
            raise noise_failure(noise)  # whatever looked level may only have been drowned
    if (found.peak or found.inconsistent) and (outcome := maximise_nonsmooth(task, state, model)):
        return outcome
    unidentified = found.identification.unidentified
    return reseed_unidentified(task, state, model, unidentified) if some(unidentified) else None


def _refinements(state: State) -> int:
    """The latest steps that only refined a stationary point."""
    searches = [record.step.line_search for record in state.history[-2 * _MOST_REFINEMENTS :]]
    return searches.count("one")


def _is_steady(state: State, model: QuadraticModel) -> bool:
    """Whether the last two Hessians show that one more step could not change the standard errors."""
    earlier = state.last_exact
    if earlier is None or (before := earlier.iterate.derivatives.hessian) is None:
        return False
    now, long, short = model.iterate.derivatives.hessian, earlier.direction.decrement, model.direction.decrement
    assert now is not None
    change = float(np.fmax.reduce(np.abs(before.diagonal() / now.diagonal() - 1), initial=0.0))
    short = max(short, 0.0)  # rounding can make it negative
    return long > short and change * max(change, 3 * math.sqrt(short / long)) < DRIFT


def audit(task: Task, model: QuadraticModel) -> None:
    """Never let a wrong derivative of the user's pass for an answer."""
    problem, iterate = task.problem, model.iterate
    errors = problem.jacobian_errors(iterate.x, AUDIT_TOLERANCE, iterate.sizes)
    if not errors and not problem.objective.audit(iterate.point, problem.constraints, iterate.derivatives):
        errors = problem.derivative_errors(iterate.point, AUDIT_TOLERANCE, iterate.sizes)
    if errors:
        raise NumericalFailure(Code.BAD_GRADIENT, errors)

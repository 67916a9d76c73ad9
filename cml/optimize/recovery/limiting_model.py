"""The end of a ridge: the model that remains with one parameter held on its bound, or far out."""

import dataclasses
import math

import numpy as np

from cml.errors import Code
from cml.optimize.diagnosis.continuation import ContinuationPath
from cml.optimize.diagnosis.progress import noise_at
from cml.optimize.iterate import Iterate
from cml.optimize.solution import Solution
from cml.optimize.state import Outcome, QuadraticModel, State, Task
from cml.optimize.step.acceptance import jump
from cml.optimize.step.advance import advance
from cml.optimize.termination import check_limits

RIDGE = "ridge"


def solve_limiting_model(task: Task, state: State, model: QuadraticModel, path: ContinuationPath) -> Outcome:
    """A ridge that turns down again gives a move, if it has gained anything."""
    if not path.arrived:
        best = min(path.points, key=lambda point: point.cost, default=state.point)
        gained = best.cost < state.point.cost - task.stopping.visible(model.iterate)
        return jump(task, state, model, best, RIDGE) if gained else None
    end, driver = path.points[-1], path.driver
    # Where noise has taken over, the present value may be lower than any true one.
    if (move := jump(task, state, model, end, RIDGE, True, noise=noise_at(task, model, state.point.x))) is None:
        return None
    check_limits(task, state, model)
    held = task.under(task.problem.constraints.holding(driver, end.x[driver]))
    state = advance(task, state, model, move)
    found = task.minimise(held, state._replace(needs_exact=True))
    found = dataclasses.replace(found, problem=dataclasses.replace(found.problem, constraints=task.problem.constraints))
    if found.iterate is None or not (found.stationary or found.code == Code.LINE_SEARCH_FAILED):
        return found
    iterate = Iterate.at(found.iterate.point, found.iterate.derivatives, task.problem.constraints, model.iterate)
    found = dataclasses.replace(found, iterate=iterate)
    return _at_infinity(task, found, path) if math.isinf(path.bound) else _on_bound(task, found, path)


def _at_infinity(task: Task, found: Solution, path: ContinuationPath) -> Solution:
    ways, known = path.ways, found.identification
    axis = 1.0 * (np.arange(len(ways)) == path.driver)
    identification = dataclasses.replace(
        known, infinite=np.where(ways != 0, ways, known.infinite), flat=[*known.flat, axis]
    )
    detail = identification.describe(task.problem.names)
    return found.ending(Code.SINGULAR_HESSIAN, detail, identification=identification)


def _on_bound(task: Task, found: Solution, path: ContinuationPath) -> Solution:
    """Inference may let go of the bound, so it needs the derivatives in the parameter that was held."""
    problem, iterate, driver = task.problem, found.iterate, path.driver
    if iterate is None or not found.stationary:
        return found
    known, own = iterate.derivatives, np.arange(len(found.x)) == driver
    whole = problem.objective.second_order(iterate.point, problem.constraints, known, None, final=True)
    assert whole.hessian is not None and known.hessian is not None
    hessian = np.where(own | own[:, None], whole.hessian, known.hessian)
    inward = 1.0 if path.bound == problem.constraints.lower[driver] else -1.0
    multiplier = (whole.gradient - found.multipliers @ iterate.jacobian)[driver]
    # The likelihood may fall inward only at a higher order, and the bound holds the estimate all the same.
    multiplier = inward * max(inward * multiplier, known.noise / iterate.sizes[driver], math.ulp(0.0))
    gradient = np.where(own, multiplier + found.multipliers @ iterate.jacobian, found.gradient)
    iterate = dataclasses.replace(
        iterate, derivatives=dataclasses.replace(known, hessian=hessian, lengths=whole.lengths)
    )
    return dataclasses.replace(
        found,
        gradient=gradient,
        bound_multipliers=np.where(own, multiplier, found.bound_multipliers),
        iterate=iterate,
        lagrangian_hessian=iterate.lagrangian_hessian(hessian, found.multipliers),
    )

"""No step helps, yet the point is not stationary: find out why, and look around before giving up."""

import numpy as np

from cml.errors import Code, NumericalFailure
from cml.optimize.diagnosis.identification import Identification
from cml.optimize.diagnosis.second_order import SecondOrderCheck
from cml.optimize.recovery.local_search import search_neighbourhood
from cml.optimize.recovery.nonsmooth_constraint import maximise_on_nonsmooth_constraint
from cml.optimize.recovery.nonsmooth_objective import maximise_nonsmooth
from cml.optimize.recovery.progress import divergence_failure, extrapolate_path, noise_at, noise_failure
from cml.optimize.recovery.stationary_point import audit
from cml.optimize.solution import Solution
from cml.optimize.state import Move, QuadraticModel, State, Task
from cml.optimize.step.merit import merit_of
from cml.optimize.stopping import TRUSTED
from cml.optimize.termination import solution_at

_MOST_JUMPS, _FEWEST_JUMPS = 20, 2  # in all, and in each attempt whatever the others have used
_ROUNDING = 1e-12  # of the cost's size
_MOST_BACK = 1e3  # times the cost's size: a greater rise on the way back excuses no more
_AHEAD, _BACK = (0.5, 2.0), -0.95  # multiples of the way that the iterations came
_LEVEL = 1e-9  # of the rise on the way back
_JUMPS = ("grid", "random", "curvature", "ridge", "kink", "corner", "user")


def recover_from_stall(task: Task, state: State, model: QuadraticModel) -> Move | Solution:
    """Raises NumericalFailure if nothing helps."""
    if task.watcher and (move := task.watcher.ask_for_step(task, state, model)):
        return move
    audit(task, model)
    iterate, jumps = model.iterate, state.count(*_JUMPS)
    if separated := _separation(task, state, model):
        return separated
    if jumps < _FEWEST_JUMPS or sum(one.step.line_search in _JUMPS for one in state.trail) < _MOST_JUMPS:
        if outcome := (
            maximise_on_nonsmooth_constraint(task, state, model, stalled=True)
            or extrapolate_path(task, state, model)
            or maximise_nonsmooth(task, state, model)
        ):
            return outcome
        merit = merit_of(task.problem.objective, iterate, model.direction, state.penalties, state.age)
        random = np.random.default_rng([task.settings.state, jumps])
        least_gain = max(task.stopping.visible(iterate), TRUSTED * noise_at(task, model, iterate.x))
        if found := search_neighbourhood(merit, task.settings, random, least_gain):
            return Move(*found)
        if iterate.feasible() and (better := SecondOrderCheck(task, model).run(False, False, patient=False).better):
            return Move(better, "curvature")
    raise _failure(task, state, model)


def _separation(task: Task, state: State, model: QuadraticModel) -> Solution | None:
    """Whether going on as the iterations came costs nothing, while going back does.

    Under complete separation the cost sinks into its own rounding, and no derivative shows the way.
    """
    iterate, problem = model.iterate, task.problem
    x, constraints = iterate.x, problem.constraints
    travelled = x - problem.start
    far = (2 * np.abs(travelled) > np.abs(x)) & np.isinf(np.where(travelled > 0, constraints.upper, constraints.lower))
    travelled = np.where(far, travelled, 0.0)
    points = [x + share * travelled for share in (*_AHEAD, _BACK)]
    if not far.any() or not all(iterate.feasible(constraints.values(point)) for point in points):
        return None
    *ridge, back = (problem.objective.evaluate(point).cost - iterate.point.cost for point in points)
    if not (back > 0 and max(ridge) < _LEVEL * min(back, _MOST_BACK * iterate.cost_scale + 1)):
        return None
    identification = Identification.clean(len(x))
    identification.infinite, identification.flat = np.sign(travelled), [travelled]
    solution = solution_at(state.point, state, model, Code.SINGULAR_HESSIAN, identification.describe(problem.names))
    solution.identification = identification
    return solution


def _failure(task: Task, state: State, model: QuadraticModel) -> NumericalFailure:
    iterate = model.iterate
    if not iterate.feasible():
        if any(record.feasible for record in state.recent):
            return divergence_failure(iterate)
        broken = iterate.constraints.pick(iterate.broken)
        detail = f"found no point that satisfies {broken} with the rest; check them, or try other start values"
        return NumericalFailure(Code.BAD_CONSTRAINTS, detail)
    if (noise := noise_at(task, model, iterate.x)) > task.stopping.wanted(iterate) + _ROUNDING * iterate.cost_scale:
        return noise_failure(noise)
    return NumericalFailure.stall(
        "no step raises the likelihood, yet this is no smooth maximum. The likelihood may have a jump or an edge "
        "here; bound the parameters to where it is defined, or try other start values"
    )

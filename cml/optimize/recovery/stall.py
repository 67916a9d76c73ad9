"""No step helps, yet the point is not stationary: the recoveries in their order, and the failure after them."""

import numpy as np

from cml.errors import NumericalFailure
from cml.optimize.diagnosis.progress import noise_at, noise_failure
from cml.optimize.recovery.local_search import search_neighbourhood
from cml.optimize.recovery.nonsmooth_constraint import follow_nonsmooth_constraint
from cml.optimize.recovery.nonsmooth_objective import maximise_nonsmooth
from cml.optimize.recovery.progress import extrapolate_path
from cml.optimize.recovery.restoration import RESTORATION, restore_feasibility
from cml.optimize.recovery.stationary_point import audit
from cml.optimize.solution import Solution
from cml.optimize.state import Move, Outcome, QuadraticModel, State, Task
from cml.optimize.step.acceptance import jump
from cml.optimize.step.merit import merit_of
from cml.optimize.stopping import TRUSTED
from cml.optimize.termination import infeasible_failure

_MOST_JUMPS, _FEWEST_JUMPS = 20, 2  # in all, and in each attempt whatever the others have used
_ROUNDING = 1e-12  # of the cost's size
_JUMPS = ("grid", "random", "ridge", "kink", "corner", RESTORATION, "user")


def recover_from_stall(task: Task, state: State, model: QuadraticModel) -> Move | Solution:
    """Raises NumericalFailure if nothing helps."""
    if task.run.monitor and (move := task.run.monitor.ask_for_step(task, state, model)):
        return move
    audit(task, model)
    if state.count(*_JUMPS) < _FEWEST_JUMPS or sum(one.line_search in _JUMPS for one in task.run.history) < _MOST_JUMPS:
        for recovery in (
            follow_nonsmooth_constraint,
            restore_feasibility,
            extrapolate_path,
            maximise_nonsmooth,
            _local_search,
        ):
            if outcome := recovery(task, state, model):
                return outcome
    raise _failure(task, state, model)


def _local_search(task: Task, state: State, model: QuadraticModel) -> Outcome:
    random = np.random.default_rng([task.settings.state, state.count(*_JUMPS)])
    least_gain = max(task.stopping.visible(model.iterate), TRUSTED * noise_at(task, model, model.iterate.x))
    found = search_neighbourhood(merit_of(task, state, model), task.settings, random, least_gain)
    return found and jump(task, state, model, *found)


def _failure(task: Task, state: State, model: QuadraticModel) -> NumericalFailure:
    iterate = model.iterate
    if not iterate.feasible():
        return infeasible_failure(state, iterate)
    if (noise := noise_at(task, model, iterate.x)) > task.stopping.wanted(iterate) + _ROUNDING * iterate.cost_scale:
        return noise_failure(noise)
    return NumericalFailure.stall(
        "no step raises the likelihood, yet this is no smooth maximum. The likelihood may have a jump or an edge "
        "here; use bounds or constraints to keep the parameters where it is defined, or try other start values"
    )

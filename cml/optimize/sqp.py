"""Sequential quadratic programming: the loop."""

from cml.errors import Code, NumericalFailure
from cml.optimize.diagnosis.sign import with_sign_advice
from cml.optimize.direction.model import build_qp_model
from cml.optimize.recovery.progress import check_progress
from cml.optimize.recovery.stall import recover_from_stall
from cml.optimize.recovery.stationary_point import at_stationary_point
from cml.optimize.solution import Solution
from cml.optimize.state import State, Task
from cml.optimize.step.advance import advance, line_search, require_exact_hessian
from cml.optimize.termination import FAILURES, check_limits, failed_solution, rough_ending


def run(task: Task, state: State) -> Solution:
    """Iterate from this state to a verdict. Whatever goes wrong, the best feasible point so far comes back."""
    model = None
    try:
        while not state.stopped:
            model = build_qp_model(task, state)
            stationary = task.stopping.met(model.iterate, model.direction, model.exact)
            if task.rough and (ending := rough_ending(task, state, model)):
                return ending
            if not stationary:
                check_limits(task, state)
            outcome = None if stationary else check_progress(task, state, model) or line_search(task, state, model)
            if outcome is None and task.rough:
                raise NumericalFailure.stall()
            if outcome is None and not model.exact:
                state = require_exact_hessian(state, model)
                continue
            if outcome is None:
                at_rest = stationary or task.stopping.at_noise(model.iterate, model.direction)
                outcome = (at_rest and at_stationary_point(task, state, model)) or recover_from_stall(
                    task, state, model
                )
            if isinstance(outcome, Solution):
                return outcome
            if stationary:
                check_limits(task, state)
            state = advance(task, state, model, outcome)
            if task.watcher:
                task, state = task.watcher.after_step(task, state, model)
        raise NumericalFailure(Code.FORCED_EXIT, "stopped on request")
    except FAILURES as failure:
        return with_sign_advice(task, state, failed_solution(task, state, model, failure))

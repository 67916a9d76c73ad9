"""Line-search sequential quadratic programming (Nocedal and Wright, Numerical Optimization, algorithm 18.3)."""

from cml.errors import NumericalFailure
from cml.optimize.direction.model import build_qp_model
from cml.optimize.recovery.log_search import search_in_logarithms
from cml.optimize.recovery.progress import check_progress
from cml.optimize.recovery.stall import recover_from_stall
from cml.optimize.recovery.stationary_point import at_stationary_point
from cml.optimize.run import FAILURES
from cml.optimize.solution import Solution
from cml.optimize.state import State, Task
from cml.optimize.step.advance import advance, line_search, require_exact_hessian
from cml.optimize.termination import check_limits, failed_solution, rough_solution


def minimise(task: Task, state: State) -> Solution:
    """Iterate from this state to a solution. Whatever goes wrong, the best feasible point so far comes back."""
    model, run = None, task.run
    try:
        while True:
            if run.monitor:
                task, state = run.monitor.steer(task, state)
                if run.stop:
                    raise run.stop
            model = build_qp_model(task, state)
            stationary = run.stopping.met(model.iterate, model.direction, model.exact)
            if task.rough and (solution := rough_solution(task, state, model)):
                return solution
            outcome = None
            if not stationary:
                check_limits(task, state, model)
                outcome = check_progress(task, state, model) or search_in_logarithms(task, state, model)
                outcome = outcome or line_search(task, state, model)
            if outcome is None and task.rough:
                raise NumericalFailure.stall()
            if outcome is None and not model.exact:
                state = require_exact_hessian(state, model)
                continue
            if outcome is None:
                at_rest = stationary or run.stopping.at_noise(model.iterate, model.direction)
                outcome = (at_rest and at_stationary_point(task, state, model)) or recover_from_stall(
                    task, state, model
                )
            if isinstance(outcome, Solution):
                return outcome
            if stationary:
                check_limits(task, state, model)
            state = advance(task, state, model, outcome)
    except FAILURES as failure:
        return failed_solution(task, state, model, failure)

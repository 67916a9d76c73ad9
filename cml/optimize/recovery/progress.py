"""Every few iterations, a look for a better way than the next SQP step."""

from cml.optimize.diagnosis.continuation import Continuation
from cml.optimize.diagnosis.progress import (
    WINDOW,
    check_divergence,
    check_vanishing_scale,
    has_strayed,
    last_drifts,
    slow_drift,
)
from cml.optimize.diagnosis.sign import check_sign
from cml.optimize.recovery.limiting_model import solve_limiting_model
from cml.optimize.recovery.nonsmooth_constraint import follow_nonsmooth_constraint
from cml.optimize.recovery.restoration import RESTORATION, restore_feasibility
from cml.optimize.state import Outcome, QuadraticModel, State, Task

_ZIGZAG = 3  # steps of a stretch that had to be cut
_FEASIBLE = 1e-6  # of a constraint's scale, for the gains along the history to be real


def check_progress(task: Task, state: State, model: QuadraticModel) -> Outcome:
    """Raises NumericalFailure if the iterations lead nowhere."""
    history = state.history
    if task.run.is_fit:
        check_sign(task, state, model)
    if not history or len(history) % WINDOW:
        return None
    check_divergence(state, model)
    if task.rough or task.settings._step_limit:
        return None
    if has_strayed(state, model) and not state.count(RESTORATION) and (move := restore_feasibility(task, state, model)):
        return move
    if feasible := model.iterate.feasible(tolerance=_FEASIBLE):
        check_vanishing_scale(task, state, model)
    zigzags = sum(record.step.step_length < 1 for record in history[-WINDOW:]) >= _ZIGZAG
    if zigzags and (found := follow_nonsmooth_constraint(task, state, model, stalled=False)):
        return found
    if not feasible or (drift := slow_drift(state, model)) is None:
        return None
    path = Continuation(task, model.iterate, drift.driver).follow(drift.start, drift.chord)
    # On a bound where the likelihood is defined, ordinary iterations can take over.
    landed = path.points and path.points[-1].x[path.driver] == path.bound
    return solve_limiting_model(task, state, model, path._replace(arrived=False) if landed else path)


def extrapolate_path(task: Task, state: State, model: QuadraticModel) -> Outcome:
    """Go on as the iterations came, with each likely driving parameter in turn."""
    for drift in last_drifts(task, state, model):
        path = Continuation(task, model.iterate, drift.driver).follow(drift.start, drift.chord)
        if outcome := solve_limiting_model(task, state, model, path):
            return outcome
    return None

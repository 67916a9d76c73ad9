"""Random new values for parameters that have no effect while another is on its bound.

With a mixing weight at 0, the likelihood is flat in that component's parameters. The bound's multiplier may be
positive at their present values and negative at others, and then the point is no maximum worth the name.
"""

import numpy as np

from cml.arrays import Array
from cml.optimize.feasibility import make_feasible
from cml.optimize.state import Move, QuadraticModel, State, Task
from cml.optimize.step.acceptance import jump
from cml.problem.differences.steps import first_lengths

RESEEDING = "revival"
_MOST_RESEEDINGS = 5
_TRIES = 100
_RELEASE = 0.01  # of the way from a bound to the start: enough to show a gain, too little for curvature to hide it
_SCATTER = 0.5  # of the logarithm of such a parameter
_NEGLIGIBLE = 1e-3  # of the way from a bound to the start, within which a parameter is as good as on it


def reseed_unidentified(task: Task, state: State, model: QuadraticModel, unidentified: Array) -> Move | None:
    problem, iterate, done = task.problem, model.iterate, state.count(RESEEDING)
    x, start, constraints = iterate.x, problem.start, problem.constraints
    nearest = constraints.nearest_bound(x)
    pinned = np.abs(x - nearest) < _NEGLIGIBLE * np.abs(start - nearest)
    inactive = unidentified & ~pinned
    if not (task.run.is_fit and pinned.any() and inactive.any()) or done >= _MOST_RESEEDINGS:
        return None
    random, best = np.random.default_rng([task.settings.state, done]), state.point
    released = np.where(pinned, nearest + _RELEASE * (start - nearest), x)
    held = constraints.with_bounds(*(np.where(pinned, released, end) for end in (constraints.lower, constraints.upper)))
    for attempt in range(_TRIES):
        noise = _SCATTER * random.normal(size=len(x)) * bool(attempt)
        scattered = np.where(start != 0, start * np.exp(noise), noise)
        wanted = held.clip(np.where(inactive, scattered, released))
        trial = make_feasible(held, wanted, first_lengths(wanted))
        if trial is not None:
            best = min(best, problem.objective.evaluate(trial), key=lambda point: point.cost)
    if not best.cost < state.point.cost - task.stopping.visible(iterate):
        return None
    return jump(task, state, model, best, RESEEDING, resets_scales=True)

"""A search in the logarithms of positive parameters, for starts that are off by orders of magnitude.

A quadratic model changes a variance by about half in each step, and meanwhile throws the other parameters about.
"""

import math

import numpy as np

from cml.optimize.state import Move, QuadraticModel, State, Task
from cml.problem.objective import Point

RESCALING = "rescaling"
_ELASTIC = 0.3  # per observation; a variance that is far too large has 0.5, and one far too small much more
_FIRST_STRIDE, _LONGEST_STRIDE, _GROWTH = math.log(3), math.log(100), 1.5
_WORTHWHILE = 0.05  # per observation: the least gain of a stride, lest a variance be driven to its bound
_SHARE = 0.1  # of the greatest elasticity, for another parameter to move along
_FEWEST_STRIDES = 2  # an ordinary step covers the first one, and keeps what the rule has learnt
_EARLY = 12  # iterations
_MOST_STRIDES = 40


def search_in_logarithms(task: Task, state: State, model: QuadraticModel) -> Move | None:
    iterate, objective, constraints = model.iterate, task.problem.objective, task.problem.constraints
    if state.age >= _EARLY or not (constraints.positive and objective.nobs and task.has_default_steps):
        return None
    gaps, elasticities = iterate.x - constraints.lower, np.zeros(len(iterate.x))
    for place in constraints.positive:
        elasticities[place] = iterate.gradient[place] * gaps[place] / objective.nobs
    again = state.trail and state.trail[-1].step.line_search == RESCALING
    if again or not max(map(abs, elasticities.tolist())) > _ELASTIC:
        return None
    leading = elasticities[np.abs(elasticities).argmax()]
    # Variances that share the work move together, so that none is crowded out.
    together = elasticities / leading > 0
    together &= np.abs(elasticities) > _SHARE * min(abs(leading), 1.0)
    ways, feasible = -np.sign(leading) * together, iterate.feasible()

    def at(length: float) -> Point:
        x = np.where(together, constraints.lower + gaps * np.exp(length * ways), iterate.x)
        if feasible and not iterate.feasible(constraints.values(x)):
            return Point(x, math.inf, math.inf)
        return objective.evaluate(x)

    lengths, points, stride = [0.0], [iterate.point], _FIRST_STRIDE
    for _ in range(_MOST_STRIDES):
        trial = at(lengths[-1] + stride)
        if not trial.cost < points[-1].cost - _WORTHWHILE * objective.nobs:
            if stride == _FIRST_STRIDE:
                break
            stride = _FIRST_STRIDE
            continue
        lengths, points = [*lengths, lengths[-1] + stride], [*points, trial]
        stride = min(_GROWTH * stride, _LONGEST_STRIDE)
    return Move(points[-1], RESCALING, resets_scales=True) if len(points) > _FEWEST_STRIDES else None

"""A line search in the logarithms of positive parameters, for starts that are off by orders of magnitude.

A quadratic model changes a variance by about half in each step, and meanwhile throws the other parameters about.
"""

import math

import numpy as np

from cml.optimize.state import Move, QuadraticModel, State, Task
from cml.optimize.step.acceptance import jump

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
    if len(state.history) >= _EARLY or not (constraints.positive and objective.nobs and task.has_default_steps):
        return None
    gaps, elasticities = iterate.x - constraints.lower, np.zeros(len(iterate.x))
    for place in constraints.positive:
        elasticities[place] = iterate.gradient[place] * gaps[place] / objective.nobs
    again = state.history and state.history[-1].step.line_search == RESCALING
    if again or not max(map(abs, elasticities.tolist())) > _ELASTIC:
        return None
    leading = elasticities[np.abs(elasticities).argmax()]
    # Variances that share the work move together, so that none is crowded out.
    together = (elasticities / leading > 0) & (np.abs(elasticities) > _SHARE * min(abs(leading), 1.0))
    best, length, stride, strides = None, 0.0, _FIRST_STRIDE, 0
    for _ in range(_MOST_STRIDES):
        x = np.where(together, constraints.lower + gaps * np.exp(-np.sign(leading) * (length + stride)), iterate.x)
        point = objective.evaluate(x) if iterate.is_no_less_feasible(x) else None
        if point and point.cost < (best or iterate.point).cost - _WORTHWHILE * objective.nobs:
            best, length, stride, strides = point, length + stride, min(_GROWTH * stride, _LONGEST_STRIDE), strides + 1
        elif stride == _FIRST_STRIDE:
            break
        else:
            stride = _FIRST_STRIDE
    return (
        jump(task, state, model, best, RESCALING, resets_scales=True) if best and strides >= _FEWEST_STRIDES else None
    )

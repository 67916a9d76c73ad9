"""Finding barriers: boundaries towards which the log-likelihood falls without limit, as at a singular covariance.

No estimate ever lies on a barrier, so it changes no sampling distribution, however near the quadratic model sees it. A
barrier is recognised from three values of the likelihood on a ray that approaches it.
"""

import math
from dataclasses import replace

import numpy as np

from cml.arrays import Array
from cml.inference.fitted import Fitted
from cml.inference.inversion.local import LocalModel
from cml.inference.inversion.polyhedron import TOUCHING
from cml.problem.constraints.canonical import Constraints

NEAR = 12.0  # standard errors; a straight boundary beyond that changes only p-values below 1e-30
_MOST, _MOST_PER_PARAMETER = 30, 2  # boundaries that are examined, at three calls of the likelihood each
# How strongly a ray keeps from the other boundaries; and a floor under their slack.
_DIKIN_WEIGHT, _LEAST_SLACK = 1e2, 1e-3
_GAPS = np.array([1e-1, 1e-2, 1e-3])  # of the way to the boundary
_DIVERGING = 0.7  # the ratio of successive falls: 1 for a logarithm, 0.3 for a root, and 0.1 for a smooth function
_REMOTE, _STEEPER = 12.5, 10.0  # a fall beyond any critical value; and its least ratio to the quadratic's
_LONGEST, _BISECTIONS = 8.0, 16  # times the way to the tangent plane; and enough halvings for the least gap


def without_barriers(fitted: Fitted, model: LocalModel) -> LocalModel:
    """The same local model, without those of its inequalities and bounds that are barriers."""
    constraints = constraints_without_barriers(fitted, model)
    return model if constraints is model.constraints else replace(model, constraints=constraints)


def _candidates(model: LocalModel) -> tuple[Array, Array]:
    """Choose the inequalities that may be barriers: the inactive ones that are near or curved.

    It returns each inequality's kind (1 if curved, -1 for a linear row, 0 for a bound), and whether it is chosen.
    """
    kinds = np.append(np.where(model.constraints.is_linear, -1, 1), np.zeros(2 * len(model.x)))[model.sources]
    return kinds, (model.feasible.offsets >= TOUCHING) & ((model.feasible.offsets < NEAR) | (kinds > 0))


def may_have_barriers(model: LocalModel) -> bool:
    return bool(_candidates(model)[1].any())


def constraints_without_barriers(fitted: Fitted, model: LocalModel) -> Constraints:
    """The model's constraints without the barriers. The model must have its equalities projected out."""
    given, feasible = model.constraints, model.feasible
    (kinds, near), inactive = _candidates(model), feasible.offsets >= TOUCHING
    if not near.any():
        return given
    if (kinds[near] > 0).any():  # a bound may only repeat a curved boundary, as a variance's does
        near |= inactive & (kinds == 0)
    # Curved rows and bounds go first: a matrix with thousands of rows seldom holds a barrier.
    order = np.lexsort((feasible.offsets, kinds < 0))
    chosen = order[near[order]][: _MOST + _MOST_PER_PARAMETER * len(model.x)]
    # Rays in the metric of Dikin's ellipsoid reach their own boundary before any other, if that can be done at all.
    weighted = feasible.rows / np.maximum(feasible.offsets, _LEAST_SLACK)[:, None]
    rays = -np.linalg.solve(
        np.eye(weighted.shape[1]) + _DIKIN_WEIGHT * weighted.T @ weighted, feasible.rows[chosen].T
    ).T
    rays *= (feasible.offsets[chosen] / -(rays * feasible.rows[chosen]).sum(axis=1))[:, None]
    monitored, barriers = np.zeros((2, given.count + 2 * len(model.x)), dtype=bool)
    monitored[model.sources[inactive]] = True
    barriers[model.sources[chosen]] = [_is_barrier(fitted, given, monitored, step) for step in rays @ model.root.T]
    if not barriers.any():
        return given
    rows, lower, upper = np.split(barriers, [given.count, given.count + len(model.x)])
    return given.only(~rows).with_bounds(np.where(lower, -np.inf, given.lower), np.where(upper, np.inf, given.upper))


def _is_barrier(fitted: Fitted, given: Constraints, monitored: Array, step: Array) -> bool:
    """Whether the log-likelihood falls without limit towards the first ``monitored`` boundary along ``step``.

    It does if it is far below the quadratic model just short of the boundary, or keeps falling as a logarithm does.
    """
    problem, solution = fitted.problem, fitted.solution
    length = _steps_to_boundary(given, monitored, solution.x, step)
    steps = np.outer(min(length, _LONGEST) * (1 - _GAPS), step)
    points = problem.constraints.clip(solution.x + steps)
    if (strongly_active := fitted.active_set.strong.rows)[~problem.constraints.is_linear].any():
        points = np.array([fitted.iterate.restore(point, strongly_active) for point in points])
    falls = problem.objective.costs(points) - solution.cost
    modelled = float((solution.gradient + fitted.hessian @ steps[-1] / 2) @ steps[-1])
    if not falls[-1] < _REMOTE + _STEEPER * abs(modelled):
        return True
    return length < math.inf and bool(falls[2] - falls[1] > _DIVERGING * (falls[1] - falls[0]) > 0)


def _steps_to_boundary(given: Constraints, monitored: Array, x: Array, step: Array) -> float:
    """The multiple of ``step`` that reaches the first ``monitored`` boundary; infinite if none is within reach.

    A linear boundary takes a ratio test, and a curved one bisection, since it may bend away from the ray.
    """
    linear, curved = monitored[: given.count] & given.is_linear, monitored[: given.count] & ~given.is_linear
    slacks = np.concatenate([given.values(x), x - given.lower, given.upper - x])
    slopes = np.concatenate([given.matrix @ step, np.zeros(given.count - len(given.linear)), step, -step])
    closing = np.append(linear, monitored[given.count :]) & (slopes < 0)
    straight = float((slacks[closing] / -slopes[closing]).min(initial=math.inf))

    def is_inside(length: float) -> bool:
        return bool((given.values(given.clip(x + length * step))[curved] >= 0).all())

    inside, outside = 0.0, min(straight, _LONGEST)
    if not curved.any() or is_inside(outside):
        return straight if straight <= _LONGEST else math.inf
    for _ in range(_BISECTIONS):
        middle = (inside + outside) / 2
        inside, outside = (middle, outside) if is_inside(middle) else (inside, middle)
    return inside

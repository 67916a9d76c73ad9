"""The null distribution of a Wald or LR statistic for one parameter near boundaries.

Conditional on the part of the estimate that is independent of the parameter (the idea of Ketz, 2018),
the statistic is a convex function T of one standard normal z. A tail probability is then two root searches.
"""

import math

import numpy as np
from scipy import special

from cml.arrays import Array
from cml.inference.inversion.local import LocalModel, Polyhedron
from cml.optimize.qp import Infeasible, QPFailure

_FAR = 9.0  # a normal tail beyond this is below rounding


def normal_equivalent(model: LocalModel, place: int, value: float, statistic: float) -> float:
    """The |z| whose two-sided normal p-value equals the statistic's. Far from boundaries it is its root."""
    root, error = math.sqrt(statistic), model.errors[place]
    if not 0 < root < math.inf or not error or not len(model.feasible.offsets):
        return root
    axis, feasible = model.root[place] / error, model.feasible
    level = (value - model.x[place]) / error
    origin = model.centre + axis * (level - axis @ model.centre)
    if feasible.contains(origin + np.outer([-root, root], axis)):
        return root
    try:
        nearest = (feasible & Polyhedron(axis[None], np.array([-level]), np.ones(1, dtype=bool))).project(origin)
    except (Infeasible, QPFailure):  # feasible under a curved constraint, but not under its tangent
        nearest = feasible.project(origin + axis * math.copysign(1e3, level))
        origin = origin + axis * (axis @ nearest - level)
    base = float(((nearest - origin) ** 2).sum())
    tail = sum(special.ndtr(-_crossing(feasible, origin, side * axis, base, statistic)) for side in (1, -1))
    return -float(special.ndtri(tail / 2)) if tail > 1e-15 else max(root, 8.0)


def _crossing(feasible: Polyhedron, origin: Array, axis: Array, base: float, statistic: float) -> float:
    """The largest z with T(z) = statistic. On a convex function, Newton's method closes in from the right."""
    z = math.sqrt(statistic)  # right if no boundary interferes, and otherwise near
    for _ in range(60):
        point = origin + z * axis
        nearest = feasible.project(point)
        excess = z * z + base - float(((nearest - point) ** 2).sum()) - statistic
        slope = 2 * float(axis @ (nearest - origin))
        step = excess / slope if slope > 1e-12 else -math.inf
        if step < 0 and z >= _FAR:  # T never rises that far on this side
            return math.inf
        z = min(z - step, _FAR)
        if abs(step) < 1e-5:
            break
    return z

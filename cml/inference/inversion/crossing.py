"""The search for one side of a confidence interval."""

import math
from collections.abc import Callable

from cml.inference.inversion.profiler import Profiler, Unreachable

FOUND, AT_CONSTRAINT, UNBOUNDED, FAILED = "found", "at a constraint", "unbounded", "failed"
UNCORRECTED = "found without the boundary correction"

_CLOSE = 3e-3  # in z; the secant step that follows leaves an error of about its square
_FARTHEST = 1e12


def find_limit(
    profiler: Profiler, to_z: Callable[[float, float], float], estimate: float, step: float, bound: float, target: float
) -> tuple[float, str]:
    """Where ``to_z(value, statistic)`` first reaches the target, going from the estimate the way of ``step``.

    Distances are in steps. z is nearly linear in them, so secants converge at once in regular problems.
    """
    edge = (bound - estimate) / step
    edge_value, exact_edge = bound, True
    inner, outer = (0.0, 0.0), None
    previous, distance, stalls, failures = inner, target, 0, 0
    for attempt in range(120):
        if edge <= 1e-7:
            return edge_value, AT_CONSTRAINT
        distance = min(distance, edge)
        # A fit exactly on the edge of several constraints has no room to move.
        value = edge_value if distance == edge and exact_edge else estimate + step * min(distance, edge * (1 - 1e-7))
        try:
            z = to_z(value, profiler.at(value).statistic)
        except Unreachable:
            edge_value, exact_edge = profiler.edge(value), False
            reached = (edge_value - estimate) / step
            if reached < distance * (1 - 1e-6):
                edge = max(reached, inner[0])
                continue
            z = math.nan
        if math.isnan(z):
            failures += 1
            if failures > 6:
                break
            distance = inner[0] + (distance - inner[0]) * (0.999 if distance == edge and failures == 1 else 0.5)
            if edge - distance < 1e-4 * edge and inner[0] > 0.998 * edge:
                return edge_value, AT_CONSTRAINT
            continue
        slope = (z - previous[1]) / (distance - previous[0]) if distance != previous[0] else math.nan
        secant = distance + (target - z) / slope if 0 < slope < math.inf else math.nan
        near = abs(distance - previous[0]) < 0.03 * distance or abs(z - distance) < _CLOSE
        if abs(z - target) < (_CLOSE if near else 1e-5) and secant < edge:
            return estimate + step * secant, FOUND
        previous = (distance, z)
        if z < target:
            if distance == edge:
                return edge_value, AT_CONSTRAINT
            stalls = stalls + 1 if distance > 30 and abs(z - inner[1]) < 1e-6 * max(z, 1.0) else 0
            inner = previous
        else:
            outer = previous
        if outer is None:
            if (stalls >= 3 or distance > _FARTHEST) and math.isinf(edge):
                return math.copysign(math.inf, step), UNBOUNDED
            # Early strides are short, so as not to leap a hill; a profile that levels off gets long ones.
            stride = distance * (2 if attempt < 4 else 4)
            distance = secant if secant < stride and attempt < 8 else stride
            continue
        width = outer[0] - inner[0]
        if outer[0] == edge and width < 1e-6 * edge:
            return edge_value, AT_CONSTRAINT  # the likelihood jumps only on the edge itself
        if width < 1e-10 * outer[0]:
            return estimate + step * inner[0], FOUND
        if inner[0] < secant < outer[0] and (attempt < 6 or attempt % 3):
            distance = secant
        else:
            distance = inner[0] + width * (0.8 if outer[0] == edge and inner[0] else 0.5)
    return math.nan, FAILED

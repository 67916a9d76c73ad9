"""Finding one confidence limit: the value at which the profile's root crosses the critical value."""

import contextlib
import math

from cml.arrays import Array
from cml.inference.inversion.context import ProfileContext
from cml.inference.inversion.profile_path import ACCURACY, Node, PathEnd, ProfilePath
from cml.inference.inversion.profiler import Profiler, Unreachable
from cml.inference.inversion.targets import Target

FOUND, AT_CONSTRAINT, UNBOUNDED, FAILED = "found", "at a constraint", "unbounded", "failed"
STOPPED = "stopped"  # by max_time or Ctrl-C, before it was found
APPROXIMATE = "found approximately"  # the refits near it stalled, as on a kink
Side = tuple[float, str]

_NARROW = 1e-6  # a bracket this small a share of its distance holds a jump
_MOST_RESTARTS, _MOST_REFINEMENTS = 4, 50


def find_limit(context: ProfileContext, target: Target, step: float, bound: float, root: float) -> Side:
    """Find the nearest value at which the statistic's root reaches ``root``, and its status. Raises BetterMaximum.

    ``step`` is about one standard error, with the sign of the side, and ``bound`` ends the target's range there.
    """
    return context.with_checked_recording(lambda one: _find_limit(one, target, step, bound, root))


def _find_limit(
    context: ProfileContext, target: Target, step: float, bound: float, root: float
) -> tuple[Side, list[Array]]:
    """Search along the profile path, and go on from any better fit that restarts find at its end.

    It also returns the point that the answer rests on.
    """
    path = ProfilePath(Profiler(context, target, rough=True), step, bound)
    for _ in range(_MOST_RESTARTS):
        limit, status = _search(path, root)
        last = min(path.nodes, key=lambda node: abs(node.root - root)).point
        if status in (AT_CONSTRAINT, UNBOUNDED) or (path.took_direct_step and not last.rough and status != FAILED):
            return (limit, status), [last.x]
        better = path.profiler.best_of_restarts(last, distant_starts=not path.took_direct_step)
        if not better.statistic < last.statistic - 2 * root * ACCURACY and not (status == FAILED and last.rough):
            return (limit, status), [last.x]
        if better.statistic < root * root and better.value != path.profiler.origin.value:
            path.restart(better)
        else:  # rough solves have misled it
            path = ProfilePath(Profiler(context, target), step, bound)
    return (limit, APPROXIMATE if status == FOUND else status), [last.x]


def _search(path: ProfilePath, root: float) -> Side:
    """Follow the path outward until it ends, and turn the way that it ended into a limit and a status."""
    end = path.advance(root=root)
    last = path.nodes[-1]
    if end == PathEnd.CROSSED:
        return _refine(path, root)
    if end == PathEnd.FLAT:
        return path.value_at(math.inf), UNBOUNDED
    if end == PathEnd.UNDEFINED:
        return last.point.value, FOUND
    return (path.edge, AT_CONSTRAINT) if end == PathEnd.EDGE else (math.nan, FAILED)


def _refine(path: ProfilePath, root: float) -> Side:
    """Locate the crossing within the last step, by the secant method, with bisection where that makes no progress."""
    inner, outer = path.nodes[-2:]
    for attempt in range(_MOST_REFINEMENTS):
        if inner.distance <= (distance := path.crossing(root)) and (distance <= outer.distance or outer.root < root):
            break
        best, second = sorted(path.nodes, key=lambda node: abs(node.root - root))[:2]
        distance = _secant(best, second, root)
        if not inner.distance < distance < outer.distance or (attempt > 4 and attempt % 2):
            distance = (inner.distance + outer.distance) / 2
        if outer.distance - inner.distance < _NARROW * outer.distance:
            if outer.distance >= path.distance_of(path.edge):  # the likelihood jumps only on the edge itself
                return path.edge, AT_CONSTRAINT
            break
        node = None
        with contextlib.suppress(Unreachable):
            node = path.solve_at(distance)
        if node is None or not math.isfinite(node.root):
            return path.value_at(_secant(inner, outer, root)), APPROXIMATE
        path.keep(node)
        inner, outer = (node, outer) if node.root < root else (inner, node)
    return path.value_at(distance), FOUND if path.nodes[-1].point.converged else APPROXIMATE


def _secant(one: Node, other: Node, root: float) -> float:
    return one.distance + (root - one.root) * (other.distance - one.distance) / ((other.root - one.root) or math.nan)

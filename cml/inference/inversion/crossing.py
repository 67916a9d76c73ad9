"""The search for one side of a confidence interval."""

import contextlib
import math

from cml.arrays import Array
from cml.inference.inversion.context import ProfileContext
from cml.inference.inversion.profile_path import ACCURACY, End, ProfilePath, Stop
from cml.inference.inversion.profiler import Profiler, Unreachable
from cml.inference.inversion.targets import Target

FOUND, AT_CONSTRAINT, UNBOUNDED, FAILED = "found", "at a constraint", "unbounded", "failed"
STOPPED = "stopped"  # by max_time or Ctrl-C, before it was found
APPROXIMATE = "found approximately"  # the refits near it stalled, as on a kink
Side = tuple[float, str]

_NARROW = 1e-6  # a bracket this small a share of its distance holds a jump
_MOST_RIDGES, _MOST_REFINEMENTS = 4, 50


def find_limit(context: ProfileContext, target: Target, step: float, bound: float, root: float) -> Side:
    """Where the statistic's root first reaches ``root``. Raises BetterMaximum."""
    return context.confirmed(lambda one: _find_limit(one, target, step, bound, root))


def _find_limit(
    context: ProfileContext, target: Target, step: float, bound: float, root: float
) -> tuple[Side, list[Array]]:
    walk = ProfilePath(Profiler(context, target, rough=True), step, bound)
    for _ in range(_MOST_RIDGES):
        limit, status = _search(walk, root)
        last = min(walk.stops, key=lambda stop: abs(stop.root - root)).held
        if status in (AT_CONSTRAINT, UNBOUNDED) or (walk.has_leapt and not last.rough and status != FAILED):
            return (limit, status), [last.x]
        better = walk.profiler.challenged(last, from_afar=not walk.has_leapt)
        if not better.statistic < last.statistic - 2 * root * ACCURACY and not (status == FAILED and last.rough):
            return (limit, status), [last.x]
        if better.statistic < root * root and better.value != walk.profiler.origin.value:
            walk.restart(better)
        else:  # rough solves have misled it
            walk = ProfilePath(Profiler(context, target), step, bound)
    return (limit, APPROXIMATE if status == FOUND else status), [last.x]


def _search(walk: ProfilePath, root: float) -> Side:
    end = walk.onward(root=root)
    last = walk.stops[-1]
    if end == End.PASSED:
        return _refine(walk, root)
    if end == End.LEVEL:
        return walk.value_at(math.inf), UNBOUNDED
    if end == End.WALL:
        return last.held.value, FOUND
    return (walk.edge, AT_CONSTRAINT) if end == End.EDGE else (math.nan, FAILED)


def _refine(walk: ProfilePath, root: float) -> Side:
    """Secants within the last stride, with halving where they make no headway."""
    inner, outer = walk.stops[-2:]
    for attempt in range(_MOST_REFINEMENTS):
        if inner.distance <= (distance := walk.crossing(root)) and (distance <= outer.distance or outer.root < root):
            break
        best, second = sorted(walk.stops, key=lambda stop: abs(stop.root - root))[:2]
        distance = _secant(best, second, root)
        if not inner.distance < distance < outer.distance or (attempt > 4 and attempt % 2):
            distance = (inner.distance + outer.distance) / 2
        if outer.distance - inner.distance < _NARROW * outer.distance:
            if outer.distance >= walk.distance_of(walk.edge):  # the likelihood jumps only on the edge itself
                return walk.edge, AT_CONSTRAINT
            break
        stop = None
        with contextlib.suppress(Unreachable):
            stop = walk.visit(distance)
        if stop is None or not math.isfinite(stop.root):
            return walk.value_at(_secant(inner, outer, root)), APPROXIMATE
        walk.keep(stop)
        inner, outer = (stop, outer) if stop.root < root else (inner, stop)
    return walk.value_at(distance), FOUND if walk.stops[-1].held.converged else APPROXIMATE


def _secant(one: Stop, other: Stop, root: float) -> float:
    return one.distance + (root - one.root) * (other.distance - one.distance) / ((other.root - one.root) or math.nan)

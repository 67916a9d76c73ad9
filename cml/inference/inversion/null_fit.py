"""The restricted fit: the maximum of the likelihood under a null hypothesis.

It is reached by continuation from the estimates, as a confidence limit is, so that it stays on their ridge.
"""

import contextlib
import math

from cml.arrays import Array
from cml.inference.inversion.context import ProfileContext
from cml.inference.inversion.profile_path import ACCURACY, PathEnd, ProfilePath
from cml.inference.inversion.profiler import ProfilePoint, Profiler, Unreachable
from cml.inference.inversion.targets import Homotopy, Target
from cml.problem.constraints.canonical import Constraints

_ON_BOUND = 1e-9  # standard errors beyond a bound that are only rounding


def fit_at_value(context: ProfileContext, target: Target, value: float) -> ProfilePoint:
    """Maximise the likelihood with the target held at this value. Raises Unreachable or BetterMaximum.

    The statistic is NaN if every solve fails.
    """
    scale, side = context.scale_of(target), 1 if value > target.value(context.fitted.solution.x) else -1
    if not scale or side * (value - target.bound(side)) > _ON_BOUND * scale:
        raise Unreachable

    def follow_path(context: ProfileContext) -> tuple[ProfilePoint, list[Array]]:
        profiler = Profiler(context, target, rough=True)
        point = _follow_to(context, profiler, ProfilePath(profiler, side * scale, target.bound(side)), value)
        return point, [point.x]

    return context.with_checked_recording(follow_path)


def fit_under(context: ProfileContext, restrictions: Constraints) -> ProfilePoint:
    """Maximise the likelihood under several restrictions, or inequalities, along a homotopy from the estimates."""

    def follow_path(context: ProfileContext) -> tuple[ProfilePoint, list[Array]]:
        profiler = Profiler(context, Homotopy(restrictions, context.fitted.solution.x), rough=True)
        length = math.sqrt(profiler.modelled(1.0).statistic)
        point = _follow_to(context, profiler, ProfilePath(profiler, 1 / length if length > 1 else 1.0, 1.0), 1.0)
        return point, [point.x]

    return context.with_checked_recording(follow_path)


def _follow_to(context: ProfileContext, profiler: Profiler, path: ProfilePath, value: float) -> ProfilePoint:
    """Follow the path to the value, and return the best fit there.

    A direct step to the value competes with the path. If the path ends sooner, whole fits from other starts are tried.
    """
    fitted = context.fitted
    goal = path.distance_of(value)
    path.try_direct_step(goal, math.inf)
    direct = (
        path.direct_step
        if path.direct_step and path.direct_step.distance == goal and not path.took_direct_step
        else None
    )
    end = path.advance(goal, direct.root if direct and direct.root < math.inf else math.inf)
    if direct and end == PathEnd.CROSSED and path.nodes[-1].distance < goal:
        # The ridge is already lower than a fit at the value itself, so it gets only a quick look for a second peak.
        profiler.quick = True
        end, profiler.quick = path.advance(goal), False
    end = path.advance(goal) if end == PathEnd.CROSSED else end
    last = path.nodes[-1].point
    if direct and direct.root < (path.nodes[-1].root - ACCURACY if end == PathEnd.ARRIVED else math.inf):
        return profiler.best_of_restarts(direct.point, distant_starts=True)
    if end == PathEnd.ARRIVED:
        if (statistic := path.statistic_at_end) != last.statistic or last.value != path.value_at(
            path.distance_of(value)
        ):
            return last._replace(statistic=statistic)  # the likelihood is undefined at the value, or jumps there
        return profiler.best_of_restarts(last, distant_starts=not path.took_direct_step)
    # The null may lie beyond a pole, or in another part of a feasible set that is not convex.
    if point := _best_of_starts(profiler, value, [last.x, fitted.solution.x, fitted.problem.start]):
        return point
    if end == PathEnd.EDGE:
        raise Unreachable(path.edge)
    return profiler.solved_from(value, [last.x])


def _best_of_starts(profiler: Profiler, value: float, starts: list[Array]) -> ProfilePoint | None:
    """The best of the whole fits at this value from each start; None if none has a finite statistic."""
    found = []
    for start in {start.tobytes(): start for start in starts}.values():
        with contextlib.suppress(Unreachable):
            found.append(profiler.solved_from(value, [start]))
    return min(
        (point for point in found if point.statistic < math.inf), key=lambda point: point.statistic, default=None
    )

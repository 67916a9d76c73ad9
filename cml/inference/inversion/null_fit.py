"""The fit under a null hypothesis. It is walked to, as a profile is, so that it stays on the estimates' ridge."""

import contextlib
import math

from cml.arrays import Array
from cml.inference.inversion.context import ProfileContext
from cml.inference.inversion.profile_path import ACCURACY, End, ProfilePath
from cml.inference.inversion.profiler import ProfilePoint, Profiler, Unreachable
from cml.inference.inversion.targets import Approach, Target
from cml.problem.constraints.canonical import Constraints

_ON_BOUND = 1e-9  # standard errors beyond a bound that are only rounding


def fit_at_value(context: ProfileContext, target: Target, value: float) -> ProfilePoint:
    """Raises Unreachable or BetterMaximum. The statistic is NaN if every solve fails."""
    scale, side = context.scale_of(target), 1 if value > target.value(context.fitted.solution.x) else -1
    if not scale or side * (value - target.bound(side)) > _ON_BOUND * scale:
        raise Unreachable

    def walked(context: ProfileContext) -> tuple[ProfilePoint, list[Array]]:
        profiler = Profiler(context, target, rough=True)
        held = _arrive(context, profiler, ProfilePath(profiler, side * scale, target.bound(side)), value)
        return held, [held.x]

    return context.confirmed(walked)


def fit_under(context: ProfileContext, claim: Constraints) -> ProfilePoint:
    """The same for several rows, or for inequalities."""

    def walked(context: ProfileContext) -> tuple[ProfilePoint, list[Array]]:
        profiler = Profiler(context, Approach(claim, context.fitted.solution.x), rough=True)
        length = math.sqrt(profiler.modelled(1.0).statistic)
        held = _arrive(context, profiler, ProfilePath(profiler, 1 / length if length > 1 else 1.0, 1.0), 1.0)
        return held, [held.x]

    return context.confirmed(walked)


def _arrive(context: ProfileContext, profiler: Profiler, walk: ProfilePath, value: float) -> ProfilePoint:
    fitted = context.fitted
    goal = walk.distance_of(value)
    walk.try_leap(goal, math.inf)
    leap = walk.leap if walk.leap and walk.leap.distance == goal and not walk.has_leapt else None
    end = walk.onward(goal, leap.root if leap and leap.root < math.inf else math.inf)
    if leap and end == End.PASSED and walk.stops[-1].distance < goal:
        # The ridge is already lower than a fit at the value itself, so it gets only a quick look for a second peak.
        profiler.hasty = True
        end, profiler.hasty = walk.onward(goal), False
    end = walk.onward(goal) if end == End.PASSED else end
    last = walk.stops[-1].held
    if leap and leap.root < (walk.stops[-1].root - ACCURACY if end == End.ARRIVED else math.inf):
        return profiler.challenged(leap.held, from_afar=True)
    if end == End.ARRIVED:
        if (statistic := walk.statistic_at_end) != last.statistic or last.value != walk.value_at(
            walk.distance_of(value)
        ):
            return last._replace(statistic=statistic)  # the likelihood is undefined at the value, or jumps there
        return profiler.challenged(last, from_afar=not walk.has_leapt)
    # The null may lie beyond a pole, or in another part of a feasible set that is not convex.
    if held := _lowest(profiler, value, [last.x, fitted.solution.x, fitted.problem.start]):
        return held
    if end == End.EDGE:
        raise Unreachable(walk.edge)
    return profiler.solved_from(value, [last.x])


def _lowest(profiler: Profiler, value: float, starts: list[Array]) -> ProfilePoint | None:
    found = []
    for start in {start.tobytes(): start for start in starts}.values():
        with contextlib.suppress(Unreachable):
            found.append(profiler.solved_from(value, [start]))
    return min((held for held in found if held.statistic < math.inf), key=lambda held: held.statistic, default=None)

"""Following a profile outward from the estimates, in strides that stay on its ridge."""

import itertools
import math
from enum import Enum, auto
from typing import NamedTuple

import numpy as np

from cml.arrays import TINY
from cml.inference.inversion.polyhedron import TOUCHING
from cml.inference.inversion.profiler import ProfilePoint, Profiler, Unreachable

ACCURACY = 4e-5  # of the root at a limit
_CLOSE = 1e-2  # to that root, for a stop to be interpolated from
_QUADRATIC = 0.15  # a leap whose root is within this share of the model's has passed over nothing of note
_DECIDED = 4.5  # a root beyond any cut-off, where a leap need only be of the model's order
_RISE = 0.7  # of the root per stride: short enough to stay on one ridge, and to meet a second peak
_NEAR_END = 1e-6  # of the way to an end that cannot be evaluated itself
_SETTLED = 1e-2  # the most that a statistic with a finite limit gains in the last stride there
_INSIDE = 1e-7  # a fit exactly on the edge of several constraints has no room to move
_LEVEL_FROM, _FARTHEST = 30.0, 1e12  # in scales: where a profile may count as level, and where it does
_LEVEL_SPAN, _LEAST_POWER = 4.0, 0.4  # the growth of the distance over which a rise must die away, and how fast
_DISTRUST = 3.0  # times the rise that is still to come by that rule
_FAR_BOUND = 1e3  # a bound this large only stands for infinity; at a natural one the likelihood may still fall
_MOST_STRIDES, _MOST_FAILURES = 200, 8
_LEVEL, _NEARLY_LEVEL = (
    1e-6,
    1e-3,
)  # the relative rise of a level profile; and the same where the solver fails beyond it
_MODELLED = 1e-6  # of the model's root, far inside ACCURACY


class End(Enum):
    PASSED = auto()  # the root reached its goal
    ARRIVED = auto()  # at the value that was asked for
    EDGE = auto()  # the constraints allow no more
    WALL = auto()  # the likelihood is undefined from here on
    LEVEL = auto()  # it never rises that far
    FAILED = auto()


class Stop(NamedTuple):
    distance: float  # from the estimate, in scales
    root: float
    held: ProfilePoint


def _slope(one: Stop, other: Stop) -> float:
    """Of the distance in the root."""
    return (other.distance - one.distance) / ((other.root - one.root) or math.nan)


class ProfilePath:
    """One side of a profile. ``step`` is signed and about one standard error; ``bound`` ends the range."""

    def __init__(self, profiler: Profiler, step: float, bound: float) -> None:
        self.profiler = profiler
        self._step = step * profiler.first_step_share(step, bound)
        self._bound = bound
        self.edge = bound
        self.stops = [Stop(0.0, 0.0, profiler.origin)]
        self.leap: Stop | None = None  # the first try, even if it was not trusted
        self._promised = math.nan  # the model's root there
        self._power = 1.0  # of that root, which the distance is proportional to
        self._stride = self._rise(self.stops[0])
        self._refused: list[float] = []  # the statistics at the end of the way that did not fit the approach

    def distance_of(self, value: float) -> float:
        return (value - self.profiler.origin.value) / self._step

    def value_at(self, distance: float) -> float:
        if distance >= (end := self.distance_of(self.edge)) * (1 - _INSIDE):
            if self.edge == self._bound:
                return self._bound
            distance = end * (1 - _INSIDE)
        return self.profiler.origin.value + self._step * distance

    def visit(self, distance: float, ceiling: float = math.inf) -> Stop:
        held = self.profiler.at(self.value_at(distance), ceiling)
        return Stop(distance, math.sqrt(held.statistic), held)

    def keep(self, stop: Stop) -> None:
        self.stops.append(stop)
        self.profiler.keep(stop.held)

    def restart(self, held: ProfilePoint) -> None:
        """Go on from a better fit than the walk itself found."""
        self.stops = [self.stops[0], Stop(self.distance_of(held.value), math.sqrt(held.statistic), held)]
        self.profiler.restart(held)
        self._stride, self._refused, self.leap = min(self._stride, _RISE), [], None

    @property
    def has_leapt(self) -> bool:
        """Whether the likelihood proved nearly quadratic."""
        return len(self.stops) > 1 and self.stops[1] is self.leap

    @property
    def statistic_at_end(self) -> float:
        """After ARRIVED. Where the likelihood jumps at the end itself, its limit on the way there, if it has one."""
        last, before = self.stops[-1].held.statistic, self.stops[max(len(self.stops) - 2, 0)].held.statistic
        if not self._closed or last - before < _SETTLED:
            return last
        return self._refused[-1] if self._refused[-1] > last else math.inf

    @property
    def _closed(self) -> bool:
        """Whether the end is to be approached and not tried again."""
        return len(self._refused) > 2 or not all(map(math.isfinite, self._refused))

    def crossing(self, root: float) -> float:
        """The distance at which the root is reached, if the nearest stops leave no doubt about it; else NaN."""
        best, *others = sorted(self.stops, key=lambda stop: abs(stop.root - root))[:3]
        if not others or not abs(best.root - root) < _CLOSE or not (slope := _slope(best, others[0])) > 0:
            return math.nan
        if len(others) == 1:  # after a leap, the model's own miss shows how little the profile bends
            miss = abs(best.root - self._promised) / root if best is self.leap else 1.0
            if not (best.root and abs(best.root - root) * miss < ACCURACY):
                return math.nan
            return best.distance * (root / best.root) ** self._power
        bend = (_slope(others[0], others[1]) - slope) / ((others[1].root - best.root) or math.nan)
        correction = bend * (root - best.root) * (root - others[0].root)
        return (
            best.distance + (root - best.root) * slope + correction
            if abs(correction) < 5 * ACCURACY * slope
            else math.nan
        )

    def onward(self, goal: float = math.inf, root: float = math.inf) -> End:
        """Until the distance reaches ``goal`` or the statistic's root reaches ``root``. Raises BetterMaximum."""
        self.try_leap(goal, root)
        failures = 0
        for _ in range(_MOST_STRIDES):
            last, end = self.stops[-1], min(goal, self.distance_of(self.edge))
            left, shortest = end - last.distance, _NEAR_END * (last.distance or min(end, 1.0))
            if last.root >= root or self.crossing(root) < end:
                return End.PASSED
            if end < TOUCHING or left <= (shortest if self._closed else 0.0):
                return End.ARRIVED if goal <= end * (1 + _NEAR_END) else End.EDGE
            if math.isinf(end) and self._is_level():
                return End.LEVEL
            if math.isinf(goal) and abs(self.edge) >= _FAR_BOUND and self._asymptote() < root * root:
                return End.LEVEL if math.isinf(end) else End.EDGE
            stride = min(self._stride, self._stride_to(root), 0.9 * left if self._closed else left)
            try:
                stop = self.visit(end if stride == left else last.distance + stride)
            except Unreachable as beyond:
                if self._ends_sooner(beyond.edge, last.distance + stride):
                    continue
                stop = Stop(last.distance + stride, math.nan, last.held)
            failures += math.isnan(stop.root)
            if stop.root - last.root <= 1.5 * self._rise(last) or (stride <= shortest and math.isfinite(stop.root)):
                self._adapt(last, stop)
                self.keep(stop)
            elif stride == left:
                self._refused.append(stop.held.statistic if math.isfinite(stop.root) else math.inf)
                self._stride = self._stride if self._closed else stride / 2
            elif failures > (0 if self.profiler.hasty else _MOST_FAILURES) or stride <= shortest:
                return End.WALL if math.isinf(stop.root) else self._given_up(end)
            else:
                self._stride = stride / 2
        return self._given_up(min(goal, self.distance_of(self.edge)))

    def _given_up(self, end: float) -> End:
        """Solvers fail right at an edge and very far out, where the answer is plain all the same."""
        if self.stops[-1].distance > 0.999 * end == 0.999 * self.distance_of(self.edge):
            return End.EDGE
        return End.LEVEL if math.isinf(end) and self._is_level(_NEARLY_LEVEL, 1) else End.FAILED

    def try_leap(self, goal: float, root: float) -> None:
        """Where the likelihood is nearly quadratic, one fit goes the whole way."""
        if len(self.stops) > 1 or self.leap:
            return
        distance, promised = self._modelled(min(goal, self.distance_of(self.edge)), root)
        if not (distance > TOUCHING and promised > 0 and self.profiler.may_leap):
            return
        try:
            stop = self.visit(distance, ceiling=9 * promised**2 + 1)
        except Unreachable:
            return
        self.leap, self._promised = stop, promised
        far = min(stop.root, promised) > _DECIDED and stop.root < 1.5 * promised
        far = far and not self.profiler.has_run_off(stop.held)
        if far or abs(stop.root - promised) <= _QUADRATIC * promised:
            self.keep(stop)

    def _modelled(self, end: float, root: float) -> tuple[float, float]:
        """Where the quadratic model reaches the root, or the end if that comes first; and its root there."""
        distance, before = min(end, root), None
        for _ in range(6):
            promised = math.sqrt(self.profiler.modelled(self.value_at(distance)).statistic)
            if not promised > 0 or abs(promised - root) < _MODELLED or (distance == end and promised < root):
                break
            if before and before[0] != distance and before[1] != promised:  # beside an active bound it is a square root
                self._power = min(max(math.log(distance / before[0]) / math.log(promised / before[1]), 0.5), 2.0)
            before, distance = (distance, promised), min(distance * (root / promised) ** self._power, end)
        else:
            return before or (math.nan, math.nan)
        return distance, promised

    def _rise(self, last: Stop) -> float:
        """Beyond every cut-off, ever fewer digits matter."""
        return _RISE * (1 + self.profiler.hasty) + last.root**2 / 12

    def _adapt(self, last: Stop, stop: Stop) -> None:
        # Early strides grow slowly, so as not to leap a hill; a profile that levels off gets long ones.
        most = 1.5 if len(self.stops) < 4 else 2.0 if len(self.stops) < 8 else 4.0
        stride, change = stop.distance - last.distance, abs(stop.root - last.root)
        self._stride = min(most * self._stride, stride * self._rise(stop) / change if change else math.inf)

    def _stride_to(self, root: float) -> float:
        if len(self.stops) < 2:
            return math.inf
        slope = _slope(*self.stops[-2:])
        return (root - self.stops[-1].root) * slope if slope > 0 else math.inf

    def _is_level(self, tolerance: float = _LEVEL, strides: int = 3) -> bool:
        recent = self.stops[-strides - 1 :]
        if recent[-1].distance > _FARTHEST:
            return True
        rise = max(stop.root for stop in recent) - min(stop.root for stop in recent)
        spread = recent[-1].distance > 1.5 * recent[0].distance > 1.5 * _LEVEL_FROM
        climbing = all(later.root > 1.3 * earlier.root for earlier, later in itertools.pairwise(recent))
        return spread and not climbing and rise < tolerance * max(recent[-1].root, 1.0)

    def _asymptote(self) -> float:
        """A ceiling on a statistic that is closing in on its limit like a power of the distance; else infinity.

        Going on would not settle it: far out on a ridge the solver loses the ridge, and reports a crossing.
        """
        recent = self.stops[-4:]
        if len(self.stops) < 5 or not recent[-1].distance > max(_LEVEL_FROM, _LEVEL_SPAN * recent[0].distance):
            return math.inf
        logs = np.log([stop.distance for stop in recent])
        slopes = np.abs(np.diff([stop.held.statistic for stop in recent])) / np.diff(logs)
        power = float((-np.diff(np.log(slopes + TINY)) / np.diff(logs[1:] + logs[:-1]) * 2).min())
        return recent[-1].held.statistic + _DISTRUST * slopes[-1] / power if power > _LEAST_POWER else math.inf

    def _ends_sooner(self, edge: float, tried: float) -> bool:
        if not self.distance_of(edge) < tried * (1 - _NEAR_END):
            return False
        self.edge = edge if self.distance_of(edge) > self.stops[-1].distance else self.stops[-1].held.value
        self._bound, self._refused = math.nan, []
        self.stops[-1] = self.stops[-1]._replace(distance=min(self.stops[-1].distance, self.distance_of(self.edge)))
        return True

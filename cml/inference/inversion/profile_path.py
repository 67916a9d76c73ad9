"""Following a profile outward from the estimates, by continuation with adaptive steps.

The steps are short enough to stay on the estimates' ridge, where one long step could land on another. Only if the
likelihood proves nearly quadratic does a single direct step go the whole way.
"""

import itertools
import math
from enum import Enum, auto
from typing import NamedTuple

import numpy as np

from cml.arrays import TINY
from cml.inference.inversion.polyhedron import TOUCHING
from cml.inference.inversion.profiler import ProfilePoint, Profiler, Unreachable

ACCURACY = 4e-5  # the error allowed in the root at a confidence limit
_CLOSE = 1e-2  # how near to that root a node must be, to be interpolated from
_QUADRATIC = 0.15  # a direct step whose root is within this share of the model's has skipped nothing of note
_DECIDED = 4.5  # a root beyond any critical value, where a direct step need only be of the model's order
_RISE = 0.7  # of the root per step: short enough to stay on one ridge, and to meet a second peak
_NEAR_END = 1e-6  # of the way to an end that cannot be evaluated itself
_SETTLED = 1e-2  # the most that a statistic with a finite limit gains in the last step there
_INSIDE = 1e-7  # a fit exactly on the edge of several constraints has no room to move
_FLAT_FROM, _FARTHEST = 30.0, 1e12  # in scales: where a profile may count as flat, and where it does
_FLAT_SPAN, _LEAST_POWER = 4.0, 0.4  # the growth of the distance over which a rise must die away, and how fast
_SAFETY_FACTOR = 3.0  # times the rise that is still to come by that rule
_FAR_BOUND = 1e3  # a bound this large only stands for infinity; at a natural one the likelihood may still fall
_MOST_STEPS, _MOST_FAILURES = 200, 8
# The relative rise of a flat profile; and the same where the solver fails beyond it.
_FLAT, _NEARLY_FLAT = 1e-6, 1e-3
_MODELLED = 1e-6  # of the model's root, far inside ACCURACY


class PathEnd(Enum):
    """Why a profile path stopped."""

    CROSSED = auto()  # the root reached its goal
    ARRIVED = auto()  # at the value that was asked for
    EDGE = auto()  # the constraints allow no more
    UNDEFINED = auto()  # the likelihood is undefined from here on
    FLAT = auto()  # it never rises that far
    FAILED = auto()


class Node(NamedTuple):
    """One solved point of a path, with the square root of its statistic."""

    distance: float  # from the estimate, in scales
    root: float
    point: ProfilePoint


def _slope(one: Node, other: Node) -> float:
    """The secant slope between two nodes, of the distance as a function of the root."""
    return (other.distance - one.distance) / ((other.root - one.root) or math.nan)


class ProfilePath:
    """One side of a profile, as the nodes that have been solved so far.

    ``unit`` is signed and about one standard error; distances are multiples of it, or of a share of it beside a
    strongly active constraint. ``bound`` ends the target's range by its bounds alone. ``edge`` starts there, and moves
    inward if other constraints prove to end the range sooner.
    """

    def __init__(self, profiler: Profiler, unit: float, bound: float) -> None:
        self.profiler = profiler
        self._unit = unit * profiler.first_step_share(unit, bound)
        self._bound = bound
        self.edge = bound
        self.nodes = [Node(0.0, 0.0, profiler.origin)]
        self.direct_step: Node | None = None  # the first try, even if it was not trusted
        self._predicted = math.nan  # the root that the model predicts there
        self._power = 1.0  # of that root, which the distance is proportional to
        self._step = self._allowed_rise(self.nodes[0])
        self._rejected: list[float] = []  # the statistics at the end itself that did not fit the nodes before it

    def distance_of(self, value: float) -> float:
        return (value - self.profiler.origin.value) / self._unit

    def value_at(self, distance: float) -> float:
        """The target's value at this distance: at most the bound itself, or just inside an edge that is no bound."""
        if distance >= (end := self.distance_of(self.edge)) * (1 - _INSIDE):
            if self.edge == self._bound:
                return self._bound
            distance = end * (1 - _INSIDE)
        return self.profiler.origin.value + self._unit * distance

    def solve_at(self, distance: float, ceiling: float = math.inf) -> Node:
        point = self.profiler.at(self.value_at(distance), ceiling)
        return Node(distance, math.sqrt(point.statistic), point)

    def keep(self, node: Node) -> None:
        self.nodes.append(node)
        self.profiler.keep(node.point)

    def restart(self, point: ProfilePoint) -> None:
        """Drop the nodes, and go on from a better fit than the path itself found."""
        self.nodes = [self.nodes[0], Node(self.distance_of(point.value), math.sqrt(point.statistic), point)]
        self.profiler.restart(point)
        self._step, self._rejected, self.direct_step = min(self._step, _RISE), [], None

    @property
    def took_direct_step(self) -> bool:
        """Whether the direct step was accepted, because the likelihood proved nearly quadratic."""
        return len(self.nodes) > 1 and self.nodes[1] is self.direct_step

    @property
    def statistic_at_end(self) -> float:
        """The statistic at the goal, after ARRIVED.

        Where the likelihood jumps at the goal itself, it is the statistic's limit on the way there, if it has one.
        """
        last, before = self.nodes[-1].point.statistic, self.nodes[max(len(self.nodes) - 2, 0)].point.statistic
        if not self._end_is_open or last - before < _SETTLED:
            return last
        return self._rejected[-1] if self._rejected[-1] > last else math.inf

    @property
    def _end_is_open(self) -> bool:
        """Whether steps onto the end have failed, so that from now on it is only approached."""
        return len(self._rejected) > 2 or not all(map(math.isfinite, self._rejected))

    def crossing(self, root: float) -> float:
        """The distance at which the root is reached, by inverse interpolation; NaN unless that is accurate."""
        best, *others = sorted(self.nodes, key=lambda node: abs(node.root - root))[:3]
        if not others or not abs(best.root - root) < _CLOSE or not (slope := _slope(best, others[0])) > 0:
            return math.nan
        if len(others) == 1:  # after a direct step, the model's own error shows how little the profile bends
            miss = abs(best.root - self._predicted) / root if best is self.direct_step else 1.0
            if not (best.root and abs(best.root - root) * miss < ACCURACY):
                return math.nan
            return best.distance * (root / best.root) ** self._power
        curvature = (_slope(others[0], others[1]) - slope) / ((others[1].root - best.root) or math.nan)
        correction = curvature * (root - best.root) * (root - others[0].root)
        return (
            best.distance + (root - best.root) * slope + correction
            if abs(correction) < 5 * ACCURACY * slope
            else math.nan
        )

    def advance(self, goal: float = math.inf, root: float = math.inf) -> PathEnd:
        """Step outward until the distance reaches ``goal`` or the root reaches ``root``. Raises BetterMaximum.

        A step is halved if its solve fails, or if the root rises too much over it.
        """
        self.try_direct_step(goal, root)
        failures = 0
        for _ in range(_MOST_STEPS):
            last, end = self.nodes[-1], min(goal, self.distance_of(self.edge))
            left, shortest = end - last.distance, _NEAR_END * (last.distance or min(end, 1.0))
            if last.root >= root or self.crossing(root) < end:
                return PathEnd.CROSSED
            if end < TOUCHING or left <= (shortest if self._end_is_open else 0.0):
                return PathEnd.ARRIVED if goal <= end * (1 + _NEAR_END) else PathEnd.EDGE
            if math.isinf(end) and self._is_flat():
                return PathEnd.FLAT
            if math.isinf(goal) and abs(self.edge) >= _FAR_BOUND and self._asymptote() < root * root:
                return PathEnd.FLAT if math.isinf(end) else PathEnd.EDGE
            step = min(self._step, self._step_to(root), 0.9 * left if self._end_is_open else left)
            try:
                node = self.solve_at(end if step == left else last.distance + step)
            except Unreachable as beyond:
                if self._ends_sooner(beyond.edge, last.distance + step):
                    continue
                node = Node(last.distance + step, math.nan, last.point)
            failures += math.isnan(node.root)
            if node.root - last.root <= 1.5 * self._allowed_rise(last) or (
                step <= shortest and math.isfinite(node.root)
            ):
                self._adapt_step(last, node)
                self.keep(node)
            elif step == left:
                self._rejected.append(node.point.statistic if math.isfinite(node.root) else math.inf)
                self._step = self._step if self._end_is_open else step / 2
            elif failures > (0 if self.profiler.quick else _MOST_FAILURES) or step <= shortest:
                return PathEnd.UNDEFINED if math.isinf(node.root) else self._end_after_failure(end)
            else:
                self._step = step / 2
        return self._end_after_failure(min(goal, self.distance_of(self.edge)))

    def _end_after_failure(self, end: float) -> PathEnd:
        """Decide how a path has ended that could not go on.

        Solvers fail right at an edge and very far out, where the answer is plain all the same.
        """
        if self.nodes[-1].distance > 0.999 * end == 0.999 * self.distance_of(self.edge):
            return PathEnd.EDGE
        return PathEnd.FLAT if math.isinf(end) and self._is_flat(_NEARLY_FLAT, 1) else PathEnd.FAILED

    def try_direct_step(self, goal: float, root: float) -> None:
        """Solve once where the quadratic model puts the end of the path, and keep that node if it is as predicted.

        Where the likelihood is nearly quadratic, this one fit goes the whole way.
        """
        if len(self.nodes) > 1 or self.direct_step:
            return
        distance, predicted = self._modelled(min(goal, self.distance_of(self.edge)), root)
        if not (distance > TOUCHING and predicted > 0 and self.profiler.allows_direct_step):
            return
        try:
            node = self.solve_at(distance, ceiling=9 * predicted**2 + 1)
        except Unreachable:
            return
        self.direct_step, self._predicted = node, predicted
        far = min(node.root, predicted) > _DECIDED and node.root < 1.5 * predicted
        far = far and not self.profiler.is_diverging(node.point)
        if far or abs(node.root - predicted) <= _QUADRATIC * predicted:
            self.keep(node)

    def _modelled(self, end: float, root: float) -> tuple[float, float]:
        """The distance at which the quadratic model reaches the root, or ``end`` if nearer; and its root there."""
        distance, before = min(end, root), None
        for _ in range(6):
            predicted = math.sqrt(self.profiler.modelled(self.value_at(distance)).statistic)
            if not predicted > 0 or abs(predicted - root) < _MODELLED or (distance == end and predicted < root):
                break
            # Beside an active bound it is a square root.
            if before and before[0] != distance and before[1] != predicted:
                self._power = min(max(math.log(distance / before[0]) / math.log(predicted / before[1]), 0.5), 2.0)
            before, distance = (distance, predicted), min(distance * (root / predicted) ** self._power, end)
        else:
            return before or (math.nan, math.nan)
        return distance, predicted

    def _allowed_rise(self, last: Node) -> float:
        """The rise of the root that a step aims at. It grows, as beyond every critical value few digits matter."""
        return _RISE * (1 + self.profiler.quick) + last.root**2 / 12

    def _adapt_step(self, last: Node, node: Node) -> None:
        """Set the next step from the last one's slope, so that the root rises by about the allowed amount."""
        # Early steps grow slowly, so as not to skip a second peak; a profile that levels off gets long ones.
        most = 1.5 if len(self.nodes) < 4 else 2.0 if len(self.nodes) < 8 else 4.0
        step, change = node.distance - last.distance, abs(node.root - last.root)
        self._step = min(most * self._step, step * self._allowed_rise(node) / change if change else math.inf)

    def _step_to(self, root: float) -> float:
        """The step that would reach this root, by the secant through the last two nodes."""
        if len(self.nodes) < 2:
            return math.inf
        slope = _slope(*self.nodes[-2:])
        return (root - self.nodes[-1].root) * slope if slope > 0 else math.inf

    def _is_flat(self, tolerance: float = _FLAT, steps: int = 3) -> bool:
        """Whether the profile has levelled off: far out, the root has barely changed over the last ``steps``."""
        recent = self.nodes[-steps - 1 :]
        if recent[-1].distance > _FARTHEST:
            return True
        rise = max(node.root for node in recent) - min(node.root for node in recent)
        spread = recent[-1].distance > 1.5 * recent[0].distance > 1.5 * _FLAT_FROM
        climbing = all(later.root > 1.3 * earlier.root for earlier, later in itertools.pairwise(recent))
        return spread and not climbing and rise < tolerance * max(recent[-1].root, 1.0)

    def _asymptote(self) -> float:
        """An upper bound on a statistic that is closing in on its limit like a power of the distance; else infinity.

        Going on would not settle it: far out the solver loses the ridge, and reports a false crossing.
        """
        recent = self.nodes[-4:]
        if len(self.nodes) < 5 or not recent[-1].distance > max(_FLAT_FROM, _FLAT_SPAN * recent[0].distance):
            return math.inf
        logs = np.log([node.distance for node in recent])
        slopes = np.abs(np.diff([node.point.statistic for node in recent])) / np.diff(logs)
        power = float((-np.diff(np.log(slopes + TINY)) / np.diff(logs[1:] + logs[:-1]) * 2).min())
        return recent[-1].point.statistic + _SAFETY_FACTOR * slopes[-1] / power if power > _LEAST_POWER else math.inf

    def _ends_sooner(self, edge: float, tried: float) -> bool:
        """Whether the constraints end the range short of the distance tried. If so, ``self.edge`` moves there."""
        if not self.distance_of(edge) < tried * (1 - _NEAR_END):
            return False
        self.edge = edge if self.distance_of(edge) > self.nodes[-1].distance else self.nodes[-1].point.value
        self._bound, self._rejected = math.nan, []
        self.nodes[-1] = self.nodes[-1]._replace(distance=min(self.nodes[-1].distance, self.distance_of(self.edge)))
        return True

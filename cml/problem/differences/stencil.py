"""Where finite differences may look: steps that stay inside the bounds and where the function is defined."""

import functools
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from cml.arrays import Array, every, some
from cml.caching import cached_property

# Maps points (one per row) to one value, or one row of values, each. NaN means undefined.
Evaluate = Callable[[Array], Array]
_SMALLEST_STEP = 1e-13  # relative to the parameter; a smaller one drowns in its rounding


class NoRoom(Exception):
    """The function is undefined on every side along a direction."""

    def __init__(self, direction: Array) -> None:
        self.direction = direction


class Region:
    """Bounds on the parameters. Equal bounds fix a parameter."""

    def __init__(self, lower: Array, upper: Array) -> None:
        self.lower = lower
        self.upper = upper
        self.free = lower < upper
        self.all_free = every(self.free)
        self.any_free = self.all_free or some(self.free)
        self.bounded = some(np.isfinite(lower)) or some(np.isfinite(upper))

    @property
    def widths(self) -> Array:
        """Between the bounds. A fixed parameter's counts as infinite."""
        return np.where(self.free, self.upper - self.lower, np.inf)

    @cached_property
    def positive(self) -> list[int]:
        """The parameters that have a lower bound only, as variances do."""
        return np.flatnonzero(np.isfinite(self.lower) & np.isinf(self.upper)).tolist()

    def clip(self, points: Array) -> Array:
        return np.minimum(np.maximum(points, self.lower), self.upper) if self.bounded else points

    def nearest_bound(self, x: Array) -> Array:
        return np.where(x - self.lower < self.upper - x, self.lower, self.upper)

    def holds_inside(self, x: Array) -> bool:
        return not self.bounded or every((self.lower < x) & (x < self.upper))

    def room(self, x: Array, directions: Array) -> Array:
        """How many times each direction fits between x and the bounds."""
        gaps = np.where(directions > 0, self.upper - x, x - self.lower)
        return np.where(directions != 0, gaps / np.abs(directions), np.inf).min(axis=-1)

    def axes(self, steps: Array) -> Array:
        """One direction for each free parameter."""
        return np.diag(steps) if self.all_free else np.diag(steps)[self.free]

    def normals(self, x: Array, sizes: Array) -> Array:
        """The gradients of the equalities that the parameters must keep, as rows."""
        return np.zeros((0, len(x)))

    def inward(self, x: Array, steps: Array) -> Array | None:
        """A direction, about as long as ``steps``, that leads away from all nearby boundaries at once."""
        return None


class Nodes(NamedTuple):
    """Multiples of a direction at which to evaluate: as wished, and where only one side is open."""

    wished: tuple[int, ...]
    one_sided: tuple[int, ...]

    @classmethod
    def symmetric(cls, count: int) -> "Nodes":
        right = range(1, (count + 1) // 2 + 1)
        return cls((*right, *(-node for node in right)), tuple(range(1, 2 * len(right) + 1)))


FORWARD = Nodes((1,), (1,))
BACKWARD = Nodes((-1,), (1,))
CENTRAL = Nodes.symmetric(2)
FIVE_POINT = Nodes.symmetric(4)


@functools.cache
def _tables(nodes: Nodes) -> tuple[Array, Array]:
    """The two rows of nodes, and their weights: ``weights[row, k]`` gives the derivative of order k + 1."""
    orders = range(1, len(nodes.wished) + 1)
    taylor = [[[node**order / math.factorial(order) for order in orders] for node in row] for row in nodes]
    return np.array(nodes, dtype=float), np.linalg.inv(taylor)


@dataclass
class Stencil:
    """Directions (one per row) around x, each with its nodes."""

    x: Array
    region: Region
    nodes: Nodes
    directions: Array
    one_sided: Array

    @classmethod
    def place(cls, x: Array, directions: Array, region: Region, nodes: Nodes) -> "Stencil":
        """Turn or shorten the directions that would cross a bound."""
        one_sided = np.zeros(len(directions), dtype=np.intp)
        relative = np.fmax.reduce(np.abs(directions / x), axis=1)
        if some(relative < _SMALLEST_STEP):
            directions = directions * np.maximum(_SMALLEST_STEP / relative, 1.0)[:, None]
        reach = len(nodes.one_sided)
        if region.bounded and some(np.abs(directions) * reach > np.minimum(region.upper - x, x - region.lower)):
            ahead, behind = region.room(x, directions), region.room(x, -directions)
            cramped = ((ahead < reach) & (max(nodes.wished) > 0)) | ((behind < reach) & (min(nodes.wished) < 0))
            factors = np.minimum(np.maximum(ahead, behind) / reach, 1.0) * np.where(ahead >= behind, 1, -1)
            directions = directions * np.where(cramped, factors, 1.0)[:, None]
            one_sided[cramped] = 1
        # The step that floating point really takes.
        return cls(x, region, nodes, (x + directions) - x, one_sided)

    @classmethod
    def along_axes(cls, x: Array, steps: Array, region: Region, nodes: Nodes) -> "Stencil":
        """``place`` for one step per parameter, with a short cut for the usual case that all of them fit."""
        if cls.fits(x, steps, len(nodes.one_sided), region):
            return cls(x, region, nodes, np.diag((x + steps) - x), np.zeros(len(x), dtype=np.intp))
        return cls.place(x, region.axes(steps), region, nodes)

    @staticmethod
    def fits(x: Array, steps: Array, reach: int, region: Region) -> bool:
        """Whether this many steps to either side are inside the bounds, and each is more than rounding."""
        if not every(steps >= _SMALLEST_STEP * np.abs(x)):
            return False
        return not region.bounded or every(reach * steps <= np.minimum(region.upper - x, x - region.lower))

    def points(self) -> Array:
        """All points, direction by direction."""
        if self.nodes == FORWARD:
            return self.region.clip(self.x + self.directions)
        multiples = _tables(self.nodes)[0][self.one_sided]
        offsets = multiples[:, :, None] * self.directions[:, None, :]
        return self.region.clip(self.x + offsets.reshape(-1, len(self.x)))

    def weights(self, order: int = 1) -> Array:
        """Per direction, the weights on ``f(point) - f(x)`` that give the derivative of this order."""
        return _tables(self.nodes)[1][self.one_sided, order - 1]

    def all_weights(self) -> Array:
        return _tables(self.nodes)[1][self.one_sided]

    def derivative(self, changes: Array, order: int = 1) -> Array:
        if self.nodes == FORWARD:
            return changes[:, 0]
        weights = self.weights(order)
        return (weights * changes).sum(axis=1) if changes.ndim == 2 else np.einsum("dn,dnv->dv", weights, changes)

    def dual(self) -> Array:
        """The matrix that turns derivatives along the directions into derivatives by parameter."""
        if np.count_nonzero(self.directions) == len(self.directions):
            return np.where(self.directions != 0, 1 / self.directions, 0.0).T
        dual = np.zeros(self.directions.shape[::-1])
        try:
            dual[self.region.free] = np.linalg.inv(self.directions[:, self.region.free])
        except np.linalg.LinAlgError:  # rounding has merged two very short directions
            dual[self.region.free] = np.linalg.pinv(self.directions[:, self.region.free])
        return dual

    def changes(self, evaluate: Evaluate, centre: float | Array) -> Array:
        """``f(point) - f(x)``, by direction and node. A direction that meets undefined values is replaced."""
        changes = self._evaluate(evaluate, centre)
        if not math.isfinite(np.add.reduce(changes, None)):
            for number in range(len(changes)):
                if not np.isfinite(changes[number]).all():
                    changes[number] = self._repair(number, evaluate, centre)
        return changes

    def _evaluate(self, evaluate: Evaluate, centre: float | Array) -> Array:
        values = evaluate(self.points()) - centre
        return values.reshape(len(self.directions), len(self.nodes.wished), *np.shape(centre))

    def _repair(self, number: int, evaluate: Evaluate, centre: float | Array) -> Array:
        one_sided = np.ones(1, dtype=np.intp)
        for direction in self._alternatives(self.directions[number].copy()):
            direction = (self.x + direction) - self.x
            if direction.any() and self.region.room(self.x, direction) >= len(self.nodes.one_sided):
                trial = Stencil(self.x, self.region, self.nodes, direction[None], one_sided)
                changes = trial._evaluate(evaluate, centre)[0]
                if np.isfinite(changes).all():
                    self.directions[number], self.one_sided[number] = direction, 1
                    return changes
        raise NoRoom(self.directions[number])

    def _alternatives(self, direction: Array) -> Iterator[Array]:
        steps = np.abs(self.directions).max(axis=0)
        for shrink in 0.02 ** np.arange(6):
            yield direction * shrink
            yield -direction * shrink
            # In a corner neither side is open, so lean into the feasible region.
            inward = self.region.inward(self.x, np.where(steps > 0, steps, steps.max()) * shrink)
            if inward is not None:
                yield inward + direction * shrink * (1 if inward @ direction >= 0 else -1)

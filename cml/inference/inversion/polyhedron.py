"""Polyhedra and projections on them, in whitened coordinates, where a squared distance is a chi-square statistic."""

import functools
import math
from collections import deque
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from cml.arrays import Array
from cml.caching import cached_property
from cml.inference.watch import checkpoint
from cml.inference.work import charge
from cml.optimize.direction.program import Infeasible, QPFailure, QuadraticProgram
from cml.optimize.direction.qp import solve_unit_scale
from cml.optimize.linear_algebra import cholesky, cholesky_solve

TOUCHING = 1e-5  # standard errors from a boundary
_ROUNDING = 1e-12
_UNCORRELATED = 1e-6
_MAX_MULTIPLIER = 1e7  # standard errors; a projection from further away has no digits left
_ON = 1e-9  # a slack, or a cosine's distance from 1, that a projection's rounding explains
_EXCHANGES, _INDEPENDENT = 30, 1e-4  # of working sets; and a pivot below which their rows would cost digits
_WIDENING = 1e-5  # of the way to go: room between rows whose angle is too small for the QP solver to see
_FACES = 32  # active sets kept: a critical value is sought along three lines in turn, some ten points on each
_REACHED = 1e-10  # of a statistic; the search for it stops a digit later
# In the units of work.py: what a QP costs beyond a projection, and the entries of a matrix that add a unit to each.
_WORK_OF_QP, _ENTRIES_PER_WORK, _ENTRIES_PER_QP_WORK = 6.0, 2e4, 500.0


class _Face(NamedTuple):
    """The active set at the projection of a point, and the Cholesky factor of those rows' inner products."""

    point: Array
    active: Array
    factor: Array | None = None


@dataclass(frozen=True)
class Polyhedron:
    """The points w at which ``rows @ w + offsets`` is 0 where ``equality`` holds, and at least 0 elsewhere.

    Rows have length 1. ``&`` intersects two polyhedra, and indexing picks rows. The active sets of recent projections
    are kept as warm starts.
    """

    rows: Array
    offsets: Array
    equality: Array
    _faces: deque[_Face] = field(default_factory=lambda: deque(maxlen=_FACES), init=False, repr=False, compare=False)

    @classmethod
    def of_inequalities(cls, rows: Array, offsets: Array) -> "Polyhedron":
        return cls(rows, offsets, np.zeros(len(offsets), dtype=bool))

    def __len__(self) -> int:
        return len(self.offsets)

    def __and__(self, other: "Polyhedron") -> "Polyhedron":
        offsets, equality = np.append(self.offsets, other.offsets), np.append(self.equality, other.equality)
        both = Polyhedron(np.vstack([self.rows, other.rows]), offsets, equality)
        both._faces.extend(_Face(face.point, np.append(face.active, other.equality)) for face in self._faces)
        return both

    def __getitem__(self, chosen: Array) -> "Polyhedron":
        return Polyhedron(self.rows[chosen], self.offsets[chosen], self.equality[chosen])

    def slacks(self, points: Array) -> Array:
        return points @ self.rows.T + self.offsets

    def project(self, point: Array) -> Array:
        """The nearest point of the polyhedron. Raises Infeasible if it is empty."""
        slacks = self.slacks(point)
        if not (self.equality | (slacks < -_ROUNDING)).any():
            return point
        checkpoint()
        charge(1 + self.rows.size / _ENTRIES_PER_WORK)
        step = self._from_nearest_face(point, slacks)
        try:
            return point + (self._by_qp(point, slacks) if step is None else step)
        except (Infeasible, QPFailure):
            if self.equality.any() or (self.offsets < 0).any():
                raise
            # It holds 0, so two rows all but oppose each other.
            return point + self._by_qp(point, slacks + _WIDENING * np.abs(slacks).max(where=slacks < 0, initial=1))

    def _from_nearest_face(self, point: Array, slacks: Array) -> Array | None:
        """Find the step to the projection by a primal-dual active-set method (Hintermueller, Ito and Kunisch 2002).

        It starts from the active set of the nearest earlier point: the projection is piecewise linear, and the next
        point usually lies on the same piece, or near it. It returns None if the method does not settle.
        """
        if self._faces:
            distances = np.abs(np.array([face.point for face in self._faces]) - point).sum(axis=1)
            _, active, factor = self._faces[distances.argmin()]
        else:
            active, factor = self.equality | (slacks < 0), None
        for _ in range(_EXCHANGES):
            rows = self.rows[active]
            if factor is None and (
                not 0 < len(rows) <= rows.shape[1] or (factor := cholesky(rows @ rows.T, _INDEPENDENT)) is None
            ):
                return None
            multipliers = cholesky_solve(factor, -slacks[active])
            step = multipliers @ rows
            left = slacks + self.rows @ step
            wanted = self.equality | (left < -_ROUNDING * max(1.0, np.abs(step).max()))
            wanted[active] = self.equality[active] | (multipliers >= 0)
            if (wanted == active).all():
                self._faces.append(_Face(point, active, factor))
                return step
            active, factor = wanted, None
        return None

    def _by_qp(self, point: Array, slacks: Array) -> Array:
        """Find the step to the projection by quadratic programs, adding rows only once they are violated."""
        chosen, violated = np.zeros(len(self), dtype=bool), self.equality | (slacks < -_ROUNDING)
        while violated.any():
            chosen = chosen | violated
            charge(_WORK_OF_QP + np.count_nonzero(chosen) * self.rows.shape[1] / _ENTRIES_PER_QP_WORK)
            step = _shortest_step(self.rows[chosen], slacks[chosen], self.equality[chosen])
            violated = ~chosen & (slacks + self.rows @ step < -_ROUNDING)
        self._faces.append(_Face(point, self.equality | (np.abs(slacks + self.rows @ step) < _ON)))
        return step

    def squared_distance(self, point: Array) -> float:
        return float(((self.project(point) - point) ** 2).sum())


def _shortest_step(rows: Array, slacks: Array, equality: Array) -> Array:
    """The step of least norm that satisfies these rows, solved within their span and at unit scale."""
    if len(rows) == 1:
        return -slacks[0] * rows[0]
    basis = np.linalg.qr(rows.T)[0] if len(rows) < rows.shape[1] else np.eye(rows.shape[1])
    size, unit = basis.shape[1], float(np.abs(slacks).max()) or 1.0
    unbounded = np.full(size, np.inf)
    program = QuadraticProgram(
        np.eye(size), np.zeros(size), rows @ basis, slacks / unit, equality, -unbounded, unbounded
    )
    return basis @ solve_unit_scale(program) * unit


def parallel(rows: Array, axis: Array) -> Array:
    """Mark the unit rows that lie along this unit axis, either way."""
    return np.abs(rows @ axis) > 1 - _ON


def linked(rows: Array, others: Array) -> Array:
    """Mark the rows that correlate with the others, directly or through each other. The rest change nothing."""
    found = np.zeros(len(rows), dtype=bool)
    while (new := ~found & (np.abs(rows @ others.T) > _UNCORRELATED).any(axis=1)).any():
        found, others = found | new, rows[new]
    return found


class QuadraticProfile:
    """The profile along a unit ``axis`` of a normal mean in a polyhedron, when ``centre`` is observed.

    ``best`` is the constrained estimate: the projection of the centre.
    """

    def __init__(self, feasible: Polyhedron, centre: Array, axis: Array) -> None:
        self.feasible = feasible
        self.centre = centre
        self.axis = axis
        self.best = feasible.project(centre)

    def statistic_of(self, point: Array) -> float:
        """The statistic of a point: its squared distance from the centre, less that of the best feasible point."""
        return max(float((point - self.best) @ (point + self.best - 2 * self.centre)), 0.0)

    def point_on(self, level: float) -> Array:
        """The best point with ``axis @ w = level``. Raises Infeasible if the polyhedron has none."""
        plane = Polyhedron(self.axis[None], np.array([-level]), np.ones(1, dtype=bool))
        return (self.feasible & plane).project(self.centre)

    def statistic(self, level: float) -> float:
        return self.statistic_of(self.point_on(level))

    def point_at(self, statistic: float) -> tuple[Array, bool]:
        """The furthest point along the axis within this statistic, and whether the polyhedron ends before that.

        The profile's points are the projections of ``centre + multiplier * axis``, so the search is for that Lagrange
        multiplier. On each face of the polyhedron the statistic is linear in its square, which a secant finds at once.
        """

        @functools.cache
        def projection_at(square: float) -> Array:
            return self.feasible.project(self.centre + math.sqrt(square) * self.axis) if square else self.best

        def excess(square: float) -> float:
            found = self.statistic_of(projection_at(square)) - statistic
            return found if abs(found) > _REACHED * statistic else 0.0

        inner, outer = 0.0, statistic
        while excess(outer) < 0:
            if outer > _MAX_MULTIPLIER**2 or self._ends_at(projection_at(outer), self.axis):
                return projection_at(outer), True
            inner, outer = outer, 9 * outer
        if not excess(outer):
            return projection_at(outer), False
        from scipy.optimize import brentq

        return projection_at(brentq(excess, inner, outer, xtol=_REACHED * statistic / 10)), False

    @cached_property
    def starts_on_boundary(self) -> bool:
        """Whether the best point is as far back along the axis as the polyhedron goes."""
        return self._ends_at(self.best, -self.axis)

    def _ends_at(self, point: Array, axis: Array) -> bool:
        """Whether no feasible direction from this point has a positive component along the axis."""
        rows = self.feasible.rows[self.feasible.slacks(point) < _ON]
        cone = Polyhedron.of_inequalities(rows, np.zeros(len(rows)))
        return bool(np.linalg.norm(cone.project(axis)) < 1 / _MAX_MULTIPLIER)

"""What the solver knows at one point."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from cml.arrays import EPS, Array
from cml.caching import cached_property
from cml.optimize.direction.program import WorkingSet
from cml.optimize.linear_algebra import least_norm, least_squares, unit_rows
from cml.problem.constraints.canonical import Constraints
from cml.problem.objective import Derivatives, Point

FEASIBLE = 1e-9  # of a constraint's scale
_UNREFINED = 1e-7  # the same for a point from a solve without the last refinements
_PATIENT_ROUNDS = 20
_COST_FLOOR = 1e8  # times the floor for steps; it keeps the scales from collapsing where the cost tends to 0
_CEILING = 30.0  # times a parameter's largest value so far
_DEPENDENT = 1e-8  # the singular value below which the gradients of constraints repeat each other


@dataclass
class Iterate:
    point: Point
    derivatives: Derivatives
    constraints: Constraints
    values: Array  # of the constraints
    jacobian: Array
    sizes: Array  # how large a change in each parameter is "large"
    cost_scale: float  # and how large a change in the cost
    ceiling: Array  # on the sizes, which would explode where the cost turns flat
    dependence: tuple[Array, Any] | None = field(default=None, init=False)  # see diagnosis/redundancy.py

    @classmethod
    def at(cls, point: Point, derivatives: Derivatives, constraints: Constraints, last: "Iterate | None") -> "Iterate":
        x, lengths = point.x, derivatives.lengths
        cost_scale = max(derivatives.magnitude, _COST_FLOOR * derivatives.least_magnitude)
        if last is None:
            ceiling = _CEILING * np.maximum(np.abs(x), lengths)
        else:
            ceiling = np.maximum(last.ceiling, _CEILING * np.abs(x))
            if cost_scale > derivatives.magnitude:
                raised = lengths * (cost_scale / derivatives.magnitude) ** 0.5
                lengths = np.maximum(lengths, np.minimum(raised, last.sizes))
        if constraints.count and constraints.bounded:  # or a share that hardly matters would make its rows look met
            lengths = np.minimum(lengths, constraints.widths)
        sizes = np.maximum(np.abs(x), np.minimum(lengths, ceiling))
        values, jacobian = constraints.linearise(x, sizes)
        if constraints.count:
            rounding = np.abs(jacobian) @ np.abs(x)
            rounding[: len(constraints.targets)] += np.abs(constraints.targets)
            values = np.where(np.abs(values) <= 2 * EPS * rounding, 0.0, values)
        return cls(point, derivatives, constraints, values, jacobian, sizes, cost_scale, ceiling)

    @property
    def x(self) -> Array:
        return self.point.x

    @property
    def gradient(self) -> Array:
        return self.derivatives.gradient

    @cached_property
    def violations(self) -> Array:
        return self.constraints.violations(self.values)

    @cached_property
    def row_scales(self) -> Array:
        """How large a change in each constraint is "large"."""
        scales = np.maximum(np.abs(self.jacobian) @ self.sizes, np.abs(self.values))
        return np.where(scales > 0, scales, 1.0)

    @property
    def unit(self) -> float:
        """What a log-likelihood's 1 is to this cost, which may be a loss in tiny units."""
        return min(self.cost_scale, 1.0)

    @property
    def broken(self) -> Array:
        return self.violations > FEASIBLE * self.row_scales

    def feasible(self, values: Array | None = None, tolerance: float = FEASIBLE) -> bool:
        if not self.constraints.count:
            return True
        violations = self.violations if values is None else self.constraints.violations(values)
        return bool((violations <= tolerance * self.row_scales).all())

    def is_no_less_feasible(self, x: Array) -> bool:
        """Whether the violations at x, each in its constraint's scale, add up to no more than here."""
        if not self.constraints.count:
            return True
        scales = np.maximum(self.row_scales, np.abs(self.jacobian) @ np.abs(x))
        excess = np.maximum(self.constraints.violations(self.constraints.values(x)) - _UNREFINED * scales, 0.0)
        return bool(((excess - self.violations) / self.row_scales).sum() <= 0)

    def project(self, x: Array) -> Array | None:
        """A nearby x itself if it is feasible, or else a feasible point beside it, if one is found."""
        constraints = self.constraints
        if self.feasible(constraints.values(x)):
            return x
        x = self.restore(x, constraints.equality, rounds=_PATIENT_ROUNDS)
        return x if self.feasible(constraints.values(x)) else None

    def estimate_multipliers(self, working: WorkingSet) -> Array:
        """Least-squares multipliers. Unlike the QP's they cannot feed on a Hessian that they inflated."""
        multipliers = np.zeros(self.constraints.count)
        if working.rows.any():
            scale = self.sizes * (working.bounds == 0)
            rows, lengths = unit_rows(self.jacobian[working.rows] * scale)
            multipliers[working.rows] = least_squares(rows, self.gradient * scale, _DEPENDENT) / lengths
        return np.where(self.constraints.equality, multipliers, np.maximum(multipliers, 0.0))

    def lagrangian_hessian(self, hessian: Array, multipliers: Array) -> Array:
        if not self.constraints.nonlinear:
            return hessian
        return hessian - self.constraints.curvature(self.x, multipliers, self.sizes)

    def restore(
        self, x: Array, rows: Array, margin: float = 0.0, rounds: int = 4, equalities_only: bool = False
    ) -> Array:
        """Move a nearby point onto these constraints, and any that it breaks, with the Jacobian from here.

        Inequalities are overshot by ``margin`` times their scale. The likelihood is never called.
        """
        constraints = self.constraints
        targets = np.where(constraints.equality, 0.0, margin * self.row_scales)
        best, least = x, np.inf
        for _ in range(rounds + 1):
            gaps = targets - constraints.values(x)
            rows = rows | constraints.equality | ((gaps > 0) & (not equalities_only))
            worst = np.abs(gaps[rows] / self.row_scales[rows]).max(initial=0.0)
            if not worst < least:
                break
            best, least = x, worst
            if worst == 0:
                break
            scale = self.sizes * ((x > constraints.lower) & (x < constraints.upper))
            x = constraints.clip(x + scale * least_norm(self.jacobian[rows] * scale, gaps[rows]))
        return best

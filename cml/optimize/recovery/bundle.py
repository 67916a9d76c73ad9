"""Climbing onto a kink, by a proximal bundle method (Kiwiel 1985).

Tangent planes from all sides of the kink take the place of the one gradient that does not exist.
"""

import math
from typing import NamedTuple

import numpy as np

from cml.arrays import Array
from cml.optimize.direction.program import QPSolution, QuadraticProgram
from cml.optimize.iterate import Iterate
from cml.optimize.state import Task
from cml.problem.differences.stencil import CENTRAL, Stencil
from cml.problem.differences.steps import Axes
from cml.problem.objective import Point

_LEAST_STEP = 1e-6  # in standard errors, for differences
_OFFSET = 30.0  # steps between a trial point, which may be on the kink, and the point where its plane is taken
_DRAWS = 4  # of an offset whose differences cross no kink
_CROSSED = 20.0  # times what curvature and noise explain, for a second difference
_ROUNDS, _ROUNDS_PER_PARAMETER = 30, 20
_STALE = 0.1  # times its squared distance: how far a plane is lowered, since the likelihood need not be concave
_SERIOUS = 0.1  # of the predicted gain, for a trial to become the centre
_PLANES_PER_PARAMETER = 3
_PATIENCE, _EXHAUSTED = 5, 1e-5  # trials that fail to find a gain this small show it to be the planes' own error
_PRICE = 2.0  # of a violation, over the multipliers


class Plane(NamedTuple):
    x: Array
    cost: float
    gradient: Array


class BundleSolution(NamedTuple):
    """``gradients`` are those of the planes that meet there, and ``gradient`` is their stationary mixture."""

    iterate: Iterate
    confirmed: bool
    gradient: Array
    gradients: Array
    multipliers: Array
    bound_multipliers: Array


class Bundle:
    """``metric`` is positive definite, and in the ``unit`` of the log-likelihood."""

    def __init__(self, task: Task, metric: Array, unit: float, noise: float) -> None:
        self._task = task
        self._metric = metric
        self._unit = unit
        self._noise = noise
        self._share = max(_LEAST_STEP, math.sqrt(noise / unit))
        self._steps = self._share * np.sqrt(unit / metric.diagonal())
        self._random = np.random.default_rng(0)

    def maximise(self, iterate: Iterate, tolerance: float) -> BundleSolution:
        objective, constraints = self._task.problem.objective, iterate.constraints
        planes, size, stagnant = [self._plane_near(iterate.x)], len(iterate.x), 0
        for _ in range(_ROUNDS + _ROUNDS_PER_PARAMETER * size):
            found = self._subproblem(iterate, planes)
            weights, own = np.split(found.multipliers, [len(planes)])
            prices = _PRICE * np.abs(own)
            promised = prices @ iterate.violations - found.step[-1] * self._unit
            spent = _EXHAUSTED * self._unit if stagnant > size + _PATIENCE else 0.0
            if confirmed := bool(promised <= max(tolerance, spent) and iterate.feasible()):
                break
            trial = constraints.clip(iterate.x + found.step[:-1])
            if constraints.nonlinear:
                trial = iterate.restore(trial, own != 0)
            point, stagnant = objective.evaluate(trial), stagnant + 1
            violations = constraints.violations(constraints.values(trial))
            if iterate.point.cost - point.cost + prices @ (iterate.violations - violations) > _SERIOUS * promised:
                iterate, stagnant = Iterate.at(point, iterate.derivatives, constraints, iterate), 0
            used = (weights > 0) | (np.arange(len(planes))[::-1] < _PLANES_PER_PARAMETER * size)
            meeting, planes = planes, [plane for plane, kept in zip(planes, used, strict=True) if kept]
            planes.append(self._plane_near(trial if point.cost < math.inf else iterate.x))
        gradients = np.array([plane.gradient for plane in (planes if confirmed else meeting)])
        total = weights.sum()
        held = found.bound_multipliers[:-1] * constraints.free / total
        return BundleSolution(
            iterate, confirmed, weights @ gradients / total, gradients[weights > 0], own / total, held
        )

    def _plane_near(self, x: Array) -> Plane:
        objective, constraints = self._task.problem.objective, self._task.problem.constraints
        smooth = _CROSSED * (self._share**2 * self._unit + self._noise)
        for _ in range(_DRAWS):
            point = objective.evaluate(constraints.clip(x + _OFFSET * self._steps * self._random.normal(size=len(x))))
            point = point if point.cost < math.inf else objective.evaluate(x)
            axes = self._sample(point)
            if (np.abs(axes.curvatures) < smooth).all():
                break
        return Plane(point.x, point.cost, axes.stencil.dual() @ axes.slopes)

    def _sample(self, point: Point) -> Axes:
        problem = self._task.problem
        stencil = Stencil.along_axes(point.x, self._steps, problem.constraints, CENTRAL)
        return Axes.sample(problem.objective.costs, point.cost, point.magnitude, stencil)

    def _subproblem(self, iterate: Iterate, planes: list[Plane]) -> QPSolution:
        """In the step and one more variable, the change of the cost in its unit, which lies above every plane."""
        x, constraints, unit = iterate.x, iterate.constraints, self._unit
        offsets, gradients = np.array([x - one.x for one in planes]), np.array([one.gradient for one in planes])
        errors = iterate.point.cost - np.array([one.cost for one in planes]) - (gradients * offsets).sum(axis=1)
        errors = np.maximum(np.abs(errors), _STALE * (offsets @ self._metric * offsets).sum(axis=1))
        rows, values = np.vstack([-gradients, iterate.jacobian]), np.append(errors, iterate.values)
        equality = np.append(np.zeros(len(planes), dtype=bool), constraints.equality)
        hessian = np.pad(self._metric, (0, 1))
        hessian[-1, -1] = unit
        return self._task.run.qp.solve(
            QuadraticProgram(
                hessian,
                np.append(np.zeros(len(x)), unit),
                np.column_stack([rows, unit * (np.arange(len(rows)) < len(planes))]),
                values,
                equality,
                np.append(constraints.lower - x, -np.inf),
                np.append(constraints.upper - x, np.inf),
            )
        )

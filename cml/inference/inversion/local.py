"""The problem near a point, as a normal mean with unit covariance in a polyhedron."""

import contextlib
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from cml.arrays import Array
from cml.errors import InputError
from cml.inference.covariance.kinds import Covariance
from cml.inference.fitted import Fitted
from cml.optimize.linear_algebra import cholesky
from cml.optimize.qp import QuadraticProgram, solve_unit_scale
from cml.problem.constraints import Constraints
from cml.problem.parameters import Names


@dataclass(frozen=True)
class Polyhedron:
    """``rows @ w + offsets`` is 0 where ``equality`` holds, and at least 0 elsewhere."""

    rows: Array
    offsets: Array
    equality: Array

    def __and__(self, other: "Polyhedron") -> "Polyhedron":
        offsets, equality = np.append(self.offsets, other.offsets), np.append(self.equality, other.equality)
        return Polyhedron(np.vstack([self.rows, other.rows]), offsets, equality)

    def __getitem__(self, chosen: Array) -> "Polyhedron":
        return Polyhedron(self.rows[chosen], self.offsets[chosen], self.equality[chosen])

    def contains(self, points: Array) -> bool:
        return not self.equality.any() and bool((points @ self.rows.T + self.offsets >= 0).all())

    def project(self, point: Array) -> Array:
        """The nearest point. Raises Infeasible if there is none."""
        if self.contains(point):
            return point
        unit, unbounded = np.eye(len(point)), np.full(len(point), np.inf)
        offsets = self.rows @ point + self.offsets
        program = QuadraticProgram(unit, np.zeros(len(point)), self.rows, offsets, self.equality, -unbounded, unbounded)
        return point + solve_unit_scale(program)

    def squared_distance(self, point: Array) -> float:
        return float(((self.project(point) - point) ** 2).sum())


@dataclass(frozen=True)
class LocalModel:
    """Parameters are ``x + root @ w``, and the estimate without inequalities is w = ``centre``.

    ``root @ root.T`` is the covariance with the equalities projected out but no inequality.
    """

    x: Array
    root: Array
    centre: Array
    constraints: Constraints
    names: Names
    information: Array | None = None  # whose projected inverse the covariance is, where there is one

    @classmethod
    def from_covariance(
        cls, x: Array, covariance: Array, shift: Array, constraints: Constraints, names: Names
    ) -> "LocalModel":
        """``x + shift`` is the estimate without inequalities."""
        errors = np.sqrt(np.maximum(covariance.diagonal(), 0.0))
        varying = errors > 0
        scale = np.where(varying, errors, 1.0)
        values, vectors = np.linalg.eigh(covariance / np.outer(scale, scale))
        kept = values > 1e-14 * len(x) * max(values[-1], 1.0)
        roots, vectors = np.sqrt(values[kept]), vectors[:, kept] * varying[:, None]
        return cls(x, scale[:, None] * vectors * roots, vectors.T @ (shift / scale) / roots, constraints, names)

    @cached_property
    def errors(self) -> Array:
        return np.sqrt((self.root**2).sum(axis=1))

    @cached_property
    def sizes(self) -> Array:
        sizes = np.maximum(np.abs(self.x), self.errors)
        return np.where(sizes > 0, sizes, 1.0)

    def linearise(self, constraints: Constraints) -> tuple[Polyhedron, Array]:
        """The rows of some constraints in units of their standard errors, and which of them can move at all."""
        values = constraints.values(self.x)
        return self._whiten(constraints.jacobian(self.x, values, self.sizes), values, constraints.equality)

    def _whiten(self, jacobian: Array, values: Array, equality: Array) -> tuple[Polyhedron, Array]:
        rows = jacobian @ self.root
        lengths = np.linalg.norm(rows, axis=1)
        moving = lengths > 1e-7 * (np.abs(jacobian) @ self.errors)
        lengths = np.where(moving, lengths, 1.0)
        return Polyhedron(rows / lengths[:, None], values / lengths, equality), moving

    @cached_property
    def _boundaries(self) -> tuple[Polyhedron, list[str]]:
        constraints, size = self.constraints, len(self.x)
        rows, moving = self.linearise(constraints)
        gaps = np.concatenate([self.x - constraints.lower, constraints.upper - self.x])
        bounds, loose = self._whiten(np.vstack([np.eye(size), -np.eye(size)]), gaps, np.zeros(2 * size, dtype=bool))
        kept = np.concatenate([moving & ~constraints.equality, loose & np.isfinite(gaps)])
        labels = constraints.labels + [
            f"{name} {sign} {limit:g}"
            for sign, limits in ((">=", constraints.lower), ("<=", constraints.upper))
            for name, limit in zip(self.names, limits, strict=True)
        ]
        both = (rows & bounds)[kept]
        return Polyhedron(both.rows, np.maximum(both.offsets, 0.0), both.equality), [
            labels[at] for at in np.flatnonzero(kept)
        ]

    @property
    def feasible(self) -> Polyhedron:
        """The inequalities and bounds. Each offset is the distance from x, in standard errors."""
        return self._boundaries[0]

    def boundaries_within(self, distance: float) -> list[str]:
        polyhedron, labels = self._boundaries
        return [label for label, offset in zip(labels, polyhedron.offsets, strict=True) if offset < distance]

    def whitened(self, points: Array) -> Array:
        scale = np.where(self.errors > 0, self.errors, 1.0)
        return np.linalg.lstsq(self.root / scale[:, None], ((points - self.x) / scale).T, rcond=None)[0].T


def local_model(fitted: Fitted, covariance: Covariance, equalities: bool = True) -> LocalModel | None:
    """From the information of this covariance, else from the outer product of the scores; None without either."""
    problem, solution = fitted.problem, fitted.solution
    held = problem.constraints.equality & equalities, np.zeros(len(solution.x), dtype=bool)
    with np.errstate(all="ignore"):
        bread = covariance.inverse(*held)
        if bread is None and problem.constraints.nonlinear and covariance.kind != "opg":
            bread = covariance.inverse(*held, solution.lagrangian_hessian)
        if bread is None:
            with contextlib.suppress(InputError):
                bread = covariance.inverse(*held, fitted.outer_product)
    if bread is None:
        return None
    shift = -bread @ solution.gradient
    spread = covariance.sandwich(bread)
    model = LocalModel.from_covariance(solution.x, spread, shift, problem.constraints, problem.names)
    whole = spread is bread and cholesky(covariance.information) is not None and not solution.verdict.flat
    return replace(model, information=covariance.information) if whole else model

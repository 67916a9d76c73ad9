"""Jacobians and Hessians by finite differences."""

import functools
import math
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import lapack

from cml.arrays import EPS, Array, eigen
from cml.problem.differences.stencil import FIVE_POINT, Evaluate, Nodes, NoRoom, Region, Stencil
from cml.problem.differences.steps import STEP, Axes

_WEAKEST = 1e-3  # an eigenvalue, at unit diagonal, below which the errors of a thrifty Hessian are multiplied too much
_CHECKING_LENGTH = 8.0  # in steps: long enough that rounding does not spoil the check itself
_CONDITIONED = 0.1  # the least eigenvalue, at unit diagonal, with which the axes are as good as conjugate
_STRAIGHT = 1e-8  # of the largest second difference: a parameter with less enters linearly, and its curvature is noise
_SINGULAR = 1e-10  # and below this an eigenvalue says nothing about the length of its direction
_SMOOTH, _NOISE_MARGIN, _SHORTER = 1e-7, 100.0, 16.0  # a fourth difference beyond both of the first two shortens a step


def gradient_step(nodes: Nodes) -> float:
    """The step, as a share of a parameter's length, that balances rounding against truncation."""
    return min(EPS ** (1 / (len(nodes.wished) + 1)), 10 * STEP)


def smooth_stencil(
    evaluate: Evaluate, x: Array, centre: Array, sizes: Array, region: Region, precision: float = EPS
) -> tuple[Stencil, Array]:
    """Sample a vector function with five points a parameter, shortening the steps that it bends within.

    ``precision`` is the relative rounding of its values, with whose fifth root the best step grows.
    """
    step = STEP * (precision / EPS) ** 0.2
    directions = region.axes(step * sizes)
    for _ in range(5):
        stencil = Stencil.place(x, directions, region, FIVE_POINT)
        changes = stencil.changes(evaluate, centre)
        spans = np.abs(changes).max(axis=1)
        noise = _NOISE_MARGIN * precision * (np.abs(centre) + spans.sum(axis=0) / step)
        rough = (np.abs(stencil.derivative(changes, 4)) > _SMOOTH * spans + noise).any(axis=1)
        if not rough.any():
            break
        directions = stencil.directions * np.where(rough, 1 / _SHORTER, 1.0)[:, None]
    return stencil, changes


def jacobian(
    evaluate: Evaluate, x: Array, centre: Array, sizes: Array, region: Region, precision: float = EPS
) -> Array:
    """The derivatives of a vector function: a row per entry, a column per parameter."""
    stencil, changes = smooth_stencil(evaluate, x, centre, sizes, region, precision)
    return (stencil.dual() @ stencil.derivative(changes)).T


@functools.cache
def _pairs(count: int) -> tuple[Array, ...]:
    return np.triu_indices(count, 1)


def directional_hessian(evaluate: Evaluate, centre: float, axes: Axes, extrapolate: bool = False) -> Array:
    """Second derivatives between the directions of a five-point stencil, from two more points per pair.

    With D(t) = f(t(u + v)) - f(tu) - f(tv) + f(0), both (D(1) + D(-1))/2 and (8 D(1) - D(2))/4 cancel
    the third derivatives. The second serves where a side is closed. Twice the points ``extrapolate`` the fourth away.
    """
    first, second = _pairs(len(axes.changes))
    hessian = np.diag(axes.curvatures)
    if len(first):
        sided = (axes.stencil.one_sided[first] | axes.stencil.one_sided[second]).astype(bool)
        near = _mixed_changes(evaluate, centre, axes, np.ones(len(first)))
        far = _mixed_changes(evaluate, centre, axes, np.where(sided, 2.0, -1.0))
        mixed = (near + far) / 2
        if extrapolate and not sided.all():
            twice = sum(_mixed_changes(evaluate, centre, axes, np.where(sided, 2.0, side)) for side in (2.0, -2.0))
            mixed = (4 * mixed - twice / 8) / 3
        hessian[first, second] = hessian[second, first] = np.where(sided, 2 * near - far / 4, mixed)
    return hessian


def thrifty_hessian(evaluate: Evaluate, centre: float, axes: Axes, side: float = 1.0) -> Array:
    """The same from three points on each direction and one per pair.

    Its error is of the order of the steps, and the opposite on the other ``side`` where that is open.
    """
    first, second = _pairs(len(axes.changes))
    hessian = np.diag(axes.curvatures)
    if len(first):
        # Alternating sides keeps the third derivatives from adding up.
        closed = axes.stencil.one_sided[first] | axes.stencil.one_sided[second]
        sides = np.where(closed, 1.0, np.where((first + second) % 2, -side, side))
        hessian[first, second] = hessian[second, first] = _mixed_changes(evaluate, centre, axes, sides)
    return hessian


def _mixed_changes(evaluate: Evaluate, centre: float, axes: Axes, multiples: Array) -> Array:
    """D(t) for every pair of directions, each with its own t."""
    stencil = axes.stencil
    first, second = _pairs(len(axes.changes))
    diagonals = stencil.directions[first] + stencil.directions[second]
    found = evaluate(stencil.region.clip(stencil.x + diagonals * multiples[:, None])) - centre
    if not math.isfinite(np.add.reduce(found)):
        raise NoRoom(np.abs(diagonals[~np.isfinite(found)]).sum(axis=0))
    node = (multiples[:, None] == stencil.nodes.wished).argmax(axis=1)
    return found - axes.changes[first, node] - axes.changes[second, node]


class Check(NamedTuple):
    """Central second differences along the kind of combination of directions that decides standard errors."""

    combinations: Array
    measured: Array
    sizes: Array  # what they would be if no curvatures cancelled

    @classmethod
    def of(cls, evaluate: Evaluate, centre: float, stencil: Stencil, hessian: Array) -> "Check | None":
        """None where the Hessian is too ill-conditioned for any check, or a bound is in the way."""
        open_sides: Any = stencil.one_sided == 0 if np.count_nonzero(stencil.one_sided) else slice(None)
        inner = hessian[open_sides][:, open_sides]
        if not len(inner) or 0 in inner.diagonal().tolist():
            return None
        scale = np.abs(inner.diagonal()) ** -0.5
        values, vectors = eigen(inner * scale * scale[:, None])
        values = np.abs(values)
        if not values.min() > _WEAKEST:
            return None
        mixtures = _mixtures(len(values)).copy()
        mixtures[0, values.argmin()] = 1.0
        combinations = np.zeros((2, len(hessian)))
        combinations[:, open_sides] = (mixtures / np.sqrt(values)) @ vectors.T * scale
        factors = _CHECKING_LENGTH / np.abs(combinations).max(axis=1, keepdims=True)
        offsets = (combinations * factors) @ stencil.directions
        points = stencil.x + np.concatenate([offsets, -offsets])
        if not stencil.region.holds_inside(points) and (stencil.region.clip(points) != points).any():
            return None
        measured = (evaluate(points) - centre).reshape(2, -1).sum(axis=0)
        return cls(combinations * factors, measured, ((mixtures * factors) ** 2).sum(axis=1))

    def error(self, hessian: Array) -> float:
        """Relative, and NaN if a point was undefined."""
        predicted = ((self.combinations @ hessian) * self.combinations).sum(axis=1)
        return float((np.abs(self.measured - predicted) / self.sizes).max())


@functools.cache
def _mixtures(count: int) -> Array:
    return np.random.default_rng(0).choice([-1.0, 1.0], (2, count)) / count**0.5


def conjugate_directions(hessian: Array, steps: Array, movable: Array, region: Region) -> Array | None:
    """Directions along which the Hessian is diagonal, or None where it is well conditioned anyway.

    Inverting a Hessian multiplies its errors by its condition number, unless it was measured along these.
    """
    if not lapack.dpotrf(hessian - np.diag(_CONDITIONED * hessian.diagonal()))[1]:
        return None
    bends = np.abs(hessian.diagonal()) * steps**2
    chosen = np.flatnonzero(movable & (bends > _STRAIGHT * bends.max()))
    if len(chosen) < 2:
        return None
    scale = np.abs(np.diag(hessian)[chosen]) ** -0.5
    values, vectors = eigen(hessian[np.ix_(chosen, chosen)] * np.outer(scale, scale))
    if np.abs(values).min() > _CONDITIONED:
        return None
    unit = np.median(steps[chosen] / scale)
    directions = np.diag(steps)
    directions[np.ix_(chosen, chosen)] = (vectors / np.sqrt(np.maximum(np.abs(values), _SINGULAR))).T * scale * unit
    return directions[region.free]

"""Jacobians and Hessians by finite differences."""

import functools

import numpy as np

from cml.arrays import EPS, Array
from cml.problem.differences.stencil import FIVE_POINT, Evaluate, Nodes, NoRoom, Region, Stencil
from cml.problem.differences.steps import STEP, Axes

_THRIFTY_ERROR = 6e-5  # in the worst direction; standard errors come out about three times better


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
        noise = 100 * precision * (np.abs(centre) + spans.sum(axis=0) / step)
        rough = (np.abs(stencil.derivative(changes, 4)) > 1e-7 * spans + noise).any(axis=1)
        if not rough.any():
            break
        directions = stencil.directions * np.where(rough, 1 / 16, 1.0)[:, None]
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


def directional_hessian(evaluate: Evaluate, centre: float, axes: Axes) -> Array:
    """Second derivatives between the directions of a five-point stencil, from two more points per pair.

    With D(t) = f(t(u + v)) - f(tu) - f(tv) + f(0), both (D(1) + D(-1))/2 and (8 D(1) - D(2))/4 cancel
    the third derivatives. The second serves where a side is closed.
    """
    first, second = _pairs(len(axes.changes))
    hessian = np.diag(axes.curvatures)
    if len(first):
        sided = (axes.stencil.one_sided[first] | axes.stencil.one_sided[second]).astype(bool)
        near = _mixed_changes(evaluate, centre, axes, np.ones(len(first)))
        far = _mixed_changes(evaluate, centre, axes, np.where(sided, 2.0, -1.0))
        hessian[first, second] = hessian[second, first] = np.where(sided, 2 * near - far / 4, (near + far) / 2)
    return hessian


def thrifty_hessian(evaluate: Evaluate, centre: float, axes: Axes) -> tuple[Array, float] | None:
    """The same from short central steps and one point per pair, with its relative error; None if that is too large."""
    if axes.stencil.one_sided.any() or not (axes.curvatures > 0).all():
        return None
    first, second = _pairs(len(axes.changes))
    hessian = np.diag(axes.curvatures)
    # Alternating sides keeps the third derivatives from adding up.
    sides = np.where((first + second) % 2, -1.0, 1.0)
    hessian[first, second] = hessian[second, first] = _mixed_changes(evaluate, centre, axes, sides)
    error = _error_after_inversion(evaluate, centre, axes.stencil, hessian)
    return (hessian, error) if error < _THRIFTY_ERROR else None


def _mixed_changes(evaluate: Evaluate, centre: float, axes: Axes, multiples: Array) -> Array:
    """D(t) for every pair of directions, each with its own t."""
    stencil = axes.stencil
    first, second = _pairs(len(axes.changes))
    diagonals = stencil.directions[first] + stencil.directions[second]
    found = evaluate(stencil.region.clip(stencil.x + diagonals * multiples[:, None])) - centre
    if not np.isfinite(found.sum()):
        raise NoRoom(np.abs(diagonals[~np.isfinite(found)]).sum(axis=0))
    node = (multiples[:, None] == stencil.nodes.wished).argmax(axis=1)
    return found - axes.changes[first, node] - axes.changes[second, node]


def _error_after_inversion(evaluate: Evaluate, centre: float, stencil: Stencil, hessian: Array) -> float:
    """Compare the Hessian with central differences along the kind of direction that decides standard errors."""
    values, vectors = np.linalg.eigh(hessian)
    if not values[0] > 1e-6 * values[-1]:
        return np.inf
    whitened = vectors / np.sqrt(values)
    signs = np.random.default_rng(0).choice([-1.0, 1.0], (3, len(values)))
    combinations = np.vstack([whitened[:, 0], signs @ whitened.T])
    combinations *= 8 / np.abs(combinations).max(axis=1, keepdims=True)
    offsets = combinations @ stencil.directions
    points = stencil.x + np.vstack([offsets, -offsets])
    if (stencil.region.clip(points) != points).any():
        return np.inf
    measured = (evaluate(points) - centre).reshape(2, -1).sum(axis=0)
    return float(np.abs(measured / ((combinations @ hessian) * combinations).sum(axis=1) - 1).max())


def conjugate_directions(hessian: Array, steps: Array, movable: Array, region: Region) -> Array | None:
    """Directions along which the Hessian is diagonal, or None where it is well conditioned anyway.

    Inverting a Hessian multiplies its errors by its condition number, unless it was measured along these.
    """
    chosen = np.flatnonzero(movable & (np.diag(hessian) != 0))
    if len(chosen) < 2:
        return None
    scale = np.abs(np.diag(hessian)[chosen]) ** -0.5
    values, vectors = np.linalg.eigh(hessian[np.ix_(chosen, chosen)] * np.outer(scale, scale))
    if np.abs(values).min() > 0.01:
        return None
    unit = np.median(steps[chosen] / scale)
    directions = np.diag(steps)
    directions[np.ix_(chosen, chosen)] = (vectors / np.sqrt(np.maximum(np.abs(values), 1e-10))).T * scale * unit
    return directions[region.free]

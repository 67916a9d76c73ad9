"""Minimisers that use no derivatives. Each starts at 0 with steps of 1 and stops at steps of ``tolerance``."""

from collections.abc import Callable

import numpy as np

from cml.arrays import Array

Cost = Callable[[Array], float]

_HUGE = 1e100  # for infinity, which would spoil the interpolation in Powell's line search


def simplex(cost: Cost, size: int, tolerance: float) -> None:
    from scipy.optimize import minimize

    corners = np.vstack([np.zeros(size), np.eye(size)])
    options = {
        "initial_simplex": corners,
        "xatol": tolerance,
        "fatol": np.inf,
        "maxfev": np.inf,
        "maxiter": 1000 * size,
    }
    minimize(cost, corners[0], method="Nelder-Mead", options=options | {"adaptive": size > 4})


def powell(cost: Cost, size: int, tolerance: float) -> None:
    from scipy.optimize import minimize

    def finite(u: Array) -> float:
        return min(cost(u), _HUGE)

    minimize(finite, np.zeros(size), method="Powell", options={"xtol": tolerance, "ftol": tolerance**2})


def hooke_jeeves(cost: Cost, size: int, tolerance: float) -> None:
    """Explore along the axes, then leap on the way that the last success went."""

    def explore(u: Array, value: float) -> tuple[Array, float]:
        for axis in np.eye(size) * step:
            for trial in (u + axis, u - axis):
                if (found := cost(trial)) < value:
                    u, value = trial, found
                    break
        return u, value

    base, step = np.zeros(size), 1.0
    least = cost(base)
    while step > tolerance:
        point, value = explore(base, least)
        if not value < least:
            step /= 2
        while value < least and np.abs(point - base).max() > step / 2:
            leap, base, least = 2 * point - base, point, value
            point, value = explore(leap, cost(leap))


def rosenbrock(cost: Cost, size: int, tolerance: float) -> None:
    """Rotating coordinates: once every axis has had a success and a failure, the first is turned along the ridge."""
    point, axes, steps = np.zeros(size), np.eye(size), np.ones(size)
    least = cost(point)
    travelled, failed = np.zeros(size), np.zeros(size, dtype=bool)
    while np.abs(steps).max() > tolerance:
        for axis in range(size):
            if (value := cost(trial := point + steps[axis] * axes[axis])) < least:
                point, least = trial, value
                travelled[axis] += steps[axis]
                steps[axis] *= 3
            else:
                failed[axis] |= travelled[axis] != 0 or abs(steps[axis]) < tolerance
                steps[axis] *= -0.5
        if failed.all() and travelled.any():
            tails = np.cumsum((travelled[:, None] * axes)[::-1], axis=0)[::-1]
            turned, triangle = np.linalg.qr(tails.T)
            axes = (turned * np.where(triangle.diagonal() < 0, -1, 1)).T
            steps, travelled, failed = np.full(size, np.abs(steps).max()), np.zeros(size), np.zeros(size, dtype=bool)


METHODS = {"simplex": simplex, "powell": powell, "hooke-jeeves": hooke_jeeves, "rosenbrock": rosenbrock}

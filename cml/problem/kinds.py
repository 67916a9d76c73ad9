"""Start values that carry their own constraints: cml.simplex, ordered, covariance and stationary."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from cml.arrays import Array, as_floats, as_vector
from cml.data.limits import check_parameter_count
from cml.errors import InputError
from cml.settings.checks import number

_ROUNDING = 1e-6  # of the values' size: what an earlier fit, or six printed digits, may be off by


@dataclass(frozen=True, eq=False)
class Constrained:
    kind: str
    values: Array
    radius: float = 1.0


def simplex(values: Any) -> Constrained:
    """Shares that are not negative and add up to 1."""
    shares = _finite_vector(values, "simplex", 2)
    if shares.min() < -_ROUNDING or abs(shares.sum() - 1) > _ROUNDING * len(shares):
        raise InputError(f"simplex needs values that are not negative and add up to 1, not {shares.tolist()}")
    return Constrained("simplex", np.maximum(shares, 0) / np.maximum(shares, 0).sum())


def ordered(values: Any) -> Constrained:
    """Values of which none is below the one before, such as the cuts of an ordered probit."""
    cuts = _finite_vector(values, "ordered", 1)
    if (np.diff(cuts) < -_ROUNDING * np.abs(cuts).max()).any():
        raise InputError(f"ordered needs values that do not fall, not {cuts.tolist()}")
    return Constrained("ordered", cuts)


def covariance(values: Any) -> Constrained:
    """A symmetric, positive semidefinite matrix. Its lower triangle is estimated."""
    matrix = np.atleast_2d(as_floats(values, "covariance"))
    if matrix.ndim != 2 or matrix.shape != matrix.T.shape or not matrix.size or not np.isfinite(matrix).all():
        raise InputError(f"covariance needs a square matrix of finite numbers, but has shape {matrix.shape}")
    check_parameter_count(math.comb(len(matrix) + 1, 2), " in one covariance")
    slack = _ROUNDING * np.abs(matrix).max()
    if np.abs(matrix - matrix.T).max() > slack:
        raise InputError("covariance needs a symmetric matrix")
    if (least := np.linalg.eigvalsh(matrix)[0]) < -slack:
        raise InputError(
            f"covariance needs a positive semidefinite matrix, but this one has the eigenvalue {least:.3g}"
        )
    return Constrained("covariance", matrix.copy())


def stationary(values: Any, radius: float = 1.0) -> Constrained:
    """The coefficients of y[t] = phi[0] y[t-1] + phi[1] y[t-2] + ..., with no root of modulus above ``radius``.

    For an invertible moving average, write it as e[t] - theta[0] e[t-1] - ...
    """
    coefficients, radius = _finite_vector(values, "stationary", 1), number()("radius", radius)
    largest = np.abs(np.roots(np.append(1.0, -coefficients))).max(initial=0.0)
    if largest > radius * (1 + _ROUNDING ** (1 / len(coefficients))):  # a repeated root magnifies rounding so
        raise InputError(f"stationary needs roots of modulus at most {radius:g}, but one has {largest:.6g}")
    return Constrained("stationary", coefficients, radius)


def _finite_vector(values: Any, kind: str, fewest: int) -> Array:
    vector = as_vector(values, kind).copy()
    if len(vector) < fewest or not np.isfinite(vector).all():
        raise InputError(f"{kind} needs at least {fewest} finite value{'s' * (fewest > 1)}, not {vector.tolist()}")
    check_parameter_count(len(vector), f" in one {kind} block")
    return vector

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
    """Declare a vector of parameters to be shares, which are not negative and add up to 1.

    Parameters
    ----------
    values : array_like
        The start values: at least two shares that meet these constraints.

    Returns
    -------
    Constrained
        An entry for the dict of start values of `fit`. The likelihood reads it by its name, as a vector.

    Notes
    -----
    The shares are estimated as they are, under bounds and one linear equality, and not through a transformation.
    So a share may be estimated as exactly 0.

    Examples
    --------
    The probabilities of the three levels of tension, among the looms with more than 25 breaks:

    >>> looms = cml.datasets.load("warpbreaks").query("breaks > 25")
    >>> level = looms["tension"].map({"L": 0, "M": 1, "H": 2}).to_numpy(int)
    >>> result = cml.fit(lambda p, level: np.log(p.share[level]), {"share": cml.simplex([0.4, 0.3, 0.3])}, level)
    >>> print(result["share"].round(2))
    [0.48 0.34 0.17]
    """
    shares = _finite_vector(values, "simplex", 2)
    if shares.min() < -_ROUNDING or abs(shares.sum() - 1) > _ROUNDING * len(shares):
        raise InputError(f"simplex needs values that are not negative and add up to 1, not {shares.tolist()}")
    return Constrained("simplex", np.maximum(shares, 0) / np.maximum(shares, 0).sum())


def ordered(values: Any) -> Constrained:
    """Declare a vector of parameters in which none is below the one before.

    It serves for the cut points of an ordered probit, or to fix the order of a mixture's components.

    Parameters
    ----------
    values : array_like
        The start values, in an order that does not fall.

    Returns
    -------
    Constrained
        An entry for the dict of start values of `fit`. The likelihood reads it by its name, as a vector.

    Notes
    -----
    Each pair of neighbours is held by a linear inequality, so neighbours may be estimated as equal.

    Examples
    --------
    Poisson means for the breaks at high, low and medium tension. The last two are out of order, and so are pooled:

    >>> looms = cml.datasets.load("warpbreaks")
    >>> level = looms["tension"].map({"H": 0, "L": 1, "M": 2}).to_numpy(int)
    >>> def loglik(p, breaks):
    ...     return breaks * np.log(p.rate[level]) - p.rate[level]
    >>> result = cml.fit(loglik, {"rate": cml.ordered([20, 25, 30])}, looms["breaks"].to_numpy())
    >>> print(result["rate"].round(2))
    [21.67 31.39 31.39]
    """
    cuts = _finite_vector(values, "ordered", 1)
    if (np.diff(cuts) < -_ROUNDING * np.abs(cuts).max()).any():
        raise InputError(f"ordered needs values that do not fall, not {cuts.tolist()}")
    return Constrained("ordered", cuts)


def covariance(values: Any) -> Constrained:
    """Declare a matrix of parameters to be symmetric and positive semidefinite.

    Parameters
    ----------
    values : array_like
        The start values: a symmetric, positive semidefinite matrix.

    Returns
    -------
    Constrained
        An entry for the dict of start values of `fit`. The likelihood reads it by its name, as a full matrix.

    Notes
    -----
    The parameters are the entries of the lower triangle, and the constraints are that no eigenvalue is negative.
    So the estimate may be singular. The solver may try matrices that break the constraints, and a likelihood that is
    undefined there should return NaN.

    Examples
    --------
    The covariance of a bivariate normal distribution, for centred data:

    >>> households = cml.datasets.load("tobin")[["durable", "age"]]
    >>> def loglik(p, z):
    ...     distances = (z @ np.linalg.inv(p.sigma) * z).sum(axis=1)
    ...     return -(np.log(np.linalg.det(p.sigma)) + distances) / 2
    >>> centred = (households - households.mean()).to_numpy()
    >>> result = cml.fit(loglik, {"sigma": cml.covariance(np.diag([5, 50]))}, centred)
    >>> print(result["sigma"].round(1))
    [[ 7.1 -1.9]
     [-1.9 55.3]]
    """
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
    r"""Declare a vector of parameters to be the coefficients of a stationary autoregression.

    Parameters
    ----------
    values : array_like
        The start values of ``phi`` in ``y[t] = phi[0]*y[t-1] + phi[1]*y[t-2] + ... + e[t]``. For an invertible moving
        average, write it as ``e[t] - theta[0]*e[t-1] - ...``.
    radius : float, default 1
        The largest modulus that a root may have. With 1 a unit root is allowed; a smaller value keeps away from it.

    Returns
    -------
    Constrained
        An entry for the dict of start values of `fit`. The likelihood reads it by its name, as a vector.

    Notes
    -----
    The roots are those of :math:`z^p - \phi_1 z^{p-1} - \dots - \phi_p`. Their largest modulus is not a smooth function
    of the coefficients, so the constraints are stated on the polynomial's values at plus and minus ``radius``, and on
    the partial autocorrelations from the Levinson-Durbin recursion.

    Examples
    --------
    An autoregression of order 2 for a simulated random walk, with no root beyond 0.9:

    >>> walk = np.random.default_rng(0).normal(size=200).cumsum()
    >>> lags = np.column_stack([walk[2:], walk[1:-1], walk[:-2]])
    >>> def loglik(p, z):
    ...     return -((z[:, 0] - z[:, 1:] @ p.phi) ** 2) / 2
    >>> result = cml.fit(loglik, {"phi": cml.stationary([0.5, 0], radius=0.9)}, lags)
    >>> print(np.abs(np.roots([1, *-result["phi"]])).max().round(3))
    0.9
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

"""Student distributions that approximate a posterior, and Gibbs moves that keep them invariant inside a polyhedron."""

import math
from typing import NamedTuple

import numpy as np
from scipy import special

from cml.arrays import Array
from cml.inference.inversion.polyhedron import Polyhedron
from cml.optimize.linear_algebra import cholesky

HEAVY, LIGHT = 4.0, 1e4  # degrees of freedom
_BELOW_ONE = -1e-17  # the logarithm of a probability whose quantile is still finite


class Surrogate(NamedTuple):
    """A multivariate Student distribution, from which Metropolis-Hastings proposals are made."""

    centre: Array
    precision: Array
    degrees: float

    def squared_distances(self, points: Array) -> Array:
        offsets = points - self.centre
        return (offsets @ self.precision * offsets).sum(axis=1)

    def log_density(self, points: Array) -> Array:
        """The log density at these points (rows), up to a constant."""
        return -(self.degrees + len(self.centre)) / 2 * np.log1p(self.squared_distances(points) / self.degrees)

    def moved(self, points: Array, feasible: Polyhedron, directions: Array, random: np.random.Generator) -> Array:
        """Gibbs steps along the directions (rows), which must come in random order for the move to be reversible.

        A Student distribution is a normal one with a random scale, and along a line that normal is simply truncated.
        So no proposal is lost to a boundary, however many are near.
        """
        shape = (self.degrees + len(self.centre)) / 2
        spreads = np.sqrt((self.degrees + self.squared_distances(points)) / 2 / random.gamma(shape, size=len(points)))
        points, slacks = points.copy(), np.maximum(feasible.slacks(points), 0.0)
        for direction in directions:
            weighted, rates = self.precision @ direction, feasible.rows @ direction
            curvature = float(direction @ weighted)
            means, errors = (self.centre - points) @ weighted / curvature, spreads / math.sqrt(curvature)
            lowest = -(slacks[:, rates > 0] / rates[rates > 0]).min(axis=1, initial=np.inf)
            highest = (slacks[:, rates < 0] / -rates[rates < 0]).min(axis=1, initial=np.inf)
            steps = means + errors * _truncated_normal((lowest - means) / errors, (highest - means) / errors, random)
            steps = np.clip(steps, lowest, highest)
            points += np.outer(steps, direction)
            slacks = np.maximum(slacks + np.outer(steps, rates), 0.0)
        return points


def _truncated_normal(low: Array, high: Array, random: np.random.Generator) -> Array:
    """Draw standard normals truncated to these intervals, by inversion in the left tail, where logs keep all digits."""
    mirrored = low > 0
    low, high = np.where(mirrored, -high, low), np.where(mirrored, -low, high)
    shares = random.random(len(low))
    logs = np.logaddexp(special.log_ndtr(low) + np.log1p(-shares), special.log_ndtr(high) + np.log(shares))
    return special.ndtri_exp(np.minimum(logs, _BELOW_ONE)) * np.where(mirrored, -1.0, 1.0)


def best_surrogate(points: Array, logs: Array, spread: Array, local: Surrogate) -> Surrogate:
    """Choose the Student distribution that follows the log densities ``logs`` at the points most closely.

    The candidates are ``local``, some that match the points' mean and covariance ``spread``, and one from a regression.
    """
    moments = Surrogate(points.mean(axis=0), np.linalg.inv(spread), LIGHT)
    candidates = [local, moments]
    candidates += [Surrogate(moments.centre, moments.precision * nu / (nu - 2), nu) for nu in (HEAVY, 4 * HEAVY)]
    # Boundaries distort the moments but not the shape, which a regression recovers.
    offsets = points - moments.centre
    shapes = [(offsets @ one.precision * offsets).sum(axis=1) / -2 for one in (local, moments)]
    fit = np.linalg.lstsq(np.column_stack([*shapes, offsets, np.ones(len(points))]), logs, rcond=None)[0]
    precision = fit[0] * local.precision + fit[1] * moments.precision
    if cholesky(precision) is not None:
        candidates.append(Surrogate(moments.centre + np.linalg.solve(precision, fit[2:-1]), precision, LIGHT))
    return min(candidates, key=lambda one: float(np.var(logs - one.log_density(points))))

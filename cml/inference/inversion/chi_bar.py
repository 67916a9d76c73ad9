"""Null distributions under inequalities: mixtures of chi-squares, and a simulation where there is no mixture."""

import math

import numpy as np
from scipy import special

from cml.arrays import Array
from cml.inference.inversion.polyhedron import Polyhedron, linked
from cml.inference.reference import Reference
from cml.optimize.linear_algebra import rank_of, split_space

_DRAWS = 2**15
NOTHING = 1e-9  # a statistic that is only rounding
_NO_LENGTH = 1e-6  # what differences leave of a unit row outside a space that holds it
_DEPENDENT = 1e-10  # the same, squared and with a margin, for a cosine's distance from 1 and for an eigenvalue
_EDGE = 1e-12  # keeps a quasi-random 0 from becoming an infinite draw


def orthant_weights(covariance: Array) -> Array:
    """Entry j: the chance that a normal vector's nearest non-negative point has j positive entries.

    Closed forms up to three dimensions; quasi-random draws beyond, good to about 0.001.
    """
    size = len(covariance)
    if size < 2:
        return np.full(size + 1, 1 / (size + 1))
    if size > 3:
        from scipy.optimize import nnls

        inverse_root = np.linalg.inv(np.linalg.cholesky(covariance))
        faces = [np.count_nonzero(nnls(inverse_root, draw)[0]) for draw in _normal_draws(size)]
        return np.bincount(faces, minlength=size + 1) / _DRAWS
    none, every = _orthant_chance(np.linalg.inv(covariance)), _orthant_chance(covariance)
    return np.array([none, 0.5, every] if size == 2 else [none, 0.5 - every, 0.5 - none, every])


def _orthant_chance(covariance: Array) -> float:
    errors = np.sqrt(covariance.diagonal())
    angles = np.arcsin(np.clip(covariance / np.outer(errors, errors), -1, 1))[np.triu_indices(len(errors), 1)]
    return float(1 + angles.sum() * 2 / math.pi) / 2 ** len(errors)


def _normal_draws(size: int) -> Array:
    from scipy.stats import qmc

    return special.ndtri(np.clip(qmc.Sobol(size, seed=0).random(_DRAWS), _EDGE, 1 - _EDGE))


def tail(statistic: float, null: Polyhedron, maintained: Array, reference: Reference) -> tuple[float, Array | None]:
    """The p-value of a distance statistic, and the weight of each chi-square from 0 degrees up.

    The rows of ``null`` (the hypothesis) and ``maintained`` (the model's own binding inequalities) are taken to
    hold with equality, the least favourable case. The weights are None where the law is no such mixture.
    """
    everywhere = np.ones(null.rows.shape[1], dtype=bool)
    tested, rest = split_space(null.rows[null.equality], everywhere)
    unequal = _distinct(null.rows[~null.equality] @ rest)
    maintained = _distinct(maintained)
    maintained = maintained[linked(maintained, null.rows)]
    weights = None
    if not len(maintained) and _independent(unequal):
        weights = np.append(np.zeros(tested.shape[1]), orthant_weights(unequal @ unequal.T)[::-1])
    elif not len(unequal) and _independent(maintained) and np.abs(maintained @ rest).max(initial=0.0) < _NO_LENGTH:
        weights = np.append(np.zeros(tested.shape[1] - len(maintained)), orthant_weights(maintained @ maintained.T))
    if statistic < NOTHING:
        return 1.0, weights
    if weights is None:
        return _simulated_tail(reference.as_chi_square(statistic, rank_of(null.rows)), null, maintained), None
    return _mixed_tail(statistic, weights, reference), weights


def greatest_tail(statistic: float, equalities: int, rank: int, reference: Reference) -> tuple[float, Array]:
    """The same without an information matrix: Kodde and Palm's (1986) bound, which is exact for one inequality."""
    weights = np.zeros(rank + 1)
    weights[max(rank - 1, equalities) :] = 1.0
    weights /= weights.sum()
    return 1.0 if statistic < NOTHING else _mixed_tail(statistic, weights, reference), weights


def _mixed_tail(statistic: float, weights: Array, reference: Reference) -> float:
    return float(weights[1:] @ reference.tail(statistic, np.arange(1, len(weights))))


def _distinct(rows: Array) -> Array:
    """Unit rows, without zeros, repeats, and the opposites of earlier ones: two ends of a range never both bind."""
    lengths = np.linalg.norm(rows, axis=1)
    rows = rows[lengths > _NO_LENGTH] / lengths[lengths > _NO_LENGTH, None]
    return rows[~np.tril(np.abs(rows @ rows.T) >= 1 - _DEPENDENT, -1).any(axis=1)]


def _independent(rows: Array) -> bool:
    return not len(rows) or np.linalg.eigvalsh(rows @ rows.T)[0] > _DEPENDENT


def _simulated_tail(statistic: float, null: Polyhedron, maintained: Array) -> float:
    from scipy.optimize import nnls

    equal = null.rows[null.equality]
    wide, narrow = maintained, np.vstack([maintained, _distinct(null.rows[~null.equality]), equal, -equal])
    span = split_space(narrow, np.ones(narrow.shape[1], dtype=bool))[0]
    draws = _normal_draws(span.shape[1])

    def squared_distances(rows: Array) -> Array:
        # By Moreau's theorem, the distance to a cone is the length of the projection on its polar.
        polar = -(rows @ span).T
        if not len(rows):
            return np.zeros(_DRAWS)
        return (draws**2).sum(axis=1) - np.array([nnls(polar, draw)[1] for draw in draws]) ** 2

    return (1 + np.count_nonzero(squared_distances(narrow) - squared_distances(wide) >= statistic)) / (_DRAWS + 1)

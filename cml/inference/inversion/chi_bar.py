"""The null distributions of statistics under inequalities: chi-bar-square mixtures (Silvapulle and Sen 2005).

Where the distribution is no mixture of chi-squares it is simulated, and where that would take too long the p-value is
Kodde and Palm's (1986) upper bound.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import special

from cml.arrays import Array
from cml.errors import warn
from cml.inference.inversion.polyhedron import Polyhedron, linked
from cml.inference.reference import Reference
from cml.inference.watch import STOPS, cause_of, checkpoint
from cml.optimize.linear_algebra import rank_of, split_space

_DRAWS, _AMPLE_DRAWS = 2**15, 2**13  # good to about 0.001 and 0.003
_FEWEST_FOR_WEIGHTS, _FEWEST_FOR_TAIL = 2**6, 2**8  # weights average over whole chi-squares, so they need fewer
_WORK = 6e8  # multiplications in one simulation: a second or two
_ITERATIONS_PER_EDGE = 30  # steps of a projection for each edge; nearly parallel edges need more than SciPy's three
_BOUND = "Kodde and Palm's upper bound"
ZERO_STATISTIC = 1e-9  # a statistic that is only rounding
_NO_LENGTH = 1e-6  # what finite differences leave of a unit row outside a space that holds it
_DEPENDENT = 1e-10  # the same, squared and with a margin, for a cosine's distance from 1 and for an eigenvalue
_EDGE = 1e-12  # keeps a quasi-random 0 from becoming an infinite draw


class TailProbability(NamedTuple):
    """A p-value, with the null distribution that it comes from.

    ``weights`` are those of the chi-squares from 0 degrees of freedom up; None if the distribution is no such mixture.
    """

    pvalue: float
    weights: Array | None
    note: str = ""


def orthant_weights(covariance: Array) -> Array:
    """The chi-bar-square weights of the non-negative orthant, for a normal vector with this covariance.

    Entry j is the probability that the vector's nearest non-negative point has j positive entries. There are closed
    forms up to three dimensions; beyond, it takes quasi-random draws.
    """
    size = len(covariance)
    if size < 2:
        return np.full(size + 1, 1 / (size + 1))
    if size > 3:
        return _face_weights(np.linalg.inv(np.linalg.cholesky(covariance)))
    none, every = _orthant_probability(np.linalg.inv(covariance)), _orthant_probability(covariance)
    return np.array([none, 0.5, every] if size == 2 else [none, 0.5 - every, 0.5 - none, every])


def _face_weights(edges: Array) -> Array:
    """Simulate the chi-bar-square weights of the cone that these columns generate.

    Entry j is the probability that a standard normal vector's projection on the cone lies in a face with j edges.
    """
    draws = _normal_draws(len(edges), _affordable_draws(*edges.shape))
    faces = [np.count_nonzero(weights) for weights, _ in _projections(edges, draws)]
    return np.bincount(faces, minlength=len(edges) + 1) / len(draws)


def _projections(edges: Array, draws: Array) -> Iterator[tuple[Array, float]]:
    """Project each draw on the cone of these columns, by non-negative least squares.

    It yields the columns' weights in the projection, and the draw's distance from it.
    """
    from scipy.optimize import nnls

    for draw in draws:
        checkpoint()
        yield nnls(edges, draw, maxiter=_ITERATIONS_PER_EDGE * max(edges.shape))


def _affordable_draws(size: int, rows: int) -> int:
    """The number of draws that a simulation can project within its budget; a power of 2, as Sobol's points need.

    A projection takes one to four times ``size`` steps over all entries.
    """
    work = size * rows * min(rows, 4 * size)
    return int(min(_DRAWS, 2 ** np.floor(np.log2(_WORK / max(work, 1)))))


def _orthant_probability(covariance: Array) -> float:
    """The probability that all entries of a centred normal vector are positive, by the arcsine formula for 2 or 3."""
    errors = np.sqrt(covariance.diagonal())
    angles = np.arcsin(np.clip(covariance / np.outer(errors, errors), -1, 1))[np.triu_indices(len(errors), 1)]
    return float(1 + angles.sum() * 2 / math.pi) / 2 ** len(errors)


def _normal_draws(size: int, count: int) -> Array:
    """Quasi-random standard normal vectors, from a Sobol sequence with a fixed seed so that p-values repeat."""
    from scipy.stats import qmc

    return special.ndtri(np.clip(qmc.Sobol(size, seed=0).random(count), _EDGE, 1 - _EDGE))


def tail(statistic: float, null: Polyhedron, maintained: Array, reference: Reference) -> TailProbability:
    """The p-value of a statistic that is a squared distance to the null set: Wald's, the score or the LR.

    The rows of ``null`` (the hypothesis) and of ``maintained`` (the model's own active inequalities) are taken to hold
    with equality, which is the least favourable case.
    """
    everywhere = np.ones(null.rows.shape[1], dtype=bool)
    tested, rest = split_space(null.rows[null.equality], everywhere)
    unequal = _distinct(null.rows[~null.equality] @ rest)
    maintained = _distinct(maintained)
    maintained = maintained[linked(maintained, null.rows)]
    equalities, rank = tested.shape[1], rank_of(np.vstack([null.rows, maintained]))
    within = np.abs(maintained @ rest).max(initial=0.0) < _NO_LENGTH
    rows = len(unequal) + len(maintained)
    draws = _affordable_draws(rank_of(unequal) if not len(maintained) else rank, rows) if rows > 3 else _DRAWS
    bound = kodde_palm_bound(statistic, equalities if not len(maintained) else 0, rank, reference)
    bound = bound._replace(note=f"with {rows:,} inequalities, the p-value is {_BOUND}")
    if draws < (_FEWEST_FOR_TAIL if len(maintained) else _FEWEST_FOR_WEIGHTS):
        return bound
    note = f"the null law is simulated from only {draws:,} draws" * (draws < _AMPLE_DRAWS)
    try:
        weights = _mixture(equalities, unequal, maintained, within)
        if statistic < ZERO_STATISTIC:
            return TailProbability(1.0, weights)
        if weights is not None:
            return TailProbability(_mixed_tail(statistic, weights, reference), weights, note)
        pvalue = _simulated_tail(reference.as_chi_square(statistic, rank_of(null.rows)), null, maintained, draws)
    except STOPS as stop:
        warn(note := f"{cause_of(stop)} while the null law was simulated, so the p-value is {_BOUND}")
        return bound._replace(note=note)
    return bound if note and bound.pvalue < pvalue else TailProbability(pvalue, None, note)


def _mixture(equalities: int, unequal: Array, maintained: Array, within: bool) -> Array | None:
    """The chi-bar-square weights, or None if the null distribution is no mixture of chi-squares.

    ``equalities`` counts those of the hypothesis, and ``unequal`` holds its inequalities. ``within`` says that the
    equalities decide all the maintained rows.
    """
    if not len(maintained) and _independent(unequal):
        return np.append(np.zeros(equalities), orthant_weights(unequal @ unequal.T)[::-1])
    if not len(maintained):
        return np.append(np.zeros(equalities), _face_weights(_as_edges(unequal)))
    if len(unequal) or not within:
        return None
    if _independent(maintained):
        weights = orthant_weights(maintained @ maintained.T)
    else:
        weights = _face_weights(_as_edges(maintained))[::-1]
    return np.append(np.zeros(equalities + 1 - len(weights)), weights)


def _as_edges(rows: Array) -> Array:
    """The rows as the columns that generate a cone, in coordinates of their own span."""
    return (rows @ split_space(rows, np.ones(rows.shape[1], dtype=bool))[0]).T


def kodde_palm_bound(statistic: float, equalities: int, rank: int, reference: Reference) -> TailProbability:
    """Kodde and Palm's (1986) upper bound on the p-value, which needs no information matrix.

    It is exact for one inequality.
    """
    weights = np.zeros(rank + 1)
    weights[max(rank - 1, equalities) :] = 1.0
    weights /= weights.sum()
    return TailProbability(1.0 if statistic < ZERO_STATISTIC else _mixed_tail(statistic, weights, reference), weights)


def _mixed_tail(statistic: float, weights: Array, reference: Reference) -> float:
    return float(weights[1:] @ reference.tail(statistic, np.arange(1, len(weights))))


def _distinct(rows: Array) -> Array:
    """Scale the rows to length 1, and drop zeros, repeats and the opposites of earlier rows.

    An opposite is dropped because the two ends of a range are never both active.
    """
    lengths = np.linalg.norm(rows, axis=1)
    rows = rows[lengths > _NO_LENGTH] / lengths[lengths > _NO_LENGTH, None]
    # Parallel rows have the same key, so only neighbours in its order are compared.
    keys = np.abs(rows @ np.random.default_rng(0).normal(size=rows.shape[1]))
    order = np.argsort(keys, kind="stable")
    repeats = np.abs((rows[order[1:]] * rows[order[:-1]]).sum(axis=1)) >= 1 - _DEPENDENT
    return rows[np.sort(np.minimum.reduceat(order, np.flatnonzero(np.append(True, ~repeats))))] if len(rows) else rows


def _independent(rows: Array) -> bool:
    return not len(rows) or (len(rows) <= rows.shape[1] and np.linalg.eigvalsh(rows @ rows.T)[0] > _DEPENDENT)


def _simulated_tail(statistic: float, null: Polyhedron, maintained: Array, count: int) -> float:
    """Simulate the p-value: how often the squared distance to the null cone, less that to the model's, is as large."""
    equal = null.rows[null.equality]
    wide, narrow = maintained, np.vstack([maintained, _distinct(null.rows[~null.equality]), equal, -equal])
    span = split_space(narrow, np.ones(narrow.shape[1], dtype=bool))[0]
    draws = _normal_draws(span.shape[1], count)

    def squared_distances(rows: Array) -> Array:
        # By Moreau's theorem, the distance to a cone is the length of the projection on its polar.
        polar = -(rows @ span).T
        if not len(rows):
            return np.zeros(count)
        return (draws**2).sum(axis=1) - np.array([distance for _, distance in _projections(polar, draws)]) ** 2

    return (1 + np.count_nonzero(squared_distances(narrow) - squared_distances(wide) >= statistic)) / (count + 1)

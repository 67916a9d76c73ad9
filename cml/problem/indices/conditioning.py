"""Centring and orthogonalising regressors that nearly repeat each other, as powers of calendar years do."""

from typing import Any

import numpy as np
from scipy.linalg import lapack

from cml.arrays import EPS, Array, some
from cml.data.design import InPlace
from cml.data.rows import Block
from cml.data.sparse import SparseRegressors
from cml.problem.basis import OWN, Basis
from cml.problem.differences.stencil import Region
from cml.problem.indices.objective import IndexObjective

_PILOT_ROWS, _PILOT_ROWS_PER_COLUMN = 256, 8
# What a column adds to those before it, as a share of its length. Below the first, a Hessian loses half its digits.
_ILL, _POOR = 1e-4, 1e-2
_INVOLVED = 10.0  # times what it adds: the least part of a column that another must explain to be taken out of it
_ROUNDINGS = 8.0  # of the terms that cancel: a column that adds less is collinear, and is left to be named as such
_SINGLE = float(np.finfo(np.float32).eps) / 2
_SHORT_MANTISSA = 2.0**16  # years in quarters and the like are exact in any precision


def choose_basis(objective: IndexObjective, region: Region) -> Basis:
    """The user's own parameters, unless some equation is ill-conditioned. Newton's method minds nothing less."""
    widths = [span.stop - span.start for span in objective.spans]
    if max(widths) < 2:
        return OWN
    rows = objective.rows
    pilot = rows.block(0) if rows.is_whole else rows.pilot(_PILOT_ROWS + _PILOT_ROWS_PER_COLUMN * max(widths))
    matrix = snap = None
    for number, (span, regressors) in enumerate(zip(objective.spans, pilot.data.regressors, strict=True)):
        if regressors is None:
            continue
        own = regressors.places if isinstance(regressors, SparseRegressors) else np.arange(span.stop - span.start)
        if len(own) < 2 or not _is_suspect(sample := _columns(regressors, own)):
            continue
        if np.isfinite(triangle := _triangle(objective, number, own)).all():
            places = span.start + own
            bounded = np.isfinite(region.lower[places]) | np.isfinite(region.upper[places])
            turn, exact = _orthogonalising(triangle, sample, bounded)
            matrix, snap = (_placed(*pair, places, len(region.lower)) for pair in ((matrix, turn), (snap, exact)))
    return OWN if matrix is None and snap is None else Basis(matrix, snap)


def _columns(regressors: Any, places: Array) -> Array:
    """All of them; or of sparse regressors, these dense ones."""
    if isinstance(regressors, SparseRegressors):
        return regressors.with_dense(places).dense
    return regressors.gathered() if isinstance(regressors, InPlace) else regressors


def _placed(whole: Array | None, part: Array | None, places: Array, size: int) -> Array | None:
    if part is not None:
        whole = np.eye(size) if whole is None else whole
        whole[np.ix_(places, places)] = part
    return whole


def _is_suspect(sample: Array) -> bool:
    products = np.dot(sample.T, sample)
    squares = products.diagonal()
    factor, failed = lapack.dpotrf(products + np.diag(squares == 0) if some(squares == 0) else products)
    return bool(failed or some(factor.diagonal() ** 2 < _ILL**2 * squares))


def _triangle(objective: IndexObjective, number: int, places: Array) -> Array:
    """R of the regressors' QR decomposition, which has all their inner products without squaring the condition."""

    def kernel(block: Block) -> Array:
        matrix = _columns(block.data.regressors[number], places)
        return _upper(matrix if block.weights is None else matrix[block.weights > 0])

    triangle = np.zeros((0, len(places)))
    for part in objective.rows.map(kernel):
        triangle = _upper(np.vstack([triangle, part]))
    return triangle


def _upper(matrix: Array) -> Array:
    return np.asarray(np.linalg.qr(matrix, mode="r"))


def _orthogonalising(triangle: Array, sample: Array, bounded: Array) -> tuple[Array | None, Array | None]:
    """Takes out of each poor column the earlier ones that explain it. Constants and dummies go first, bounds last.

    The second matrix makes a column exactly collinear where only single precision keeps it from that.
    """
    lengths = np.linalg.norm(triangle, axis=0)
    columns = triangle / np.where(lengths > 0, lengths, 1.0)
    indicators = ((sample == 0) | (sample == 1)).all(axis=0)
    sources: list[int] = []
    turn, snap, worst = np.eye(len(lengths)), np.eye(len(lengths)), 1.0
    span = np.zeros((len(columns), 0))
    for column in np.lexsort((~indicators, bounded)).tolist():
        added = columns[:, column]
        for _ in range(2):  # the second round restores the orthogonality that cancellation cost the first
            added = added - span @ (added @ span)
        share = float(np.linalg.norm(added))
        if share < _POOR:
            if indicators[column] or not sources:
                continue
            weights = _regress(columns, sources, column)
            involved = [one for one, weight in zip(sources, weights, strict=True) if abs(weight) > _INVOLVED * share]
            explained = _regress(columns, involved, column) * lengths[column] / lengths[involved]
            if share < _ROUNDINGS * (precision := _precision(sample[:, column])) * (1 + np.abs(weights).sum()):
                if precision > EPS:  # or the fit would climb the rounding
                    snap[involved, column], snap[column, column] = explained, 0.0
                continue
            turn[involved, column] = -explained
            worst = min(worst, share)
        if not bounded[column]:
            sources.append(column)
            span = np.column_stack([span, added / share])
    return turn if worst < _ILL else None, None if snap.diagonal().all() else snap


def _regress(columns: Array, sources: list[int], target: int) -> Array:
    return np.linalg.lstsq(columns[:, sources], columns[:, target], rcond=EPS)[0]


def _precision(values: Array) -> float:
    """The relative rounding of a column, which may have been stored in single precision."""
    digits = np.frexp(values)[0] * _SHORT_MANTISSA
    whole = (values == np.round(values)).all() and np.abs(values).max() < 1 / _SINGLE
    is_single = (values.astype(np.float32) == values).all() and (digits != np.round(digits)).any()
    return _SINGLE if is_single and not whole else EPS

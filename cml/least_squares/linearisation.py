"""The Gauss-Newton regression at one point, reduced block by block to a K x K triangle."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from cml.arrays import EPS, Array
from cml.caching import cached_property
from cml.data.blocks import add_up
from cml.data.rows import Block, Rows
from cml.errors import Code
from cml.least_squares.regression import Regression
from cml.optimize.linear_algebra import cholesky

_GRAM_FROM = 4000  # rows; below this a QR decomposition costs no more
_WELL_CONDITIONED = 1e-7  # the least pivot of the cross products, which then keep nine digits


@dataclass
class Linearisation:
    """With weighted derivatives J = QR and residuals r: ``triangle`` is R, and ``projected`` is Q'r."""

    x: Array
    rss: float
    triangle: Array
    projected: Array
    slope_sums: Array  # the weighted sum of each derivative
    size: float  # the weighted length of the response, which sets the residuals' rounding
    noise: float  # the rounding error of the residual sum of squares
    kept: tuple[Array, Array] | None = None  # the fitted values and derivatives, where there is one block

    @cached_property
    def norms(self) -> Array:
        return np.sqrt((self.triangle**2).sum(axis=0))


class Step(NamedTuple):
    """A point of a method's iterations. The last has a ``code``, and may leave a step too small to need a check."""

    x: Array
    rss: float
    at: Linearisation | None
    code: Code | None = None
    remainder: Array | None = None


def rss_at(regression: Regression, rows: Rows, x: Array) -> float:
    def kernel(block: Block) -> tuple[float]:
        residuals = block.data[0] - regression.fitted(x, block)
        return (np.dot(block.weigh(residuals), residuals),)

    total = float(rows.total(kernel)[0])
    return total if math.isfinite(total) else math.inf


def linearise(
    regression: Regression, rows: Rows, x: Array, found: tuple[Array, Array] | None = None
) -> Linearisation | None:
    """None where the function or its derivatives are not finite. ``found`` may give both for a single block."""
    size, kept = len(x), []

    def weighted(block: Block) -> tuple[Array, Array, float]:
        values, slopes = found or regression.linearise(x, block)
        if rows.is_whole:
            kept.append((values, slopes))
        table = np.empty((size + 1, block.size))
        table[:size] = slopes
        np.subtract(block.data[0], values, out=table[size])
        if block.weights is not None:
            table *= np.sqrt(block.weights)
        return table, block.weigh(slopes).sum(axis=1), np.dot(block.weigh(block.data[0]), block.data[0])

    def gram(block: Block) -> tuple[Array, Array, float]:
        table, sums, squares = weighted(block)
        return np.dot(table, table.T), sums, squares

    def reduced(block: Block) -> tuple[Array, Array, float]:
        table, sums, squares = weighted(block)
        return _triangle(table.T), sums, squares

    whole = None
    if rows.count >= _GRAM_FROM:
        # Cross products are several times faster, and lose no digit that matters unless J is ill-conditioned.
        products, sums, squares = rows.total(gram)
        whole = cholesky(products, _WELL_CONDITIONED)
    if whole is None:
        parts = list(rows.map(reduced))
        whole = parts[0][0] if len(parts) == 1 else _triangle(np.vstack([part[0] for part in parts]))
        sums, squares = add_up(part[1:] for part in parts)
    rss = float(whole[:, size] @ whole[:, size])
    if not math.isfinite(rss + (whole * whole).sum()):
        return None
    norm = math.sqrt(squares)
    noise = _rounding_error(rss, norm, regression.precision, rows.count)
    return Linearisation(x, rss, whole[:size, :size], whole[:size, size], sums, norm, noise, kept[-1] if kept else None)


def _rounding_error(rss: float, response_norm: float, precision: float, count: int) -> float:
    """The rounding error of a sum of squares, whose fitted values have this relative precision.

    In single precision the rows' errors partly cancel, and a bound that ignored this would end a large fit early.
    """
    in_sum = max(EPS, precision / math.sqrt(count))
    return 4 * response_norm * (in_sum * math.sqrt(rss) + precision**2 * response_norm)


def _triangle(matrix: Array) -> Array:
    width = matrix.shape[1]
    triangle = np.zeros((width, width))
    triangle[: min(len(matrix), width)] = lapack.dgeqrf(matrix)[0][:width]
    return np.triu(triangle)

"""Stata's method: Gauss-Newton with forward differences, step halving, and its stopping rule."""

import math
from collections.abc import Iterator

import numpy as np

from cml.arrays import Array
from cml.data.rows import Rows
from cml.errors import Code
from cml.least_squares.linearisation import Step, linearise, rss_at
from cml.least_squares.regression import Regression

_TAU = 1e-3  # Stata's floor under the sizes in its stopping rule
_DEPENDENT = 1e-9  # a singular value that forward differences cannot tell from 0
_HALVINGS = 60  # after which a step is below the rounding of any parameter
_SHORT = 1e-3  # squared standard errors from the minimum, at which Stata's rule has stopped too early
_NO_GAIN = 1e-14  # of the response's sum of squares


def gauss_newton(regression: Regression, rows: Rows, x: Array, eps: float, delta: float) -> Iterator[Step]:
    """The last linearisation is the one before the last step, as Stata's standard errors are."""
    block = rows.pilot(rows.count)
    whole = Rows(lambda _: block.data, rows.count, weights=rows.weights)
    while True:
        values, steps = regression.fitted(x, block), delta * (np.abs(x) + delta)
        slopes = np.array([regression.fitted(x + move, block) - values for move in np.diag(steps)]) / steps[:, None]
        if (at := linearise(regression, whole, x, (values, slopes))) is None:
            code = Code.GRADIENT_FAILED if np.isfinite(values).all() else Code.UNDEFINED_AT_START
            yield Step(x, rss_at(regression, whole, x), None, code)
            return
        yield Step(x, at.rss, at)
        norms = np.where(at.norms > 0, at.norms, 1.0)
        step = np.linalg.lstsq(at.triangle / norms, at.projected, rcond=_DEPENDENT)[0] / norms
        for _ in range(_HALVINGS):
            if (rss := rss_at(regression, whole, x + step)) <= at.rss:
                break
            step = step / 2
        else:
            step, rss = 0 * step, at.rss
        if (np.abs(step) <= eps * (np.abs(x) + _TAU)).all() and at.rss - rss <= eps * (at.rss + _TAU):
            yield Step(x + step, rss, at, Code.CONVERGED)
            return
        x = x + step


def stopped_short(regression: Regression, x: Array) -> bool:
    """Whether Stata's rule has left a way to the minimum that shows in standard errors."""
    at = linearise(regression, regression.rows, x)
    gain = math.inf if at is None else float(at.projected @ at.projected)
    return at is None or (gain > _NO_GAIN * at.size**2 and gain * regression.rows.total_weight > _SHORT * at.rss)

"""Stata's method: Gauss-Newton with forward differences, step halving, and its stopping rule."""

import time

import numpy as np

from cml.arrays import Array
from cml.data.rows import Rows
from cml.errors import Code
from cml.least_squares.levenberg_marquardt import Minimisation
from cml.least_squares.linearisation import linearise, rss_at
from cml.least_squares.regression import Regression

_TAU = 1e-3  # Stata's floor under the sizes in its stopping rule
_DEPENDENT = 1e-9  # a singular value that forward differences cannot tell from 0


def gauss_newton(
    regression: Regression, rows: Rows, x: Array, max_iters: int, deadline: float, eps: float, delta: float
) -> Minimisation:
    """The linearisation returned is the one before the last step, as Stata's standard errors are."""
    block = rows.pilot(rows.count)
    whole = Rows(lambda _: block.data, rows.count, weights=rows.weights)
    log: list[tuple[float, Array]] = []
    while True:
        values, steps = regression.fitted(x, block), delta * (np.abs(x) + delta)
        slopes = np.array([regression.fitted(x + move, block) - values for move in np.diag(steps)]) / steps[:, None]
        at = linearise(regression, whole, x, (values, slopes))
        if at is None:
            return Minimisation(
                Code.GRADIENT_FAILED if np.isfinite(values).all() else Code.UNDEFINED_AT_START, None, x, log
            )
        if len(log) >= max_iters or time.monotonic() >= deadline:
            return Minimisation(Code.MAX_ITERATIONS if len(log) >= max_iters else Code.MAX_TIME, at, x, log)
        norms = np.where(at.norms > 0, at.norms, 1.0)
        step = np.linalg.lstsq(at.triangle / norms, at.projected, rcond=_DEPENDENT)[0] / norms
        for _ in range(60):
            if (rss := rss_at(regression, whole, x + step)) <= at.rss:
                break
            step = step / 2
        else:
            step, rss = 0 * step, at.rss
        settled = (np.abs(step) <= eps * (np.abs(x) + _TAU)).all() and at.rss - rss <= eps * (at.rss + _TAU)
        x = x + step
        log.append((rss, x))
        if settled:
            return Minimisation(Code.CONVERGED, at, x, log)

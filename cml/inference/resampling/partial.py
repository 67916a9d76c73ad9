"""Summaries of draws in which a replicate may lack some parameters (NaN)."""

import numpy as np

from cml.arrays import Array


def moments(draws: Array, counts: Array | None = None) -> tuple[Array, Array, Array]:
    """For each parameter the number of draws and their mean, and the mean products of the deviations.

    ``counts`` repeats the draws. Each correlation comes from the draws that have both parameters.
    """
    known = np.isfinite(draws)
    shares = known * (1.0 if counts is None else counts[:, None])
    totals = shares.sum(axis=0)
    origin = draws[known.argmax(axis=0), np.arange(draws.shape[1])] if len(draws) else totals * np.nan
    offsets = np.where(known, draws - origin, 0.0)  # so that a fixed parameter has no variance at all
    with np.errstate(all="ignore"):
        shifts = (shares * offsets).sum(axis=0) / totals
        deviations = np.where(known, offsets - shifts, 0.0)
        products = (shares * deviations).T @ deviations
        if known.all():
            products = products / totals
        else:
            squares = (shares * deviations**2).T @ known
            errors = np.sqrt(products.diagonal() / totals)
            products = _positive(np.nan_to_num(products / np.sqrt(squares * squares.T))) * np.outer(errors, errors)
    few = totals < 2
    return totals, origin + shifts, np.where(few | few[:, None], np.nan, products)


def _positive(correlations: Array) -> Array:
    """Make a correlation matrix positive semidefinite, by setting its negative eigenvalues to 0 and rescaling.

    Correlations from different sets of draws need not fit together.
    """
    np.fill_diagonal(correlations, 1.0)
    values, vectors = np.linalg.eigh(correlations)
    if values[0] >= 0:
        return correlations
    mended = (vectors * np.maximum(values, 0.0)) @ vectors.T
    return mended / np.sqrt(np.outer(mended.diagonal(), mended.diagonal()))


def columns(draws: Array) -> list[Array]:
    """Each parameter's own draws."""
    return [column[np.isfinite(column)] for column in draws.T]


def quantiles(draws: Array, alpha: float) -> Array:
    """The percentile confidence limits: a row of the lower ones, and a row of the upper."""
    shares = [alpha / 2, 1 - alpha / 2]
    return np.array([np.quantile(one, shares) if len(one) > 1 else [np.nan] * 2 for one in columns(draws)]).T

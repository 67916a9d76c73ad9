"""Combinations: a table of functions of the parameters, such as elasticities or impulse responses."""

from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import Any

import numpy as np

from cml.arrays import Array
from cml.caching import cached_property
from cml.errors import listing, warn
from cml.inference.covariance.kinds import standard_errors
from cml.inference.inversion.combination import (
    NO_SLOPE,
    TITLES,
    describe_sides,
    inverted_limits,
    warn_if_intervals_cross_boundary,
)
from cml.inference.inversion.functions import Functions
from cml.inference.inversion.hypotheses import delta_reference, warn_if_delta_misleads
from cml.inference.inversion.limits import Intervals, t_limits
from cml.inference.inversion.methods import Methods
from cml.inference.inversion.statistics import NO_SIDES
from cml.inference.watch import STOPS, cause_of, checkpoint
from cml.report.tables import Grid, Report, Reported, data_frame, number
from cml.settings import Settings, checks


class Combinations(Reported):
    """Several functions of the parameters, as `Result.nlcom` returns them for an array, a dict or a list.

    It prints as a table of the estimates, their standard errors and their confidence intervals.

    Attributes
    ----------
    estimate : ndarray
        The functions' values, in the shape that the function returned. For a dict or a list it is a vector, in its
        order.
    se : ndarray
        Their standard errors by the delta method, in the same shape.
    limits : ndarray
        The confidence limits, in that shape with a last axis of 2 for the lower and the upper one.
    status : ndarray of str
        How the search for each confidence limit ended, as in `Limits`.
    names : list of str
        The labels of the raveled entries.
    cov : ndarray
        The covariance matrix of the raveled entries, by the delta method.
    method : str
        The method of the intervals and p-values: ``"delta"``, ``"wald"`` or ``"lr"``.
    alpha : float
        The intervals have the level ``1 - alpha``.

    Examples
    --------
    >>> result = cmlcount.poisson("breaks ~ wool + tension", cml.datasets.load("warpbreaks"))
    >>> ratios = result.nlcom({"low": "exp(`tension[T.L]`)", "medium": "exp(`tension[T.M]`)"})
    >>> print(ratios.names, ratios.estimate.round(2), ratios.se.round(2))
    ['low', 'medium'] [1.68 1.22] [0.11 0.08]
    """

    def __init__(
        self,
        methods: Methods,
        functions: Functions,
        method: str,
        settings: Settings,
        watched: Callable[[int], AbstractContextManager[None]],
    ) -> None:
        self._methods, self._functions, self._boundary, self._watched = methods, functions, settings.boundary, watched
        self.names, self.method, self.alpha = functions.labels, method, settings.alpha
        values, gradients, stationary = functions.linearise(methods.context)
        self._known = np.flatnonzero(np.isfinite(values))
        variances = np.where(np.isfinite(values), methods.covariance.variances(gradients), np.nan)
        if len(self._known) < len(values):
            warn(f"{self._pick(~np.isfinite(values))} is not finite at the estimates, and has no error or limits")
        if method == "delta":
            warn_if_delta_misleads(methods)
            warn_if_intervals_cross_boundary(methods, gradients, self.names, self.alpha)
            if stationary.any():
                warn(NO_SLOPE.format(self._pick(stationary)))
                variances[stationary] = np.nan
        errors = standard_errors(variances)
        products = gradients @ np.nan_to_num(methods.covariance.matrix) @ gradients.T
        self.cov = np.where(np.outer(errors, errors) > 0, (products + products.T) / 2, np.outer(errors, errors))
        self.estimate, self.se = values.reshape(functions.shape), errors.reshape(functions.shape)
        sides = self._intervals(self.alpha).sides
        self.limits, self.status = self._shaped(sides, 0, float), self._shaped(sides, 1, object)

    def _pick(self, chosen: Array) -> str:
        return listing(self.names[at] for at in np.flatnonzero(chosen))

    def _shaped(self, sides: list[list[Any]], field: int, kind: type) -> Array:
        return np.array([[side[field] for side in pair] for pair in sides], dtype=kind).reshape(*self.estimate.shape, 2)

    def _intervals(self, alpha: float) -> Intervals:
        if self.method == "delta":
            return t_limits(self.estimate.ravel(), self.se.ravel(), delta_reference(self._methods).critical(alpha))
        with self._watched(len(self._known)):
            found = inverted_limits(self._methods, self.method, self._functions.targets, alpha, self._boundary)
        sides = dict(zip(self._known.tolist(), found.sides, strict=True))
        return Intervals([sides.get(at, NO_SIDES) for at in range(len(self.names))])

    def conf_int(self, alpha: float | None = None) -> Array:
        """Give the confidence intervals, at the same level or at another.

        Parameters
        ----------
        alpha : float, optional
            The intervals have the level ``1 - alpha``; by default that of ``limits``.

        Returns
        -------
        ndarray
            In the shape of ``limits``.
        """
        if alpha is None:
            return self.limits.copy()
        return self._shaped(self._intervals(checks.number(0, 1)("alpha", alpha)).sides, 0, float)

    @property
    def lower(self) -> Array:
        """The lower confidence limits, in the shape of ``estimate``."""
        return self.limits[..., 0]

    @property
    def upper(self) -> Array:
        """The upper confidence limits, in the shape of ``estimate``."""
        return self.limits[..., 1]

    @cached_property
    def pvalue(self) -> Array:
        """For each entry, the p-value of the test that it is 0. It is computed when first read."""
        if self.method == "delta":
            return delta_reference(self._methods).test(self.estimate.ravel(), self.se.ravel())[1].reshape(self.se.shape)
        pvalues = np.full(len(self.names), np.nan)
        self._methods.require_unchanged(self.method)
        try:
            with np.errstate(all="ignore"), self._watched(len(self._known)):
                for at, target in zip(self._known, self._functions.targets, strict=True):
                    pvalues[at] = self._methods.pvalue_of_zero(self.method, target, self._boundary)
                    checkpoint(done=1)
        except STOPS as stop:
            warn(f"{cause_of(stop)}, so some p-values are NaN")
        return pvalues.reshape(self.se.shape)

    def to_frame(self) -> Any:
        """Give the table as a data frame.

        Returns
        -------
        DataFrame
            A row for each raveled entry, with ``estimate``, ``se``, ``pvalue``, ``lower`` and ``upper``.
        """
        columns = {name: getattr(self, name).ravel() for name in ("estimate", "se", "pvalue", "lower", "upper")}
        return data_frame(columns, self.names, "function")

    def _report(self) -> Report:
        numbers = np.column_stack([self.estimate.ravel(), self.se.ravel(), self.limits.reshape(-1, 2)])
        rows = [
            [name, *map(number, row), describe_sides(list(status)) if row[1] else ""]
            for name, row, status in zip(self.names, numbers, self.status.reshape(-1, 2), strict=True)
        ]
        title = f"Functions of the parameters, with {100 * (1 - self.alpha):g}%{TITLES[self.method]} limits"
        return Report(title, grids=[Grid(["Function", "Estimate", "Std. err.", "Lower", "Upper", ""], rows)])

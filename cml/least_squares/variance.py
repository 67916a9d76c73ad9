"""The variances of least squares, with Stata's small-sample factors."""

from functools import cached_property

import numpy as np

from cml.arrays import Array
from cml.errors import InputError, warn
from cml.inference.covariance.kinds import Covariance
from cml.inference.covariance.score_variance import cluster_codes, lagged_products
from cml.inference.fitted import Fitted
from cml.inference.parallel import run_in_order
from cml.inference.resampling.replicates import refit_weighted
from cml.least_squares.linearisation import Linearisation
from cml.least_squares.regression import Regression
from cml.least_squares.settings import LeastSquaresSettings
from cml.optimize.linear_algebra import split_space

_DESCRIPTIONS = {"gnr": "Gauss-Newton regression", "robust": "robust (HC1)", "hc2": "HC2", "hc3": "HC3"}


def check_variance(settings: LeastSquaresSettings, squares: bool) -> None:
    if settings.vce == "hac" and settings.weight is not None:
        raise InputError("the HAC variance takes no weights")
    if settings.vce in ("bootstrap", "jackknife") and settings.weight_type not in (None, "frequency"):
        raise InputError(f"the {settings.vce} takes only frequency weights")
    if not squares and settings.vce in ("hc2", "hc3"):
        raise InputError(f"{settings.vce} is for sums of squares, not for a loss of your own")


class LeastSquaresCovariance(Covariance):
    """Built on J'J, as the Gauss-Newton regression is. Resampled kinds begin as "gnr"."""

    def __init__(
        self,
        fitted: Fitted,
        settings: LeastSquaresSettings,
        regression: Regression,
        at: Linearisation | None,
        variance: float,
    ) -> None:
        super().__init__(fitted, settings.replace(cov_par="none" if settings.vce == "none" else "hessian"))
        self.vce = settings.vce or "gnr"
        self._options = settings
        self._regression = regression
        self._at = at
        self._variance = variance

    def inverse(self, rows: Array, bounds: Array, information: Array | None = None) -> Array | None:
        """From the triangle itself, since J'J has the square of its condition number."""
        fitted, at = self._fitted, self._at
        if information is not None or at is None:
            return super().inverse(rows, bounds, information)
        scale = 1 / np.where(at.norms > 0, at.norms, 1.0)
        normals = np.vstack(
            [fitted.iterate.jacobian[rows] * scale, *(way / scale for way in fitted.solution.verdict.flat)]
        )
        basis = split_space(normals, fitted.problem.constraints.free & ~bounds)[1]
        basis[np.linalg.norm(basis, axis=1) < 1e-14] = 0.0
        _, values, vectors = np.linalg.svd(at.triangle * scale @ basis, full_matrices=False)
        if len(values) and not values[-1] > 1e-13 * values[0]:
            return None
        root = scale[:, None] * (basis @ vectors.T) / values
        return root @ root.T * self._variance

    @cached_property
    def clusters(self) -> Array:
        return cluster_codes(self._options.cluster, self._fitted.data, self._options, self._regression.rows.count)

    @cached_property
    def filling(self) -> Array | None:
        if self.vce not in ("robust", "hc2", "hc3", "cluster", "hac") or self._bread[0] is None:
            return None
        rows, options, degrees = self._regression.rows, self._options, self._fitted.degrees or np.nan
        block, nobs = rows.pilot(rows.count), rows.total_weight
        with np.errstate(all="ignore"):
            values, slopes = self._regression.linearise(self._fitted.solution.x, block)
            slopes = np.where(self._fitted.problem.constraints.free[:, None], slopes, 0.0)
            weights = np.ones(rows.count) if rows.weights is None else rows.weights
            # A frequency repeats its row, where another weight scales it.
            repeats, scales = (weights, 1.0) if options.weight_type == "frequency" else (1.0, weights)
            scores = slopes * ((block.data[0] - values) * scales / self._variance)
            if self.vce == "cluster":
                sums = np.array([np.bincount(self.clusters, row) for row in scores * repeats])
                return sums @ sums.T * ((nobs - 1) / degrees * sums.shape[1] / (sums.shape[1] - 1))
            if self.vce in ("hc2", "hc3"):
                leverage = (self._bread[0] @ slopes * slopes).sum(axis=0) * scales / self._variance
                factors = np.where(leverage < 1 - 1e-12, (1 - leverage) ** (-1 if self.vce == "hc2" else -2), 0.0)
                return (scores * (repeats * factors)) @ scores.T
            products = (scores * repeats) @ scores.T
            if self.vce == "hac":
                products += lagged_products(scores, self.lags, options.hac_kernel)
            return products * (nobs / degrees)

    @property
    def lags(self) -> int:
        return self._regression.rows.count - 2 if self._options.hac_lags is None else self._options.hac_lags

    @property
    def description(self) -> str:
        if self.available and self.vce == "hac":
            return f"HAC, {self._options.hac_kernel} kernel, {self.lags} lags"
        if self.available and self.vce == "cluster":
            return f"robust, {self.clusters.max() + 1:,} clusters"
        return _DESCRIPTIONS.get(self.vce, self.vce) if self.available else super().description


def jackknife(fitted: Fitted, settings: LeastSquaresSettings) -> Array:
    """Leave out each observation, or each cluster, in turn."""
    rows = fitted.problem.objective.rows
    weights = np.ones(rows.count) if rows.weights is None else rows.weights
    codes = None if settings.cluster is None else cluster_codes(settings.cluster, fitted.data, settings, rows.count)

    def without(unit: int) -> Array:
        left = weights - (np.arange(rows.count) == unit) if codes is None else weights * (codes != unit)
        with np.errstate(all="ignore"):
            found = refit_weighted(fitted, left)
        return found.x * (np.nan if found.retcode else 1.0)

    counts = weights if codes is None else np.ones(codes.max() + 1)
    draws = np.array(list(run_in_order(without, range(len(counts)), settings.threads)))
    kept = np.isfinite(draws).all(axis=1)
    if not kept.all():
        warn(f"{(~kept).sum()} of {len(kept)} jackknife fits failed and are left out, so the variance may be too small")
    total = counts[kept].sum()
    centred = draws[kept] - counts[kept] @ draws[kept] / max(total, 1)
    return (centred.T * counts[kept]) @ centred * ((total - 1) / total if total > 1 else np.nan)

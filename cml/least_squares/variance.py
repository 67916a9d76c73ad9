"""The variances of least squares, with Stata's small-sample factors."""

import numpy as np

from cml.arrays import Array
from cml.caching import cached_property
from cml.errors import InputError, warn
from cml.inference.covariance.choice import refuse_unless_robust, warn_of_unused_clusters
from cml.inference.covariance.kinds import Covariance
from cml.inference.covariance.projection import open_directions
from cml.inference.covariance.score_variance import Meat, cluster_products, lagged_products
from cml.inference.fitted import Fitted
from cml.inference.parallel import run_in_order
from cml.inference.resampling.partial import moments
from cml.inference.resampling.replicates import refit_weighted
from cml.least_squares.linearisation import Linearisation
from cml.least_squares.regression import Regression
from cml.least_squares.settings import LeastSquaresSettings, variance_kind
from cml.optimize.direction.program import WorkingSet

_DESCRIPTIONS = {"gnr": "Gauss-Newton regression", "robust": "robust (HC1)", "hc2": "HC2", "hc3": "HC3"}


# The engine's kind for each variance. Resampled ones begin as "gnr".
ENGINE_KINDS = dict.fromkeys(("gnr", "bootstrap", "jackknife"), "hessian") | dict.fromkeys(("hc2", "hc3"), "robust")
_SINGULAR = 1e-13  # of the largest singular value, below which the smallest has no digits left
_FITTED_EXACTLY = 1 - 1e-12  # a leverage at which the residual is only rounding


def check_variance(settings: LeastSquaresSettings, squares: bool) -> None:
    sampling = settings.weight_type == "sampling"
    if settings.vce == "hac" and settings.weight is not None and not sampling:
        raise InputError("the HAC variance takes no weights, except sampling weights")
    if settings.vce in ("bootstrap", "jackknife") and not (settings._weights_repeat_rows or sampling):
        raise InputError(f"the {settings.vce} takes only frequency weights and sampling weights")
    if not squares and settings.vce in ("hc2", "hc3"):
        raise InputError(f"{settings.vce} is for sums of squares, not for a loss of your own")
    refuse_unless_robust(settings.vce or "gnr", settings)


def warn_of_unsuited_variance(settings: LeastSquaresSettings, own_loss: bool) -> None:
    if settings.vce in ("gnr", "hc2", "hc3", "hac"):
        warn_of_unused_clusters(settings.vce, settings)
    if own_loss and settings.vce == "gnr":
        warn(
            'with a loss of your own, "gnr" is the inverse Hessian of the loss and has no error variance. It is right '
            'only if the loss is minus a log-likelihood; otherwise use the default, vce="robust"'
        )


class LeastSquaresCovariance(Covariance):
    """Built on J'J, as the Gauss-Newton regression is."""

    def __init__(
        self,
        fitted: Fitted,
        settings: LeastSquaresSettings,
        regression: Regression,
        at: Linearisation | None,
        variance: float,
    ) -> None:
        self.vce = settings.vce or "gnr"
        super().__init__(fitted, ENGINE_KINDS.get(self.vce, self.vce), settings)
        self._options = settings
        self._regression = regression
        self._at = at
        self._variance = variance

    @property
    def for_inversion(self) -> Covariance:
        if self.kind != "none":
            return self
        options = self._options.replace(vce=variance_kind("vce", super().for_inversion.kind))
        return LeastSquaresCovariance(self._fitted, options, self._regression, self._at, self._variance)

    def inverse(self, held: WorkingSet, information: Array | None = None) -> Array | None:
        """From the triangle itself, since J'J has the square of its condition number."""
        fitted, at = self._fitted, self._at
        if information is not None or at is None:
            return super().inverse(held, information)
        scale = 1 / np.where(at.norms > 0, at.norms, 1.0)
        basis = open_directions(fitted.active_set, held, fitted.solution.identification.flat, scale)
        _, values, vectors = np.linalg.svd(at.triangle * scale @ basis, full_matrices=False)
        if len(values) and not values[-1] > _SINGULAR * values[0]:
            return None
        root = scale[:, None] * (basis @ vectors.T) / values
        return root @ root.T * self._variance

    @cached_property
    def meat(self) -> Meat:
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
                clusters = self._fitted.sample.clusters(options.cluster, rows.count)
                found = cluster_products(clusters.codes, np.vstack([scores * repeats, weights]), clusters.ways)
                return found._replace(matrix=found.matrix * ((nobs - 1) / degrees))
            if self.vce in ("hc2", "hc3"):
                leverage = (self.active_bread[0] @ slopes * slopes).sum(axis=0) * scales / self._variance
                factors = np.where(leverage < _FITTED_EXACTLY, (1 - leverage) ** (-1 if self.vce == "hc2" else -2), 0.0)
                return Meat((scores * (repeats * factors)) @ scores.T)
            products = (scores * repeats) @ scores.T
            if self.vce == "hac":
                products += lagged_products(scores, self.lags, options.hac_kernel)
            return Meat(products * (nobs / degrees))

    @property
    def lags(self) -> int:
        return self._regression.rows.count - 2 if self._options.hac_lags is None else self._options.hac_lags

    @property
    def description(self) -> str:
        if self.available and self.vce == "hac":
            return f"HAC, {self._options.hac_kernel} kernel, {self.lags} lags"
        if self.available and self.vce == "cluster":
            return f"robust, {self.meat.counted}"
        if self.available and self.vce == "gnr" and self._options.sigma is not None:
            return "Gauss-Newton regression with known errors"
        return _DESCRIPTIONS.get(self.vce, self.vce) if self.available else super().description


def jackknife(fitted: Fitted, settings: LeastSquaresSettings) -> Array:
    """Leave out each observation, or each cluster, in turn."""
    rows = fitted.problem.objective.rows
    weights = np.ones(rows.count) if rows.weights is None else rows.weights
    codes = None if settings._weights_repeat_rows else np.arange(rows.count)
    if settings.cluster is not None:
        codes = fitted.sample.clusters(settings.cluster, rows.count).one_way("the jackknife")

    def without(unit: int) -> Array:
        left = weights - (np.arange(rows.count) == unit) if codes is None else weights * (codes != unit)
        with np.errstate(all="ignore"):
            return refit_weighted(fitted, left).estimates

    counts = weights if codes is None else np.ones(codes.max() + 1)
    draws = np.array(list(run_in_order(without, range(len(counts)), settings.threads)))
    if (lacking := np.isnan(draws)).any():
        warn(
            f"{lacking.any(axis=1).sum()} of {len(draws)} jackknife fits failed for "
            f"{fitted.problem.names.pick(lacking.any(axis=0))}, whose variance may so be too small"
        )
    totals, _, products = moments(draws, counts)
    factors = np.sqrt(np.maximum(totals - 1, 0.0))
    return products * np.outer(factors, factors)

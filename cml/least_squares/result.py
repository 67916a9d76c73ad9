"""LeastSquaresResult: the engine's Result, with the statistics of a regression."""

import dataclasses
import math
from typing import Any

import numpy as np

from cml.arrays import EPS, TINY, Array
from cml.caching import cached_property
from cml.data.alignment import index_of
from cml.data.tables import Table, load
from cml.errors import InputError, warn
from cml.estimation.result import Result
from cml.inference.covariance.choice import refuse_foreign_options, warn_if_robust_drops_clusters
from cml.inference.covariance.kinds import Covariance, standard_errors
from cml.inference.fitted import Fitted
from cml.inference.inversion.outcome import Test
from cml.inference.nested import test_nested
from cml.inference.reference import Reference
from cml.least_squares.linearisation import Linearisation
from cml.least_squares.regression import Regression
from cml.least_squares.report import least_squares_report
from cml.least_squares.settings import LeastSquaresSettings
from cml.least_squares.statistics import Anova, Normality, find_constant
from cml.least_squares.variance import (
    ENGINE_KINDS,
    LeastSquaresCovariance,
    check_variance,
    jackknife,
    warn_of_unsuited_variance,
)
from cml.least_squares.weights import stated_weights
from cml.optimize.solution import Optimum
from cml.report.tables import Report, data_frame
from cml.settings.checks import choice

_BANDS = choice(dict.fromkeys(("confidence", "prediction")))


@dataclasses.dataclass(frozen=True)
class RegressionFit:
    """What a least-squares fit knows beyond the engine's. ``regression`` is None for G7's "zero" and "last"."""

    regression: Regression | None
    at: Linearisation | None
    rss: float
    log: list[tuple[float, Array | None]]
    response: str
    expression: str
    regressors: list[str]
    squares: bool  # False under a loss of the user's own


class LeastSquaresResult(Result):
    """The result of `nl`: a `Result` that also has the statistics of a regression.

    Its likelihood-ratio tests and confidence intervals use the F distribution, since the error variance is estimated.
    ``test(smaller)`` is the extra-sum-of-squares test of a nested fit.

    Attributes
    ----------
    rss, mss, tss : float
        The residual, model and total sums of squares. The last two are centred only if there is a ``constant``.
    df_r, df_m, df_t : float
        Their degrees of freedom.
    r2, r2_a : float
        R-squared, and R-squared adjusted for the degrees of freedom.
    rmse : float
        The root mean squared error, ``sqrt(rss / df_r)``.
    dev : float
        The residual deviance: -2 times the normal log-likelihood. It is NaN under a loss of your own.
    loss : float
        The value that was minimised: ``rss``, or the total of your own loss.
    constant : str or None
        The name of the parameter that counts as the constant term.
    iteration_log : list of tuple
        For each iteration, the sum of squares (or the loss) and the parameters, or ``None`` where those are not known.
    """

    _CRITERION = "criterion"

    def __init__(self, fitted: Fitted, regression_fit: RegressionFit, options: LeastSquaresSettings) -> None:
        self._regressed, self._options, self._fitted = regression_fit, options, fitted
        regression, degrees = regression_fit.regression, fitted.degrees or 0
        nobs = fitted.problem.objective.nobs or math.nan
        self.constant = find_constant(
            regression_fit.at, nobs, fitted.problem.names, fitted.problem.constraints.free, options
        )
        anova = Anova(*[math.nan] * 6)
        if regression is not None:
            anova = Anova.of(
                regression.target, regression.rows.weights, regression_fit.rss, degrees, self.constant is not None
            )
        self._anova = anova
        self.mss, self.rss, self.tss, self.df_m, self.df_r, self.df_t = anova
        self.r2, self.r2_a, self.rmse = anova.r2, anova.r2_a, anova.rmse
        super().__init__(fitted, self._covariance_for(options))
        self.dev = -2 * self.loglik if regression_fit.squares else math.nan
        self.loss = self.rss if regression_fit.squares else -self.loglik
        self.iteration_log = regression_fit.log
        self._has_likelihood = not fitted.is_loss
        if options.vce in ("bootstrap", "jackknife") and self.converged:
            sandwich = self._covariance_for(options.replace(vce="robust" if options.cluster is None else "cluster"))
            self._use_resampled(self._resampled(options), options.vce, sandwich)

    def _covariance_for(self, options: LeastSquaresSettings) -> Covariance:
        regression_fit = self._regressed
        check_variance(options, regression_fit.squares)
        if regression_fit.squares and regression_fit.regression is not None:
            return LeastSquaresCovariance(
                self._fitted, options, regression_fit.regression, regression_fit.at, self._error_variance
            )
        vce = options.vce or "gnr"
        return Covariance(self._fitted, ENGINE_KINDS.get(vce, vce), options)

    @cached_property
    def _error_variance(self) -> float:
        if known := self._options._known_variance:
            return known
        at = self._regressed.at
        return max(self._anova.msr, (EPS**2 * (at.size if at else 0.0)) ** 2, TINY) if self.df_r > 0 else math.nan

    def _resampled(self, options: LeastSquaresSettings) -> Array:
        if options.vce == "jackknife":
            return jackknife(self._fitted, options)
        draws = self.bootstrap(cluster=options.cluster)
        if self._options.vce == "bootstrap" and self.draws is None:  # a later one is not behind cov
            self.draws = draws
        return draws.cov

    def covariance(
        self, kind: str | int, *, cluster: Any = None, lags: int | None = None, kernel: str | None = None
    ) -> Array:
        """Compute another kind of covariance of the estimates. ``cov`` and the table do not change.

        Parameters
        ----------
        kind : str
            ``"gnr"``, ``"robust"``, ``"hc2"``, ``"hc3"``, ``"cluster"``, ``"hac"``, ``"bootstrap"`` or ``"jackknife"``,
            as for ``vce`` in `nl`. The last two refit the model many times.
        cluster : str, array or list, optional
            A column name, or a label for each observation, for ``"cluster"`` and for resampling whole clusters. The
            default is the fit's.
        lags : int, optional
            The number of lags for ``"hac"``; by default the fit's, or else N - 2.
        kernel : str, optional
            The weights of those lags: ``"bartlett"``, ``"parzen"`` or ``"quadratic-spectral"``.

        Returns
        -------
        ndarray
            The K x K covariance matrix.
        """
        given = {"vce": kind, "cluster": cluster, "hac_lags": lags, "hac_kernel": kernel}
        options = self._options.replace(**{name: value for name, value in given.items() if value is not None})
        resampled = options.vce in ("bootstrap", "jackknife")
        refuse_foreign_options(options.vce or "gnr", None if resampled else cluster, lags, kernel)
        warn_of_unsuited_variance(options.replace(cluster=None), self._has_own_loss)
        warn_if_robust_drops_clusters(options.vce, options.cluster)
        self._fingerprint.require()
        covariance = self._covariance_for(options)
        return self._resampled(options) if resampled else self._matrix_of(covariance)

    @property
    def _has_own_loss(self) -> bool:
        return not self._regressed.squares and self._regressed.regression is not None

    @property
    def _lr_reference(self) -> Reference:
        """F, since the error variance is estimated."""
        return Reference.of(self._fitted) if self._regressed.squares else Reference()

    def _test_nested(self, small: Result, boundary: bool) -> Test:
        """The extra sum of squares, over the larger fit's error variance."""
        if not (isinstance(small, LeastSquaresResult) and self._regressed.squares and small._regressed.squares):
            return super()._test_nested(small, boundary)
        ours, theirs, fitted = self._regression.target, small._regression.target, small._fitted
        if len(ours) == len(theirs) and not np.allclose(ours, theirs, atol=0):
            raise InputError("an F test needs two fits to the same data, but their responses differ")
        cost = self._fitted.solution.cost + (small.rss - self.rss) / (2 * self._error_variance)
        rescaled = dataclasses.replace(fitted, solution=dataclasses.replace(fitted.solution, cost=cost))
        return test_nested(self._methods, rescaled, boundary)

    def _criterion(self, optimum: Optimum) -> float:
        return optimum.cost if self._fitted.solution.optima else self.loss

    @property
    def _regression(self) -> Regression:
        if self._regressed.regression is None:
            raise InputError('a model with the left side "zero" or "last" has no fitted values')
        return self._regressed.regression

    def predict(self, data: Any = None, band: str | None = None, alpha: float | None = None) -> Any:
        """Compute the fitted values, for new data or for the rows of the fit.

        Parameters
        ----------
        data : DataFrame, array, dict or path, optional
            The regressors to predict for. The default is the rows that were fitted.
        band : {"confidence", "prediction"}, optional
            Add an interval for each row: for the regression function, or for a new observation. A new observation has
            its row's analytic weight or ``sigma``.
        alpha : float, optional
            The band has the level ``1 - alpha``; by default the fit's.

        Returns
        -------
        ndarray or DataFrame
            A value for each row. With ``band``, a data frame of ``fit``, ``se``, ``lower`` and ``upper``, with the
            rows' labels.

        Notes
        -----
        The standard errors are the delta method's. They treat an active inequality as an equality, which draws a
        warning. Under ``lnlsq`` the band is that of the logarithm, transformed back.

        Examples
        --------
        >>> enzyme = cml.datasets.load("puromycin")
        >>> result = cml.nl("rate = {top=100}*conc/({half=1} + conc)", enzyme, where="state == 'treated'")
        >>> print(result.predict({"conc": [0.1, 1.0]}, band="prediction").round(1))
               fit    se  lower  upper
        row
        0    129.6  11.7  103.4  155.8
        1    199.9  12.2  172.7  227.1
        """
        if band is None and alpha is not None:
            raise InputError('alpha is the level of a band; ask for one with band="confidence"')
        if data is None:
            self._fingerprint.require(replay_will_do=False)
        with np.errstate(all="ignore"):
            values, slopes = self._regression.predict(self.x, data := load(data), band is not None)
            if slopes is None:
                return values
            variances, scale = self._covariance.variances(slopes.T), self._regression.scale
            stretch = (values - scale.shift) / scale.factor if scale else 1.0
            if _BANDS("band", band) == "prediction":
                variances += self._error_variance * stretch**2 / self._precisions(data, len(values))
            errors = standard_errors(variances)
            margins = np.outer(
                [-1, 1], self._covariance.reference.critical(self._settings_with(alpha=alpha).alpha) * errors
            )
            # Under lnlsq the band is that of the logarithm, so it stays above the shift.
            lower, upper = (
                scale.shift + (values - scale.shift) * np.exp(margins / (values - scale.shift))
                if scale
                else values + margins
            )
        if self._methods.has_active_inequalities:
            warn("the band treats the active inequalities as equalities, so it may be too narrow")
        labels = self._fitted.sample.row_labels(len(values)) if data is None else index_of(data)
        labels = range(len(values)) if labels is None or len(labels) != len(values) else labels
        return data_frame({"fit": values, "se": errors, "lower": lower, "upper": upper}, labels, "row")

    def _precisions(self, data: Any, count: int) -> Array | float:
        """Of the rows' errors, relative to the error variance. Frequencies and sampling weights do not tell."""
        options, sample, scaled = self._fitted.sample.settings, self._fitted.sample, self._regression.rows.weights
        assert isinstance(options, LeastSquaresSettings)
        if scaled is None or options.weight_type in ("frequency", "sampling"):
            return 1.0
        if data is None:
            return scaled
        name, own = ("weight", options.weight) if options.sigma is None else ("sigma", options.sigma)
        found = None
        if isinstance(own, str) and (table := Table(data, options)).find(own) is not None:
            found = table.numbers(own)
        elif name in sample.columns and name == "sigma":
            raise InputError('a new observation has its own sigma; add its square to that of the "confidence" se')
        elif name == "weight":
            warn("the new rows have no weights, so the band is for an observation of the mean weight")
            return float(scaled.mean())
        given, new = (
            stated_weights(values, values, options, size)
            for values, size in ((sample.numbers(name), len(scaled)), (found, count))
        )
        assert given is not None and new is not None
        return new * (scaled.sum() / given.sum())

    def residuals(self) -> Array:
        """Compute the response less the fitted values.

        Returns
        -------
        ndarray
            A residual for each row of the fit, unweighted and on the response's own scale.
        """
        return self._regression.y - self.predict()

    def derivatives(self) -> Any:
        """Compute the derivatives of the fitted values with respect to the parameters, as Stata's ``leave`` does.

        Returns
        -------
        DataFrame
            A row for each row of the fit, and a column for each parameter.
        """
        self._fingerprint.require(replay_will_do=False)
        with np.errstate(all="ignore"):
            slopes = self._regression.predict(self.x, None, slopes=True)[1]
        assert slopes is not None
        return data_frame(
            dict(zip(self.names, slopes, strict=True)), self._fitted.sample.row_labels(len(self._regression.y)), "row"
        )

    def normality(self) -> Normality:
        """Test whether the residuals are normal, by the Jarque-Bera test of their skewness and kurtosis.

        The residuals are those that the fit minimised: weighted, and of the logarithm under ``lnlsq``.

        Returns
        -------
        tuple
            A named tuple of the ``statistic``, its ``pvalue`` from chi-square(2), and the residuals' ``mean``,
            ``variance``, ``skewness`` and ``kurtosis``.
        """
        regression, frequencies = self._regression, self._options.weight_type == "frequency"
        residuals = regression.target - (regression.scale(self.predict()) if regression.scale else self.predict())
        if (weights := regression.rows.weights) is not None:
            residuals, weights = residuals[weights > 0], weights[weights > 0]
        return Normality.of(
            residuals * (1.0 if weights is None or frequencies else np.sqrt(weights)), weights if frequencies else None
        )

    @property
    def corr(self) -> Array:
        """The correlation matrix of the estimates."""
        with np.errstate(all="ignore"):
            return self.cov / np.outer(self.se, self.se)

    @property
    def stored(self) -> dict[str, Any]:
        """A dict of the results that Stata's ``nl`` stores in ``e()``, under Stata's names, as far as they apply."""
        options, regression_fit, anova = self._options, self._regressed, self._anova
        scale = regression_fit.regression.scale if regression_fit.regression else None
        hac, covariance = options.vce == "hac", self._covariance
        own = covariance if isinstance(covariance, LeastSquaresCovariance) else None
        return anova._asdict() | {
            "N": self.nobs,
            "k": len(self.x),
            "mms": anova.mms,
            "msr": anova.msr,
            "ll": self.loglik,
            "r2": self.r2,
            "r2_a": self.r2_a,
            "rmse": self.rmse,
            "dev": self.dev,
            "chi2": self.rss / options._known_variance if options._known_variance else None,
            "lnlsq": options.lnlsq,
            "log_t": int(scale is not None),
            "gm_2": scale.factor**2 if scale else 1.0,
            "cj": self.names.index(self.constant) + 1 if self.constant else 0,
            "rank": int(np.linalg.matrix_rank(np.nan_to_num(self.corr))),
            "ic": self.iterations,
            "delta": options.delta or None,
            "converge": int(self.converged),
            "depvar": regression_fit.response,
            "sexp": regression_fit.expression,
            "params": self.names,
            "rhs": regression_fit.regressors,
            "wtype": options.weight_type,
            "title": options.title,
            "title_2": options.title2,
            "vce": options.vce,
            "N_clust": covariance.clusters,
            "hac_kernel": options.hac_kernel if hac else None,
            "hac_lag": own.lags if own and hac else None,
            "b": self.x,
            "V": self.cov,
            "init": self._fitted.problem.start,
            "sample": self.sample,
        }

    def plot(self) -> Any:
        """Plot the fit and its residuals.

        Returns
        -------
        matplotlib.figure.Figure
            The figure, to show or to save.
        """
        from cml.least_squares.plot import fit_figure

        regression_fit, table = self._regressed, self._fitted.sample.table
        observed, fitted = self._regression.y, self.predict()
        if len(regression_fit.regressors) != 1 or self._regression.rows.width is None or table is None:
            return fit_figure(fitted, observed, fitted, "fitted value", regression_fit.response, None)
        name = regression_fit.regressors[0]
        values = table.numbers(name)
        grid = np.linspace(values.min(), values.max(), 200)
        curve = self.predict({name: grid}, band="confidence").assign(x=grid)
        return fit_figure(values, observed, fitted, name, regression_fit.response, curve, self._options.alpha)

    def _report(self, gauss: bool = False) -> Report:
        anova = self._anova if self._regressed.squares else None
        return least_squares_report(
            self._parameter_table, anova, self._regressed.expression, self.constant, self._options
        )

"""CountResult: a Result with predictions, residuals, marginal effects and a plot of the fit."""

from collections.abc import Callable, Mapping
from typing import Any, cast

import numpy as np

from cml.arrays import Array, as_floats, as_vector
from cml.caching import cached_property
from cml.data.per_row import per_row
from cml.data.tables import Table
from cml.errors import InputError, warn
from cml.estimation.draws import sample_covariance
from cml.estimation.predicting import Predicting
from cml.inference.covariance.kinds import Covariance
from cml.inference.fitted import Fitted
from cml.problem.indices.equations import Applied, Equations, OfIndices
from cml.report.estimates import estimates_report
from cml.report.tables import Report, count, data_frame
from cml.settings.checks import choice
from cmlcount.distributions.durations import DurationFamily
from cmlcount.distributions.family import CountFamily
from cmlcount.null_model import null_model_statistics
from cmlcount.sample import CountData, Specification
from cmlcount.settings import CountSettings

_PREDICTIONS = choice(dict.fromkeys(("mean", "variance", "probability", "survival")))
_RESIDUALS = choice(dict.fromkeys(("response", "pearson", "cox-snell")))


class CountResult(Predicting):
    r"""A fitted count or duration model.

    It has everything that a `cml.Result` has, and adds predictions, residuals, marginal effects, rate ratios and a
    plot. Print it for a table of the estimates.

    Attributes
    ----------
    draws : Draws or None
        With ``inference="boot"``, the bootstrap from which the covariance was taken.

    Notes
    -----
    The table's header compares the fit with the model that has only constants, by the likelihood-ratio test of all
    slopes and by McFadden's pseudo R-squared, :math:`1 - \ell / \ell_0`. That model is fitted when the table is first
    shown. Both are left out under constraints of your own, and the test also after robust standard errors.
    """

    def __init__(self, fitted: Fitted, covariance: Covariance, specification: Specification, data: CountData) -> None:
        self._options = cast(CountSettings, fitted.settings)
        named, table = self._options.fix, data.sample.rows
        exposure = table.names[table.position(named)] if isinstance(named, str) else data.exposure
        super().__init__(fitted, covariance, specification.equations(exposure))
        self._specification = specification
        self._family = specification.family
        self._data = data
        if self._options.inference == "boot" and self.converged:
            self.draws = self.bootstrap()
            sandwich = Covariance(fitted, "robust" if self._options.cluster is None else "cluster")
            matrix = sample_covariance(fitted.problem.basis.solved(self.draws.sample))
            self._use_resampled(matrix, f"bootstrap, {len(self.draws.sample):,} draws", sandwich)

    @np.errstate(all="ignore")
    def predict(
        self,
        data: Any = None,
        kind: str = "mean",
        at: Any = None,
        exposure: Any = None,
        *,
        function: Callable[..., Any] | None = None,
        band: str | None = None,
        alpha: float | None = None,
    ) -> Any:
        """Predict the mean, the variance, or probabilities of the outcome for each row.

        Predictions describe the outcome as it is observed, so the mean of a truncated model is that of a positive
        count.

        Parameters
        ----------
        data : DataFrame, dict or path, optional
            New values of the regressors; by default the rows that were fitted.
        kind : {"mean", "variance", "probability", "survival"}, default "mean"
            ``"probability"`` is that of a count, and ``"survival"`` that of a duration longer than a given time.
        at : float or array, optional
            The counts or times for the last two kinds. With two outcomes it holds pairs of counts.
        exposure : str or array, optional
            The exposure of each row. New data need it if the fit's exposure was not a column name.
        function : callable, optional
            In place of ``kind``, a function of the model's linear predictors, with an argument for each.
        band : {"confidence"}, optional
            Add delta-method standard errors and a confidence interval for each prediction.
        alpha : float, optional
            The confidence intervals have the level ``1 - alpha``; by default that of the fit's settings.

        Returns
        -------
        ndarray or DataFrame
            A value for each row, with a column for each entry of ``at`` or for each of two outcomes. With ``band``, a
            data frame of ``fit``, ``se``, ``lower`` and ``upper``.

        Examples
        --------
        >>> result = cmlcount.negbin("breaks ~ wool + tension", cml.datasets.load("warpbreaks"))
        >>> print(result.predict({"wool": ["A", "B"], "tension": ["L", "L"]}).round(1))
        [38.9 32.6]
        """
        kind = _PREDICTIONS("kind", kind)
        if (at is None) != (kind in ("mean", "variance")):
            raise InputError(
                'at gives the counts for kind="probability" or the times for kind="survival", and only those'
            )
        if function is not None and kind != "mean":
            raise InputError("give either kind or function")
        chosen = self._of_kind(kind, at) if function is None else self._of_indices(function)[1]
        labels = (
            list(self._specification.outcomes)
            if at is None
            else np.ravel(at).tolist()
            if self._family.outcomes == 1
            else []
        )
        return self._predicted(
            self._with_exposure(data, exposure), chosen, data, band, alpha, labels if function is None else ()
        )

    def _of_kind(self, kind: str, at: Any) -> OfIndices:
        """The function of the indices that gives this kind of prediction."""
        family = self._family
        if kind == "probability" and isinstance(family, CountFamily):
            counts = as_floats(at, "at")
            if counts.size % family.outcomes or (counts < 0).any() or (counts != np.floor(counts)).any():
                raise InputError(f"at must hold {'pairs of ' * (family.outcomes - 1)}whole numbers from 0 up")
            rows = counts.reshape(-1, family.outcomes).tolist()
            return lambda indices: np.column_stack([family.probability(row, indices) for row in rows])
        if kind == "survival" and isinstance(family, DurationFamily):
            times = np.maximum(as_vector(at, "at"), 0.0)
            return lambda indices: (
                np.exp([family.log_survival(np.full(len(indices[0]), one), indices) for one in times]).T
            )
        if at is not None:
            raise InputError(f"this model predicts no {kind} ({family.title})")
        return family.mean if kind == "mean" else family.variance

    def residuals(self, kind: str = "response") -> Array:
        """Compute a residual for each row that was fitted.

        Parameters
        ----------
        kind : {"response", "pearson", "cox-snell"}, default "response"
            ``"response"`` is the outcome less its mean, and ``"pearson"`` divides that by the standard deviation.
            ``"cox-snell"``, for durations, is minus the log of the fitted survival function. Only it is meaningful
            under censoring: if the model is right, these are a censored sample of the unit exponential distribution.

        Returns
        -------
        ndarray
            A value for each row, with a column for each outcome where there are two.
        """
        kind, family, outcomes = _RESIDUALS("kind", kind), self._family, self._data.outcomes
        if kind == "cox-snell":
            if not isinstance(family, DurationFamily):
                raise InputError("Cox-Snell residuals are for duration models")
            with np.errstate(all="ignore"):
                return -family.log_survival(outcomes[0], self._indices)
        errors = (outcomes[0] if len(outcomes) == 1 else np.column_stack(outcomes)) - self.predict()
        return errors / np.sqrt(self.predict(kind="variance")) if kind == "pearson" else errors

    def marginal_effects(
        self,
        alpha: Any = None,
        discrete: bool = False,
        method: str | None = None,
        *,
        at: Mapping[str, Any] | None = None,
        function: Callable[..., Any] | None = None,
    ) -> Any:
        """Estimate the average effect of each variable on the mean of the outcome.

        The effect of a numeric variable is the derivative of the mean, through every term of every equation, averaged
        over the rows. That of a category is the average change from its first level, and that of a step such as
        ``I(age >= 65)`` is the average change from false to true.

        Parameters
        ----------
        alpha : float, optional
            The confidence intervals have the level ``1 - alpha``; by default that of the fit's settings.
            A callable in this place is taken for ``function``.
        discrete : bool, default False
            For a variable that is only 0 or 1, give the change from 0 to 1 in place of the derivative.
        method : {"delta", "wald"}, optional
            How the intervals are found, as in `cml.Result.nlcom`. The effect is linearised in the parameters for both.
        at : dict, optional
            Set variables to a value in all rows, as in ``{"age": 40}``, or to each of several values in turn.
        function : callable, optional
            In place of the mean, a function of the model's linear predictors.

        Returns
        -------
        DataFrame
            A row for each effect, with ``effect``, its delta-method ``se``, ``pvalue``, ``lower`` and ``upper``.

        Examples
        --------
        >>> result = cmlcount.negbin("breaks ~ wool + tension", cml.datasets.load("warpbreaks"))
        >>> print(result.marginal_effects().effect.round(1).to_dict())
        {'wool[B]': -5.0, 'tension[L]': 13.6, 'tension[M]': 4.3}
        """
        alpha, function = (None, alpha) if callable(alpha) else (alpha, function)
        if function is not None:
            return self._effects(*self._of_indices(function), alpha, discrete, method, at)
        return self._effects(
            self._equations, self._family.mean, alpha, discrete, method, at, self._specification.outcomes
        )

    @np.errstate(all="ignore")
    def rate_ratios(self, alpha: float | None = None, method: str | None = None) -> Any:
        """Give the exponential of each regression coefficient, with its confidence interval.

        This is the factor by which the rate of a count changes when the regressor rises by 1. For durations it is a
        ratio of mean times, and the ratio of rates is its reciprocal.

        Parameters
        ----------
        alpha : float, optional
            The confidence intervals have the level ``1 - alpha``; by default that of the fit's settings.
        method : {"delta", "wald", "lr"}, optional
            How the interval of the coefficient is found, as in `cml.Result.nlcom`. Its limits are then exponentiated.

        Returns
        -------
        DataFrame
            A row for each coefficient, with ``ratio``, its delta-method ``se``, ``lower`` and ``upper``.

        Examples
        --------
        >>> result = cmlcount.negbin("breaks ~ wool + tension", cml.datasets.load("warpbreaks"))
        >>> print(result.rate_ratios().loc["mean.wool[T.B]"].round(2).to_dict())
        {'ratio': 0.84, 'se': 0.08, 'lower': 0.68, 'upper': 1.03}
        """
        widths, family = self._data.columns.widths, self._family
        size = sum(width for width, name in zip(widths, family.equations, strict=False) if name != family.dispersion)
        x, errors, targets = self.x[:size], self.se[:size], self._methods.parameters(range(size))
        lower, upper = np.exp(self._limits_of(targets, x, errors, self._function_method(method), alpha))
        columns = {"ratio": np.exp(x), "se": np.exp(x) * errors, "lower": lower, "upper": upper}
        return data_frame(columns, self.names[:size], "parameter")

    def plot(self) -> Any:
        """Plot the fitted distribution against the data.

        Counts get a hanging rootogram. Bars of the observed frequencies hang from the fitted ones, both as square
        roots, so a bar that ends below 0 marks a count that is more common than the model expects. A darker bar at
        either end pools that tail.

        Durations get the fitted survival function, averaged over the rows, beside the Kaplan-Meier estimate.

        Returns
        -------
        matplotlib.figure.Figure
            With a panel for each outcome.

        References
        ----------
        Kleiber, C. and Zeileis, A. (2016). Visualizing count data regressions using rootograms. The American
        Statistician 70, 296-303.
        """
        from cmlcount import plots

        family, sample, names = self._family, self._data, self._specification.outcomes
        with np.errstate(all="ignore"):
            indices = self._indices
            if isinstance(family, CountFamily):
                return plots.rootogram(family, indices, sample.outcomes, self._weights, names)
            assert isinstance(family, DurationFamily)
            return plots.survival(family, indices, sample.columns.responses, self._weights, names[0])

    @property
    def _indices(self) -> list[Array]:
        return Applied(self._equations, self.x, self._rows(None, self._equations)[0]).indices

    def _with_exposure(self, data: Any, exposure: Any) -> Equations:
        """The equations to predict from, with this exposure in place of the fit's."""
        if exposure is None:
            if data is not None and self._data.exposure is not None and not isinstance(self._options.fix, str):
                raise InputError("the model was fitted with exposures, so the new data needs exposure= too")
            return self._equations
        if not self._family.exposure_indices:
            raise InputError(f"exposure does not apply to this model ({self._family.title})")
        table = self._table if data is None else Table(data, self._options)
        return self._specification.equations(
            per_row(exposure, table, self._options, "the exposure", table.count).numbers()
        )

    @cached_property
    def _null_model_statistics(self) -> list[tuple[str, str]]:
        if cause := self._fingerprint.changed():
            warn(f"{cause}. So the table lacks the comparison with the constants alone")
            return []
        return null_model_statistics(self._fitted, self._data.columns.designs, not self._methods.criterion.caveat)

    def _report(self, gauss: bool = False) -> Report:
        sample, options = self._data, self._options
        facts = []
        if sample.observed is not None:
            facts.append(("Censored", count(sample.tallies[1 if options._weights_repeat_rows else 2])))
        facts.append(("Outcome", ", ".join(self._specification.outcomes)))
        if sample.exposure is not None:
            facts.append(("Exposure", options.fix if isinstance(options.fix, str) else "as given"))
        return estimates_report(
            self._parameter_table, self._family.title, facts + self._null_model_statistics, options.precision, gauss
        )

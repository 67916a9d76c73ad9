"""CountResult: the engine's Result, with prediction, residuals, effects and a plot of the fit."""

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
    """A fitted count or duration model."""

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
        """For each row of ``data``, or of the rows fitted: the "mean", "variance", "probability" or "survival".

        They describe the outcome as observed, so a truncated model's mean is that of a positive count.
        The last two give a column for each count or time in ``at``; with two outcomes, ``at`` holds pairs.
        ``exposure`` is needed for new data if the fit's was not a column name. ``function(*indices)`` takes the place
        of a kind. With ``band="confidence"``, a data frame of ``fit``, ``se``, ``lower`` and ``upper``.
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
        """ "response" (outcome less mean), "pearson" (that over its standard deviation) or "cox-snell".

        The last, minus the log of the fitted survival, is the one that stays meaningful under censoring.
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
        """Average effects of each variable on the mean, with delta-method errors, as a data frame.

        A number has the mean derivative, and a category the mean change from its first level. A step such as
        ``I(age >= 65)`` has the mean change from false to true. With ``discrete``, a 0/1 variable has the change
        from 0 to 1 too. ``method`` is "delta" or "wald", as for ``nlcom``; the effect is linearised for both.
        ``at`` sets variables to a value in all rows, or to each of several in turn. A ``function`` of the indices,
        which may also come first as for any index model, takes the place of the mean.
        """
        alpha, function = (None, alpha) if callable(alpha) else (alpha, function)
        if function is not None:
            return self._effects(*self._of_indices(function), alpha, discrete, method, at)
        return self._effects(
            self._equations, self._family.mean, alpha, discrete, method, at, self._specification.outcomes
        )

    @np.errstate(all="ignore")
    def rate_ratios(self, alpha: float | None = None, method: str | None = None) -> Any:
        """exp of each regression coefficient, with its error and the exp of its limits, as a data frame.

        ``method`` is "delta" (t limits), "wald" or "lr", as for ``nlcom``. For durations these are ratios of
        mean time; the ratio of rates is the reciprocal.
        """
        widths, family = self._data.columns.widths, self._family
        size = sum(width for width, name in zip(widths, family.equations, strict=False) if name != family.dispersion)
        x, errors, targets = self.x[:size], self.se[:size], self._methods.parameters(range(size))
        lower, upper = np.exp(self._limits_of(targets, x, errors, self._function_method(method), alpha))
        columns = {"ratio": np.exp(x), "se": np.exp(x) * errors, "lower": lower, "upper": upper}
        return data_frame(columns, self.names[:size], "parameter")

    def plot(self) -> Any:
        """A matplotlib figure: a hanging rootogram for counts, survival against Kaplan-Meier for durations."""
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
        return null_model_statistics(self._fitted, self._data.columns.designs, not self._methods.criterion.doubt)

    def _report(self) -> Report:
        sample, options = self._data, self._options
        facts = []
        if sample.observed is not None:
            facts.append(("Censored", count(sample.row_counts[1 if options._weights_repeat_rows else 2])))
        facts.append(("Outcome", ", ".join(self._specification.outcomes)))
        if sample.exposure is not None:
            facts.append(("Exposure", options.fix if isinstance(options.fix, str) else "as given"))
        return estimates_report(
            self._methods, self._family.title, facts + self._null_model_statistics, options.precision
        )

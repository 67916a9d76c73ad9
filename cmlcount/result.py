"""CountResult: the engine's Result, with prediction, residuals, effects and a plot of the fit."""

from typing import Any

import numpy as np

from cml.arrays import Array, as_floats, as_vector
from cml.data.streaming import NEEDS_MEMORY
from cml.data.tables import Table
from cml.errors import InputError
from cml.estimation.result import Result
from cml.inference.covariance.kinds import Covariance
from cml.inference.fitted import Fitted
from cml.inference.reference import Reference
from cml.report.estimates import estimates_report
from cml.report.tables import Report, count, data_frame
from cml.settings.checks import choice, number
from cmlcount.laws.durations import DurationFamily
from cmlcount.laws.family import CountFamily, refuse
from cmlcount.prediction import Applied, average_effects
from cmlcount.sample import Sample, Specification, per_row_values

_PREDICTIONS = choice(dict.fromkeys(("mean", "variance", "probability", "survival")))
_RESIDUALS = choice(dict.fromkeys(("response", "pearson", "cox-snell")))


class CountResult(Result):
    """A fitted count or duration model. ``dropped`` counts the rows left out for missing values."""

    def __init__(self, fitted: Fitted, covariance: Covariance, specification: Specification, sample: Sample) -> None:
        super().__init__(fitted, covariance)
        self._specification = specification
        self._family = specification.family
        self._sample = sample
        self.dropped = int(sample.tallies[0])
        if sample.settings.inference == "boot" and self.converged:
            self.draws = self.bootstrap()
            self._use_resampled(self.draws.cov, f"bootstrap, {len(self.draws.draws):,} draws")

    def predict(self, data: Any = None, kind: str = "mean", at: Any = None, exposure: Any = None) -> Array:
        """For each row of ``data``, or of the rows fitted: the "mean", "variance", "probability" or "survival".

        They describe the outcome as observed, so a truncated model's mean is that of a positive count.
        The last two give a column for each count or time in ``at``; with two outcomes, ``at`` holds pairs.
        ``exposure`` is needed for new data if the fit's was not a column name.
        """
        kind, family = _PREDICTIONS("kind", kind), self._family
        if (at is None) != (kind in ("mean", "variance")):
            raise InputError(
                'at gives the counts for kind="probability" or the times for kind="survival", and only those'
            )
        with np.errstate(all="ignore"):
            indices = self._apply(data, exposure).indices
            if kind == "probability" and isinstance(family, CountFamily):
                counts = as_floats(at, "at")
                if counts.size % family.outcomes or (counts < 0).any() or (counts != np.floor(counts)).any():
                    raise InputError(f"at must hold {'pairs of ' * (family.outcomes - 1)}whole numbers from 0 up")
                return np.column_stack(
                    [family.probability(row, indices) for row in counts.reshape(-1, family.outcomes).tolist()]
                )
            if kind == "survival" and isinstance(family, DurationFamily):
                times = np.maximum(as_vector(at, "at"), 0.0)
                return np.exp([family.log_survival(np.full(len(indices[0]), time), indices) for time in times]).T
            if at is not None:
                raise InputError(f"this model predicts no {kind} ({family.title})")
            return family.mean(indices) if kind == "mean" else family.variance(indices)

    def residuals(self, kind: str = "response") -> Array:
        """ "response" (outcome less mean), "pearson" (that over its standard deviation) or "cox-snell".

        The last, minus the log of the fitted survival, is the one that stays meaningful under censoring.
        """
        kind, family, outcomes = _RESIDUALS("kind", kind), self._family, self._sample.outcomes
        if kind == "cox-snell":
            if not isinstance(family, DurationFamily):
                raise InputError("Cox-Snell residuals are for duration models")
            with np.errstate(all="ignore"):
                return -family.log_survival(outcomes[0], self._apply(None, None).indices)
        errors = (outcomes[0] if len(outcomes) == 1 else np.column_stack(outcomes)) - self.predict()
        return errors / np.sqrt(self.predict(kind="variance")) if kind == "pearson" else errors

    def marginal_effects(self, alpha: float = 0.05, discrete: bool = False) -> Any:
        """Average effects of each variable on the mean, with delta-method errors, as a data frame.

        A number has the mean derivative, and a category the mean change from its first level.
        With ``discrete``, a 0/1 variable has the change from 0 to 1 too.
        """
        sample, outcomes = self._sample, self._specification.outcomes
        with np.errstate(all="ignore"):
            effects = list(
                average_effects(self._specification, self.x, sample.table, sample.exposure, self._weights, discrete)
            )
        labels = [
            effect.label if len(outcomes) == 1 else f"{outcomes[effect.outcome]}: {effect.label}" for effect in effects
        ]
        values = np.array([effect.value for effect in effects])
        errors = np.array([self._delta_error(effect.gradient) for effect in effects])
        reference = Reference.of(self._fitted)
        margin = reference.critical(number(0, 1)("alpha", alpha)) * errors
        columns = {"effect": values, "se": errors, "pvalue": reference.test(values, errors)[1]}
        return data_frame(columns | {"lower": values - margin, "upper": values + margin}, labels, "variable")

    def rate_ratios(self, alpha: float = 0.05) -> Any:
        """exp of each regression coefficient, with its error and t limits, as a data frame.

        For durations these are ratios of mean time; the ratio of rates is the reciprocal.
        """
        widths, family = self._sample.columns.widths, self._family
        size = sum(width for width, name in zip(widths, family.equations, strict=False) if name != family.dispersion)
        x, errors = self.x[:size], self.se[:size]
        margin = Reference.of(self._fitted).critical(number(0, 1)("alpha", alpha)) * errors
        columns = {
            "ratio": np.exp(x),
            "se": np.exp(x) * errors,
            "lower": np.exp(x - margin),
            "upper": np.exp(x + margin),
        }
        return data_frame(columns, self.names[:size], "parameter")

    def plot(self) -> Any:
        """A matplotlib figure: a hanging rootogram for counts, survival against Kaplan-Meier for durations."""
        from cmlcount import plots

        family, sample, names = self._family, self._sample, self._specification.outcomes
        with np.errstate(all="ignore"):
            indices = self._apply(None, None).indices
            if isinstance(family, CountFamily):
                return plots.rootogram(family, indices, sample.outcomes, self._weights, names)
            assert isinstance(family, DurationFamily)
            return plots.survival(family, indices, sample.columns.responses, self._weights, names[0])

    @property
    def _weights(self) -> Array:
        self._need_fitted_rows()
        weights = self._sample.rows.weights
        return np.ones(self._sample.table.count) if weights is None else weights

    def _need_fitted_rows(self) -> None:
        if not self._sample.rows.in_memory:
            raise InputError(NEEDS_MEMORY.format("a figure for each fitted row"))

    def _delta_error(self, gradient: Array) -> float:
        """A parameter without a finite estimate spoils only the effects that depend on it."""
        known = np.isfinite(self.se)
        if np.abs(gradient * self.x)[~known].sum() > 1e-6 * np.abs(gradient * self.x).sum() or not known.any():
            return np.nan
        return float(np.sqrt(max(gradient[known] @ self.cov[np.ix_(known, known)] @ gradient[known], 0.0)))

    def _apply(self, data: Any, exposure: Any) -> Applied:
        sample = self._sample
        table = sample.table if data is None else Table(data, sample.settings)
        if data is None:
            self._need_fitted_rows()
        else:
            table.refuse_missing(self._specification.variables, "Drop or fill those rows first")
        if exposure is None and sample.exposure is not None:
            exposure = sample.exposure if data is None else sample.settings.fix
            if data is not None and not isinstance(exposure, str):
                raise InputError("the model was fitted with exposures, so the new data needs exposure= too")
        if exposure is not None:
            if not self._family.exposed:
                raise InputError(f"exposure does not apply to this model ({self._family.title})")
            exposure = per_row_values(table, exposure, "the exposure")
            refuse(~(exposure > 0), "the exposure must be positive, but is not")
        return Applied(self._specification, self.x, table, exposure)

    def _report(self) -> Report:
        sample = self._sample
        facts = [("Dropped", f"{self.dropped:,} with missing values")] if self.dropped else []
        if sample.observed is not None:
            facts.append(("Censored", count(sample.tallies[1])))
        facts.append(("Outcome", ", ".join(self._specification.outcomes)))
        if sample.exposure is not None:
            facts.append(("Exposure", sample.settings.fix if isinstance(sample.settings.fix, str) else "as given"))
        return estimates_report(self._fitted, self._covariance, self._family.title, facts, sample.settings.precision)

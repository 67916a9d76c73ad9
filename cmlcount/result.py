"""CountResult: the engine's Result, with prediction, residuals, effects and a plot of the fit."""

from typing import Any

import numpy as np

from cml.arrays import Array, as_floats, as_vector
from cml.data.per_row import per_row
from cml.data.streaming import NEEDS_MEMORY
from cml.data.tables import Table
from cml.errors import InputError
from cml.estimation.draws import sample_covariance
from cml.estimation.result import Result
from cml.inference.covariance.kinds import Covariance, standard_errors
from cml.inference.fitted import Fitted
from cml.inference.inversion.combination import inverted_limits
from cml.inference.inversion.hypotheses import warn_if_delta_misleads
from cml.inference.inversion.limits import t_limits
from cml.inference.inversion.targets import Target
from cml.report.estimates import estimates_report
from cml.report.tables import Report, count, data_frame
from cml.settings.checks import choice, number
from cmlcount.laws.durations import DurationFamily
from cmlcount.laws.family import CountFamily, refuse
from cml.inference.effects import Applied, average_effects
from cmlcount.sample import Sample, Specification

_PREDICTIONS = choice(dict.fromkeys(("mean", "variance", "probability", "survival")))
_TRACE = 1e-6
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
            stand_in = Covariance(fitted, "robust" if sample.settings.cluster is None else "cluster")
            matrix = sample_covariance(fitted.problem.basis.solved(self.draws.sample))
            self._use_resampled(matrix, f"bootstrap, {len(self.draws.sample):,} draws", stand_in)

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

    @np.errstate(all="ignore")
    def marginal_effects(self, alpha: float = 0.05, discrete: bool = False, method: str | None = None) -> Any:
        """Average effects of each variable on the mean, with delta-method errors, as a data frame.

        A number has the mean derivative, and a category the mean change from its first level. A step such as
        ``I(age >= 65)`` has the mean change from false to true. With ``discrete``, a 0/1 variable has the change
        from 0 to 1 too. ``method`` is "delta" or "wald", as for ``nlcom``; the effect is linearised for both.
        """
        sample, outcomes = self._sample, self._specification.outcomes
        if (method := self._function_method(method)) == "lr":
            raise InputError('marginal effects have "delta" and "wald" limits; pass one to nlcom for "lr"')
        effects = list(
            average_effects(self._specification, self.x, sample.table, sample.exposure, self._weights, discrete)
        )
        labels = [
            effect.label if len(outcomes) == 1 else f"{outcomes[effect.outcome]}: {effect.label}" for effect in effects
        ]
        values = np.array([effect.value for effect in effects])
        gradients = np.reshape([self._without_traces(effect.gradient) for effect in effects], (-1, len(self.x)))
        gradients, solved = self._fitted.problem.basis.solved_gradient(gradients), self._fitted.solution.x
        errors = standard_errors(self._covariance.variances(gradients))
        known, given = np.flatnonzero(np.isfinite(values)), self._fitted.problem.constraints
        targets = [Target.linear(gradients[at], values[at] - gradients[at] @ solved, labels[at], given) for at in known]
        lower, upper, pvalues = np.full((3, len(values)), np.nan)
        lower[known], upper[known] = self._limits_of(targets, values[known], errors[known], method, alpha)
        if method == "delta":
            pvalues = self._covariance.reference.test(values, errors)[1]
        else:
            pvalues[known] = [self._methods.pvalue_of_zero(method, one, self.settings.boundary) for one in targets]
        columns = {"effect": values, "se": errors, "pvalue": pvalues, "lower": lower, "upper": upper}
        return data_frame(columns, labels, "variable")

    @np.errstate(all="ignore")
    def rate_ratios(self, alpha: float = 0.05, method: str | None = None) -> Any:
        """exp of each regression coefficient, with its error and the exp of its limits, as a data frame.

        ``method`` is "delta" (t limits), "wald" or "lr", as for ``nlcom``. For durations these are ratios of
        mean time; the ratio of rates is the reciprocal.
        """
        widths, family = self._sample.columns.widths, self._family
        size = sum(width for width, name in zip(widths, family.equations, strict=False) if name != family.dispersion)
        x, errors, targets = self.x[:size], self.se[:size], self._methods.parameters(range(size))
        lower, upper = np.exp(self._limits_of(targets, x, errors, self._function_method(method), alpha))
        columns = {"ratio": np.exp(x), "se": np.exp(x) * errors, "lower": lower, "upper": upper}
        return data_frame(columns, self.names[:size], "parameter")

    def _limits_of(self, targets: list[Target], values: Array, errors: Array, method: str, alpha: float) -> Array:
        alpha = number(0, 1)("alpha", alpha)
        if method == "delta":
            warn_if_delta_misleads(self._methods)
            intervals = t_limits(values, errors, self._covariance.reference.critical(alpha))
        else:
            intervals = inverted_limits(self._methods, method, targets, alpha, self.settings.boundary)
        return np.reshape([[limit for limit, _ in sides] for sides in intervals.sides], (-1, 2)).T

    def _without_traces(self, gradient: Array) -> Array:
        """A parameter that has run off to infinity leaves a trace in effects that do not depend on it."""
        sizes, unknown = np.abs(gradient * self.x), self._fitted.solution.undetermined
        return np.where(unknown, 0.0, gradient) if sizes[unknown].sum() <= _TRACE * sizes.sum() else gradient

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
            exposure = per_row(exposure, table, sample.settings, "the exposure", table.count).numbers()
            refuse(~(exposure > 0), "the exposure must be positive, but is not")
        return Applied(self._specification, self.x, table, exposure)

    def _report(self) -> Report:
        sample = self._sample
        facts = [("Dropped", f"{self.dropped:,} with missing values")] if self.dropped else []
        if sample.observed is not None:
            facts.append(("Censored", count(sample.tallies[1 if sample.settings._weights_repeat_rows else 2])))
        facts.append(("Outcome", ", ".join(self._specification.outcomes)))
        if sample.exposure is not None:
            facts.append(("Exposure", sample.settings.fix if isinstance(sample.settings.fix, str) else "as given"))
        return estimates_report(self._methods, self._family.title, facts, sample.settings.precision)

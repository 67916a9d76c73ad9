"""CountResult: the engine's Result, with prediction, residuals, effects and a plot of the fit."""

from collections.abc import Callable, Mapping
from functools import cached_property
from typing import Any

import numpy as np

from cml.arrays import Array, as_floats, as_vector
from cml.data.per_row import per_row
from cml.errors import InputError
from cml.estimation.draws import sample_covariance
from cml.estimation.predicting import Predicting
from cml.inference.covariance.kinds import Covariance
from cml.inference.fitted import Fitted
from cml.problem.indices.equations import Applied, OfIndices
from cml.report.estimates import estimates_report
from cml.report.tables import Report, count, data_frame
from cml.settings.checks import choice
from cmlcount.baseline import baseline_facts
from cmlcount.laws.durations import DurationFamily
from cmlcount.laws.family import CountFamily, refuse
from cmlcount.sample import Sample, Specification

_PREDICTIONS = choice(dict.fromkeys(("mean", "variance", "probability", "survival")))
_RESIDUALS = choice(dict.fromkeys(("response", "pearson", "cox-snell")))


class CountResult(Predicting):
    """A fitted count or duration model."""

    def __init__(self, fitted: Fitted, covariance: Covariance, specification: Specification, sample: Sample) -> None:
        super().__init__(fitted, covariance)
        self._specification = specification
        self._family = specification.family
        self._sample = sample
        self._equations, self._table = specification.equations(sample.exposure), sample.table
        if sample.settings.inference == "boot" and self.converged:
            self.draws = self.bootstrap()
            stand_in = Covariance(fitted, "robust" if sample.settings.cluster is None else "cluster")
            matrix = sample_covariance(fitted.problem.basis.solved(self.draws.sample))
            self._use_resampled(matrix, f"bootstrap, {len(self.draws.sample):,} draws", stand_in)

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
        chosen = self._of_kind(kind, at) if function is None else self._of_indices(function)
        labels = (
            list(self._specification.outcomes)
            if at is None
            else np.ravel(at).tolist()
            if self._family.outcomes == 1
            else []
        )
        return self._predicted(self._apply(data, exposure), chosen, band, alpha, labels if function is None else ())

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
        kind, family, outcomes = _RESIDUALS("kind", kind), self._family, self._sample.outcomes
        if kind == "cox-snell":
            if not isinstance(family, DurationFamily):
                raise InputError("Cox-Snell residuals are for duration models")
            with np.errstate(all="ignore"):
                return -family.log_survival(outcomes[0], self._apply(None, None).indices)
        errors = (outcomes[0] if len(outcomes) == 1 else np.column_stack(outcomes)) - self.predict()
        return errors / np.sqrt(self.predict(kind="variance")) if kind == "pearson" else errors

    def marginal_effects(
        self,
        alpha: Any = 0.05,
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
        alpha, function = (0.05, alpha) if callable(alpha) else (alpha, function)
        if function is not None:
            return self._effects(self._of_indices(function), alpha, discrete, method, at)
        return self._effects(self._family.mean, alpha, discrete, method, at, self._specification.outcomes)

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

    def _apply(self, data: Any, exposure: Any) -> Applied:
        sample, table = self._sample, self._rows(data)
        if exposure is None and sample.exposure is not None:
            exposure = sample.exposure if data is None else sample.settings.fix
            if data is not None and not isinstance(exposure, str):
                raise InputError("the model was fitted with exposures, so the new data needs exposure= too")
        if exposure is not None:
            if not self._family.exposed:
                raise InputError(f"exposure does not apply to this model ({self._family.title})")
            exposure = per_row(exposure, table, sample.settings, "the exposure", table.count).numbers()
            refuse(~(exposure > 0), "the exposure must be positive, but is not")
        return Applied(self._specification.equations(exposure), self.x, table)

    @cached_property
    def _baseline_facts(self) -> list[tuple[str, str]]:
        return baseline_facts(self._fitted, self._sample.columns.designs, self._covariance.is_inverse_information)

    def _report(self) -> Report:
        sample = self._sample
        facts = []
        if sample.observed is not None:
            facts.append(("Censored", count(sample.tallies[1 if sample.settings._weights_repeat_rows else 2])))
        facts.append(("Outcome", ", ".join(self._specification.outcomes)))
        if sample.exposure is not None:
            facts.append(("Exposure", sample.settings.fix if isinstance(sample.settings.fix, str) else "as given"))
        return estimates_report(
            self._methods, self._family.title, facts + self._baseline_facts, sample.settings.precision
        )

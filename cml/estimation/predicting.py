"""Results of models with indices: predictions with bands, and average marginal effects."""

import inspect
import itertools
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from cml.arrays import Array
from cml.data.streaming import NEEDS_MEMORY
from cml.data.tables import Table
from cml.errors import InputError, listing, unknown_name
from cml.estimation.result import Result
from cml.estimation.watching import watched
from cml.inference.covariance.kinds import Covariance, standard_errors
from cml.inference.effects import Effect, average_effects
from cml.inference.fitted import Fitted
from cml.inference.inversion.combination import inverted_limits
from cml.inference.inversion.hypotheses import warn_if_delta_misleads
from cml.inference.inversion.limits import t_limits
from cml.inference.inversion.targets import Target
from cml.problem.indices.equations import Applied, Equations, OfIndices
from cml.problem.user_calls import as_returned
from cml.report.tables import data_frame
from cml.settings.checks import choice, number

_BANDS = choice({"confidence": None})
_TRACE = 1e-6  # of an effect's terms


class Predicting(Result):
    """What index models and count models share. ``_table`` holds the fitted rows."""

    _equations: Equations
    _table: Table

    def _rows(self, data: Any) -> Table:
        if data is None:
            if not self._fitted.problem.objective.rows.in_memory:
                raise InputError(NEEDS_MEMORY.format("a figure for each fitted row"))
            return self._table
        table, offsets = Table(data, self.settings), self._equations.offsets
        named = [offset for offset in offsets if isinstance(offset, str)]
        table.refuse_missing(self._equations.variables + named, "Drop or fill those rows first")
        return table

    @property
    def _weights(self) -> Array:
        table, weights = self._rows(None), self._fitted.problem.objective.rows.weights
        return np.ones(table.count) if weights is None else weights

    def _of_indices(self, function: Callable[..., Any]) -> OfIndices:
        """It gets the indices that it names, or else as many of the first as it takes."""
        if not callable(function):
            raise InputError(f"function must be a function of the indices, not {type(function).__name__}")
        names = list(self._equations.names)
        taken = _required_arguments(function, names)
        places = [names.index(name) for name in taken] if set(taken) <= set(names) else range(len(taken))
        if len(taken) > len(names):
            raise InputError(f"the function takes {listing(taken)}, but gets only the indices: {listing(names)}")

        def checked(indices: Sequence[Array]) -> Array:
            values, rows = as_returned(function(*(indices[at] for at in places)), "the function"), len(indices[0])
            if values.ndim not in (1, 2) or len(values) != rows:
                raise InputError(
                    f"the function must return a value, or a row, for each of the {rows:,} rows, "
                    f"but returned shape {values.shape}"
                )
            return values

        return checked

    def _predicted(
        self, applied: Applied, function: OfIndices, band: Any, alpha: float | None, labels: Sequence[Any] = ()
    ) -> Any:
        if band is None:
            if alpha is not None:
                raise InputError('alpha is the level of a band; ask for one with band="confidence"')
            return function(applied.indices)
        import pandas as pd

        _BANDS("band", band)
        values, gradients = applied.values(function).T, applied.gradients(function).swapaxes(0, 1)
        errors = standard_errors(self._covariance.variances(self._solved(gradients.reshape(values.size, -1))))
        warn_if_delta_misleads(self._methods)
        margin, fit = (
            self._covariance.reference.critical(self._settings_with(alpha=alpha).alpha) * errors,
            values.ravel(),
        )
        frame = data_frame(
            {"fit": fit, "se": errors, "lower": fit - margin, "upper": fit + margin}, range(len(fit)), "row"
        )
        if values.shape[1] > 1:
            frame.index = pd.MultiIndex.from_product(
                [range(len(values)), labels or range(values.shape[1])], names=["row", "of"]
            )
        return frame

    def _solved(self, gradients: Array) -> Array:
        """A parameter that has run off to infinity leaves a trace in what does not depend on it.

        And one that is held on a bound may have no slope there.
        """
        gradients = np.where(np.isnan(gradients) & (self.se == 0), 0.0, gradients)
        sizes, unknown = np.abs(gradients * self.x), self._fitted.solution.undetermined
        faint = sizes[:, unknown].sum(axis=1) <= _TRACE * sizes.sum(axis=1)
        return self._fitted.problem.basis.solved_gradient(np.where(faint[:, None] & unknown, 0.0, gradients))

    @np.errstate(all="ignore")
    def _effects(
        self,
        function: OfIndices,
        alpha: float,
        discrete: bool,
        method: str | None,
        at: Any,
        outcomes: Sequence[str] = (),
    ) -> Any:
        if (method := self._function_method(method)) == "lr":
            raise InputError('marginal effects have "delta" and "wald" limits; pass one to nlcom for "lr"')
        if self._equations.has_matrices:
            raise InputError("marginal effects are those of named columns, so give the equations as formulas")
        table, weights, frames = self._rows(None), self._weights, {}
        for values in self._combinations(at):
            effects = list(average_effects(self._equations, function, self.x, table, weights, discrete, values))
            frames[tuple(values.values())] = self._effects_table(effects, outcomes, method, alpha)
        if len(frames) == 1:
            return next(iter(frames.values()))
        import pandas as pd

        return pd.concat(frames, names=list(at))

    def _combinations(self, at: Any) -> list[dict[str, Any]]:
        if not isinstance(at, Mapping | None):
            raise InputError('at must be a dict such as {"age": 40} or {"age": [30, 50]}')
        for name in at or ():
            if name not in self._equations.variables:
                raise InputError(f"at: {unknown_name('variable', name, self._equations.variables)}")
        choices = [np.array(values, dtype=object).ravel().tolist() for values in (at or {}).values()]
        if not all(choices):
            raise InputError("at needs at least one value for each variable")
        return [dict(zip(at or (), values, strict=True)) for values in itertools.product(*choices)]

    def _effects_table(self, effects: list[Effect], outcomes: Sequence[str], method: str, alpha: float) -> Any:
        several = any(effect.outcome for effect in effects)
        labels = [f"{outcomes[one.outcome] if outcomes else one.outcome}: " * several + one.label for one in effects]
        values, solved = np.array([effect.value for effect in effects]), self._fitted.solution.x
        gradients = self._solved(np.reshape([effect.gradient for effect in effects], (-1, len(self.x))))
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

    def _limits_of(self, targets: list[Target], values: Array, errors: Array, method: str, alpha: float) -> Array:
        alpha = number(0, 1)("alpha", alpha)
        if method == "delta":
            warn_if_delta_misleads(self._methods)
            intervals = t_limits(values, errors, self._covariance.reference.critical(alpha))
        else:
            with watched(self.settings, "limits", len(targets)):
                intervals = inverted_limits(self._methods, method, targets, alpha, self.settings.boundary)
        return np.reshape([[limit for limit, _ in sides] for sides in intervals.sides], (-1, 2)).T


def _required_arguments(function: Callable[..., Any], names: list[str]) -> list[str]:
    """A ufunc would take a further index for its output."""
    if isinstance(function, np.ufunc):
        return [""] * function.nin
    try:
        parameters = list(inspect.signature(function).parameters.values())
    except (TypeError, ValueError):
        return names
    positional = [one for one in parameters if one.kind <= one.POSITIONAL_OR_KEYWORD]
    required = [one.name for one in positional if one.default is one.empty or one.name in names]
    return required or names


class IndexResult(Predicting):
    """The result of an IndexModel or of ``mlexp``."""

    def __init__(self, fitted: Fitted, covariance: Covariance, equations: Equations, table: Table) -> None:
        super().__init__(fitted, covariance)
        self._equations, self._table = equations, table

    @np.errstate(all="ignore")
    def predict(
        self,
        data: Any = None,
        function: Callable[..., Any] | None = None,
        band: str | None = None,
        alpha: float | None = None,
    ) -> Any:
        """For each row of ``data``, or of the rows fitted: ``function(*indices)``, or the indices themselves.

        Several indices come as a data frame. With ``band="confidence"``, a data frame of ``fit``, ``se``, ``lower``
        and ``upper``, by the delta method.
        """
        equations = self._equations
        if data is not None and (
            equations.has_matrices or any(isinstance(one, np.ndarray) for one in equations.offsets)
        ):
            raise InputError("new data needs a model whose equations and offsets name columns, not arrays")
        applied = Applied(equations, self.x, self._rows(data))
        if function is not None:
            return self._predicted(applied, self._of_indices(function), band, alpha)
        if len(equations.names) == 1:
            return self._predicted(applied, lambda indices: indices[0], band, alpha)
        found = self._predicted(applied, np.column_stack, band, alpha, equations.names)
        return found if band else data_frame(dict(zip(equations.names, found.T, strict=True)), range(len(found)), "row")

    def marginal_effects(
        self,
        function: Callable[..., Any],
        alpha: float = 0.05,
        discrete: bool = False,
        method: str | None = None,
        at: Mapping[str, Any] | None = None,
    ) -> Any:
        """Average effects of each variable on ``function(*indices)``, with delta-method errors, as a data frame.

        A number has the mean derivative, and a category the mean change from its first level; with ``discrete``, a 0/1
        variable has the change too. ``at`` sets variables to a value in all rows, or to each of several in turn.
        """
        return self._effects(self._of_indices(function), alpha, discrete, method, at)

"""Results of models with indices: predictions with bands, and average marginal effects."""

import functools
import inspect
import itertools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from cml.arrays import Array
from cml.data.sparse import times_matrix
from cml.data.tables import Table
from cml.errors import InputError, listing, unknown_name, warn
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
from cml.problem.indices.predictors import Predictor
from cml.problem.user_calls import as_returned
from cml.report.tables import data_frame
from cml.settings.checks import choice

_BANDS = choice({"confidence": None})
_ALONG = np.linspace(-1, 1, 9)  # of the way to a limit, since a function may turn on it
_TRACE = 1e-6  # of an effect's terms


class Predicting(Result):
    """What index models and count models share. Every prediction and every effect comes from ``_equations``."""

    def __init__(
        self,
        fitted: Fitted,
        covariance: Covariance,
        equations: Equations,
        predictors: Mapping[str, Predictor] | None = None,
    ) -> None:
        super().__init__(fitted, covariance)
        self._equations, self._predictors, table = equations, predictors or {}, fitted.sample.table
        self._table = equations.owned(table or Table(np.broadcast_to(0.0, fitted.problem.objective.rows.count)))
        self._checksum = equations.checksum(self._table) if fitted.problem.objective.rows.in_memory else b""

    def _rows(self, data: Any, equations: Equations) -> tuple[Table, Any]:
        """New data, or the rows fitted; and their labels."""
        if data is None:
            count = self._rows_in_memory("a figure for each fitted row")
            self._fingerprint.require(replay_will_do=False)
            if self._equations.checksum(self._table) != self._checksum:
                raise InputError("the data has changed since the fit; to predict for it as it is now, pass it")
            return self._table, functools.partial(self._fitted.sample.row_labels, count)
        table = equations.completed(Table(data, self.settings))
        return table, lambda: range(table.count) if table.index is None else table.index

    @property
    def _weights(self) -> Array:
        weights = self._fitted.problem.objective.rows.weights
        return np.ones(self._table.count) if weights is None else weights

    def _of_indices(self, function: Callable[..., Any]) -> tuple[Equations, OfIndices]:
        """Wrap a user's function of the indices so that it gets the right ones, and check what it returns.

        It gets the indices that it names, or else as many of the first as it takes.

        After ``mlexp``, one argument with another name gets the first linear combination with the terms added to it.
        """
        if not callable(function):
            raise InputError(f"function must be a function of the indices, not {type(function).__name__}")
        equations, names = self._equations, list(self._equations.names)
        taken = _required_arguments(function, names)
        if len(taken) > len(names):
            raise InputError(f"the function takes {listing(taken)}, but gets only the indices: {listing(names)}")
        chosen = taken if set(taken) <= set(names) else names[: len(taken)]
        if self._predictors and len(taken) == 1 and taken[0] not in names:
            chosen, predictor = [next(iter(self._predictors))], next(iter(self._predictors.values()))
            equations = replace(equations, offsets=[predictor.added if name in chosen else None for name in names])
        self._warn_of_lacking_terms(chosen, equations)
        places = [names.index(name) for name in chosen]

        def checked(indices: Sequence[Array]) -> Array:
            values, rows = as_returned(function(*(indices[at] for at in places)), "the function"), len(indices[0])
            if values.ndim not in (1, 2) or len(values) != rows:
                raise InputError(
                    f"the function must return a value, or a row, for each of the {rows:,} rows, "
                    f"but returned shape {values.shape}"
                )
            return values

        return equations, checked

    def _warn_of_lacking_terms(self, chosen: Sequence[str], equations: Equations) -> None:
        for name, (added, sometimes) in self._predictors.items():
            if name in chosen and sometimes:
                warn(f"{name} is added to terms in {listing(sometimes)} only in some places, so it goes without them")
            elif name in chosen and added and added.columns and added not in equations.offsets:
                warn(
                    f"the function gets {name} without the terms in {listing(added.columns)} that are added to it. "
                    "A function of one argument, under a name that is no index's, gets their sum"
                )

    def _predicted(
        self,
        equations: Equations,
        function: OfIndices,
        data: Any,
        band: Any,
        alpha: float | None,
        outcomes: Sequence[Any] = (),
        as_frame: bool = False,
    ) -> Any:
        table, labels = self._rows(data, equations)
        applied = Applied(equations, self.x, table)
        if band is None:
            if alpha is not None:
                raise InputError('alpha is the level of a band; ask for one with band="confidence"')
            values = function(applied.indices)
            return data_frame(dict(zip(outcomes, values.T, strict=True)), labels(), "row") if as_frame else values
        _BANDS("band", band)
        warn_if_delta_misleads(self._methods, "write the prediction as a function of the parameters for nlcom")
        critical = self._covariance.reference.critical(self._settings_with(alpha=alpha).alpha)
        values, bands = applied.values(function), []
        for part in applied.in_blocks():
            bands.append([self._band(part, function, *pair, critical) for pair in enumerate(part.gradients(function))])
        stacked: Array = np.concatenate(bands, axis=2)
        errors, lower, upper = stacked.transpose(1, 2, 0).reshape(3, -1)
        frame = data_frame({"fit": values.T.ravel(), "se": errors, "lower": lower, "upper": upper}, range(values.size))
        index = data_frame({}, labels(), "row").index
        if len(values) == 1:
            return frame.set_axis(index)
        frame = frame.set_axis(index.repeat(len(values)))
        frame["of"] = list(outcomes or range(len(values))) * len(index)
        return frame.set_index("of", append=True)

    def _band(self, applied: Applied, function: OfIndices, outcome: int, gradients: Array, critical: float) -> Array:
        """The errors, and the function's range as the parameters move by so many errors in each row's worst direction.

        For a monotone function of one index that is the index's band, transformed.
        """
        gradients = self._solved(gradients)
        errors = standard_errors(self._covariance.variances(gradients))
        steps = (
            times_matrix(gradients, np.nan_to_num(self._covariance.matrix))
            / np.where(errors > 0, errors, np.inf)[:, None]
        )
        shifts = applied.shifts(self._fitted.problem.basis.shown(critical * steps))
        reached = [applied.values(function, [share * one for one in shifts])[outcome] for share in _ALONG]
        return np.array([errors, np.fmin.reduce(reached) + 0 * errors, np.fmax.reduce(reached) + 0 * errors])

    def _solved(self, gradients: Array) -> Array:
        """Take gradients to the solver's coordinates, with the entries that only mislead set to 0.

        A parameter that has run off to infinity leaves a trace in what does not depend on it.

        And one that is held on a bound may have no slope there.
        """
        gradients = np.where(np.isnan(gradients) & (self.se == 0), 0.0, gradients)
        sizes, unknown = np.abs(gradients * self.x), self._fitted.solution.undetermined
        faint = sizes[:, unknown].sum(axis=1) <= _TRACE * sizes.sum(axis=1)
        return self._fitted.problem.basis.solved_gradient(np.where(faint[:, None] & unknown, 0.0, gradients))

    @np.errstate(all="ignore")
    def _effects(
        self,
        equations: Equations,
        function: OfIndices,
        alpha: float | None,
        discrete: bool,
        method: str | None,
        at: Any,
        outcomes: Sequence[str] = (),
    ) -> Any:
        if (method := self._function_method(method)) == "lr":
            raise InputError('marginal effects have "delta" and "wald" limits; pass one to nlcom for "lr"')
        if equations.has_matrices:
            raise InputError("marginal effects are those of named columns, so give the equations as formulas")
        if not equations.variables and equations.places is not None:
            raise InputError("marginal effects need a linear combination, such as {xb: x1 x2 _cons}")
        table, weights, frames = self._rows(None, equations)[0], self._weights, {}
        for values in self._combinations(at, equations.columns):
            effects = list(average_effects(equations, function, self.x, table, weights, discrete, values))
            frames[tuple(values.values())] = self._effects_table(effects, outcomes, method, alpha)
        if len(frames) == 1:
            return next(iter(frames.values()))
        import pandas as pd

        return pd.concat(frames, names=list(at))

    def _combinations(self, at: Any, columns: list[str]) -> list[dict[str, Any]]:
        if not isinstance(at, Mapping | None):
            raise InputError('at must be a dict such as {"age": 40} or {"age": [30, 50]}')
        for name in at or ():
            if name not in columns:
                raise InputError(f"at: {unknown_name('variable', name, columns)}")
        choices = [np.array(values, dtype=object).ravel().tolist() for values in (at or {}).values()]
        if not all(choices):
            raise InputError("at needs at least one value for each variable")
        return [dict(zip(at or (), values, strict=True)) for values in itertools.product(*choices)]

    def _effects_table(self, effects: list[Effect], outcomes: Sequence[str], method: str, alpha: float | None) -> Any:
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

    def _limits_of(
        self, targets: list[Target], values: Array, errors: Array, method: str, alpha: float | None
    ) -> Array:
        alpha = self._settings_with(alpha=alpha).alpha
        if method == "delta":
            warn_if_delta_misleads(self._methods)
            intervals = t_limits(values, errors, self._covariance.reference.critical(alpha))
        else:
            with watched(self.settings, len(self.x), "limits", len(targets)):
                intervals = inverted_limits(self._methods, method, targets, alpha, self.settings.boundary)
        return np.reshape([[limit for limit, _ in sides] for sides in intervals.sides], (-1, 2)).T


def _required_arguments(function: Callable[..., Any], names: list[str]) -> list[str]:
    """The names of the arguments that a function of the indices must be given.

    A ufunc would take a further index for its output.
    """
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
    """The result of an `IndexModel` or of `mlexp`: a `Result` that also has predictions and marginal effects."""

    @np.errstate(all="ignore")
    def predict(
        self,
        data: Any = None,
        function: Callable[..., Any] | None = None,
        band: str | None = None,
        alpha: float | None = None,
    ) -> Any:
        """Compute the indices, or a function of them, for new data or for the rows of the fit.

        Parameters
        ----------
        data : DataFrame, array, dict or path, optional
            The regressors to predict for. The default is the rows that were fitted.
        function : callable, optional
            A function of the indices, such as ``np.exp``, that returns a value or a row of values for each row. It gets
            the indices that its arguments name, or else as many of the first as it takes. The default gives the indices
            themselves.
        band : {"confidence"}, optional
            Add a confidence interval for each value.
        alpha : float, optional
            The band has the level ``1 - alpha``; by default the fit's.

        Returns
        -------
        ndarray or DataFrame
            The values for each row; several indices come as a data frame. With ``band``, a data frame of ``fit``,
            ``se``, ``lower`` and ``upper``, with the rows' labels.

        Notes
        -----
        ``se`` is the delta method's. For a monotone function of one index, the band is that of the index, transformed.
        So it stays within the function's range, and need not be symmetric.

        Examples
        --------
        >>> result = cml.mlexp("-{xb: uoutput _cons} - duration*exp(-{xb:})", cml.datasets.load("strikes"))
        >>> print(result.predict({"uoutput": [0.0, 0.05]}, np.exp).round(1))
        [43.7 27.4]
        """
        if function is not None:
            return self._predicted(*self._of_indices(function), data, band, alpha)
        if len(names := self._equations.names) == 1:
            return self._predicted(*self._of_indices(lambda _index: _index), data, band, alpha)
        return self._predicted(self._equations, np.column_stack, data, band, alpha, names, as_frame=True)

    def marginal_effects(
        self,
        function: Callable[..., Any],
        alpha: float | None = None,
        discrete: bool = False,
        method: str | None = None,
        at: Mapping[str, Any] | None = None,
    ) -> Any:
        """Compute the average effect of each variable on a function of the indices.

        Parameters
        ----------
        function : callable
            A function of the indices, such as the mean of the response, as for `predict`.
        alpha : float, optional
            The confidence intervals have the level ``1 - alpha``; by default the fit's.
        discrete : bool, default False
            Give a variable that holds only 0 and 1 the change from 0 to 1, in place of the derivative.
        method : {"delta", "wald"}, optional
            The method of the intervals and p-values. ``"wald"`` respects the inequalities, and is the default where one
            is active. Both linearise the effect, so a limit may lie slightly beyond the effect's feasible range.
        at : dict, optional
            Set variables to one value in all rows, as in ``{"age": 40}``, or to each of several in turn, as in
            ``{"age": [30, 50]}``.

        Returns
        -------
        DataFrame
            A row for each effect, with ``effect``, ``se``, ``pvalue``, ``lower`` and ``upper``.

        Notes
        -----
        The effect of a number is the function's derivative, through every term in which that variable appears. The
        effect of a category is the change from its first level. Both are averaged over the rows of the fit, with their
        weights. The standard errors are the delta method's, and take the regressors as fixed.

        Examples
        --------
        >>> result = cml.mlexp("-{xb: uoutput _cons} - duration*exp(-{xb:})", cml.datasets.load("strikes"))
        >>> print(result.marginal_effects(np.exp)["effect"].round(-1).to_dict())
        {'uoutput': -400.0}
        """
        return self._effects(*self._of_indices(function), alpha, discrete, method, at)

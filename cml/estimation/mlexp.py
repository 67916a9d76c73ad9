"""cml.mlexp."""

import dataclasses
import functools
from typing import Any

import numpy as np

from cml.data.design import SCALAR, Design
from cml.data.formulas.formula import Formula
from cml.data.sources import as_table, open_table
from cml.data.streaming import Plain, stream
from cml.data.tables import Table
from cml.errors import InputError
from cml.estimation.fit import announce, estimate
from cml.estimation.predicting import IndexResult
from cml.expressions.graph import Term
from cml.expressions.model import Combination, ModelText
from cml.inference.covariance.kinds import Covariance
from cml.inference.fitted import Fitted, Origin
from cml.inference.refit import unwatched
from cml.problem.indices.equations import Equations
from cml.problem.indices.expression import expression_objective, model_text
from cml.problem.indices.selection import filter_columns, row_filter, select_rows, streamed_columns
from cml.problem.parameters import read_start
from cml.problem.problem import index_problem
from cml.problem.weights import read_weights
from cml.settings import Settings, naming_data, resolve
from cml.settings.fields import missing_rule


def mlexp(
    expression: str,
    data: Any,
    initial: Any = None,
    settings: Settings | None = None,
    *,
    where: Any = None,
    miss: str = "refuse",
    **changes: Any,
) -> IndexResult:
    """Maximise a log-likelihood typed as text, such as ``"y*{xb: x1 x2 _cons} - exp({xb:})"``.

    Derivatives are exact, and each linear combination is an index of an index model. ``initial``
    overrides start values in the text, ``where`` filters rows, and ``miss="drop"`` leaves out incomplete ones.
    """
    settings = naming_data(resolve(Settings, settings, changes), data)
    fitted, covariance, equations, table = _fit(expression, where, miss, settings, data, initial)
    again = functools.partial(_fit, expression, where, miss, unwatched(settings))
    origin = Origin(data, lambda *arguments: again(*arguments)[0])
    return announce(IndexResult(dataclasses.replace(fitted, origin=origin), covariance, equations, table))


def _equations(text: ModelText, term: Term) -> Equations:
    """Each linear combination and each other parameter is an index, in order of appearance."""
    parameters, parts, places = text.parameters, dict[str, Formula | Design](), []
    for key in text.graph.symbols([term]):
        if isinstance(key, Combination):
            by_column = {column: parameters.index(name) for name, column in key.terms}
            parts[key.name] = Formula.of_columns(columns := [column for column in by_column if column is not None])
            places.append(np.array([by_column.get(column, -1) for column in (None, *columns)]))
        elif isinstance(key, str):
            parts[key + "_" * (key in parts)] = SCALAR
            places.append(np.array([parameters.index(key)]))
    return Equations(list(parts), list(parts.values()), [None] * len(parts), places)


def _fit(
    expression: str, where: Any, miss: str, settings: Settings, data: Any, initial: Any
) -> tuple[Fitted, Covariance, Equations, Table]:
    data = open_table(data, settings)
    streamed = not isinstance(data, Table)
    text = model_text(as_table(data, settings))
    term = text.expression(expression)
    if not text.starts:
        raise InputError("the expression has no parameter; write one in braces, like {b}")
    used = text.columns(term)
    dropping = used if missing_rule("miss", miss) == "drop" else None

    def build(table: Table, given: Settings) -> Plain:
        table, given, _, dropped = select_rows(table, given, used, where, dropping)
        objective = expression_objective(text, term, table, read_weights(given, None, table.count), given)
        objective.rows.labels = given.cluster if streamed else None
        return Plain(objective.rows, (objective, table, given), [dropped])

    defaults = np.array([text.starts[name] for name in text.parameters])
    start, names = read_start(initial, settings.par_names, text.parameters, defaults, "initial")
    with np.errstate(all="ignore"):
        if isinstance(data, Table):
            _, (objective, data, settings), tallies = build(data, settings)
        else:
            columns = streamed_columns(text, term, data.head()) + filter_columns(where, data.head())
            sample, rows, tallies = stream(data, columns, (), build, settings, functools.partial(row_filter, where))
            objective = sample.extra[0].on_rows(rows)
        problem = index_problem(objective, start, names, settings)
    fitted, covariance = estimate(problem, settings, data)
    return (
        dataclasses.replace(fitted, dropped=int(tallies[0])),
        covariance,
        _equations(text, term),
        as_table(data, settings),
    )

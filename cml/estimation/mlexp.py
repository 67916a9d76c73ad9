"""cml.mlexp."""

import dataclasses
import functools
from typing import Any

import numpy as np

from cml.data.sources import as_table, open_table
from cml.data.streaming import Plain, stream
from cml.data.tables import Table
from cml.errors import InputError
from cml.estimation.fit import announce, estimate
from cml.estimation.predicting import IndexResult
from cml.expressions.model import ModelText
from cml.inference.covariance.kinds import Covariance
from cml.inference.fitted import Fitted
from cml.problem.indices.equations import Equations
from cml.problem.indices.expression import expression_objective
from cml.problem.indices.predictors import Predictor, text_equations
from cml.problem.parameters import read_start
from cml.problem.problem import index_problem
from cml.problem.sample.sample import Sample, Selection
from cml.problem.sample.selecting import Needs, select_sample
from cml.problem.sample.where import filter_columns, row_filter, streamed_columns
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
    selection = Selection(where, missing_rule("miss", miss) == "drop")
    return announce(IndexResult(*_fit(expression, data, initial, settings, selection)))


def _fit(
    expression: str, data: Any, initial: Any, settings: Settings, selection: Selection
) -> tuple[Fitted, Covariance, Equations, dict[str, Predictor]]:
    opened = open_table(data, settings)
    text = ModelText(head := as_table(opened, settings))
    term = text.expression(expression)
    if not text.starts:
        raise InputError("the expression has no parameter; write one in braces, like {b}")
    needs = Needs(text.columns(term), [text.expanded(term)])

    def build(table: Table, local: Settings) -> Plain:
        sample = select_sample(table, local, selection, needs)
        objective = expression_objective(text, term, sample.rows, sample.weights(sample.rows.count), local)
        return Plain(objective.rows, sample, objective)

    defaults = np.array([text.starts[name] for name in text.parameters])
    start, names = read_start(initial, settings.par_names, text.parameters, defaults, "initial")
    with np.errstate(all="ignore"):
        if isinstance(opened, Table):
            _, sample, objective = build(opened, settings)
            sample = dataclasses.replace(sample, whole=data)
        else:
            columns = streamed_columns(text, term, head) + filter_columns(selection.where, head)
            pilot, rows, tallies = stream(
                opened, columns, (), build, settings, functools.partial(row_filter, selection.where)
            )
            objective, sample = pilot.extra.on_rows(rows), Sample(opened, settings, table=head, dropped=int(tallies[0]))
        problem = index_problem(objective, start, names, settings)
    return *estimate(problem, settings, sample, functools.partial(_fit, expression)), *text_equations(text, term)

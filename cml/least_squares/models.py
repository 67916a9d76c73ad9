"""From a user's text or function to a regression on the chosen rows."""

import math
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from cml.arrays import Array
from cml.data.alignment import index_of
from cml.data.clusters import ways_of
from cml.data.columns import Column
from cml.data.per_row import counted, per_row
from cml.data.rows import Rows
from cml.data.tables import Table, count_rows
from cml.errors import InputError
from cml.estimation.estimates import Estimates
from cml.expressions.graph import Term
from cml.expressions.model import ModelText
from cml.expressions.varlists import listed_columns
from cml.least_squares.curves import template_call, write_out
from cml.least_squares.penalties import Penalty, plain_loss, split_penalties
from cml.least_squares.regression import FunctionRegression, Regression, TextRegression
from cml.least_squares.settings import LeastSquaresSettings
from cml.least_squares.weights import weighted_sample
from cml.problem.blocks import in_blocks
from cml.problem.indices.expression import expression_objective
from cml.problem.objective import Objective
from cml.problem.parameters import Names, read_start
from cml.problem.sample.sample import Sample, Selection
from cml.problem.sample.selecting import Needs, with_gaps_of


class Model(NamedTuple):
    regression: Regression | None
    own_loss: Objective | None
    start: Array
    names: Names
    response: str
    expression: str
    regressors: list[str]
    least_penalty: float = math.inf


def from_text(
    model: Any, data: Any, initial: Any, settings: LeastSquaresSettings, selection: Selection
) -> tuple[Model, Sample, LeastSquaresSettings]:
    if settings.response is not None or settings.parameters or settings.nparameters:
        raise InputError("response, parameters and nparameters are for a Python function; an equation names its own")
    table, starts = Table(data, settings), dict[str, float]()
    if called := template_call(model) if isinstance(model, str) else None:
        columns = listed_columns(called[1].strip(), table)
        sample, weights, _ = weighted_sample(table, settings, selection, Needs(columns))
        model, starts = write_out(called[0], columns, sample.rows, weights, settings.template)
    elif settings.template:
        raise InputError('a template is called as "name: columns"')
    text = ModelText(table)
    label, left, right = text.equation(model)
    loss, penalties = _read_loss(text, left, right, settings)
    if not text.starts:
        raise InputError("the equation has no parameter; write one in braces, like {b}")
    terms = [term for term in (left, right, loss, *text.soft_constraints) if isinstance(term, Term)]
    linked = "cum" in {text.graph.nodes[index].operation for index in text.graph.ancestry(terms)}
    needs = Needs(text.columns(*terms), [text.expanded(term) for term in terms])
    sample, weights, settings = weighted_sample(table, settings, selection, needs, linked)
    table, settings = sample.rows, _with_penalties_and_steps(settings, penalties, text.steps)
    if weights is not None and (text.absorbed or text.soft_constraints):
        raise InputError("r and con lines take no weights")
    defaults = np.array([(text.starts | starts)[name] for name in text.parameters])
    start, names = read_start(initial, settings.par_names, text.parameters, defaults, "initial")
    regression = own_loss = None
    if left is None:
        own_loss = _g7_objective(text, label, right, table, weights, settings)
    else:
        regression = TextRegression(text, left, right, table, weights, settings, settings.lnlsq)
        own_loss = None if loss is None else regression.loss_objective(settings, loss)
    if settings.vce == "gnr" and (label == "zero" if left is None else text.soft_constraints):
        settings = settings.replace(vce="robust")
    least = min((penalty.size for penalty in penalties), default=math.inf)
    built = Model(regression, own_loss, start, names, label.strip("`"), model, text.columns(right), least)
    return built, sample, settings


def _read_loss(
    text: ModelText, left: Term | None, right: Term, settings: LeastSquaresSettings
) -> tuple[Any, list[Penalty]]:
    """A term, a function, or None for the plain sum of squares. A search alone takes penalties as they stand."""
    loss, penalties = settings.loss, list[Penalty]()
    if left is None:
        if loss is not None:
            raise InputError('"zero" and "last" are losses themselves, and take no other')
        return None, penalties
    if isinstance(loss, str):
        loss, meanings = plain_loss(loss), {"obs": left, "pred": right, "OBS": left, "PRED": right}
        text.expression(loss, **meanings)  # so that errors point into the whole text
        if not settings._searches_alone:
            loss, penalties = split_penalties(loss, text)
        loss = text.expression(loss)
    elif loss is not None and (not callable(loss) or text.soft_constraints):
        raise InputError(
            'loss must be text in obs and pred, such as "abs(obs - pred)", or without con lines a function'
        )
    if text.soft_constraints:
        loss = sum(text.soft_constraints, (left - right) ** 2 if loss is None else loss)
    return loss, penalties


def _with_penalties_and_steps(
    settings: LeastSquaresSettings, penalties: list[Penalty], steps: list[float]
) -> LeastSquaresSettings:
    """G7's steps are those of its simplex, which then makes the first stage."""
    if penalties:
        settings = settings.replace(constraints=[*settings.constraints, *(one.constraint for one in penalties)])
    if steps and settings.search_step is None:
        searches = settings.search or settings._searches_alone
        settings = settings.replace(search_step=np.abs(steps), search=settings.search if searches else "simplex")
    return settings


def _g7_objective(
    text: ModelText, label: str, right: Term, table: Table, weights: Array | None, settings: LeastSquaresSettings
) -> Objective:
    if label == "last" and text.soft_constraints:
        raise InputError('"last" takes no con line; add the penalty to its right side')
    objective = expression_objective(text, -sum(text.soft_constraints, right), table, weights, settings)
    if label == "last":
        if weights is not None or settings.vce not in ("gnr", "none"):
            raise InputError('"last" is one number, so it takes no weights and only the default variance')
        rows = objective.rows
        objective = objective.on_rows(
            Rows(rows.take, rows.count, weights=1.0 * (np.arange(rows.count) == rows.count - 1))
        )
        objective.nobs, objective.by_observation = rows.count, False
    return objective.as_chosen(settings)


def from_function(
    function: Any, data: Any, initial: Any, settings: LeastSquaresSettings, selection: Selection
) -> tuple[Model, Sample, LeastSquaresSettings]:
    if settings.response is None or settings.template:
        raise InputError("a Python function needs response= (a column name or an array), and takes no template")
    response = settings.response
    named = isinstance(response, str)
    per_rows = [response, settings.weight, settings.sigma, selection.where, *ways_of(settings.cluster)]
    if by_name := bool(settings.variables) or any(isinstance(value, str) for value in per_rows):
        table = Table(data, settings)
    else:  # the data may be of any kind
        table = Table({"response": per_row(response, data, settings, "response").numbers()})
        table.index = index if (index := index_of(data, response)) is not None and len(index) == table.count else None
    start, names = _function_start(initial, settings)
    model, needs = in_blocks(function, names.layout), Needs()
    if selection.drop and count_rows(data) == table.count:
        values = FunctionRegression(model, data, np.zeros(table.count), None, settings, None).predict(
            start, None, False
        )
        needs = Needs(arrays=[with_gaps_of(values[0], data, settings)])
    sample, weights, settings = weighted_sample(table, settings, selection, needs)
    y = counted(Column(sample.numbers("response"), "response"), sample.rows.count, "response", "rows").numbers()
    sample = replace(sample, data=sample.narrowed(data, "the data"), table=sample.table if by_name else None)
    data = sample.data
    regression = FunctionRegression(model, data, y, weights, settings, settings.lnlsq)
    loss = in_blocks(settings.loss, names.layout, place=2)
    own_loss = None if loss is None else regression.loss_objective(settings, loss)
    label = response if named else "response"
    expression = f"{label} = {getattr(function, '__name__', 'function')}(theta, data)"
    return Model(regression, own_loss, start, names, label, expression, []), sample, settings


def _function_start(initial: Any, settings: LeastSquaresSettings) -> tuple[Array, Names]:
    count = settings.nparameters or len(settings.parameters or ())
    given = settings.parameters or ([f"b{number}" for number in range(1, count + 1)] if count else None)
    if given is not None and len(given) != count:
        raise InputError(f"parameters has {len(given)} names, but nparameters is {count}")
    if given is None and initial is not None and not (hasattr(initial, "keys") or isinstance(initial, Estimates)):
        given = [f"b{number}" for number in range(1, np.size(initial) + 1)]
    return read_start(initial, settings.par_names, given, label="initial")

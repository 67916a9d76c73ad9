"""cml.mlexp: maximum likelihood for a log-likelihood that is written as text."""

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
from cml.settings import Settings, naming_data, resolve, with_settings
from cml.settings.fields import missing_rule


@with_settings(
    Settings,
    *("constraints", "bounds", "active", "cov_par", "cluster", "weight", "df", "alpha"),
    *("starts", "max_iters", "max_time", "output", "title"),
)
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
    """Maximise a log-likelihood that is written as text, as Stata's ``mlexp`` does.

    Parameters
    ----------
    expression : str
        The log-likelihood of one observation, in the language of `nl`, such as ``"y*{xb: x1 x2 _cons} - exp({xb:})"``.
        ``{b}`` is a parameter that starts at 0, and ``{b=1}`` one that starts at 1. ``{xb: x1 x2 _cons}`` is a linear
        combination with a constant, and ``{xb:}`` repeats it.
    data : DataFrame, array, dict or path
        The columns that the expression names. A large file is streamed, and a Dask collection stays on its workers.
    initial : dict, array or Result, optional
        Start values, which override those in the text. A dict may leave parameters out.
    settings : Settings, optional
        Options that were collected beforehand. A keyword overrides the field of its name.
    where : str or array of bool, optional
        The rows to use, as a condition such as ``"age > 17"`` or as a mask.
    miss : {"refuse", "drop"}, default "refuse"
        What to do with rows that lack a value which the expression uses.
    **changes
        Any other field of `Settings`.

    Returns
    -------
    IndexResult
        A `Result` that also has predictions and marginal effects.

    Raises
    ------
    InputError
        If the expression, the data or a setting cannot be used. The message names the cause.

    Warns
    -----
    ConvergenceWarning
        If the return code is not 0.

    See Also
    --------
    fit : The same fit for a Python function, with the method and its references.

    Notes
    -----
    The text is parsed and never run as code, and its derivatives are exact. It is fitted as an `IndexModel`, with one
    index for each linear combination whose parameters appear nowhere else.

    Examples
    --------
    A Weibull regression for the lengths of strikes:

    >>> strikes = cml.datasets.load("strikes")
    >>> weibull = "f z = {shape=1}*(ln(duration) - {xb: uoutput _cons}); ln({shape}) + z - exp(z)"
    >>> result = cml.mlexp(weibull, strikes)
    >>> print(result.names, result.x.round(2))
    ['shape', 'xb_uoutput', 'xb_cons'] [ 1.01 -9.33  3.78]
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

"""cml.mlexp."""

from typing import Any

import numpy as np

from cml.data.tables import Table
from cml.errors import InputError
from cml.estimation.fit import announce, estimate
from cml.estimation.result import Result
from cml.problem.expression import expression_objective, model_text, select_rows
from cml.problem.parameters import read_start
from cml.problem.problem import index_problem
from cml.problem.weights import read_weights
from cml.settings import Settings, resolve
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
) -> Result:
    """Maximise a log-likelihood typed as text, such as ``"y*{xb: x1 x2 _cons} - exp({xb:})"``.

    Derivatives are exact, and each linear combination is an index of an index model. ``initial``
    overrides start values in the text, ``where`` filters rows, and ``miss="drop"`` leaves out incomplete ones.
    """
    settings = resolve(Settings, settings, changes)
    table = Table(data, settings)
    text = model_text(table)
    term = text.expression(expression)
    if not text.starts:
        raise InputError("the expression has no parameter; write one in braces, like {b}")
    used = text.columns(term)
    table, settings, _ = select_rows(
        table, settings, used, where, used if missing_rule("miss", miss) == "drop" else None
    )
    defaults = np.array([text.starts[name] for name in text.parameters])
    start, names = read_start(initial, settings.par_names, text.parameters, defaults, "initial")
    with np.errstate(all="ignore"):
        objective = expression_objective(text, term, table, read_weights(settings, None, table.count), settings.threads)
        problem = index_problem(objective, start, names, settings)
    return announce(Result(*estimate(problem, settings, table)))

"""A log-likelihood written as text, as an index model with exact derivatives."""

from typing import Any

import numpy as np

from cml.arrays import Array
from cml.data.design import SCALAR, Design
from cml.data.tables import Table
from cml.expressions.evaluation import column_values
from cml.expressions.functions import ONES
from cml.expressions.graph import Term
from cml.expressions.model import ModelText
from cml.expressions.symbols import Column, Combination
from cml.problem.indices.exact import Symbols, exact_distribution
from cml.problem.indices.objective import IndexColumns, IndexObjective
from cml.settings import Settings


def expression_objective(
    text: ModelText, term: Term, table: Table, weights: Array | None, settings: Settings
) -> IndexObjective:
    """A linear combination stays one index if its parameters appear nowhere else, and rows are independent."""
    graph, parameters, table = text.graph, text.parameters, table.filled(text.columns(term))
    separable, keys = graph.is_elementwise(term), graph.symbols([term])
    combinations = [key for key in keys if isinstance(key, Combination)]
    by_first = {combination.terms[0][0]: combination for combination in combinations}
    members = [name for combination in combinations for name, _ in combination.terms]
    indices: list[Any] = [by_first.get(name, name) for name in parameters if name in by_first or name not in members]
    order = [name for key in indices for name in ([key] if isinstance(key, str) else [name for name, _ in key.terms])]
    if not separable or order != parameters or set(members) & set(keys):
        term, indices = text.expanded(term), list(parameters)
    columns = [key for key in graph.symbols([term]) if isinstance(key, Column) or key == ONES]
    designs = [SCALAR if isinstance(key, str) else _design(key, table) for key in indices]
    bound = IndexColumns(list(column_values(columns, table).values()), designs, [None] * len(designs))
    rows = bound.rows(table.count, weights, settings, separable)
    distribution = exact_distribution(term, Symbols(columns, indices, bound.scalars), table.count)
    return IndexObjective(distribution, bound.widths, rows, bound.scalars)


def _design(combination: Combination, table: Table) -> Design:
    names, columns = zip(*combination.terms, strict=True)
    ones = np.broadcast_to(1.0, (table.count, 1))
    return Design(names, tuple(ones if column is None else table.numbers(column)[:, None] for column in columns))

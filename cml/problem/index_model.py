"""IndexModel, the public description of a likelihood that depends on a few linear indices."""

from collections.abc import Callable, Mapping
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np

from cml.arrays import Array, as_vector
from cml.data.design import SCALAR, Design
from cml.data.formula import Formula
from cml.data.tables import Table
from cml.errors import Code, InputError, describe_rows, listing, unknown_name
from cml.problem.index_law import UserLaw
from cml.problem.index_objective import IndexColumns, IndexObjective
from cml.problem.weights import read_weights
from cml.settings import Settings


@dataclass(frozen=True, eq=False)
class IndexModel:
    """A log-likelihood that depends on the parameters only through linear indices ``X @ beta``.

    Derivatives are taken in the indices, so their cost does not grow with the number of regressors,
    and the rows are processed in blocks on all cores.

    Parameters
    ----------
    loglik
        ``loglik(*responses, *indices)``: the log-likelihood of each row, computed elementwise.
    response
        A column name or an array, or a list of them.
    equations
        For each index, by name: the right side of a formula, a matrix, or None for one scalar parameter.
    offsets
        By equation name: a column name or an array that is added to the index.
    gradient, hessian
        Optional functions with the arguments of ``loglik``. ``gradient`` returns one array per index,
        and ``hessian`` a square nested list of them.
    """

    loglik: Callable[..., Any]
    response: Any
    equations: Mapping[str, Any]
    _: KW_ONLY
    offsets: Mapping[str, Any] | None = None
    gradient: Callable[..., Any] | None = None
    hessian: Callable[..., Any] | None = None

    def __post_init__(self) -> None:
        if not callable(self.loglik):
            raise InputError(f"loglik must be a function, not {type(self.loglik).__name__}")
        if not isinstance(self.equations, Mapping) or not self.equations:
            raise InputError('equations must be a dict such as {"mean": "x1 + x2", "variance": None}')
        for name in self.offsets or ():
            if name not in self.equations:
                raise InputError(f"offsets: {unknown_name('equation', name, list(self.equations))}")


def bind(model: IndexModel, data: Any, settings: Settings) -> tuple[IndexObjective, list[str]]:
    """The model's objective on the data, and the names of its parameters."""
    responses = _listed(model.response)
    offsets = [(model.offsets or {}).get(name) for name in model.equations]
    uses_table = any(isinstance(item, str) for item in (*responses, *offsets, *model.equations.values()))
    table = Table(data, settings) if uses_table else None

    def vector(item: Any, label: str) -> Array:
        if table is not None and isinstance(item, str):
            table.refuse_missing([item], "Drop or fill those rows first")
            return table.numbers(item)
        values = as_vector(item, label)
        if np.isnan(values.sum()) and len(rows := np.flatnonzero(np.isnan(values))):
            raise InputError(f"{label} is NaN in {describe_rows(rows)}", Code.UNDEFINED_AT_START)
        return values

    def design(name: str, equation: Any) -> Design:
        if table is not None and isinstance(equation, str):
            formula = Formula(equation, table)
            table.refuse_missing(formula.columns, "Drop or fill those rows first")
            return formula.design(table)
        return SCALAR if equation is None else Design.from_matrix(equation, f"equation {name!r}")

    columns = IndexColumns(
        [vector(item, "the response") for item in responses],
        [design(name, equation) for name, equation in model.equations.items()],
        [None if item is None else vector(item, "the offset") for item in offsets],
    )
    count = _common_length(columns, list(model.equations), table)
    weights = read_weights(settings, table or data, count)
    law = UserLaw(model.loglik, model.gradient, model.hessian)
    names = [
        name if equation is None else f"{name}.{column}"
        for (name, equation), found in zip(model.equations.items(), columns.designs, strict=True)
        for column in found.names
    ]
    return IndexObjective(law, columns.widths, columns.rows(count, weights, settings.threads), columns.scalars), names


def _listed(response: Any) -> list[Any]:
    if response is None:
        return []
    several = isinstance(response, list | tuple) and all(isinstance(item, str) or np.ndim(item) for item in response)
    return list(response) if several else [response]


def _common_length(columns: IndexColumns, names: list[str], table: Table | None) -> int:
    lengths = [("the response", len(values)) for values in columns.responses]
    for name, design, offset in zip(names, columns.designs, columns.offsets, strict=True):
        lengths += [(f"equation {name!r}", len(part)) for part in design.parts[:1]]
        lengths += [(f"the offset of {name!r}", len(offset))] if offset is not None else []
    lengths += [("the data", table.count)] if table else []
    if len({length for _, length in lengths}) != 1:
        found = listing(f"{label} has {length:,}" for label, length in lengths) or "there is no data"
        raise InputError(f"the model's parts must have the same number of rows, but {found}")
    return lengths[0][1]

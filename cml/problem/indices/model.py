"""IndexModel, the public description of a likelihood that depends on a few linear indices."""

import inspect
from collections.abc import Callable, Mapping
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from cml.arrays import Array
from cml.data.base_source import Source
from cml.data.columns import Column
from cml.data.design import SCALAR, Design
from cml.data.formulas.formula import Formula
from cml.data.sources import as_table
from cml.data.streaming import Plain, stream
from cml.data.tables import Table
from cml.errors import Code, InputError, describe_rows, listing, unknown_name
from cml.problem.indices.distribution import UserDistribution
from cml.problem.indices.equations import Equations, Offset
from cml.problem.indices.objective import IndexColumns, IndexObjective
from cml.problem.sample.sample import Sample, Selection
from cml.problem.sample.selecting import Needs, select_sample
from cml.settings import Settings


@dataclass(frozen=True, eq=False)
class IndexModel:
    r"""A log-likelihood that depends on the parameters only through linear indices ``X @ beta``.

    Pass it to `fit` in place of a function. The regressors can then be given by formulas, and the result has
    predictions and marginal effects.

    Parameters
    ----------
    loglik : callable
        ``loglik(*responses, *indices)`` returns the log-likelihood of each row. It must be elementwise: a function in
        which one row depends on other rows is refused.
    response : str, array or list
        The dependent variable, as a column name or an array; or a list of several, in the order of the arguments.
    equations : dict
        An entry for each index, in the order of the arguments. The key is its name. The value is the right side of a
        formula such as ``"age + C(region)"``, a matrix that is used as it is, or ``None`` for one scalar parameter.
    offsets : dict, optional
        By the name of an equation, a column name or an array that is added to its index, such as a log exposure.
    gradient : callable, optional
        Takes the arguments of ``loglik``, and returns its derivative in each index: one array for each.
    hessian : callable, optional
        Takes the arguments of ``loglik``, and returns its second derivatives in the indices: a square nested list of
        arrays.

    See Also
    --------
    fit : Estimate the model.

    Notes
    -----
    Derivatives are taken in the indices :math:`\eta_j = X_j \beta_j`, and carried to the coefficients by the chain
    rule:

    .. math:: \frac{\partial^2 \ell}{\partial \beta_j \, \partial \beta_k'} = X_j' \, \operatorname{diag}
              \left( \frac{\partial^2 \ell_i}{\partial \eta_{ij} \, \partial \eta_{ik}} \right) X_k.

    So the number of calls of ``loglik`` does not grow with the number of regressors. The rows are processed in blocks
    on all cores, and may be streamed from a file.

    Examples
    --------
    A Poisson regression for the number of breaks on 54 looms:

    >>> def poisson(breaks, rate):
    ...     return breaks * rate - np.exp(rate)
    >>> model = cml.IndexModel(poisson, response="breaks", equations={"rate": "wool"})
    >>> result = cml.fit(model, None, cml.datasets.load("warpbreaks"))
    >>> print(result.names, result.x.round(3))
    ['rate.Intercept', 'rate.wool[T.B]'] [ 3.435 -0.206]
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
        _check_order(self.loglik, listed_responses(self.response), list(self.equations))


def _check_order(function: Callable[..., Any], responses: list[Any], equations: list[str]) -> None:
    """Arguments go by position, so names in another order would put the estimates under the wrong labels."""
    try:
        parameters = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):
        return
    arguments = [one.name for one in parameters if one.kind <= one.POSITIONAL_OR_KEYWORD]
    count = len(responses)
    for label, given, taken in (
        ("responses", responses, arguments[:count]),
        ("equations", equations, arguments[count:]),
    ):
        taken = taken[: len(given)]
        if any(isinstance(name, str) and name in taken and taken.index(name) != at for at, name in enumerate(given)):
            raise InputError(f"the {label} reach loglik by position; list them in its order: {', '.join(taken)}")


class Bound(NamedTuple):
    """A model on its sample: the objective, its parameters, what forms its indices, and the model on those rows."""

    objective: IndexObjective
    names: list[str]
    equations: Equations
    sample: Sample
    model: IndexModel


def bind(model: IndexModel, data: Any, settings: Settings, selection: Selection) -> Bound:
    offsets = {name: part for name, part in (model.offsets or {}).items() if part is not None}
    columnar = [*listed_responses(model.response), *offsets.values()]
    parts = [item for item in (*columnar, *model.equations.values()) if item is not None]
    arrays = [item for item in parts if not isinstance(item, str)]
    if isinstance(data, Source) and arrays:
        raise InputError("with streamed or distributed data, responses, offsets and equations must name columns")
    head = as_table(data, settings) if len(arrays) < len(parts) else None
    formulas = {name: Formula(text, head) for name, text in model.equations.items() if head and isinstance(text, str)}
    used = [item for item in columnar if isinstance(item, str)]
    used += [name for formula in formulas.values() for name in formula.columns]

    def build(given: Any, settings: Settings) -> Plain:
        sample = select_sample(given, settings, selection, Needs(used, arrays=arrays, table=head is not None))
        own, table = _on_rows(model, sample), sample.table
        columns = IndexColumns(
            [_vector(item, table, "the response") for item in listed_responses(own.response)],
            [
                formulas[name].design(table) if table and name in formulas else _design(name, given)
                for name, given in own.equations.items()
            ],
            [
                _vector(own.offsets[name], table, "the offset") if own.offsets and name in offsets else None
                for name in own.equations
            ],
        )
        count = _common_length(columns, list(own.equations), sample.table)
        return Plain(columns.rows(count, sample.weights(count), settings), sample, (columns, own))

    if isinstance(data, Source):
        (_, _, (columns, own)), rows, _ = stream(data, used, list(formulas.values()), build, settings)
        sample = Sample(data, settings, table=head)
    else:
        rows, sample, (columns, own) = build(data, settings)
    names = [
        name if equation is None else f"{name}.{column}"
        for (name, equation), found in zip(model.equations.items(), columns.designs, strict=True)
        for column in found.names
    ]
    objective = IndexObjective(
        UserDistribution(model.loglik, model.gradient, model.hessian), columns.widths, rows, columns.scalars
    )
    equations = Equations(
        list(model.equations),
        [formulas.get(name) or design for name, design in zip(model.equations, columns.designs, strict=True)],
        [
            None if values is None else Offset(offsets[name] if isinstance(offsets[name], str) else values)
            for name, values in zip(model.equations, columns.offsets, strict=True)
        ],
    )
    return Bound(objective, names, equations, sample, own)


def _on_rows(model: IndexModel, sample: Sample) -> IndexModel:
    """With its own arrays matched to the data's labels, and on the rows that are kept."""
    if sample.index is None and sample.kept is None:
        return model

    def narrowed(part: Any) -> Any:
        return part if part is None or isinstance(part, str) else sample.narrowed(part, "a part of the model")

    return replace(
        model,
        response=[narrowed(part) for part in listed_responses(model.response)],
        equations={name: narrowed(part) for name, part in model.equations.items()},
        offsets={name: narrowed(part) for name, part in (model.offsets or {}).items()},
    )


def _vector(item: Any, table: Table | None, label: str) -> Array:
    if table is not None and isinstance(item, str):
        return table.numbers(item)
    values = Column(item, label).numbers()
    if np.isnan(values.sum()) and len(rows := np.flatnonzero(np.isnan(values))):
        raise InputError(f"{label} is NaN in {describe_rows(rows)}", Code.UNDEFINED_AT_START)
    return values


def _design(name: str, matrix: Any) -> Design:
    return SCALAR if matrix is None else Design.from_matrix(matrix, f"equation {name!r}")


def listed_responses(response: Any) -> list[Any]:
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

"""Turning a recording by rows into an index model."""

import functools
import math
import operator
from collections.abc import Sequence
from typing import Any

import numpy as np

from cml.arrays import Array
from cml.data.design import SCALAR, Design
from cml.data.rows import Block
from cml.data.sparse import MANY_DUMMIES, SparseRegressors, dummies
from cml.expressions.expansion import Differentiator
from cml.expressions.graph import Graph, Term
from cml.problem.indices.exact import Symbols, exact_distribution
from cml.problem.indices.link import Link
from cml.problem.indices.objective import IndexColumns, IndexObjective
from cml.recording.costs import Budget, Work, by_rows
from cml.recording.refusal import Unrecordable
from cml.recording.rows.leaves import Column, Dummies, Index, Total, sample
from cml.recording.rows.linear import IndexFinder, Linear, with_shared_indices
from cml.recording.rows.recorder import RowRecorder
from cml.recording.rows.terms import Terms, is_binary
from cml.recording.rows.values import RowArray
from cml.recording.subject import Subject
from cml.recording.tape.builder import MOST_NODES
from cml.recording.tape.codes import SPECIAL
from cml.settings import Settings

_NEGLIGIBLE = 1e7  # nanoseconds, which whatever follows the fit will win back
_THREADED_ROWS, _CALLS_PER_COLUMN, _NARROW = 250_000, 3, 16


def record_rows(
    subject: Subject, x: Array, rows: int, weights: Array | None, settings: Settings, budget: Budget | None
) -> IndexObjective:
    """Record the function by rows at x, and return it as an index model. Raises Unrecordable.

    ``rows`` is about how many observations there are.
    """
    recorder = RowRecorder(x, rows)
    result = subject.run(recorder, recorder.theta)
    if not isinstance(result, RowArray) or result.cells.size != 1 or result.within is not None:
        raise Unrecordable("the result is not one term for all rows")
    terms, (term,) = recorder.terms, result.terms()
    term, count = (term, result.count) if result.axis is not None else _from_totals(terms, term)
    term = _guarded(term, recorder.guards, count)
    coefficients = [one for leaf in terms.leaves([term], Index) for one in leaf.coefficients]
    if terms.leaves([term, *coefficients], Total):
        raise Unrecordable("the rows depend on a sum over all of them")
    term = IndexFinder(terms, with_shared_indices(terms, term)).gathered()
    objective = _index_model(terms, term, count, weights if result.axis is not None else None, settings, budget)
    objective.by_observation, objective.guards = result.axis is not None, len(recorder.guards)
    return objective


def _from_totals(terms: Terms, result: Term) -> tuple[Term, int]:
    """Rewrite a result that is linear in sums over rows as one term by row, and return it with its number of rows.

    The rows of sums of different length follow each other.
    """
    graph, totals = terms.graph, terms.leaves([result], Total)
    symbols = [graph.symbol(total) for total in totals]
    factors = Differentiator([result], symbols).gradient()
    if not totals or terms.leaves(factors, Total):
        raise Unrecordable("the result is not a sum over the rows")
    by_count: dict[int, Term] = {}
    for total, factor in zip(totals, factors, strict=True):
        by_count[total.count] = factor * total.term + by_count.get(total.count, 0.0)
    term, count, first = graph.constant(0), sum(by_count), 0
    for length, part in by_count.items():
        rows = np.arange(first, first := first + length)
        term = part if length == count else terms.placed([part], rows, [term], count)[0]
    rest = graph.rebuild([result], {symbol.index: graph.constant(0) for symbol in symbols})[0]
    return term + rest / count, count


def _guarded(term: Term, guards: Sequence[tuple[Term, int]], count: int) -> Term:
    """Make the term NaN wherever the function would take another branch than the recorded one."""
    for test, rows in guards:
        if rows not in (0, count):
            raise Unrecordable("a branch on other rows than the result's")
        term = term + test.apply("cond", math.nan, 0)
    return term


def _index_model(
    terms: Terms, term: Term, count: int, weights: Array | None, settings: Settings, budget: Budget | None
) -> IndexObjective:
    """Build the objective of a term whose indices have been found. A parameter outside them is a scalar index."""

    def coefficients_of(key: Any) -> list[Term]:
        return key.coefficients if isinstance(key, Linear) else [terms.parameters[key]]

    indices = sorted(terms.leaves([term], Linear, int), key=lambda key: coefficients_of(key)[0].index)
    if not indices:
        raise Unrecordable("the result does not depend on the parameters")
    columns, designs = terms.leaves([term], Column), dict[Any, Design]()
    layout = [_design(key, count, designs) if isinstance(key, Linear) else SCALAR for key in indices]
    bound = IndexColumns([column.values for column in columns], layout, [None] * len(layout))
    coefficients = [coefficient for key in indices for coefficient in coefficients_of(key)]
    cells = [design.cells for design in layout]
    _check_price(terms, term, coefficients, cells, count, budget)
    link = None
    if [one.index for one in coefficients] != [one.index for one in terms.parameters]:
        link = Link(_detached(coefficients, list(range(len(terms.x)))), len(terms.x))
    distribution = _distribution(term, columns, indices, bound.scalars, count)
    # Threads get in each other's way unless the calls of NumPy are few and long. One thread likes its blocks in cache.
    shared = count >= _THREADED_ROWS and distribution.calls * len(indices) <= _CALLS_PER_COLUMN * sum(cells)
    blocks = {
        "rowfac": settings.rowfac * (2 if shared else 0.5 if sum(cells) <= _NARROW else 1),
        "threads": settings.threads or (None if shared else 1),
    }
    rows = bound.rows(count, weights, settings.replace(row=0, lag=0, **blocks))
    return IndexObjective(distribution, bound.widths, rows, bound.scalars, link)


def _check_price(
    terms: Terms, term: Term, coefficients: list[Term], widths: list[int], count: int, budget: Budget | None
) -> None:
    """Raise Unrecordable if a tape or finite differences would be cheaper than this recording.

    ``widths`` counts the numbers in a row of each index.
    """
    graph, size = terms.graph, len(terms.x)
    long = graph.dependents([term], map(graph.symbol, terms.leaves([term], Column, Linear)))
    operations = [node.operation for index in long if (node := graph.nodes[index]).arguments]
    nodes = sum(bool(graph.nodes[index].arguments) for index in graph.ancestry([term])) + _count_partials(coefficients)
    specials = sum(operation in SPECIAL for operation in operations)
    work = Work(0, len(operations), count * (len(operations) + len(widths)), count * specials, count * sum(widths))
    if (price := by_rows(count, nodes, len(operations), widths)) < _NEGLIGIBLE:
        return
    is_cheaper = work.entries + work.terms < MOST_NODES and work.by_tape(min(size, sum(widths))) < price
    if is_cheaper and (budget is None or budget.tape_pays(work)):
        raise Unrecordable("a tape is cheaper")
    if budget and not budget.exceeds(price, work):
        raise Unrecordable("a recording would not pay for this function", is_final=True)


def _count_partials(coefficients: list[Term]) -> int:
    """Count the partial derivatives behind the coefficients: one for each operation and parameter that it uses."""
    graph, parameters, count = coefficients[0].graph, dict[int, int](), 0
    for index in graph.ancestry(coefficients):
        operation, arguments, payload = graph.nodes[index]
        own = 1 << payload if operation == "symbol" else 0
        parameters[index] = functools.reduce(operator.or_, map(parameters.__getitem__, arguments), own)
        count += parameters[index].bit_count() * bool(arguments)
    return count


def _design(linear: Linear, count: int, known: dict[Any, Design]) -> Design:
    """Return the regressors of an index. Indices with the same ones share a Design, and so the work of gathering it."""
    matrices = [matrix for matrix, _ in linear.pieces]
    if (key := tuple(map(id, matrices))) in known:
        return known[key]
    is_sparse = sum(one.levels for one in matrices if isinstance(one, Dummies)) >= MANY_DUMMIES
    constant = matrices[0] is None and not is_sparse
    parts = [
        np.broadcast_to(1.0 if one is None else one, (count, 1)) if one is None or len(one) != count else one
        for one in matrices[constant:]
    ]
    if is_sparse:
        parts = [
            SparseRegressors.of(
                [dummies(one.codes, one.levels) if isinstance(one, Dummies) else np.asarray(one) for one in parts]
            )
        ]
    return known.setdefault(key, Design(("",) * len(linear.coefficients), tuple(parts), constant))


def _distribution(
    term: Term, columns: Sequence[Column], indices: Sequence[Any], scalars: Sequence[bool], count: int
) -> Any:
    """Compile the term as a log density of the columns, with exact derivatives in the indices."""
    binary = [at for at, column in enumerate(columns) if is_binary(sample(column.values))]
    symbols = Symbols(range(len(columns)), range(len(columns), len(columns) + len(indices)), scalars)
    return exact_distribution(_detached([term], [*columns, *indices])[0], symbols, count, binary)


def _detached(terms: Sequence[Term], keys: Sequence[Any]) -> list[Term]:
    """Copy the terms into a graph of their own, which holds no data: each symbol is its key's position in ``keys``."""
    source, graph, copies = terms[0].graph, Graph(), dict[int, Term]()
    positions = {key: position for position, key in enumerate(keys)}
    for index in source.ancestry(terms):
        operation, arguments, payload = source.nodes[index]
        if arguments:
            copies[index] = graph.apply(operation, *map(copies.__getitem__, arguments))
        else:
            copies[index] = graph.symbol(positions[payload]) if operation == "symbol" else graph.constant(payload)
    return [copies[term.index] for term in terms]


def record_distribution(subject: Subject, objective: IndexObjective, x: Array, pilot: Block) -> IndexObjective:
    """Record the elementwise function of an IndexModel, with a tracer for each response and index."""
    recorder = RowRecorder(x, pilot.size, any_rows=True)
    responses, indices = (
        [Column(values) for values in some] for some in (pilot.data.responses, objective.indices(x, pilot))
    )
    result = subject.run(
        recorder,
        *(RowArray(recorder, [recorder.graph.symbol(key).index], 0, pilot.size) for key in responses + indices),
    )
    if (
        not isinstance(result, RowArray)
        or result.full_shape != (pilot.size,)
        or result.axis is None
        or result.within is not None
    ):
        raise Unrecordable("the result is not one term for all rows")
    term = _guarded(result.terms()[0], recorder.guards, pilot.size)
    return objective.with_distribution(_distribution(term, responses, indices, objective.scalars, objective.rows.count))

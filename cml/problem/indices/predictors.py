"""The indices of a log-likelihood that is written as text, and the terms that the text adds to them."""

from collections import defaultdict
from typing import NamedTuple

import numpy as np

from cml.data.design import SCALAR, Design
from cml.data.formulas.formula import Formula
from cml.expressions.graph import Term
from cml.expressions.model import ModelText
from cml.expressions.symbols import Combination
from cml.problem.indices.equations import AddedTerms, Equations

_SIGNS = {"+": (1, 1), "-": (1, -1), "negate": (-1,)}
Sum = frozenset[tuple[int, int]]  # the sign and the node of each term


class Predictor(NamedTuple):
    """What is ``added`` to a combination wherever it stands, and the columns that are added in some places only."""

    added: AddedTerms | None
    sometimes: list[str]


def text_equations(text: ModelText, term: Term) -> tuple[Equations, dict[str, Predictor]]:
    """Each linear combination and each other parameter is an index, in order of appearance."""
    parameters, parts, places, predictors = text.parameters, dict[str, Formula | Design](), [], {}
    for key in text.graph.symbols([term]):
        if isinstance(key, Combination):
            by_column = {column: parameters.index(name) for name, column in key.terms}
            parts[key.name] = Formula.of_columns(columns := [column for column in by_column if column is not None])
            places.append(np.array([by_column.get(column, -1) for column in (None, *columns)]))
            predictors[key.name] = _predictor(text, term, text.graph.symbol(key))
        elif isinstance(key, str):
            parts[key + "_" * (key in parts)] = SCALAR
            places.append(np.array([parameters.index(key)]))
    return Equations(list(parts), list(parts.values()), [None] * len(parts), places), predictors


def _predictor(text: ModelText, term: Term, combination: Term) -> Predictor:
    graph = text.graph
    unknowns = [graph.symbol(key) for key in graph.symbols([term]) if isinstance(key, str | Combination)]
    varying = graph.dependents([term], unknowns)
    # Data that is taken off the combination, as in y - {xb:}, is the response.
    sums = [{(sign, at) for sign, at in one if at in varying or sign > 0} for one in _sums_around(term, combination)]
    always = set.intersection(*sums) if sums else set()
    sometimes = text.columns(*(Term(graph, at) for one in sums for _, at in one - always))
    if not always:
        return Predictor(None, sometimes)
    added = text.expanded(sum((sign * Term(graph, at) for sign, at in sorted(always)), graph.constant(0)))
    variables = text.columns(*(Term(graph, at) for _, at in always if at in varying))
    return Predictor(AddedTerms(added, text.parameters, variables), sometimes)


def _sums_around(term: Term, part: Term) -> list[Sum]:
    """For each place where a part stands, the other terms of its sum. The log-likelihood's own sum does not count."""
    graph = term.graph
    holding = graph.dependents([term], [part])
    around: dict[int, set[Sum]] = defaultdict(set)
    for index in sorted(holding, reverse=True):
        operation, arguments, _ = graph.nodes[index]
        inner = [at for at, argument in enumerate(arguments) if argument in holding]
        for at in inner:
            if operation not in _SIGNS:
                around[arguments[at]].add(frozenset())
                continue
            signs = _SIGNS[operation]
            beside = [(sign, node) for sign, node in zip(signs, arguments, strict=True) if node not in holding]
            terms = frozenset(one for sign, node in beside for one in _terms(Term(graph, node), sign))
            around[arguments[at]] |= {
                frozenset((sign * signs[at], node) for sign, node in outer | terms) for outer in around[index]
            }
    return list(around[part.index])


def _terms(term: Term, sign: int) -> list[tuple[int, int]]:
    found, pending = [], [(sign, term.index)]
    while pending:
        sign, index = pending.pop()
        operation, arguments, _ = term.graph.nodes[index]
        if operation in _SIGNS:
            pending += [(sign * own, node) for own, node in zip(_SIGNS[operation], arguments, strict=True)]
        else:
            found.append((sign, index))
    return found

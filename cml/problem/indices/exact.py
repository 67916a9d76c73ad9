"""A term of the expressions as the distribution of an index model, with exact derivatives."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from cml.arrays import Array
from cml.expressions.expansion import Differentiator
from cml.expressions.graph import Term
from cml.expressions.program import Program
from cml.locks import fork_safe_lock
from cml.problem.indices.distribution import Distribution, Expansion, IndexSteps

_BUILDING = fork_safe_lock()  # blocks run in threads, and a graph must grow in one at a time
_SWITCHED_FROM = 4000  # rows; with fewer, sorting them costs more than the unused branch
_SAVING = 0.75  # the share of the work that each branch may have left
# In additions, roughly; a where is slow because its branches cannot be predicted.
_COSTS = {"cond": 6, "guarded": 4, "^": 6, "exp": 2, "ln": 2, "ln1p": 3, "expm1": 3, "invlogit": 8, "lnaddexp": 25}
_COSTS |= dict.fromkeys(("lnnormal", "normal", "lngamma", "erf", "erfc", "lninvlogit", "gammainc", "gammaincc"), 30)

# Finite wherever their arguments are, short of an overflow.
_FINITE = {"+", "-", "*", "negate", "square", "abs", "lnnormal", "normal", "invlogit", "lninvlogit", "lnaddexp"}


class Symbols(NamedTuple):
    """The keys of a distribution's symbols. ``scalars`` marks the indices that are one parameter."""

    responses: Sequence[Any]
    indices: Sequence[Any]
    scalars: Sequence[bool]


class ExpressionDistribution(Distribution):
    def __init__(self, term: Term, symbols: Symbols) -> None:
        self._term = term
        self._symbols = symbols
        self._programs: dict[int, tuple[Program, list[Any]]] = {}

    @property
    def calls(self) -> int:
        """Of NumPy, for the value alone."""
        graph = self._term.graph
        return sum(bool(graph.nodes[index].arguments) for index in graph.ancestry([self._term]))

    def _program(self, order: int) -> tuple[Program, list[Any]]:
        with _BUILDING:
            if order not in self._programs:
                slopes, bends = self._derivatives(order) if order else ([], {})
                self._programs[order] = Program(self._term.graph, [self._term, *slopes, *bends.values()]), list(bends)
            return self._programs[order]

    def _derivatives(self, order: int) -> tuple[list[Term], dict[Any, Term]]:
        term, graph = self._term, self._term.graph
        variables = [graph.symbol(key) for key in self._symbols.indices]
        if graph.is_elementwise(term):
            differentiator = Differentiator([term], variables)
            return differentiator.gradient(), differentiator.hessian() if order == 2 else {}
        # Where rows depend on other rows, only the chain rules themselves can follow.
        slopes = [graph.derivative(term, variable) for variable in variables]
        pairs = ((row, column) for row in range(len(slopes) * (order - 1)) for column in range(row + 1))
        return slopes, {(row, column): graph.derivative(slopes[row], variables[column]) for row, column in pairs}

    def parts(self, order: int, responses: Sequence[Array], indices: Sequence[Any]) -> tuple[list[Any], Any]:
        """The value and its derivatives, each perhaps one number for all rows; and the places of the second ones."""
        (program, places), keys = self._program(order), (*self._symbols.responses, *self._symbols.indices)
        return program.with_derivatives(dict(zip(keys, (*responses, *indices), strict=True))), places

    def _by_row(
        self, order: int, responses: Sequence[Array], indices: Sequence[Any], size: int
    ) -> tuple[list[Any], Any]:
        parts, places = self.parts(order, responses, indices)
        return [part if np.ndim(part) else np.full(size, part) for part in parts], places

    def _expansion(self, order: int, responses: Sequence[Array], indices: Sequence[Array]) -> Expansion:
        # A scalar's functions need computing only once.
        pairs = zip(indices, self._symbols.scalars, strict=True)
        reduced = [index[0] if scalar and (index == index[0]).all() else index for index, scalar in pairs]
        (values, *parts), places = self._by_row(order, responses, reduced, len(indices[0]))
        count, bends = len(indices), dict(zip(places, parts[len(indices) :], strict=True))
        second = [[bends.get((row, column)) for column in range(row + 1)] for row in range(count)] if order == 2 else ()
        return Expansion(values, parts[:count], second)

    def values(self, responses: Sequence[Array], indices: Sequence[Array]) -> Array:
        return self._expansion(0, responses, indices).values

    def slopes(self, responses: Sequence[Array], indices: Sequence[Array], steps: IndexSteps | None) -> Expansion:
        return self._expansion(1, responses, indices)

    def expand(self, responses: Sequence[Array], indices: Sequence[Array], steps: IndexSteps | None) -> Expansion:
        return self._expansion(2, responses, indices)


class SwitchedDistribution(ExpressionDistribution):
    """Where the data chooses between two branches, as under censoring, each runs on its own rows only."""

    def __init__(self, term: Term, symbols: Symbols, switch: Term, branches: Sequence[Term]) -> None:
        super().__init__(term, symbols)
        self._switch = Program(term.graph, [switch])
        self._branches = [ExpressionDistribution(branch, symbols) for branch in branches]
        self._used = [set(term.graph.symbols([branch])) for branch in branches]

    def _by_row(
        self, order: int, responses: Sequence[Array], indices: Sequence[Any], size: int
    ) -> tuple[list[Any], Any]:
        symbols = self._symbols
        (switch,) = self._switch(dict(zip(symbols.responses, responses, strict=True)))
        sides = [np.flatnonzero(switch == value) for value in (0, 1)]
        if len(sides[0]) + len(sides[1]) < size:
            return super()._by_row(order, responses, indices, size)
        firsts, merged = 1 + len(indices) * (order > 0), dict[Any, Array]()
        for rows, branch, used in zip(sides, self._branches, self._used, strict=True):
            if len(rows) == size:
                return branch._by_row(order, responses, indices, size)
            if not len(rows):
                continue
            some = (
                [one.take(rows) if np.ndim(one) and key in used else one for key, one in zip(*pair, strict=True)]
                for pair in ((symbols.responses, responses), (symbols.indices, indices))
            )
            parts, places = branch.parts(order, *some)
            for place, part in zip((*range(firsts), *places), parts, strict=True):
                if place not in merged:
                    merged[place] = np.zeros(size)
                merged[place][rows] = part
        return list(merged.values()), list(merged)[firsts:]


def exact_distribution(term: Term, symbols: Symbols, rows: int, binary: Sequence[Any] = ()) -> ExpressionDistribution:
    """``binary`` holds the keys of responses that seem to be all 0 and 1."""
    graph = term.graph
    if rows < _SWITCHED_FROM or not graph.is_elementwise(term):
        return ExpressionDistribution(term, symbols)
    varying = graph.dependents([term], map(graph.symbol, symbols.indices))
    nodes = (graph.nodes[index] for index in graph.ancestry([term]))
    tests = {node.arguments[0] for node in nodes if node.operation == "cond"} - varying
    best, least = None, 2 * _SAVING * _cost(term)
    for switch in sorted(tests | {graph.symbol(key).index for key in binary}):
        branches = [graph.rebuild([term], {switch: graph.constant(value)})[0] for value in (0, 1)]
        if switch not in tests:
            branches = [
                branch + _undefined_without(term, branch, Term(graph, switch), value)
                for value, branch in enumerate(branches)
            ]
        if (cost := sum(map(_cost, branches))) < least:
            best, least = (Term(graph, switch), branches), cost
    return ExpressionDistribution(term, symbols) if best is None else SwitchedDistribution(term, symbols, *best)


def _undefined_without(term: Term, branch: Term, switch: Term, value: int) -> Term:
    """0 times a logarithm of 0 is NaN, so what a factor of 0 has cancelled must still be checked. It has no slope."""
    graph = term.graph
    zeros, cancelled = graph.dependents([term], [switch]), []
    for index in graph.ancestry([term]):
        operation, arguments, _ = graph.nodes[index]
        if operation == "*" and index in zeros:
            factors = graph.rebuild([Term(graph, at) for at in arguments], {switch.index: graph.constant(value)})
            cancelled += [other for one, other in (factors, factors[::-1]) if one.number == 0]
    kept, checks = set(graph.ancestry([branch])), graph.constant(0)
    while cancelled:
        node = graph.nodes[(part := cancelled.pop()).index]
        if node.operation in _FINITE:
            cancelled += [Term(graph, at) for at in node.arguments if at not in kept]
        elif node.arguments and part.index not in kept:
            checks += part.apply("nan_unless_finite")
            kept.add(part.index)
    return checks


def _cost(term: Term) -> float:
    nodes = (term.graph.nodes[index] for index in term.graph.ancestry([term]))
    return sum(_COSTS.get(node.operation, 1) for node in nodes if node.arguments)

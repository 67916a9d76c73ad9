"""Expressions as a shared graph: equal subexpressions are one node, and every walk is a plain loop."""

from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from cml.expressions.operations import OPERATIONS


class Node(NamedTuple):
    operation: str  # "number", "symbol", or a key of OPERATIONS
    arguments: tuple[int, ...] = ()
    payload: Any = None


class Term:
    """A handle on one node. Arithmetic on terms adds nodes to their graph. ``number`` is a constant's value."""

    __slots__ = ("graph", "index", "number")

    def __init__(self, graph: "Graph", index: int) -> None:
        self.graph = graph
        self.index = index
        node = graph.nodes[index]
        self.number: float | None = node.payload if node.operation == "number" else None

    def apply(self, operation: str, *others: "Term | float") -> "Term":
        return self.graph.apply(operation, self, *others)

    def __add__(self, other: "Term | float") -> "Term":
        return self.graph.apply("+", self, other)

    def __radd__(self, other: float) -> "Term":
        return self.graph.apply("+", other, self)

    def __sub__(self, other: "Term | float") -> "Term":
        return self.graph.apply("-", self, other)

    def __rsub__(self, other: float) -> "Term":
        return self.graph.apply("-", other, self)

    def __mul__(self, other: "Term | float") -> "Term":
        return self.graph.apply("*", self, other)

    def __rmul__(self, other: float) -> "Term":
        return self.graph.apply("*", other, self)

    def __truediv__(self, other: "Term | float") -> "Term":
        return self.graph.apply("/", self, other)

    def __rtruediv__(self, other: float) -> "Term":
        return self.graph.apply("/", other, self)

    def __pow__(self, other: "Term | float") -> "Term":
        return self.graph.apply("^", self, other)

    def __neg__(self) -> "Term":
        return self.graph.apply("negate", self)


class Graph:
    """Nodes in an order in which arguments come before their users."""

    def __init__(self) -> None:
        self.nodes: list[Node] = []
        self._known: dict[Node, Term] = {}

    def constant(self, value: float) -> Term:
        return self._intern(Node("number", payload=float(value)))

    def symbol(self, key: Hashable) -> Term:
        return self._intern(Node("symbol", payload=key))

    def apply(self, operation: str, *arguments: Term | float) -> Term:
        terms = [item if isinstance(item, Term) else self.constant(item) for item in arguments]
        numbers = [term.number for term in terms]
        if numbers.count(None) == len(numbers) and operation != "negate":
            return self._intern(Node(operation, tuple([term.index for term in terms])))
        rule = OPERATIONS[operation]
        if None not in numbers and rule.elementwise:
            with np.errstate(all="ignore"):
                return self.constant(rule.function(*map(np.float64, numbers)))
        simpler = self._simplify(operation, terms, numbers)
        return simpler or self._intern(Node(operation, tuple(term.index for term in terms)))

    def _simplify(self, operation: str, terms: list[Term], numbers: list[float | None]) -> Term | None:
        first, last = terms[0], terms[-1]
        match operation, numbers:
            case ("+", [0, _]) | ("*", [1, _]) | ("*", [_, 0]):
                return last
            case ("+" | "-", [_, 0]) | ("*" | "/" | "^", [_, 1]) | ("*" | "/", [0, _]):
                return first
            case ("-", [0, _]) | ("*", [-1, _]):
                return -last
            case ("*", [_, -1]):
                return -first
            case ("^", [_, 0]):
                return self.constant(1)
            case ("^", [_, 2]):
                return first.apply("square")
            case ("negate", _) if self.nodes[first.index].operation == "negate":
                return Term(self, self.nodes[first.index].arguments[0])
            case ("guarded", [float(), _] | [_, float()]) if 0 in numbers or None in numbers[1:] or numbers[1] == 1:
                return first * last
            case ("cond", [_, 0, 0] | [0, _, _]):
                return last
            case ("cond", [1, _, _]):
                return terms[1]
        return None

    def _intern(self, node: Node) -> Term:
        if (term := self._known.get(node)) is None:
            self.nodes.append(node)
            term = self._known[node] = Term(self, len(self.nodes) - 1)
        return term

    def ancestry(self, terms: Iterable[Term]) -> list[int]:
        """The nodes that the terms depend on, themselves included, in order of evaluation."""
        seen = {term.index for term in terms}
        pending = list(seen)
        while pending:
            for argument in self.nodes[pending.pop()].arguments:
                if argument not in seen:
                    seen.add(argument)
                    pending.append(argument)
        return sorted(seen)

    def symbols(self, terms: Iterable[Term]) -> list[Any]:
        """The keys of the symbols that the terms depend on."""
        nodes = (self.nodes[index] for index in self.ancestry(terms))
        return [node.payload for node in nodes if node.operation == "symbol"]

    def is_elementwise(self, term: Term) -> bool:
        """Whether each row's value depends on that row alone."""
        operations = (OPERATIONS.get(self.nodes[index].operation) for index in self.ancestry([term]))
        return all(operation is None or operation.elementwise for operation in operations)

    def substitute(self, term: Term, replacements: Mapping[Any, Term]) -> Term:
        """The term with other terms in place of some symbols, by their keys."""
        return self.rebuild([term], {self.symbol(key).index: other for key, other in replacements.items()})[0]

    def rebuild(self, terms: Sequence[Term], replacements: Mapping[int, Term]) -> list[Term]:
        """The terms with others in place of some nodes, by their numbers."""
        rebuilt = dict(replacements)
        for index in self.ancestry(terms):
            node = self.nodes[index]
            if index not in rebuilt and any(argument in rebuilt for argument in node.arguments):
                arguments = (rebuilt.get(argument) or Term(self, argument) for argument in node.arguments)
                rebuilt[index] = self.apply(node.operation, *arguments)
        return [rebuilt.get(term.index, term) for term in terms]

    def rewrite(self, term: Term, change: Callable[[str, list[Term]], Term | None]) -> Term:
        """From the leaves up, with what ``change(operation, arguments)`` gives in place of a node, if anything."""
        rebuilt: dict[int, Term] = {}
        for index in self.ancestry([term]):
            operation, places, _ = self.nodes[index]
            arguments = [rebuilt.get(place) or Term(self, place) for place in places]
            if places and (found := change(operation, arguments)):
                rebuilt[index] = found
            elif not rebuilt.keys().isdisjoint(places):
                rebuilt[index] = self.apply(operation, *arguments)
        return rebuilt.get(term.index, term)

    def dependents(self, terms: Iterable[Term], sources: Iterable[Term]) -> set[int]:
        """Among the terms' ancestors, the sources and all that depend on them."""
        found = {source.index for source in sources}
        for index in self.ancestry(terms):
            if not found.isdisjoint(self.nodes[index].arguments):
                found.add(index)
        return found

    def derivative(self, term: Term, by: Term) -> Term:
        """The exact derivative with respect to a symbol, or to any other node taken as a variable."""
        zero = self.constant(0)
        slopes = {by.index: self.constant(1)}
        for index in self.ancestry([term]):
            node = self.nodes[index]
            if index != by.index and any(argument in slopes for argument in node.arguments):
                arguments = [Term(self, argument) for argument in node.arguments]
                changes = [slopes.get(argument, zero) for argument in node.arguments]
                slopes[index] = zero + OPERATIONS[node.operation].chain(Term(self, index), arguments, changes)
        return slopes.get(term.index, zero)

"""The first and second partial derivatives of each elementwise operation, worked out from its chain rule."""

import functools
from collections.abc import Sequence
from typing import NamedTuple

from cml.expressions.graph import Graph, Term
from cml.expressions.operations import OPERATIONS

RESULT = "result"


class Partials(NamedTuple):
    """By the positions of one argument or two, without those that are 0. The symbols are positions and RESULT."""

    graph: Graph
    terms: dict[tuple[int, ...], Term]
    steps: dict[tuple[int, ...], list[int]]

    def applied(self, by: tuple[int, ...], result: Term, arguments: Sequence[Term]) -> Term:
        """One of them at a node of another graph."""
        graph, built = result.graph, dict[int, Term]()
        for index in self.steps[by]:
            operation, inputs, payload = self.graph.nodes[index]
            if operation == "symbol":
                built[index] = result if payload == RESULT else arguments[payload]
            else:
                built[index] = (
                    graph.apply(operation, *map(built.__getitem__, inputs)) if inputs else graph.constant(payload)
                )
        return built[self.terms[by].index]


@functools.cache
def partials_of(operation: str) -> Partials:
    graph, rule = Graph(), OPERATIONS[operation]
    result, places = graph.symbol(RESULT), range(rule.arity)
    arguments = [graph.symbol(place) for place in places]
    terms: dict[tuple[int, ...], Term] = {}
    for place in places:
        changes = [graph.constant(other == place) for other in places]
        terms[place,] = first = graph.constant(0) + rule.chain(result, arguments, changes)
        for other in range(place + 1):
            through_result = graph.derivative(first, result) * terms[other,]
            terms[place, other] = graph.derivative(first, arguments[other]) + through_result
    terms = {by: term for by, term in terms.items() if term.number != 0}
    return Partials(graph, terms, {by: graph.ancestry([term]) for by, term in terms.items()})

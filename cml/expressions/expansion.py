"""All first and second derivatives of an elementwise term at once, as further terms.

One reverse sweep gives each node's adjoint, and so the gradient. Each curved node then adds its adjoint times its
second partials times its arguments' tangents to the Hessian. Tangents are sparse, so a mixture costs no more than its
components.
"""

from collections.abc import Iterator, Sequence
from typing import Any

from cml.caching import cached_property
from cml.expressions.graph import Term
from cml.expressions.partials import partials_of

Sparse = dict[Any, Term]


class Differentiator:
    def __init__(self, terms: Sequence[Term], variables: Sequence[Term]) -> None:
        self._graph = graph = terms[0].graph
        self._terms = terms
        self._variables = variables
        self._slopes: dict[int, list[tuple[int, Term]]] = {variable.index: [] for variable in variables}
        self._order = []
        for index in graph.ancestry(terms):
            if index not in self._slopes and (slopes := [(at[0], slope) for at, slope in self._partials(index, 1)]):
                self._slopes[index] = slopes
                self._order.append(index)

    def _partials(self, index: int, order: int) -> Iterator[tuple[list[int], Term]]:
        """With respect to the arguments that vary."""
        graph, node = self._graph, self._graph.nodes[index]
        if not any(argument in self._slopes for argument in node.arguments):
            return
        partials, arguments = partials_of(node.operation), [Term(graph, argument) for argument in node.arguments]
        for by in partials.terms:
            nodes = [node.arguments[place] for place in by]
            if len(by) == order and all(one in self._slopes for one in nodes):
                partial = partials.applied(by, Term(graph, index), arguments)
                twice = order == 2 and by[0] != by[1] and nodes[0] == nodes[1]
                if partial.number != 0:
                    yield nodes, 2 * partial if twice else partial

    @cached_property
    def _adjoints(self) -> Sparse:
        (term,) = self._terms
        adjoints = {term.index: self._graph.constant(1)}
        for index in reversed(self._order):
            for argument, slope in self._slopes[index] if index in adjoints else ():
                _add(adjoints, argument, adjoints[index] * slope)
        return adjoints

    def gradient(self) -> list[Term]:
        """Of the only term."""
        return [self._adjoints.get(variable.index) or self._graph.constant(0) for variable in self._variables]

    def tangents(self, wanted: Sequence[int]) -> list[Sparse]:
        """The derivatives of some nodes, by the variables' positions."""
        graph = self._graph
        needed = set(graph.ancestry(Term(graph, index) for index in wanted))
        found = {variable.index: {place: graph.constant(1)} for place, variable in enumerate(self._variables)}
        for index in filter(needed.__contains__, self._order):
            found[index] = {}
            for argument, slope in self._slopes[index]:
                for place, tangent in found[argument].items():
                    _add(found[index], place, slope * tangent)
        return [found.get(index, {}) for index in wanted]

    def hessian(self) -> Sparse:
        """Of the only term: the entries of the lower triangle that are not 0."""
        bends: Sparse = {}
        for index in filter(self._adjoints.__contains__, self._order):
            for nodes, bend in self._partials(index, 2):
                _add(bends, (max(nodes), min(nodes)), self._adjoints[index] * bend)
        nodes = list({index for pair in bends for index in pair})
        tangents, entries = dict(zip(nodes, self.tangents(nodes), strict=True)), Sparse()
        for (left, right), bend in bends.items():
            for row, along in tangents[left].items():
                scaled = bend * along
                for column, across in tangents[right].items():
                    if left != right or column <= row:
                        factor = 2 * across if left != right and row == column else across
                        _add(entries, (max(row, column), min(row, column)), scaled * factor)
        return {place: entry for place, entry in entries.items() if entry.number != 0}


def _add(sums: Sparse, key: Any, term: Term) -> None:
    sums[key] = sums[key] + term if key in sums else term

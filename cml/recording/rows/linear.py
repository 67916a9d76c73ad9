"""Finding the linear indices in a recorded term, however the function wrote them."""

from collections import Counter, defaultdict
from dataclasses import dataclass
from typing import Any

import numpy as np

from cml.expressions.graph import Term
from cml.recording.rows.leaves import Column, Dummies, Index
from cml.recording.rows.terms import Terms

_SUMS = {"+": (1, 1), "-": (1, -1), "negate": (-1,)}


@dataclass(eq=False)
class Linear:
    """A leaf that is a whole linear index. Each piece is a matrix, or None for a constant, with its coefficients."""

    pieces: tuple[tuple[Any, tuple[Term, ...]], ...]

    @property
    def coefficients(self) -> list[Term]:
        return [coefficient for _, some in self.pieces for coefficient in some]


def with_shared_indices(terms: Terms, term: Term) -> Term:
    """Merge indices that have the same coefficients and are used on disjoint rows.

    So ``X[seen] @ b`` and ``X[~seen] @ b`` become one index.
    """
    groups, replacements = defaultdict(list), dict[int, Term]()
    for leaf in terms.leaves([term], Index):
        if leaf.picks is not None and not isinstance(leaf.matrix, Dummies):
            groups[tuple(one.index for one in leaf.coefficients)].append(leaf)
    for group in groups.values():
        if len(group) > 1 and sum(1 * (leaf.picks >= 0) for leaf in group).max() <= 1:  # type: ignore[union-attr]
            picks = np.max([leaf.picks for leaf in group], axis=0)
            if all(leaf.matrix is group[0].matrix for leaf in group):
                matrix, whole = group[0].matrix, np.array_equal(picks, np.arange(len(group[0].matrix)))
                shared = terms.index(matrix, group[0].coefficients, None if whole else picks)
            else:
                firsts = np.cumsum([0] + [len(leaf.matrix) for leaf in group])
                picks = picks + sum(first * (leaf.picks >= 0) for first, leaf in zip(firsts, group, strict=False))
                shared = terms.index(np.concatenate([leaf.matrix for leaf in group]), group[0].coefficients, picks)
            replacements |= {terms.graph.symbol(leaf).index: shared for leaf in group}
    return terms.graph.rebuild([term], replacements)[0]


class IndexFinder:
    """Gathers sums such as ``a + b * x + Z @ c`` into one ``Linear`` leaf, where nothing else uses their parts."""

    def __init__(self, terms: Terms, term: Term) -> None:
        self._terms, self._graph, self._term = terms, terms.graph, term
        self._order = self._graph.ancestry([term])
        self._uses = Counter(argument for index in self._order for argument in self._graph.nodes[index].arguments)
        sources = [self._graph.symbol(key) for key in self._graph.symbols([term]) if not isinstance(key, Column)]
        self._varying = self._graph.dependents([term], sources)

    def gathered(self) -> Term:
        """Return the term, rebuilt with a ``Linear`` leaf for each index."""
        graph, inner, roots = self._graph, set[int](), {}
        for index in reversed(self._order):
            if graph.nodes[index].operation in _SUMS and index not in inner and index in self._varying:
                roots[index] = self._summands(index, 1, inner)
        rebuilt: dict[int, Term] = {}
        for index in self._order:
            operation, arguments, payload = graph.nodes[index]
            if isinstance(payload, Index):
                rebuilt[index] = graph.symbol(Linear(((payload.picked_matrix(), payload.coefficients),)))
            elif index in roots and (merged := self._merged(roots[index], rebuilt)):
                rebuilt[index] = merged
            else:
                rebuilt[index] = (
                    graph.apply(operation, *map(rebuilt.__getitem__, arguments)) if arguments else Term(graph, index)
                )
        return rebuilt[self._term.index]

    def _summands(self, root: int, sign: int, inner: set[int]) -> list[tuple[int, int]]:
        """Flatten a tree of sums into its summands with their signs, and add the nodes of that tree to ``inner``."""
        found, pending = [], [(root, sign)]
        while pending:
            index, sign = pending.pop()
            node = self._graph.nodes[index]
            if node.operation in _SUMS and index in self._varying and (index == root or self._uses[index] == 1):
                inner.add(index)
                pending += [(one, sign * own) for one, own in zip(node.arguments, _SUMS[node.operation], strict=True)]
            else:
                found.append((index, sign))
        return found[::-1]

    def _scaled_parameter(self, index: int) -> tuple[Term, Term] | None:
        """Split a node into a parameter and the data that multiplies it, or return None if it has another form."""
        graph = self._graph
        operation, arguments, payload = graph.nodes[index]
        if operation == "symbol" and isinstance(payload, int):
            return Term(graph, index), graph.constant(1)
        for own, other in {"*": (arguments, arguments[::-1]), "/": (arguments,)}.get(operation, ()):
            if self._uses[index] == 1 and other not in self._varying and (found := self._scaled_parameter(own)):
                return found[0], found[1].apply(operation, Term(graph, other))
        return None

    def _merged(self, summands: list[tuple[int, int]], rebuilt: dict[int, Term]) -> Term | None:
        """Rebuild a sum with its linear summands as one leaf, or return None if there is nothing to merge."""
        graph, pieces, rest = self._graph, list[tuple[Any, ...]](), self._graph.constant(0)
        for index, sign in summands:
            if isinstance(graph.nodes[index].payload, Index) and self._uses[index] == 1:
                pieces.append((sign, *graph.nodes[rebuilt[index].index].payload.pieces[0]))
            elif scaled := self._scaled_parameter(index):
                pieces.append((sign, scaled[1], scaled[:1]))
            else:
                rest = rest + rebuilt[index] if sign > 0 else rest - rebuilt[index]
        long = [piece for piece in pieces if not isinstance(piece[1], Term) or piece[1].number is None]
        if len(pieces) < 2 or not long:
            return None
        lead, parts = long[0][0], []
        for sign, regressors, coefficients in sorted(pieces, key=lambda piece: piece[2][0].index):
            if not isinstance(regressors, Term):
                parts.append((regressors, tuple(sign * lead * one for one in coefficients)))
            elif (factor := sign * lead * regressors).number == 1:
                parts.append((None, coefficients))
            else:
                parts.append((np.reshape(self._terms.values([factor])[0], (-1, 1)), coefficients))
        return rest + graph.symbol(Linear(tuple(parts))) if lead > 0 else rest - graph.symbol(Linear(tuple(parts)))

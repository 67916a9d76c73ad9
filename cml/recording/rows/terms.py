"""The expression graph of a recording by rows, with the data behind its symbols."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from cml.arrays import Array
from cml.expressions.graph import Graph, Term
from cml.expressions.program import Program
from cml.recording.rows.leaves import ArrayInterner, Column, Dummies, Index, Total, sample


class Terms:
    """Makes the leaves of a graph, with one symbol for equal data, and evaluates its terms at the point ``x``."""

    def __init__(self, x: Array) -> None:
        self.x = x
        self.graph = Graph()
        self.graph.constant(0)  # node 0, with which NumPy fills what it leaves empty
        self.parameters = [self.graph.symbol(place) for place in range(len(x))]
        self._interner = ArrayInterner()
        self._symbols: dict[Any, Term] = {}

    def column(self, values: Array) -> Term:
        """Return the term for a column of data. Equal values become a constant, and a dummy's complement 1 minus it."""
        values = np.asarray(values, float)
        few = sample(values)
        if (few == few[0]).all() and (values == few[0]).all():
            return self.graph.constant(few[0])
        if (
            is_binary(few)
            and self._interner.find(values) is None
            and (other := self._interner.find(1 - values)) is not None
        ):
            return 1 - self.column(other)
        values = self._interner.intern(values, copy=True)
        return self._symbol(id(values), Column(values))

    def index(self, matrix: Any, coefficients: Sequence[Term], picks: Array | None = None) -> Term:
        """Return the term ``(matrix @ coefficients)[picks]``. Columns with a constant coefficient become an offset."""
        numbers = [coefficient.number for coefficient in coefficients]
        if (fixed := np.array([number is not None for number in numbers])).any():
            offset = self.column(matrix[:, fixed] @ np.array(numbers)[fixed].astype(float))
            free = [one for one in coefficients if one.number is None]
            return offset + self.index(matrix[:, ~fixed], free) if free else offset
        if isinstance(matrix, Dummies):
            codes = self._interner.intern(matrix.codes)
            identity, matrix = id(codes), Dummies(codes, matrix.levels)
        else:
            identity = id(matrix := self._interner.intern(matrix))
        picks = None if picks is None else self._interner.intern(picks)
        key = identity, id(picks), tuple(coefficient.index for coefficient in coefficients)
        return self._symbol(key, Index(matrix, tuple(coefficients), picks))

    def look_up(self, table: Array, places: Array) -> Term:
        """Return the term for ``table[places]``, where the table is a small array of nodes, as an index on dummies."""
        used = np.flatnonzero(np.bincount(places))
        entries = {node: Term(self.graph, node) for node in table[used].tolist()}
        if len(entries) == 1:
            return next(iter(entries.values()))
        free = {
            node: code for code, node in enumerate(sorted(node for node in entries if entries[node].number is None))
        }
        codes, offsets = np.full(len(table), -1), np.zeros(len(table))
        codes[used] = [free.get(node, -1) for node in table[used].tolist()]
        offsets[used] = [entries[node].number or 0.0 for node in table[used].tolist()]
        offset = self.column(offsets[places])
        return (
            offset + self.index(Dummies(codes[places], len(free)), [entries[node] for node in free]) if free else offset
        )

    def total(self, term: Term, count: int) -> Term:
        return self._symbol(("total", term.index, count), Total(term, count))

    def _symbol(self, key: Any, leaf: Any) -> Term:
        if key not in self._symbols:
            self._symbols[key] = self.graph.symbol(leaf)
        return self._symbols[key]

    def leaves(self, terms: Sequence[Term], *kinds: type) -> list[Any]:
        """Return the leaves of these types on which the terms depend."""
        return [key for key in self.graph.symbols(terms) if isinstance(key, kinds)]

    def _replaced(self, terms: Sequence[Term], change: Any) -> list[Term]:
        """Rebuild the terms with ``change(leaf)`` in place of each leaf that differs by row."""
        leaves = self.leaves(terms, Column, Index)
        return self.graph.rebuild(terms, {self.graph.symbol(leaf).index: change(leaf) for leaf in leaves})

    def on_rows(self, terms: Sequence[Term], picks: slice | Array) -> list[Term]:
        """Return the same terms on the picked rows. Where a pick is -1, any value will do."""

        def change(leaf: Column | Index) -> Term:
            if isinstance(leaf, Column):
                return self.column(leaf.values[picks])
            if leaf.picks is None and isinstance(picks, slice) and not isinstance(leaf.matrix, Dummies):
                return self.index(leaf.matrix[picks], leaf.coefficients)
            chosen = (np.arange(len(leaf.matrix)) if leaf.picks is None else leaf.picks)[picks]
            return self.index(
                leaf.matrix, leaf.coefficients, chosen if isinstance(picks, slice) else np.where(picks < 0, -1, chosen)
            )

        return self._replaced(terms, change)

    def in_row(self, terms: Sequence[Term], row: int) -> list[Term]:
        """Return the terms at one row, with its data as constants."""

        def change(leaf: Column | Index) -> Term:
            if isinstance(leaf, Column):
                return self.graph.constant(leaf.values[row])
            entries = leaf.matrix[[row if leaf.picks is None else leaf.picks[row]]][0].tolist()
            return sum((a * b for a, b in zip(entries, leaf.coefficients, strict=True)), self.graph.constant(0))

        return self._replaced(terms, change)

    def placed(self, terms: Sequence[Term], rows: Array, others: Sequence[Term], count: int) -> list[Term]:
        """Return terms for ``count`` rows that equal ``terms`` on these ``rows``, and ``others`` on the rest."""
        picks = np.full(count, -1)
        picks[rows] = np.arange(len(rows))
        chosen = self.column(picks >= 0)
        return [chosen.apply("cond", *pair) for pair in zip(self.on_rows(terms, picks), others, strict=True)]

    def values(self, terms: Sequence[Term]) -> list[Any]:
        """Evaluate the terms at the point of the recording."""
        return Program(self.graph, terms)({key: self._value(key) for key in self.graph.symbols(terms)})

    def _value(self, leaf: Any) -> Any:
        if isinstance(leaf, Index):
            values = leaf.matrix @ np.array(self.values(leaf.coefficients))
            return values if leaf.picks is None else values[leaf.picks]
        if isinstance(leaf, Total):
            return np.broadcast_to(self.values([leaf.term])[0], leaf.count).sum()
        return leaf.values if isinstance(leaf, Column) else self.x[leaf]


def is_binary(values: Array) -> bool:
    return bool(((values == 0) | (values == 1)).all())

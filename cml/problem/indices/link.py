"""Coefficients of the indices that are not simply the parameters in their order."""

from collections.abc import Sequence

import numpy as np

from cml.arrays import Array, Matrix
from cml.data.sparse import as_sparse
from cml.expressions.expansion import Differentiator
from cml.expressions.graph import Term
from cml.expressions.program import Program

_MANY_PARAMETERS = 100  # from which products with a sparse Jacobian are the faster


class Link:
    """The coefficients are terms in the parameters, whose symbols have their positions as keys."""

    def __init__(self, coefficients: Sequence[Term], size: int) -> None:
        graph = coefficients[0].graph
        parameters = [graph.symbol(place) for place in range(size)]
        self._shape = len(coefficients), size
        self._values = Program(graph, coefficients)
        tangents = Differentiator(coefficients, parameters).tangents([term.index for term in coefficients])
        slopes = {(row, place): slope for row, tangent in enumerate(tangents) for place, slope in tangent.items()}
        self._slopes = list(slopes), Program(graph, [graph.constant(0), *slopes.values()])
        self.matrix: Matrix | None = None  # where the link is linear
        if all(slope.number is not None for slope in slopes.values()):
            self.matrix = self.jacobian(np.zeros(size))
            self._offset = np.array(self._values(np.zeros(size)))
        else:
            weighted = sum(
                (graph.symbol(size + row) * term for row, term in enumerate(coefficients)), graph.constant(0)
            )
            bends = Differentiator([weighted], parameters).hessian()
            self._bends = list(bends), Program(graph, [graph.constant(0), *bends.values()])

    def __call__(self, x: Array) -> Array:
        """A linear link also takes many points, as rows."""
        return np.array(self._values(x)) if self.matrix is None else x @ self.matrix.T + self._offset

    def jacobian(self, x: Array) -> Matrix:
        if self.matrix is not None:
            return self.matrix
        matrix = _filled(self._shape, *self._slopes, x)
        return matrix if len(x) < _MANY_PARAMETERS else as_sparse(matrix)

    def curvature(self, x: Array, weights: Array) -> Array | float:
        """The Hessian of ``weights @ coefficients``."""
        if self.matrix is not None:
            return 0.0
        lower = _filled((len(x), len(x)), *self._bends, np.concatenate([x, weights]))
        return lower + np.tril(lower, -1).T


def _filled(shape: tuple[int, int], places: list[tuple[int, int]], program: Program, symbols: Array) -> Array:
    matrix = np.zeros(shape)
    for place, entry in zip(places, program.with_derivatives(symbols)[1:], strict=True):
        matrix[place] = entry
    return matrix

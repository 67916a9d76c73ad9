"""The constraints that blocks of parameters carry, in their natural values."""

import numpy as np

from cml.arrays import Array
from cml.expressions.graph import Graph, Term
from cml.problem.blocks import Block
from cml.problem.constraints.canonical import Constraints
from cml.problem.constraints.nonlinear import Nonlinear, TextConstraint
from cml.problem.constraints.rows import LinearRow
from cml.problem.constraints.semidefinite import Semidefinite
from cml.problem.parameters import Names


def constraints_of_kinds(names: Names, start: Array) -> Constraints:
    lower, upper = np.full((2, len(names)), [[-np.inf], [np.inf]])
    linear: list[LinearRow] = []
    curved: list[Nonlinear] = []

    def row(
        places: Array, coefficients: Array | list[float], target: float, label: str, equality: bool = False
    ) -> None:
        linear.append(LinearRow(np.bincount(places, coefficients, len(names)), target, equality, label))

    for name, block in names.layout.items():
        places = block.places
        if block.kind == "simplex":
            lower[places] = 0.0
            row(places, np.ones(len(places)), 1.0, f"{name} adds up to 1", equality=True)
        elif block.kind == "ordered":
            for place in places[1:]:
                row(np.array([place - 1, place]), [-1.0, 1.0], 0.0, f"{names[place - 1]} <= {names[place]}")
        elif block.kind == "covariance":
            lower[places.diagonal()] = 0.0
            curved += [Semidefinite(name, places, start)] if len(places) > 1 else []
        elif block.kind == "stationary":
            # A root leaves the circle at +1, at -1 or in a pair. Unlike its modulus, these tests are smooth everywhere.
            order, radius = len(places), block.radius
            lower[places[-1]], upper[places[-1]] = -(radius**order), np.inf if order == 2 else radius**order
            for root in (radius, -radius) if order > 1 else ():
                label = f"no root of {name} {'above' if root > 0 else 'below'} {root:g}"
                row(places, -(root ** -np.arange(1.0, order + 1)), -1.0, label)
            curved += _partial_autocorrelations(name, block)
    return Constraints(lower, upper, linear, curved)


def _partial_autocorrelations(name: str, block: Block) -> list[TextConstraint]:
    """Levinson's recursion backwards. The first and the last are held already, and the second from above."""
    graph, rows = Graph(), []
    stage: list[Term] = [graph.symbol(place) / block.radius**lag for lag, place in enumerate(block.places.tolist(), 1)]
    while len(stage) > 2:
        last, rest = stage[-1], stage[:-1]
        stage = [(own + last * mirrored) / (1 - last**2) for own, mirrored in zip(rest, rest[::-1], strict=True)]
        label = f"partial autocorrelation {len(stage)} of {name}"
        rows.append(TextConstraint(graph, 1 + stage[-1], False, f"{label} >= -1"))
        rows += [TextConstraint(graph, 1 - stage[-1], False, f"{label} <= 1")] if len(stage) > 2 else []
    return rows

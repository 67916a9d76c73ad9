"""A quadratic cost, so that Wald statistics and projections can use the solver under any constraint."""

from collections.abc import Callable, Iterator

import numpy as np

from cml.arrays import EPS, Array
from cml.data.rows import Block, Rows
from cml.problem.differences.stencil import Region
from cml.problem.objective import Derivatives, Objective, Outcome, Point, without_fixed


class QuadraticObjective(Objective):
    """``(x - centre)' hessian (x - centre) / 2``."""

    by_observation = False
    cheap_hessian = True

    def __init__(self, centre: Array, hessian: Array) -> None:
        self.rows = Rows(lambda rows: None, 1)
        self.nobs = None
        self._centre = centre
        self._hessian = hessian

    def block_values(self, x: Array, block: Block) -> Array:
        offset = x - self._centre
        return np.array([-0.5 * offset @ self._hessian @ offset])

    def first_order(
        self, point: Point, region: Region, previous: Derivatives | None, guide: Array | None, outer: bool
    ) -> Derivatives:
        return self.second_order(point, region, previous, guide, final=True)

    def second_order(
        self, point: Point, region: Region, previous: Derivatives | None, guide: Array | None, final: bool
    ) -> Derivatives:
        hessian, size = self._hessian, max(point.magnitude, 1.0)
        gradient, lengths = hessian @ (point.x - self._centre), np.sqrt(size / hessian.diagonal())
        noise = 4 * EPS * (size + float(np.abs(gradient * point.x).sum()))
        return without_fixed(Derivatives.exact(gradient, hessian, lengths, size, noise), region)

    def map_scores(
        self, point: Point, region: Region, known: Derivatives, consume: Callable[[Block, Array], Outcome]
    ) -> Iterator[Outcome]:
        return self.rows.map(lambda block: consume(block, (self._hessian @ (self._centre - point.x))[:, None]))

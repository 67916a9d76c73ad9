"""The protocol between likelihoods and the solver.

The solver minimises the *cost*, minus the total log-likelihood. An objective keeps no state between
calls: what it has learnt about step sizes travels in the Derivatives that it returns and is handed back.
"""

import copy
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple, Self, TypeVar

import numpy as np
from scipy.linalg import blas

from cml.arrays import EPS, Array, Matrix
from cml.data.blocks import add_up
from cml.data.rows import Block, Rows
from cml.data.sparse import as_dense
from cml.errors import describe_rows
from cml.problem.differences.stencil import Region
from cml.problem.user_calls import Undefined

Outcome = TypeVar("Outcome")
_SAMPLE_SHARE, _SAMPLE_ROWS, _SAMPLE_ROWS_PER_PARAMETER = 12, 1000, 50  # a smaller sample gives too poor a start
_FLOOR = 1e-12  # of the first cost, for one that tends to 0
_MOST_LEVERAGE, _ROUNDING_SHARE = 100.0, 0.01


class Mismatch(NamedTuple):
    """An entry of a user's derivative that finite differences contradict."""

    kind: str
    position: tuple[int, ...]
    given: float
    numerical: float


@dataclass
class Derivatives:
    """Derivatives of the cost. The entries of fixed parameters are 0."""

    gradient: Array
    lengths: Array  # how far each parameter must move to change the cost by ``magnitude``
    magnitude: float  # the size of the terms that add up to the cost
    least_magnitude: float  # a floor under it, for costs that tend to 0
    noise: float  # the rounding error of the cost
    outer: Array | None = None  # the outer product of the scores
    hessian: Array | None = None
    error: Array | None = None  # v' error v bounds the error of v' hessian v
    final: bool = False  # accurate enough to judge convergence and give standard errors
    index_steps: Any = None  # the IndexSteps of an index model

    def raise_floor(self, x: Array) -> bool:
        """Judge the cost's scale by its curvature too, since a start may already fit exactly. True if that matters."""
        ratios = x / self.lengths
        self.least_magnitude = max(self.least_magnitude, _FLOOR * min(self.magnitude * float(ratios @ ratios), 1.0))
        return self.least_magnitude > self.magnitude

    @classmethod
    def exact(cls, gradient: Array, hessian: Array, lengths: Array, magnitude: float, noise: float) -> "Derivatives":
        return cls(gradient, lengths, magnitude, _FLOOR, noise, None, hessian, 0 * hessian, final=True)

    @classmethod
    def of_constant(cls, point: "Point") -> "Derivatives":
        """For a problem whose parameters are all fixed."""
        size = len(point.x)
        zeros = np.zeros((size, size))
        return cls(np.zeros(size), np.ones(size), *point.magnitudes(None), 0.0, zeros, zeros, zeros, final=True)


@dataclass
class Point:
    """The cost at x: infinite where the likelihood is undefined."""

    x: Array
    cost: float
    magnitude: float
    values: Array | None = None  # by observation, where they come in one piece
    derivatives: Derivatives | None = None  # where they came at little extra cost

    @classmethod
    def from_total(cls, x: Array, loglik: float, magnitude: float) -> "Point":
        return cls(x, -float(loglik), float(magnitude)) if math.isfinite(loglik) else cls(x, math.inf, math.inf)

    def magnitudes(self, previous: Derivatives | None) -> tuple[float, float]:
        """The size of the cost for the choice of steps, and its floor."""
        if previous is None:
            size = self.magnitude or 1.0
            return size, _FLOOR * min(size, 1.0)
        if not self.magnitude:
            return previous.magnitude, previous.least_magnitude
        # Rounding x alone moves the cost by EPS * |gradient * x|.
        rounding = min(blas.dasum(previous.gradient * self.x), _MOST_LEVERAGE * previous.magnitude)
        return max(self.magnitude + _ROUNDING_SHARE * rounding, previous.least_magnitude), previous.least_magnitude


class Recordable(NamedTuple):
    """A user's ``function(theta, *piece)``, whose values on all the ``pieces()`` make an objective."""

    function: Callable[..., Any]
    pieces: Callable[[], list[tuple[Any, ...]]]
    size: int  # about how many rows it reads
    first: tuple[Array, Array] | None = None  # a point, and the values there


class Objective(ABC):
    """A log-likelihood over rows of data."""

    rows: Rows
    nobs: float | None
    by_observation: bool = True
    cheap_hessian: bool = False
    evaluations: int = 0
    steps_as_unrecorded = False  # until near a maximum, since Newton's first steps may lead to another one
    growth = 1.0  # of a subsample: the weight of all rows over its own
    jit = "off: the derivatives are exact already"
    recordable: Recordable | None = None

    @property
    def unrecorded(self) -> "Objective":
        return self

    @property
    def replayed(self) -> "Objective":
        """A recording alone, without the function behind it."""
        return self

    def matches_original(
        self, x: Array, cost: float | None = None, known: "Derivatives | None" = None, region: Region | None = None
    ) -> bool:
        """The one check of all that a recording contributes to a result.

        Whether the function agrees with it at x; and with the ``cost`` and the derivatives that were found there.
        """
        return True

    def answers_for_fit(self, replay_will_do: bool) -> bool:
        """Whether the function behind a recording is still the one that was fitted, or need not be."""
        return True

    @abstractmethod
    def block_values(self, x: Array, block: Block) -> Array:
        """The unweighted log-likelihood of each row of a block. May raise Undefined."""

    @abstractmethod
    def first_order(
        self, point: Point, region: Region, previous: Derivatives | None, guide: Array | None, outer: bool
    ) -> Derivatives:
        """The gradient, and the outer product if asked. ``guide`` is the solver's idea of the Hessian."""

    @abstractmethod
    def second_order(
        self, point: Point, region: Region, previous: Derivatives | None, guide: Array | None, final: bool
    ) -> Derivatives:
        """The gradient and the Hessian."""

    @abstractmethod
    def map_scores(
        self, point: Point, region: Region, known: Derivatives, consume: Callable[[Block, Array], Outcome]
    ) -> Iterator[Outcome]:
        """Hand each block's unweighted scores (a row per parameter, and perhaps sparse) to ``consume``."""

    def check_derivatives(self, point: Point, region: Region, tolerance: float) -> list[Mismatch]:
        """Entries of the user's derivatives that differ from differences."""
        return []

    def audit(self, point: Point, region: Region, known: Derivatives) -> bool:
        """At the solution, whether the user's derivatives agree with the likelihood."""
        return True

    def evaluate(self, x: Array) -> Point:
        def kernel(block: Block) -> tuple[float, float]:
            return total_and_magnitude(block.weigh(self.block_values(x, block)))

        self.evaluations += 1
        try:
            return Point.from_total(x, *self.rows.total(kernel))
        except Undefined:
            return Point.from_total(x, math.nan, math.nan)

    def look_ahead(self, x: Array, region: Region, previous: Derivatives, hessian: bool) -> Point:
        """Evaluate a point that will probably be accepted, with its derivatives if they are cheaper so."""
        return self.evaluate(x)

    def costs(self, points: Array) -> Array:
        """The cost at many points, all on one block before the next. NaN where undefined."""

        def kernel(block: Block) -> tuple[Array]:
            totals = np.empty(len(points))
            values, add, weigh = self.block_values, np.add.reduce, block.weigh
            for number, x in enumerate(points):
                try:
                    totals[number] = add(weigh(values(x, block)))
                except Undefined:
                    totals[number] = np.nan
            return (totals,)

        self.evaluations += len(points)
        return -self.rows.total(kernel)[0]

    def outer_product(self, point: Point, region: Region, known: Derivatives) -> Array:
        return add_up(self.map_scores(point, region, known, lambda block, scores: (cross_product(block, scores),)))[0]

    def explain_undefined(self, x: Array) -> str:
        def kernel(block: Block) -> Array:
            return np.flatnonzero(~np.isfinite(block.weigh(self.block_values(x, block)))) + block.rows.start

        try:
            rows = np.concatenate(list(self.rows.map(kernel)))
        except Undefined as error:
            return f"the log-likelihood raised {error}"
        where = f" in {describe_rows(rows)}" if self.by_observation and len(rows) else ""
        return f"the log-likelihood is NaN or infinite{where}"

    def on_rows(self, rows: Rows) -> Self:
        """The same likelihood on other rows or weights."""
        other = copy.copy(self)
        other.rows, other.nobs, other.evaluations = rows, rows.total_weight, 0
        return other

    def subsample(self, parameters: int) -> "Objective | None":
        """A much cheaper problem with nearly the same solution, if there is one."""
        size = self.rows.count // _SAMPLE_SHARE
        if self.rows.width is None or size < max(_SAMPLE_ROWS, _SAMPLE_ROWS_PER_PARAMETER * parameters):
            return None
        part = self.rows.sample(size)
        if 2 * part.count < _SAMPLE_ROWS_PER_PARAMETER * parameters:
            return None
        other = self.on_rows(part)
        other.growth = self.rows.total_weight / part.total_weight
        return other


def total_and_magnitude(values: Array) -> tuple[float, float]:
    return np.add.reduce(values), np.add.reduce(np.abs(values))


def cross_product(block: Block, scores: Matrix) -> Array:
    """The weighted sum of the outer products of scores that come as a row per parameter."""
    if block.weights is not None:
        if block.weights.min(initial=0.0) < 0:  # as a score test's reweighting may make them
            return as_dense(block.weigh(scores) @ scores.T)
        scores = block._replace(weights=np.sqrt(block.weights)).weigh(scores)
    return np.dot(scores, scores.T) if isinstance(scores, np.ndarray) else (scores @ scores.T).toarray()


def rounding_noise(point: Point, gradient: Array) -> float:
    return EPS * (point.magnitude + blas.dasum(gradient * point.x))


def without_fixed(derivatives: Derivatives, region: Region) -> Derivatives:
    if not region.all_free:
        fixed = np.flatnonzero(~region.free)
        derivatives.gradient = np.where(region.free, derivatives.gradient, 0.0)
        for name in ("outer", "hessian", "error"):
            if (matrix := getattr(derivatives, name)) is not None:
                setattr(derivatives, name, matrix := matrix.copy())
                matrix[fixed] = matrix[:, fixed] = 0.0
    return derivatives

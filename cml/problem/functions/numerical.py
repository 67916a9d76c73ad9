"""An objective whose derivatives are differences in the parameters."""

import contextlib
import math
from collections.abc import Callable, Iterator
from typing import Self

import numpy as np

from cml.arrays import Array
from cml.data.rows import Block, Rows
from cml.problem.differences.matrices import (
    Check,
    conjugate_directions,
    directional_hessian,
    gradient_step,
    thrifty_hessian,
)
from cml.problem.differences.noise import measure_noise
from cml.problem.differences.stencil import BACKWARD, CENTRAL, FIVE_POINT, FORWARD, Nodes, NoRoom, Region, Stencil
from cml.problem.differences.steps import (
    GRADUALLY,
    ROUGH,
    STEP,
    Axes,
    StepFitter,
    first_lengths,
    lengths_from_matrix,
    lengths_from_scores,
    natural_lengths,
)
from cml.problem.functions.workers import Workers
from cml.problem.objective import (
    Derivatives,
    Objective,
    Outcome,
    Point,
    cross_product,
    rounding_noise,
    total_and_magnitude,
)
from cml.problem.user_calls import Undefined
from cml.settings import Settings

_METHODS = {"auto": FORWARD, "forward": FORWARD, "backward": BACKWARD, "central": CENTRAL}
_THRIFTY_FROM = 5  # parameters; with fewer, the check of a thrifty Hessian costs most of what it saves
_THRIFTY_SHARE = 0.06  # of the usual step, which balances its larger truncation against rounding
_THRIFTY_ERROR = 6e-5  # in the worst direction; standard errors come out about three times better
_QUIET = 1e-14  # noise, as a share of the cost's size, that is still mere rounding
_SUSPECT, _NOISIEST = 1e-12, 1e-7  # and noise that needs a second look, and the most that is allowed for
_NOISE_MARGIN = 10.0
_ATTEMPTS, _SHORTER = 3, 8.0
_STRETCHED = 15.0  # times the natural step: noise has made it so long that fourth derivatives show
_ROOMY = 10.0  # steps between a parameter and its bound, for it to take part in a combination
_WIDEST = 300.0  # lengths; along an exactly flat combination the search would grow the step until rounding takes over
_CONDITIONED, _SURVIVING = 0.01, 1e-6  # the least eigenvalue, or the error over it, that needs no second measurement
Measured = tuple[Axes, Array, float]  # the samples, the Hessian along their directions, and a relative error of it


def asks_for_differences(settings: Settings) -> bool:
    return settings.grad_method != "auto" or settings.grad_order > 2 or settings.grad_step > 0


class NumericalObjective(Objective):
    """Differences a function that gives the log-likelihoods of a block."""

    jit = "off: only Python functions of data in memory are recorded"
    workers: Workers | None = None

    def __init__(self, values: Callable[[Array, Block], Array], rows: Rows, settings: Settings) -> None:
        self._values = values
        self.rows = rows
        self.nobs = rows.total_weight
        self.choose_differences(settings)

    def choose_differences(self, settings: Settings) -> None:
        self.method_is_chosen = asks_for_differences(settings)
        self._nodes = _gradient_nodes(settings)
        self._step = settings.grad_step or gradient_step(self._nodes)

    def block_values(self, x: Array, block: Block) -> Array:
        return self._values(x, block)

    def on_rows(self, rows: Rows) -> Self:
        other = super().on_rows(rows)
        other.workers = None  # they hold the old rows
        return other

    def costs(self, points: Array) -> Array:
        if self.workers is None or len(points) < 2:
            return super().costs(points)
        self.evaluations += len(points)
        return np.array(self.workers.map(Objective.costs, points))

    def _values_at(self, points: Array, block: Block) -> Iterator[Array | None]:
        """None where undefined. Each is valid only until the next is asked for."""
        if self.workers is not None and len(points) > 1:
            yield from self.workers.map(_copied_values, points, self.rows.slices.index(block.rows))
            return
        for x in points:
            try:
                yield self._values(x, block)
            except Undefined:
                yield None

    def evaluate(self, x: Array) -> Point:
        if not self.rows.is_whole:
            return super().evaluate(x)
        self.evaluations += 1
        block = self.rows.block(0)
        try:
            values = self._values(x, block)
        except Undefined:
            return Point.from_total(x, np.nan, np.nan)
        point = Point.from_total(x, *total_and_magnitude(block.weigh(values)))
        point.values = values.copy()  # the user's function may reuse its buffer
        return point

    def first_order(
        self, point: Point, region: Region, previous: Derivatives | None, guide: Array | None, outer: bool
    ) -> Derivatives:
        magnitude, least = point.magnitudes(previous)
        if previous is None and outer:
            # The scores show whether guessed lengths will do, which saves a search for them.
            gradient, products = self._gradient_at(point, region, first_lengths(point.x), outer)
            assert products is not None
            squares = products.diagonal() * self.rows.total_weight
            if (lengths := lengths_from_scores(point.x, squares, magnitude, region.free)) is not None:
                return Derivatives(gradient, lengths, magnitude, least, rounding_noise(point, gradient), products)
        lengths = self._lengths(point, region, previous, guide, magnitude)
        gradient, products = self._gradient_at(point, region, lengths, outer)
        return Derivatives(gradient, lengths, magnitude, least, rounding_noise(point, gradient), products)

    def _gradient_at(self, point: Point, region: Region, lengths: Array, outer: bool) -> tuple[Array, Array | None]:
        steps = self._step * lengths
        plainly = self._nodes == FORWARD and point.values is not None and Stencil.fits(point.x, steps, 1, region)
        if plainly and (found := self._forward(point, steps, outer)):
            return found
        stencil = Stencil.along_axes(point.x, steps, region, self._nodes)
        if not outer:
            slopes = stencil.derivative(stencil.changes(self.costs, point.cost))
            return stencil.dual() @ slopes, None
        slopes, products = self._moments(point, stencil)
        if not np.isfinite(slopes.sum()):
            stencil.changes(self.costs, point.cost)
            slopes, products = self._moments(point, stencil)
        dual = stencil.dual()
        return dual @ slopes, dual @ products @ dual.T

    def _forward(self, point: Point, steps: Array, outer: bool) -> tuple[Array, Array | None] | None:
        """The usual case without the stencil's bookkeeping: one block, and room for each step. None if undefined."""
        block, ahead, centre = self.rows.block(0), point.x + steps, point.values
        assert centre is not None
        changes, totals = np.empty((len(steps), block.size if outer else 0)), np.empty(len(steps))
        self.evaluations += len(steps)
        for place, values in enumerate(self._values_at(point.x + np.diag(steps), block)):
            if values is None:
                return None
            if outer:
                np.subtract(values, centre, out=changes[place])
            else:
                totals[place] = np.add.reduce(block.weigh(values - centre))
        factors = 1 / (ahead - point.x)
        gradient = -factors * (np.add.reduce(block.weigh(changes), 1) if outer else totals)
        if not math.isfinite(gradient @ steps):
            return None
        return gradient, cross_product(block, changes) * factors * factors[:, None] if outer else None

    def second_order(
        self, point: Point, region: Region, previous: Derivatives | None, guide: Array | None, final: bool
    ) -> Derivatives:
        magnitude, least = point.magnitudes(previous)
        lengths = first_lengths(point.x) if previous is None else previous.lengths
        shape = previous.hessian if previous is not None and previous.hessian is not None else guide
        # Noise, or a poor Hessian before, calls for the steps that measure their own error.
        thrifty = previous is None or previous.noise < _QUIET * previous.magnitude
        thrifty = thrifty and not (final and region.free.sum() < _THRIFTY_FROM)
        for attempt in range(_ATTEMPTS):
            directions, widest = _directions(point.x, lengths, magnitude, shape, region)
            fitter = StepFitter(self.costs, point.x, point.cost, magnitude, region, widest)
            found = self._thriftily(fitter, directions, point, final) if thrifty and not attempt else None
            axes, along, mixed_error = found or self._carefully(fitter, directions, point, final)
            dual, errors = axes.stencil.dual(), axes.errors
            along[np.abs(along) < np.sqrt(np.outer(errors, errors))] = 0.0
            gradient = dual @ axes.slopes
            shape = hessian = dual @ along @ dual.T
            lengths = natural_lengths(gradient, hessian.diagonal(), magnitude, lengths)
            lengths = np.minimum(lengths, np.where((reach := _reach(axes)) > 0, reach, np.inf))
            if not final or mixed_error or _survives_inversion(along, errors):
                break
        noise = max(
            rounding_noise(point, gradient), self._confirmed(axes.noise, point, lengths, magnitude, least, region)
        )
        if self.method_is_chosen and not final:
            gradient = self.first_order(point, region, previous, None, outer=False).gradient
        error = (dual * (errors + mixed_error * np.abs(along.diagonal()))) @ dual.T
        return Derivatives(gradient, lengths, magnitude, least, noise, None, hessian, error, final)

    def _confirmed(
        self, noise: float, point: Point, lengths: Array, magnitude: float, least: float, region: Region
    ) -> float:
        """A kink among the differences looks like noise, and must not excuse steps that lower the likelihood."""
        if noise > _SUSPECT * magnitude:
            noise = min(noise, _NOISE_MARGIN * measure_noise(self.costs, point.x, lengths, region))
        return min(noise, _NOISIEST * magnitude + _NOISE_MARGIN * least)

    def map_scores(
        self, point: Point, region: Region, known: Derivatives, consume: Callable[[Block, Array], Outcome]
    ) -> Iterator[Outcome]:
        fitter = StepFitter(self.costs, point.x, point.cost, known.magnitude, region)
        stencil = fitter.accurate(region.axes(STEP * known.lengths), ROUGH).stencil
        dual = stencil.dual()
        self.evaluations += stencil.weights().size
        return self.rows.map(lambda block: consume(block, np.dot(dual, self._block_slopes(point, stencil, block))))

    def _lengths(
        self,
        point: Point,
        region: Region,
        previous: Derivatives | None,
        guide: Array | None,
        magnitude: float,
    ) -> Array:
        if previous is not None and guide is None:
            return previous.lengths
        if previous is not None and guide is not None:
            return lengths_from_matrix(guide, magnitude, previous.lengths)
        lengths = first_lengths(point.x)
        axes = StepFitter(self.costs, point.x, point.cost, magnitude, region).natural(region.axes(STEP * lengths))
        dual = axes.stencil.dual()
        return natural_lengths(dual @ axes.slopes, dual**2 @ axes.curvatures, magnitude, lengths)

    def _thriftily(self, fitter: StepFitter, directions: Array, point: Point, final: bool) -> Measured | None:
        """Half the points. A final Hessian is checked, and gets the other half if that has cost accuracy."""
        axes = fitter.natural(directions, share=_THRIFTY_SHARE if final else 1.0)
        with contextlib.suppress(NoRoom):
            along = thrifty_hessian(self.costs, point.cost, axes)
            if not final:
                return axes, along, STEP
            if (check := Check.of(self.costs, point.cost, axes.stencil, along)) is None:
                return None
            if check.error(along) > _THRIFTY_ERROR:
                along = (along + thrifty_hessian(self.costs, point.cost, axes, -1.0)) / 2
            if (error := check.error(along)) <= _THRIFTY_ERROR:
                return axes, along, max(error, STEP * _THRIFTY_SHARE)
        return None

    def _carefully(self, fitter: StepFitter, directions: Array, point: Point, final: bool) -> Measured:
        axes = fitter.accurate(directions) if final else fitter.accurate(directions, ROUGH)
        for _ in range(_ATTEMPTS):
            with contextlib.suppress(NoRoom):
                stretched = final and axes.oversize.max() > _STRETCHED
                return axes, directional_hessian(self.costs, point.cost, axes, stretched), 0.0
            shorter = Stencil.place(point.x, axes.stencil.directions / _SHORTER, axes.stencil.region, FIVE_POINT)
            axes = Axes.sample(self.costs, point.cost, axes.magnitude, shorter)
        return axes, directional_hessian(self.costs, point.cost, axes), 0.0

    def _moments(self, point: Point, stencil: Stencil) -> tuple[Array, Array]:
        """The slopes of the cost along the stencil, and their outer product over the rows."""

        def kernel(block: Block) -> tuple[Array, Array]:
            slopes = self._block_slopes(point, stencil, block)
            return -block.weigh(slopes).sum(axis=1), cross_product(block, slopes)

        self.evaluations += len(stencil.directions) * len(stencil.nodes.wished)
        slopes, products = self.rows.total(kernel)
        return slopes, products

    def _block_slopes(self, point: Point, stencil: Stencil, block: Block) -> Array:
        centre = self._values(point.x, block).copy() if point.values is None else point.values
        weights = stencil.weights()
        slopes = np.zeros((len(weights), len(centre)))
        found = self._values_at(stencil.points(), block)
        for row, factors in zip(slopes, weights.tolist(), strict=True):
            for factor in factors:
                change = np.full(len(centre), np.nan) if (values := next(found)) is None else values - centre
                row += change if factor == 1 else factor * change
        return slopes


def _copied_values(objective: NumericalObjective, points: Array, number: int) -> Iterator[Array | None]:
    found = objective._values_at(points, objective.rows.block(number))
    return (None if values is None else values.copy() for values in found)


def _directions(
    x: Array, lengths: Array, magnitude: float, shape: Array | None, region: Region
) -> tuple[Array, Array | None]:
    """Along which to difference, given an idea of the Hessian; and how far each parameter may be moved."""
    steps = STEP * lengths
    movable = np.minimum(region.upper - x, x - region.lower) > _ROOMY * steps
    if shape is None or (turned := conjugate_directions(shape, steps, movable, region)) is None:
        return region.axes(steps), None
    if not len(normals := region.normals(x, np.minimum(lengths, first_lengths(x) * _WIDEST))):
        return turned, _WIDEST * lengths
    # An equality may be all that identifies a model, and long steps along its curved flat ridge would spoil the rest.
    normals = normals[normals.any(axis=1)]
    normals = normals * (magnitude**0.5 / np.linalg.norm(normals * lengths, axis=1, keepdims=True))
    turned = conjugate_directions(shape + normals.T @ normals, steps, movable, region)
    return (region.axes(steps), None) if turned is None else (turned, np.abs(turned).max(axis=0))


def _gradient_nodes(settings: Settings) -> Nodes:
    if settings.grad_order <= 2:
        return _METHODS[settings.grad_method]
    ahead = tuple(range(1, settings.grad_order))
    if settings.grad_method == "forward":
        return Nodes(ahead, ahead)
    if settings.grad_method == "backward":
        return Nodes(tuple(-node for node in ahead), ahead)
    return Nodes.symmetric(settings.grad_order - 1)


def _survives_inversion(hessian: Array, errors: Array) -> bool:
    """Whether measuring again along conjugate directions would gain nothing worth having."""
    curved = np.abs(hessian.diagonal()) > 0
    if curved.sum() < 2:
        return True
    scale = np.abs(hessian.diagonal()[curved]) ** -0.5
    weakest = np.abs(np.linalg.eigvalsh(hessian[curved][:, curved] * np.outer(scale, scale))).min()
    return bool(weakest > _CONDITIONED or (errors[curved] * scale**2).max() < _SURVIVING * weakest)


def _reach(axes: Axes) -> Array:
    """A limit on the lengths: the derivatives at a point may vanish although the function responds."""
    oversize = axes.oversize
    stretch = np.where(oversize > 0, GRADUALLY / oversize, 1.0) / STEP
    return (np.abs(axes.stencil.directions) * stretch[:, None]).max(axis=0)

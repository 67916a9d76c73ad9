"""An objective whose derivatives are differences in the parameters."""

import contextlib
import math
from collections.abc import Callable, Iterator

import numpy as np

from cml.arrays import Array
from cml.data.rows import Block, Rows
from cml.problem.differences.matrices import conjugate_directions, directional_hessian, gradient_step, thrifty_hessian
from cml.problem.differences.stencil import BACKWARD, CENTRAL, FIVE_POINT, FORWARD, Nodes, NoRoom, Region, Stencil
from cml.problem.differences.steps import STEP, Axes, StepFitter, first_lengths
from cml.problem.objective import (
    Derivatives,
    Objective,
    Outcome,
    Point,
    cross_product,
    plausible_noise,
    rounding_noise,
    total_and_magnitude,
)
from cml.problem.user_calls import Undefined
from cml.settings import Settings

_METHODS = {"auto": FORWARD, "forward": FORWARD, "backward": BACKWARD, "central": CENTRAL}
_COSTLY = 2e6  # rows times entries, from which half the Hessian's points are worth saving


def asks_for_differences(settings: Settings) -> bool:
    return settings.grad_method != "auto" or settings.grad_order > 2 or settings.grad_step > 0


class NumericalObjective(Objective):
    """Differences a function that gives the log-likelihoods of a block."""

    def __init__(self, values: Callable[[Array, Block], Array], rows: Rows, settings: Settings) -> None:
        self._values = values
        self.rows = rows
        self.nobs = rows.total_weight
        self.choose_differences(settings)

    def choose_differences(self, settings: Settings) -> None:
        self._method_is_chosen = asks_for_differences(settings)
        self._nodes = _gradient_nodes(settings)
        self._step = settings.grad_step or gradient_step(self._nodes)

    def block_values(self, x: Array, block: Block) -> Array:
        return self._values(x, block)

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
            guess = first_lengths(point.x)
            gradient, products = self._gradient_at(point, region, guess, outer)
            assert products is not None
            lengths = np.where(region.free, magnitude / np.sqrt(products.diagonal() * self.rows.total_weight), guess)
            if (np.abs(np.log(lengths / guess)) < np.log(100)).all():
                return Derivatives(gradient, lengths, magnitude, least, rounding_noise(point, gradient), products)
        lengths = self._lengths(point, region, previous, guide, magnitude)
        gradient, products = self._gradient_at(point, region, lengths, outer)
        return Derivatives(gradient, lengths, magnitude, least, rounding_noise(point, gradient), products)

    def _gradient_at(self, point: Point, region: Region, lengths: Array, outer: bool) -> tuple[Array, Array | None]:
        stencil = Stencil.along_axes(point.x, self._step * lengths, region, self._nodes)
        if not outer:
            slopes = stencil.derivative(stencil.changes(self.costs, point.cost))
            return stencil.dual() @ slopes, None
        slopes, products = self._moments(point, stencil)
        if not np.isfinite(slopes.sum()):
            stencil.changes(self.costs, point.cost)
            slopes, products = self._moments(point, stencil)
        dual = stencil.dual()
        return dual @ slopes, dual @ products @ dual.T

    def second_order(
        self, point: Point, region: Region, previous: Derivatives | None, guide: Array | None, final: bool
    ) -> Derivatives:
        magnitude, least = point.magnitudes(previous)
        lengths = first_lengths(point.x) if previous is None else previous.lengths
        shape = previous.hessian if previous is not None and previous.hessian is not None else guide
        parameters = int(region.free.sum())
        costly = parameters >= 8 and self.rows.count * parameters**2 >= _COSTLY
        for attempt in range(3):
            steps = STEP * lengths
            movable = np.minimum(region.upper - point.x, point.x - region.lower) > 10 * steps
            turned = None if shape is None else conjugate_directions(shape, steps, movable, region)
            directions = region.axes(steps) if turned is None else turned
            # Along an exactly flat combination the search would grow the step until rounding takes over.
            widest = None if turned is None else 300 * lengths
            fitter = StepFitter(self.costs, point.x, point.cost, magnitude, region, widest)
            axes, along, mixed_error = self._measure(fitter, directions, point, final, costly and not attempt)
            dual, errors = axes.stencil.dual(), axes.errors
            along[np.abs(along) < np.sqrt(np.outer(errors, errors))] = 0.0
            gradient = dual @ axes.slopes
            shape = hessian = dual @ along @ dual.T
            lengths = natural_lengths(gradient, hessian.diagonal(), magnitude, lengths)
            lengths = np.minimum(lengths, np.where(region.free, _reach(axes), np.inf))
            if not final or mixed_error or _survives_inversion(along, errors):
                break
        noise = max(rounding_noise(point, gradient), plausible_noise(axes.noise, magnitude, least))
        if self._method_is_chosen and not final:
            gradient = self.first_order(point, region, previous, None, outer=False).gradient
        error = (dual * errors) @ dual.T + mixed_error * hessian
        return Derivatives(gradient, lengths, magnitude, least, noise, None, hessian, error, final)

    def map_scores(
        self, point: Point, region: Region, known: Derivatives, consume: Callable[[Block, Array], Outcome]
    ) -> Iterator[Outcome]:
        fitter = StepFitter(self.costs, point.x, point.cost, known.magnitude, region)
        stencil = fitter.accurate(region.axes(STEP * known.lengths), 1e-4).stencil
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
            # The guide is only an estimate, so it may change the lengths only gradually.
            guessed = np.sqrt(magnitude / np.abs(guide.diagonal()))
            return np.minimum(guessed, 10 * previous.lengths)
        lengths = first_lengths(point.x)
        axes = StepFitter(self.costs, point.x, point.cost, magnitude, region).natural(region.axes(STEP * lengths))
        dual = axes.stencil.dual()
        return natural_lengths(dual @ axes.slopes, dual**2 @ axes.curvatures, magnitude, lengths)

    def _measure(
        self, fitter: StepFitter, directions: Array, point: Point, final: bool, thrifty: bool
    ) -> tuple[Axes, Array, float]:
        if thrifty:
            axes = fitter.natural(directions / 10)
            with contextlib.suppress(NoRoom):
                if found := thrifty_hessian(self.costs, point.cost, axes):
                    return axes, *found
        axes = fitter.accurate(directions) if final else fitter.accurate(directions, 1e-4)
        for _ in range(3):
            with contextlib.suppress(NoRoom):
                return axes, directional_hessian(self.costs, point.cost, axes), 0.0
            shorter = Stencil.place(point.x, axes.stencil.directions / 8, axes.stencil.region, FIVE_POINT)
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
        points = iter(stencil.points())
        for row, factors in zip(slopes, weights.tolist(), strict=True):
            for factor in factors:
                try:
                    change = self._values(next(points), block) - centre
                except Undefined:
                    change = np.full(len(centre), np.nan)
                row += change if factor == 1 else factor * change
        return slopes


def natural_lengths(gradient: Array, curvatures: Array, magnitude: float, fallback: Array) -> Array:
    lengths = 1 / np.maximum(np.sqrt(np.abs(curvatures) / magnitude), np.abs(gradient) / magnitude)
    if math.isfinite(lengths.dot(1 / lengths)):
        return lengths
    return np.where(np.isfinite(lengths) & (lengths > 0), lengths, fallback)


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
    return bool(weakest > 0.01 or (errors[curved] * scale**2).max() < 1e-6 * weakest)


def _reach(axes: Axes) -> Array:
    """A limit on the lengths: the derivatives at a point may vanish although the function responds."""
    oversize = axes.oversize
    stretch = np.where(oversize > 0, 10 / oversize, 1.0) / STEP
    return (np.abs(axes.stencil.directions) * stretch[:, None]).max(axis=0)

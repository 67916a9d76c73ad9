"""The elementwise distribution of an index model, and its derivatives with respect to the indices."""

import contextlib
import itertools
import re
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from cml.arrays import Array
from cml.data.guard import Guarded
from cml.errors import Code, InputError
from cml.problem.user_calls import Undefined, as_returned, call, describe, warn_of_single_precision

_OTHER_LENGTH = re.compile(r"could not be broadcast|boolean index did not match|cannot reshape|Length of values")
_ELEMENTWISE = "and must be elementwise: list every column that it reads as a response"
_RETRIES, _SHORTER = 3, 16.0
_TOO_BENT = 3000.0  # times the typical second difference, beyond which a row's truncation error shows
_DROWNED = 2e-11  # of a row's value: a second difference that rounding leaves fewer than five digits
_FORWARD_SHARE = 2e-4  # of a step that suits second differences
Shifted = Callable[..., Array]


class Expansion(NamedTuple):
    """Log-likelihoods by row, with ``first[e]`` and ``second[e][f]`` (f <= e) for indices e and f.

    A cross derivative that is 0 in every row may be None.
    """

    values: Array
    first: Sequence[Array]
    second: Sequence[Sequence[Array | None]]


class IndexSteps(NamedTuple):
    """Difference steps for each index. ``bend`` is the second difference that they were fitted to give."""

    sizes: Array
    one_sided: bool
    bend: float
    error: float
    accurate: bool = True  # their error was measured
    fitted_at: Sequence[Array] = ()  # the indices of the pilot rows
    may_grow: bool = False  # no bound is in the way of longer ones


class Distribution(ABC):
    """A log-likelihood as a function of responses and indices, row by row."""

    needs_steps = False
    trusted = True

    @abstractmethod
    def values(self, responses: Sequence[Array], indices: Sequence[Array]) -> Array:
        """The log-likelihood of each row."""

    @abstractmethod
    def expand(self, responses: Sequence[Array], indices: Sequence[Array], steps: IndexSteps | None) -> Expansion:
        """The same with first and second derivatives."""

    def slopes(self, responses: Sequence[Array], indices: Sequence[Array], steps: IndexSteps | None) -> Expansion:
        """Values and first derivatives, which may be rougher; ``second`` may be empty."""
        return self.expand(responses, indices, steps)


class UserDistribution(Distribution):
    """A user's function, with differences for the derivatives that the user does not give."""

    def __init__(
        self,
        loglik: Callable[..., Any],
        gradient: Callable[..., Any] | None = None,
        hessian: Callable[..., Any] | None = None,
    ) -> None:
        self.loglik = loglik
        self.guarded = Guarded(loglik, first=0)
        self._gradient, self._hessian = (one and Guarded(one, first=0) for one in (gradient, hessian))
        self._label = describe("the log-likelihood", loglik)
        self._untried = True
        self.needs_steps = gradient is None or hessian is None
        self.trusted = gradient is None and hessian is None

    def values(self, responses: Sequence[Array], indices: Sequence[Array]) -> Array:
        label = self._label
        try:
            returned = call(self.guarded, *responses, *indices)
        except (ValueError, IndexError) as error:
            if _OTHER_LENGTH.search(str(error)):
                raise InputError(
                    f"{label} of an IndexModel gets {len(indices[0]):,} rows here, {_ELEMENTWISE}: {error}"
                ) from error
            raise
        if self._untried:
            self._untried = False
            warn_of_single_precision(returned, label)
        values = as_returned(returned, label)
        if values.shape != indices[0].shape:
            raise InputError(
                f"{label} of an IndexModel must return one value per row, shape {indices[0].shape}, "
                f"but returned the wrong length: shape {values.shape}"
            )
        return values

    def expand(self, responses: Sequence[Array], indices: Sequence[Array], steps: IndexSteps | None) -> Expansion:
        if steps is None:
            found = Expansion(self.values(responses, indices), (), ())
        else:
            found = self._differences(responses, indices, steps)
        count, shape = len(indices), indices[0].shape
        if self._gradient is not None:
            given = call(self._gradient, *responses, *indices)
            found = found._replace(first=_per_index(given, count, shape, "gradient"))
        if self._hessian is not None:
            given = call(self._hessian, *responses, *indices)
            rows = [given] if count == 1 else _sized(given, count, "hessian")
            found = found._replace(second=[_per_index(row, count, shape, "hessian") for row in rows])
        return found

    def slopes(self, responses: Sequence[Array], indices: Sequence[Array], steps: IndexSteps | None) -> Expansion:
        if self._gradient is not None:
            first = _per_index(call(self._gradient, *responses, *indices), len(indices), indices[0].shape, "gradient")
            return Expansion(self.values(responses, indices), first, ())
        assert steps is not None
        centre, first = self.values(responses, indices).copy(), []
        with contextlib.suppress(Undefined):
            for number, size in enumerate(steps.sizes * _FORWARD_SHARE):
                moved = [index + size if other == number else index for other, index in enumerate(indices)]
                taken = moved[number] - indices[number]
                first.append((self.values(responses, moved) - centre) / taken if size else np.zeros(len(centre)))
            if np.isfinite(sum(slope.sum() for slope in first)):
                return Expansion(centre, first, ())
        return self.expand(responses, indices, steps)

    def _differences(
        self, responses: Sequence[Array], indices: Sequence[Array], steps: IndexSteps, depth: int = 0
    ) -> Expansion:
        """Differences for all rows, then again with other steps for rows that the common ones do not suit."""
        centre = self.values(responses, indices).copy()
        moving = np.flatnonzero(steps.sizes).tolist()

        def shifted(*moves: tuple[int, float]) -> Array:
            moved = list(indices)
            for number, multiple in moves:
                index = moving[number]
                moved[index] = indices[index] + multiple * steps.sizes[index]
            try:
                return self.values(responses, moved) - centre
            except Undefined:
                return np.full(len(centre), np.nan)

        found, bends = (_one_sided if steps.one_sided else _central)(shifted, steps.sizes[moving], centre)
        if len(moving) < len(indices):
            found = _with_fixed(found, moving, len(indices))
        if depth < _RETRIES and not bends.max() <= _TOO_BENT * steps.bend:
            rows = np.flatnonzero(~(bends <= _TOO_BENT * steps.bend) & np.isfinite(centre))
            if len(rows):
                self._redo(found, rows, responses, indices, steps, depth)
        if steps.may_grow and not depth and len(rows := np.flatnonzero(bends < _DROWNED * np.abs(centre))):
            _overwrite(
                found,
                rows,
                self._differences(*_on_rows(rows, responses, indices), steps._replace(sizes=steps.sizes * _SHORTER), 1),
            )
        return found

    def _redo(
        self,
        found: Expansion,
        rows: Array,
        responses: Sequence[Array],
        indices: Sequence[Array],
        steps: IndexSteps,
        depth: int,
    ) -> None:
        better = self._differences(
            *_on_rows(rows, responses, indices), steps._replace(sizes=steps.sizes / _SHORTER), depth + 1
        )
        _overwrite(found, rows, better)
        if depth == 0:  # rows that sit on the edge of the distribution's domain
            for signs in itertools.product((1.0, -1.0), repeat=len(indices)):
                rows = rows[~np.isfinite(sum(part[rows] for part in _parts(found)))]
                if len(rows):
                    turned = steps._replace(sizes=steps.sizes * signs, one_sided=True)
                    _overwrite(found, rows, self._differences(*_on_rows(rows, responses, indices), turned, _RETRIES))


def _on_rows(rows: Array, responses: Sequence[Array], indices: Sequence[Array]) -> tuple[list[Array], list[Array]]:
    return [values[rows] for values in responses], [values[rows] for values in indices]


def _central(shifted: Shifted, sizes: Array, centre: Array) -> tuple[Expansion, Array]:
    first, bends, second = [], [], []
    for index, size in enumerate(sizes):
        ahead, behind = shifted((index, 1)), shifted((index, -1))
        first.append((ahead - behind) * (0.5 / size))
        bends.append(ahead + behind)
        row = []
        for other in range(index):
            both = shifted((index, 1), (other, 1)) + shifted((index, -1), (other, -1))
            row.append((both - bends[index] - bends[other]) * (0.5 / (size * sizes[other])))
        second.append([*row, bends[index] * size**-2.0])
    return Expansion(centre, first, second), _worst(bends, second)


def _one_sided(shifted: Shifted, sizes: Array, centre: Array) -> tuple[Expansion, Array]:
    first, bends, second, axes = [], [], [], []
    for index, size in enumerate(sizes):
        one, two, three = (shifted((index, multiple)) for multiple in (1, 2, 3))
        axes.append(8 * one - two)
        first.append((3 * one - 1.5 * two + three / 3) / size)
        bends.append(4 * two - 5 * one - three)
        row = []
        for other in range(index):
            both = 8 * shifted((index, 1), (other, 1)) - shifted((index, 2), (other, 2))
            row.append((both - axes[index] - axes[other]) / (4 * size * sizes[other]))
        second.append([*row, bends[index] / size**2])
    return Expansion(centre, first, second), _worst(bends, second)


def _with_fixed(found: Expansion, moving: list[int], count: int) -> Expansion:
    """Add zeros for the indices that are fixed scalars."""
    first = [np.zeros(len(found.values)) for _ in range(count)]
    second: list[list[Array | None]] = [[None] * count for _ in range(count)]
    for number, index in enumerate(moving):
        first[index] = found.first[number]
        for other, part in zip(moving, found.second[number], strict=False):
            second[index][other] = part
    return Expansion(found.values, first, second)


def _worst(bends: list[Array], second: list[list[Array]]) -> Array:
    """Per row, the size of the second differences; NaN if any point was undefined."""
    if not bends:
        return np.zeros(1)
    worst = np.abs(bends[0])
    for bend, row in zip(bends[1:], second[1:], strict=True):
        worst += np.abs(bend)
        for cross in row[:-1]:
            worst += 0.0 * cross
    return worst


def _parts(found: Expansion) -> list[Array]:
    return [*found.first, *(part for row in found.second for part in row if part is not None)]


def _overwrite(found: Expansion, rows: Array, better: Expansion) -> None:
    for target, source in zip(_parts(found), _parts(better), strict=True):
        target[rows] = source


def _sized(given: Any, count: int, label: str) -> Any:
    if not hasattr(given, "__len__") or len(given) != count:
        raise InputError(f"{label} must return one entry for each of the {count} equations", Code.BAD_GRADIENT)
    return given


def _per_index(given: Any, count: int, shape: tuple[int, ...], label: str) -> list[Array]:
    if count == 1:
        given = [np.reshape(as_returned(given, label, Code.BAD_GRADIENT), -1)]
    parts = [as_returned(part, label, Code.BAD_GRADIENT) for part in _sized(given, count, label)]
    if any(part.size != 1 and part.shape != shape for part in parts):
        found = [part.shape for part in parts]
        raise InputError(f"{label} must return arrays of shape {shape}, but returned {found}", Code.BAD_GRADIENT)
    return [np.broadcast_to(part, shape) for part in parts]

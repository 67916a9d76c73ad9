"""A user's function ``loglik(theta, data)`` as an objective."""

import contextlib
import functools
import math
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from cml.arrays import Array
from cml.data.alignment import aligned
from cml.data.base_source import Source
from cml.data.columns import is_pandas
from cml.data.guard import Guarded, lent
from cml.data.rows import Block, Rows
from cml.data.streaming import Plain, stream
from cml.data.tables import Table, count_columns, count_rows, take_rows
from cml.errors import Code, InputError
from cml.problem.differences.nearby import generic_point_near
from cml.problem.differences.stencil import Region
from cml.problem.functions.analytic import AnalyticObjective
from cml.problem.functions.autodiff import differentiate_likelihood
from cml.problem.functions.numerical import NumericalObjective
from cml.problem.functions.workers import Workers
from cml.problem.objective import Objective, Recordable
from cml.problem.sample.sample import Sample
from cml.problem.sample.selecting import select_sample
from cml.problem.user_calls import Undefined, as_returned, call, describe, warn_of_single_precision
from cml.recording.refusal import Unrecordable
from cml.settings import Settings
from cml.settings.fields import own_derivatives

_CELLS_PER_ROW, _UNKNOWN_SIZE = 10, 2000
# Numbers that stand for a forbidden point: a round one, one in place of all observations, and any at all.
_WALL, _LEAST_PENALTY, _HUGE = -99_999.0, -999.0, 1e300
_FEW_OUTPUTS = 3  # a longer tuple may well hold the observations
READING_DATA = ("grad_proc", "hess_proc", "qml_proc")
_SAME = 1e-9  # sums and products of blocks round differently from those of the whole


class UserLikelihood:
    """Calls the user's function on a block and checks what comes back. A Series is put in the order of ``labels``."""

    def __init__(
        self, function: Callable[..., Any], by_observation: bool, labels: Any = None, wall: float = _WALL
    ) -> None:
        self._function, self._labels, self._wall = function, labels, wall
        self._by_observation = by_observation
        self._label = describe("the log-likelihood", function)

    def __call__(self, x: Array, block: Block) -> Array:
        values = call(self._function, x.copy(), block.data)
        expected = block.rows.stop - block.rows.start if self._by_observation else 1
        if type(values) is np.ndarray and values.shape == (expected,) and values.dtype.char == "d":
            if not values[0] <= self._wall:
                return values
        else:
            values = as_returned(aligned(values, self._labels, self._label), self._label)
        # One NaN, -inf or huge negative number is a common way to reject a point.
        lone = values.size == 1 != expected and not _LEAST_PENALTY < values.item() < math.inf
        if lone or (values.size and values.flat[0] <= self._wall and _is_penalty(values)):
            raise Undefined(f"no error but returned {values.flat[0]:g}")
        if values.size == expected and max(values.shape, default=1) == expected:
            return values.reshape(-1)
        raise _wrong_length(self._label, values.shape, expected)


def _is_penalty(values: Array) -> bool:
    """Whether they are all one number such as a person types: -1e10, -999999 or the least float."""
    size = -float(values.flat[0])
    is_round = size >= _HUGE or any(float(f"{one:.2g}") == one for one in (size, size + 1))
    return -_WALL <= size < math.inf and is_round and bool((values == -size).all())


def function_objective(
    function: Callable[..., Any], sample: Sample, starts: Iterable[Array], region: Region, settings: Settings
) -> tuple[Objective, Sample]:
    """The sample comes back in the order of the function's values."""
    data, groups, first, labels = sample.data, sample.groups and sample.groups.count, None, None
    own = {name: Guarded(given) for name in READING_DATA if (given := getattr(settings, name))}
    source = _recordable(function, guarded := Guarded(function), data, settings)
    function, settings = guarded, settings.replace(**own)
    if settings.autodiff:
        function, settings = differentiate_likelihood(function, settings)
    if settings.lag:
        function, data, settings = _with_lags(function, data, settings)
    if settings.separable or settings.row:
        rows = _streamed_rows(data, settings) if isinstance(data, Source) else _split_rows(data, sample, settings)
        block = rows.pilot(settings.row or 2000) if isinstance(data, Source) else rows.block(0)
        returned = _first_call(function, block.data, block.size, starts, region)[1]
        by_observation, count = len(returned) == block.size, rows.count
        if len(returned) not in (1, block.size):
            raise _wrong_length(describe("the log-likelihood", function), returned.shape, block.size)
        if not by_observation and isinstance(data, Source):
            _refuse_for_total(settings, settings.num_obs)
        rows = rows if by_observation or isinstance(data, Source) else rows.with_weights(None)
    elif isinstance(data, Source):
        raise InputError("a function of data on a cluster must be separable=True, since no process sees all rows")
    else:
        known = groups or count_rows(data)
        x, returned, labelled = _first_call(function, data, known, starts, region, settings.num_obs)
        first, by_observation, count = (x, returned), len(returned) > 1 or known == 1, known or 0
        declared = (known, settings.num_obs, None if settings.weight is None else np.size(settings.weight))
        if groups and len(returned) not in (1, groups):
            raise InputError(
                f"with group, the log-likelihood must return one value for each of the {groups:,} groups, "
                f"but returned {len(returned):,}"
            )
        if by_observation and known is not None and len(returned) not in declared:
            raise _wrong_length(describe("the log-likelihood", function), returned.shape, known)
        sample, labels = sample.as_returned(labelled), labelled.index if is_pandas(labelled) else None
        rows = Rows(lambda part: data, len(returned), weights=sample.weights(len(returned)) if by_observation else None)
    kind = AnalyticObjective if own_derivatives(settings) else NumericalObjective
    # A value that the start itself nearly has is no penalty, however round.
    likelihood = UserLikelihood(function, by_observation, labels, float(np.fmin(_WALL, 2 * returned.min())))
    objective = kind(likelihood, rows, _bind_differences(function, settings))
    objective.by_observation = by_observation
    objective.recordable = source and source._replace(first=first, size=max(source.size, rows.count))
    if settings.workers > 1 and rows.in_memory:
        objective.workers = Workers(objective, settings.workers)
    if not by_observation:
        _refuse_for_total(settings)
        objective.nobs = settings.num_obs or count or None
    return objective, sample


def _recordable(function: Callable[..., Any], guarded: Guarded, data: Any, settings: Settings) -> Recordable | None:
    if isinstance(data, Source):
        return None
    count = count_rows(data)
    # Where the data does not tell, the function may hold any amount of it.
    size = max(count, getattr(data, "size", 0) // _CELLS_PER_ROW) if count else _UNKNOWN_SIZE
    return Recordable(function, functools.partial(_lent_pieces, guarded, data, settings), size)


def _lent_pieces(guarded: Guarded, data: Any, settings: Settings) -> list[tuple[Any, ...]]:
    if guarded.writes:  # each recording would need a copy of its own
        raise Unrecordable("the function writes into its data")
    return [lent(piece) for piece in _pieces(data, settings.lag, settings.row)]


def _pieces(data: Any, lag: int, row: int) -> list[tuple[Any, ...]]:
    """What the function is called with in turn, under ``lag`` or ``row``."""
    if not (lag or row):
        return [(data,)]
    firsts = range(0, (count_rows(data) or 0) - lag, row or 1)
    return [(take_rows(data, slice(first, first + lag + (row or 1))),) for first in firsts]


def _bind_differences(function: Callable[..., Any], settings: Settings) -> Settings:
    """The user's difference procedures, with the likelihood as their first argument."""
    for name, rivals in (("user_num_grad", ("grad_proc", "qml_proc")), ("user_num_hess", ("hess_proc",))):
        if procedure := getattr(settings, name):
            if any(getattr(settings, rival) for rival in rivals):
                raise InputError(f"give either {name} or {' and '.join(rivals)}, not both")
            settings = settings.replace(**{name: functools.partial(procedure, function)})
    return settings


def _first_call(
    function: Callable[..., Any],
    data: Any,
    count: int | None,
    starts: Iterable[Array],
    region: Region,
    num_obs: float | None = None,
) -> tuple[Array, Array, Any]:
    """The first start where the function answers, and what it returns: as a vector, and as it came."""
    label = describe("the log-likelihood", function)
    for x in starts:
        with contextlib.suppress(Undefined):
            warn_of_single_precision(given := call(function, x.copy(), data), label)
            if isinstance(given, tuple) and 1 < len(given) <= _FEW_OUTPUTS and len(given) not in (count, num_obs):
                raise InputError(
                    f"{label} returned a tuple of {len(given)}. Return the log-likelihood alone, as with "
                    "lambda p, d: loglik(p, d)[0]; if these are the values of the observations, return an array"
                )
            returned = as_returned(given, label)
            if returned.size == 0 or returned.size not in (*returned.shape, 1):
                raise _wrong_length(label, returned.shape, count)
            if _is_penalty(returned) and np.array_equal(returned, _beside(function, x, data, region, label)):
                continue
            if returned.size != 1 or math.isfinite(returned.item()):
                return x, returned.flatten(), given
    return x, np.full(count or 1, np.nan), None


def _beside(function: Callable[..., Any], x: Array, data: Any, region: Region, label: str) -> Array:
    return as_returned(call(function, generic_point_near(x, region), data), label)


def _split_rows(data: Any, sample: Sample, settings: Settings) -> Rows:
    """Blocks of ``row`` rows go one after another unless they are also declared separable."""
    count = count_rows(data)
    if count is None:
        raise InputError("separable, row and lag need data with rows: an array, a table, or a dict or tuple of them")
    width = count_columns(data) if settings.separable else None
    return Rows.laid_out(lambda part: take_rows(data, part), count, width, sample.weights(count), settings, keep=True)


def _streamed_rows(source: Source, settings: Settings) -> Rows:
    as_frames, chosen = source.as_frames, source.selected

    def build(table: Table, local: Settings) -> Plain:
        # Parts from a mapped file or another process are read-only, unlike the same data in memory.
        if as_frames and not chosen:
            data = table.frame(table.names, copy=True)
        else:
            data = np.require(table.select(chosen or table.names), requirements="W")
        sample = select_sample(table, local)
        return Plain(_split_rows(data, sample, local), sample)

    return stream(source, chosen or source.head().names, (), build, settings).rows


def _with_lags(function: Callable[..., Any], data: Any, settings: Settings) -> tuple[Callable[..., Any], Any, Settings]:
    """One observation at a time, each with the ``lag`` rows before it; the first ``lag`` rows only serve as lags."""
    lag, count = settings.lag, count_rows(data)
    if count is None or count <= lag or settings.separable or settings.row > 1:
        raise InputError(
            f"lag={lag} needs data with more than {lag} rows, and goes with neither separable nor row above 1"
        )
    windows = [window for (window,) in _pieces(data, lag, 1)]

    def by_window(one: Callable[..., Any], label: str, rank: int) -> Callable[..., Array]:
        def stacked(x: Array, _: Any) -> Array:
            parts = [as_returned(one(x.copy(), window), label) for window in windows]
            if any(part.size != len(x) ** rank for part in parts):
                raise InputError(
                    f"with lag, {label} must return the value of the last row alone, not shape {parts[0].shape}"
                )
            return np.reshape(parts, (len(windows), *[len(x)] * rank))

        return stacked

    changes: dict[str, Any] = {"lag": 0, "row": 0}
    changes |= {
        name: by_window(getattr(settings, name), name, rank)
        for name, rank in (("grad_proc", 1), ("qml_proc", 1), ("hess_proc", 2))
        if getattr(settings, name)
    }
    return by_window(function, "the log-likelihood", 0), np.arange(len(windows)), settings.replace(**changes)


def check_separable(objective: Objective, x: Array) -> None:
    """Refuse a function whose value on a row depends on other rows. Streamed data is checked on its sample."""
    rows = objective.rows if objective.rows.in_memory else objective.rows.sample(2000)
    count = rows.count
    if count < 2:
        return

    def on(part: slice) -> Array:
        return objective.block_values(x, Block(rows.take(part), None, part)).copy()

    # The blocks of a large problem, or two uneven pieces of a small one.
    pieces = [slice(0, count // 3 + 1), slice(count // 3 + 1, count)] if rows.is_whole else rows.slices
    try:
        whole, split = on(slice(0, count)), np.concatenate([on(part) for part in pieces])
    except Undefined:
        return
    if not objective.by_observation:
        split = split.sum(keepdims=True)
    size = np.abs(whole[np.isfinite(whole)])
    if len(size) and not np.allclose(split, whole, rtol=_SAME, atol=_SAME * size.mean(), equal_nan=True):
        raise InputError(
            "separable=True, but the log-likelihood gives other values on blocks of rows than on the whole "
            "data, so a row depends on other rows. Leave separable out"
        )


def _wrong_length(label: str, shape: tuple[int, ...], count: int | None) -> InputError:
    wanted = "one value per observation" + (f" ({count:,})" if count else "")
    if sum(length > 1 for length in shape) > 1:
        advice = "Combining a column with a 1-D array gives such a matrix"
    else:
        advice = "If the observations are not the rows of the data (lags, panels), set num_obs to their number"
    return InputError(
        f"{label} must return {wanted} or their total, but returned the wrong length: shape {shape}. {advice}"
    )


def _refuse_for_total(settings: Settings, rescaled: Any = None) -> None:
    need = "needs a log-likelihood that returns one value per observation, but this one returns a total"
    if settings.weight is not None or rescaled:
        raise InputError(f"{'num_obs with streamed data' if rescaled else 'weight'} {need}", Code.BAD_WEIGHTS)
    if settings.qml_proc and not settings.autodiff:
        raise InputError(f"qml_proc {need}")
    if "bhhh" in (settings.algorithm, *(column.algorithm for column in settings.switch or ())):
        raise InputError(f"the BHHH algorithm {need}")

"""The interface of a recorder, and the conversion of a user's arguments into its operands."""

import sys
import weakref
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from threading import get_ident
from typing import Any, NoReturn

import numpy as np

from cml.arrays import Array
from cml.recording.refusal import Unrecordable

COMPARISONS = frozenset(("<", "<=", ">", ">=", "==", "!=", "&", "|", "!"))
_ALWAYS_PIVOTED = 3  # rows of a single matrix
_SYMMETRIC = 1e-8  # of the diagonal; a Kalman filter's variances are symmetric only to rounding
_NESTS = (list, tuple)


class Traced:
    """The base class of tracers, which are values that depend on the parameters.

    Once its recorder has closed, a tracer acts as its plain value. This is no ABC, because the ``isinstance`` of one
    would slow every recorded operation.
    """

    __slots__ = ()
    recorder: "Recorder"
    is_boolean: bool

    @property
    @abstractmethod
    def shape(self) -> tuple[int, ...]: ...

    @abstractmethod
    def plain(self) -> Any:
        """Return its value at the point of the recording."""


class TracerHolder:
    """A plain array into which something traced was written. From then on its ``tracer`` holds its contents."""

    tracer: Any

    def release(self: Any) -> None:
        """Become a plain array again, with the values of the tracer."""
        values, self.__class__ = self.tracer.plain(), type(self).__base__
        self[...] = values


class Recorder(ABC):
    """Records the primitive operations that a function does on tracers.

    The operands of a primitive are tracers, floats or plain arrays, and at least one is a tracer.
    """

    def __init__(self) -> None:
        self.owner: int | None = get_ident()  # the thread that records, until the recorder closes
        self.fault: Unrecordable | None = None
        self.holders: list[weakref.ref[TracerHolder]] = []

    @property
    def is_open(self) -> bool:
        """Whether it is recording in this thread.

        To any other thread it is closed, so that nothing races and nothing is raised there. But the recording then
        misses that thread's work, so it is marked as failed.
        """
        if (owner := self.owner) is None or owner == get_ident():
            return owner is not None
        self.fault = self.fault or Unrecordable("the function works in several threads", is_final=True)
        return False

    def close(self) -> None:
        """Stop recording, and turn the arrays that hold tracers back into plain ones."""
        self.owner = None
        while self.holders:
            if (holder := self.holders.pop()()) is not None:  # the function has kept it
                TracerHolder.release(holder)

    def abort_with(self, fault: Unrecordable) -> NoReturn:
        """Stop recording, and raise the fault.

        The user's code may catch it and try again, so the fault is kept, and the call goes on with plain values.
        """
        self.fault, self.owner = self.fault or fault, None
        raise self.fault

    def abort(self, reason: str, is_final: bool = False) -> NoReturn:
        """Stop recording, and raise Unrecordable with this reason and the user's line. Another recorder may succeed."""
        self.abort_with(Unrecordable.here(reason, is_final))

    def abort_final(self, reason: str) -> NoReturn:
        """Abort because of something that no recorder can do."""
        self.abort(reason, is_final=True)

    def run(self, name: str, function: Callable[..., Any], arguments: Sequence[Any], options: dict[str, Any]) -> Any:
        """Call the version for tracers of the function ``name``, and abort if it raises an error.

        If the user's code caught that error, it would take a branch that has no guard.
        """
        try:
            return function(*arguments, **options)
        except Exception as error:
            self.abort(f"this use of {name} is not recorded ({type(error).__name__}: {error})")

    @abstractmethod
    def constant(self, values: Any) -> Any:
        """Return a tracer for a copy of a plain array."""

    @abstractmethod
    def apply(self, operation: str, *operands: Any) -> Any:
        """Record one of the elementwise primitives of ``cml.expressions``, with broadcasting."""

    @abstractmethod
    def rearrange(self, function: Callable[..., Any], *operands: Any) -> Any:
        """Record a NumPy function that only moves entries about, and perhaps fills in zeros."""

    def reshape(self, array: Any, shape: tuple[int, ...], order: Any) -> Any:
        return self.rearrange(lambda cells: cells.reshape(shape, order=order), array)

    def concatenate(self, parts: Sequence[Any], axis: int) -> Any:
        return self.rearrange(lambda *cells: np.concatenate(cells, axis), *parts)

    @abstractmethod
    def fold(self, operation: str, array: Any, axis: int) -> Any:
        """Record a reduction by "+", "*", "min" or "max" along one axis, which counts from the end."""

    @abstractmethod
    def matmul(self, left: Any, right: Any) -> Any: ...

    @abstractmethod
    def matrix_function(self, steps: Callable[..., Any], real: Callable[..., Any], *operands: Any) -> Any:
        """Record a function of matrices, such as the inverse.

        ``steps(*operands, pivot)`` computes in primitives, for stacks of matrices, what NumPy's ``real`` computes.
        """

    @abstractmethod
    def branch_on(self, flags: Any) -> Any:
        """Return the present truth values of a boolean tracer, and record a guard that they stay the same."""

    @abstractmethod
    def any_true(self, flags: Any) -> Any:
        """Record whether any entry of a boolean tracer is true."""

    @abstractmethod
    def accumulate(self, operation: str, array: Any) -> Any:
        """Record a running reduction along the first axis."""

    def count_distribution(self, values: Any) -> None:  # noqa: B027 - only a tape keeps count
        """Add a call of scipy.stats to the estimated cost of the user's function.

        It checks and broadcasts every row, which costs it as much as a special function.
        """

    def weighted_sums(self, array: Any, lengths: Array, places: Array, weights: Array) -> Any:
        """Record the product of a sparse matrix and the array.

        The matrix is in compressed rows: row i has the next ``lengths[i]`` of the columns ``places`` and of the
        ``weights``.
        """
        self.abort("a sum by group, or a product with a sparse matrix")

    def recurrence(self, values: Array, rule: Callable[[Any], Any]) -> Any:
        """Record the array that equals ``rule`` of itself, where each entry depends only on earlier ones.

        ``values`` are its entries at the point of the recording.
        """
        self.abort("a recursive filter")


def recorder_of(item: Any) -> Recorder | None:
    """Return the open recorder of the first tracer in nested lists and tuples, or None."""
    if isinstance(item, _NESTS):
        for part in item:
            if type(part) is not float and (found := recorder_of(part)):
                return found
    elif isinstance(item, Traced):
        return item.recorder if item.recorder.is_open else None
    elif isinstance(item, TracerHolder):
        return recorder_of(item.tracer)
    elif isinstance(item, np.ndarray) and item.dtype.char == "O":
        return recorder_of(item.tolist())
    return None


def unwrapped(item: Any) -> Any:
    """Replace the tracers in nested lists and tuples by their plain values."""
    if type(item) in _NESTS:
        return type(item)(map(unwrapped, item))
    item = item.tracer if isinstance(item, TracerHolder) else item
    return item.plain() if isinstance(item, Traced) else item


def lift(item: Any) -> Any:
    """Convert an argument to an operand: a tracer of an open recorder, a float, or an array of floats or booleans."""
    if isinstance(item, Traced):
        return item if item.recorder.is_open else lift(item.plain())
    if isinstance(item, float):
        return item
    if isinstance(item, TracerHolder):
        return lift(item.tracer)
    if not isinstance(item, int) and (recorder := recorder_of(item)):
        return _from_nest(recorder, item.tolist() if isinstance(item, np.ndarray) else item)
    array = np.asarray(item)
    if array.dtype.kind not in "fiubO" or isinstance(item, np.ma.MaskedArray | np.matrix):
        raise TypeError(f"{type(item).__name__} of {array.dtype} is no plain array of real numbers")
    return float(array) if not array.ndim else array if array.dtype.char in "d?" else array.astype(float)


def _from_nest(recorder: Recorder, nest: Sequence[Any]) -> Any:
    """Stack a list that holds tracers into one tracer, as ``np.array`` would."""
    parts = [lift(part) for part in nest]
    if not shape_of(parts[0]):
        return recorder.rearrange(lambda *cells: np.array(cells), *parts)
    return recorder.concatenate([part[None] for part in parts], 0)


def is_sparse(item: Any) -> bool:
    return (module := sys.modules.get("scipy.sparse")) is not None and bool(module.issparse(item))


def shape_of(operand: Any) -> tuple[int, ...]:
    return () if type(operand) is float else operand.shape


def needs_pivots(matrices: Array) -> bool:
    """Return whether elimination on these matrices should pivot.

    Those that look like covariances need no pivots, which would treble the work. But one small matrix is always
    pivoted, since it may be symmetric only at the start.
    """
    roots = np.sqrt(np.abs(np.diagonal(matrices, 0, -1, -2)))
    scale = roots[..., None] * roots[..., None, :]
    symmetric = (np.abs(matrices - matrices.mT) <= _SYMMETRIC * scale).all()
    return matrices.size <= _ALWAYS_PIVOTED**2 or not (
        symmetric and (np.abs(matrices) <= scale * (1 + _SYMMETRIC)).all()
    )

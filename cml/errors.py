"""Return codes, exceptions, warnings, and phrases that their messages share."""

import difflib
import sys
import threading
import warnings
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from enum import Enum, IntEnum, auto
from types import FrameType, SimpleNamespace
from typing import Any


class Code(IntEnum):
    """The return codes of CML 2.0."""

    CONVERGED = 0
    FORCED_EXIT = 1
    MAX_ITERATIONS = 2
    FUNCTION_FAILED = 3
    GRADIENT_FAILED = 4
    HESSIAN_FAILED = 5
    LINE_SEARCH_FAILED = 6
    UNDEFINED_AT_START = 7
    BAD_GRADIENT = 8
    BAD_CONSTRAINTS = 9
    SECANT_FAILED = 10
    MAX_TIME = 11
    BAD_WEIGHTS = 12
    QP_FAILED = 13
    EQ_JACOBIAN_FAILED = 14
    INEQ_JACOBIAN_FAILED = 15
    SINGULAR_HESSIAN = 20
    BAD_DATA_SET = 34
    NO_NUM_OBS = 35
    UNKNOWN = 99


class Reason(Enum):
    """Why an attempt at a fit ended. It is finer than the return code, and is what the solver acts on."""

    MAXIMUM = auto()
    NOT_IDENTIFIED = auto()  # a maximum, with estimates that are not finite, not unique or without curvature
    NONSMOOTH_OBJECTIVE = auto()
    NONSMOOTH_CONSTRAINT = auto()
    ITERATION_LIMIT = auto()
    TIME_LIMIT = auto()
    INTERRUPTED = auto()
    STOPPED = auto()  # by the callback or a key
    SMALL_CHANGE = auto()  # by a looser stopping rule of the user's choice
    UNBOUNDED = auto()
    WRONG_SIGN = auto()
    STALLED = auto()
    NOISE = auto()
    WALL = auto()  # the maximum is where the likelihood ends, and no bound says so
    INFEASIBLE = auto()
    UNDEFINED = auto()  # at the start
    NOT_FINITE = auto()  # derivatives
    WRONG_DERIVATIVES = auto()
    RECORDING_DIFFERS = auto()

    @classmethod
    def of(cls, code: Code) -> "Reason":
        """The usual one behind a return code."""
        return _REASONS.get(code, cls.UNDEFINED)


_REASONS = {
    Code.CONVERGED: Reason.MAXIMUM,
    Code.FORCED_EXIT: Reason.SMALL_CHANGE,
    Code.MAX_ITERATIONS: Reason.ITERATION_LIMIT,
    Code.FUNCTION_FAILED: Reason.UNBOUNDED,
    Code.GRADIENT_FAILED: Reason.NOT_FINITE,
    Code.HESSIAN_FAILED: Reason.NOT_FINITE,
    Code.LINE_SEARCH_FAILED: Reason.STALLED,
    Code.BAD_GRADIENT: Reason.WRONG_DERIVATIVES,
    Code.BAD_CONSTRAINTS: Reason.INFEASIBLE,
    Code.SECANT_FAILED: Reason.STALLED,
    Code.MAX_TIME: Reason.TIME_LIMIT,
    Code.QP_FAILED: Reason.STALLED,
    Code.EQ_JACOBIAN_FAILED: Reason.NOT_FINITE,
    Code.INEQ_JACOBIAN_FAILED: Reason.NOT_FINITE,
    Code.SINGULAR_HESSIAN: Reason.NOT_IDENTIFIED,
}

MEANINGS: dict[int, str] = {
    Code.CONVERGED: "normal convergence",
    Code.FORCED_EXIT: "forced exit",
    Code.MAX_ITERATIONS: "maximum iterations exceeded",
    Code.FUNCTION_FAILED: "function calculation failed",
    Code.GRADIENT_FAILED: "gradient calculation failed",
    Code.HESSIAN_FAILED: "Hessian calculation failed",
    Code.LINE_SEARCH_FAILED: "line search failed",
    Code.UNDEFINED_AT_START: "function cannot be evaluated at initial parameter values",
    Code.BAD_GRADIENT: "error with gradient",
    Code.BAD_CONSTRAINTS: "error with constraints",
    Code.SECANT_FAILED: "secant update failed",
    Code.MAX_TIME: "maximum time exceeded",
    Code.BAD_WEIGHTS: "error with weights",
    Code.QP_FAILED: "quadratic program failed",
    Code.EQ_JACOBIAN_FAILED: "equality Jacobian failed",
    Code.INEQ_JACOBIAN_FAILED: "inequality Jacobian failed",
    Code.SINGULAR_HESSIAN: "Hessian failed to invert",
    Code.BAD_DATA_SET: "data set could not be opened",
    Code.NO_NUM_OBS: "number of observations not set",
    Code.UNKNOWN: "termination condition unknown",
}


class InputError(ValueError):
    """The data, an argument or a setting cannot be used. The message names the cause.

    It is a ``ValueError``. A fit that begins but does not converge raises nothing: it returns a result with a return
    code, and a `ConvergenceWarning`.

    Parameters
    ----------
    message : str
        What is wrong.
    retcode : int, default 99
        The matching return code of CML.

    Attributes
    ----------
    retcode : int
        That code, or 99 where CML has none for the mistake.
    """

    def __init__(self, message: str, retcode: int = Code.UNKNOWN) -> None:
        super().__init__(message)
        self.retcode = int(retcode)

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (str(self), self.retcode)


class WorkerDied(InputError):
    """A worker process ended without an answer."""

    def __init__(
        self,
        message: str = "a worker process died (memory ran out, it was killed, or the likelihood crashed it)",
        retcode: int = Code.FUNCTION_FAILED,
    ) -> None:
        super().__init__(message, retcode)


class NumericalFailure(Exception):
    """Ends a fit from deep inside it. The solver turns it into a result with this code, so users never see it."""

    def __init__(self, code: Code, detail: str, reason: Reason | None = None) -> None:
        super().__init__(code, detail, reason)
        self.reason = reason or Reason.of(code)
        self.code = code
        self.detail = detail

    @classmethod
    def stall(cls, detail: str = "") -> "NumericalFailure":
        return cls(Code.LINE_SEARCH_FAILED, detail)

    @classmethod
    def out_of_iterations(cls) -> "NumericalFailure":
        return cls(Code.MAX_ITERATIONS, "raise max_iters, or start again from these estimates")

    @classmethod
    def out_of_time(cls) -> "NumericalFailure":
        return cls(Code.MAX_TIME, "raise max_time (minutes), or start again from these estimates")


class CMLWarning(UserWarning):
    """The base class of every warning of this toolkit.

    It is given itself where an answer may mislead, as a bootstrap near a boundary does.
    ``warnings.simplefilter("error", cml.CMLWarning)`` turns all of the toolkit's warnings into exceptions.
    """


class ConvergenceWarning(CMLWarning):
    """A fit ended with a return code other than 0.

    The result is still returned, with the same explanation in its ``message``. Its estimates need not be a maximum, and
    may lack standard errors.
    """


class BetterMaximumWarning(CMLWarning):
    """A confidence interval, test or profile has found a higher maximum than the fit's.

    The estimates are then only a local maximum, so inference from them is not valid. Fit again from ``x``.

    Parameters
    ----------
    message : str
        The two log-likelihoods, and the better point.
    x : ndarray, optional
        That point.

    Attributes
    ----------
    x : ndarray
        The parameters at the higher log-likelihood, ready to be start values.
    """

    def __init__(self, message: str, x: Any = None) -> None:
        super().__init__(message)
        self.x = x


def warn(message: str | CMLWarning, category: type[CMLWarning] = CMLWarning) -> None:
    """Warn, pointing at the first line outside this toolkit."""
    level = 1
    frame: FrameType | None = sys._getframe()
    # np.errstate wraps some methods.
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] in ("cml", "cmlcount", "numpy"):
        frame = frame.f_back
        level += 1
    with suppress(ValueError):  # from a closed stderr; Python itself forgives only an OSError
        warnings.warn(category(message) if isinstance(message, str) else message, stacklevel=level)


@contextmanager
def warnings_ignored() -> Iterator[None]:
    """In this thread alone. Where two threads overlap in ``catch_warnings``, one's filters stay for good."""
    threads = {threading.get_ident()}
    # In place of the pattern that a message must match.
    here = SimpleNamespace(match=lambda message: threading.get_ident() in threads)
    filters: Any = warnings.filters
    filters.insert(0, entry := ("ignore", here, Warning, None, 0))
    try:
        yield
    finally:
        threads.clear()  # another thread may have copied the filters
        with suppress(ValueError):
            filters.remove(entry)


def listing(items: Iterable[object], most: int = 8) -> str:
    """Join as "a, b and c", cutting a long list short."""
    every: Any = items if hasattr(items, "shape") else list(items)  # an array of rows may be long
    words = [str(item) for item in every[:most]] + [f"{len(every) - most:,} more"] * (len(every) > most)
    return " and ".join([", ".join(words[:-1]), words[-1]]) if len(words) > 1 else "".join(words)


_FIRST_ROW = ContextVar("first_row", default=0)


@contextmanager
def rows_counted_from(first: int) -> Iterator[None]:
    """While one part of a large table is checked, messages still count rows from the table's start."""
    token = _FIRST_ROW.set(first)
    try:
        yield
    finally:
        _FIRST_ROW.reset(token)


def describe_rows(rows: Any) -> str:
    """Name row positions in a message."""
    return f"{'row' if len(rows) == 1 else 'rows'} {listing(rows + _FIRST_ROW.get())} (counting from 0)"


def unknown_name(kind: str, name: object, known: Sequence[str]) -> str:
    """Say that a name is unknown, and offer the nearest one."""
    lowered = {option.lower(): option for option in known}
    nearest = difflib.get_close_matches(str(name).lower(), lowered, n=1)
    if nearest:
        return f"unknown {kind} {name!r}; did you mean {lowered[nearest[0]]!r}?"
    return f"unknown {kind} {name!r}; the choices are {listing(known, 12) or 'none'}"

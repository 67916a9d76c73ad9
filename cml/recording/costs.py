"""A cost model that compares finite differences, a recording by rows and a tape.

The figures are typical nanoseconds. They are constants and not timings, so that the choice of method, and with it every
digit of the result, is reproducible.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Self

from cml.recording.lines import count_lines

_LEAST_WORK = 40_000  # rows times calls; a smaller fit is not much more than a failed try
_WORTH_A_TRY, _WORTH_NUMBA = 5e6, 1e7  # Numba takes longer to load, but a fit is seldom alone
_AFFORDABLE, _FAR_TOO_COSTLY = (
    2e7,
    2.0,
)  # of a tape: a price that is always risked, and else its multiple of the budget
_NUMBER, _CALL, _ENTRY, _SPECIAL, _TERM, _PRODUCT_BY_BLAS = 70, 700, 1.5, 15, 0.3, 0.1  # in the user's function
_LINE = 200  # of Python, with what it calls in C on single numbers and small arrays
_AROUND_A_CALL = 5_000  # the solver's own work for each call of the function
_NODE, _NODE_PER_SQUARE, _SWEEPS = 22, 0.03, 10  # of a tape, whose making costs about three sweeps
_LEAST_VECTOR_CALLS = 1_000  # of a constraint function; fewer leave nothing to gain
_NONZEROS = 40  # with more parameters than this, few nodes depend on them all
_SYMBOLIC, _PAIR, _PRODUCT, _PASSES = 8_000, 15_000, 0.15, 5  # by rows: a derivative's node, a pair of indices


class Work(NamedTuple):
    """Counts of the operations that one call of the function does on values that depend on the parameters."""

    numbers: float  # operations on single numbers
    calls: float  # of NumPy
    entries: float  # of their results
    specials: float  # of those, the ones that scipy.special computes
    terms: float  # of sums and matrix products
    products: float = 0  # operations within products and factorisations of matrices, besides the entries

    def by_tape(self, parameters: int, sweeps: float = _SWEEPS) -> float:
        """Estimate the cost of making a tape of this work, and of so many sweeps over it."""
        node = _NODE + _NODE_PER_SQUARE * min(parameters, _NONZEROS) ** 2
        nodes = self.numbers + self.entries + self.products
        return sweeps * (nodes * node + self.specials * _SPECIAL + self.terms * _ENTRY)


class Budget:
    """The estimated cost of a fit by finite differences, which a recording must undercut.

    The arithmetic that a recorder sees is only part of a call. The rest, such as the checks of scipy.stats or a loop
    over a data frame, shows in the number of lines of Python. Counting those takes a ``call`` of the function, so it is
    put off until it could change a decision.
    """

    def __init__(self, parameters: int, call: Callable[[], Any]) -> None:
        self._parameters = parameters
        self._uncounted: Callable[[], Any] | None = call
        self._lines = 0
        self._calls = 20 + 10 * parameters + parameters**2 / 2  # about what finite differences need on real models
        self._sweeps = _SWEEPS

    def for_vector(self, hessians: int) -> Self:
        """Adapt the budget to a vector-valued function, of which so many Hessians and Jacobians are needed."""
        self._calls, self._sweeps = _vector_calls(self._parameters, hessians), hessians + 1
        return self

    def count_lines(self) -> bool:
        """Count the lines of Python in a call, unless that is done already. Return whether it was done now."""
        call, self._uncounted = self._uncounted, None
        if call is not None:
            self._lines = count_lines(call)
        return call is not None

    def exceeds(self, price: float, work: Work) -> bool:
        """Return whether finite differences cost more than the price."""
        return self._by_differences(work) > price or (self.count_lines() and self._by_differences(work) > price)

    def is_worth_a_try(self, rows: int) -> bool:
        """Return whether the fit is large enough to risk a recording that may fail."""
        return rows * self._calls >= _LEAST_WORK or self.exceeds(_WORTH_A_TRY, Work(0, 0, 0, 0, 0))

    def tape_pays(self, work: Work) -> bool:
        """Return whether finite differences cost more than a tape, and more than loading Numba is worth."""
        return self.exceeds(max(_WORTH_NUMBA, work.by_tape(self._parameters, self._sweeps)), work)

    def is_far_too_costly(self, work: Work) -> bool:
        """Return whether the tape should be given up, for the work so far of a call that is still under way.

        This never calls the function.
        """
        return work.by_tape(self._parameters, self._sweeps) > max(
            _AFFORDABLE, _FAR_TOO_COSTLY * self._by_differences(work)
        )

    def _by_differences(self, work: Work) -> float:
        python = max(work.numbers * _NUMBER + work.calls * _CALL, self._lines * _LINE) + _AROUND_A_CALL
        arrays = work.entries * _ENTRY + work.specials * _SPECIAL + work.terms * _TERM
        return self._calls * (python + arrays + work.products * _PRODUCT_BY_BLAS)


def _vector_calls(parameters: int, hessians: int) -> float:
    """Estimate the calls that finite differences need for the derivatives of a vector-valued function."""
    return 4 * parameters * (hessians + 1) + hessians * parameters**2


def is_vector_worth_a_try(parameters: int, hessians: int) -> bool:
    return _vector_calls(parameters, hessians) >= _LEAST_VECTOR_CALLS


def by_rows(rows: int, nodes: int, long_nodes: int, widths: Sequence[int]) -> float:
    """Estimate the cost of a fit from a recording by rows.

    ``nodes`` counts the nodes of the graph, ``long_nodes`` those that differ by row, and ``widths`` the regressors of
    each index.
    """
    growth, pairs = 2 + len(widths), len(widths) * (len(widths) + 1) / 2
    products = pairs + _PRODUCT * sum(widths) ** 2 + len(widths) * sum(widths) / 2
    one_pass = rows * (growth * long_nodes / 2 + products) + _CALL * growth * nodes + 2 * _PAIR * pairs
    return _SYMBOLIC * growth * nodes + _PASSES * one_pass

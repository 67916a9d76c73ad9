"""A cap on the work of inference that has a cheaper substitute, as a table's tests and limits have.

Work is counted and not timed, so what is printed does not depend on how busy the machine is. The unit is one
projection onto a small polyhedron, which takes a little under a tenth of a millisecond.
"""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass


class TooMuchWork(Exception):
    """The current budget is spent."""


@dataclass
class Budget:
    allowed: float
    spent: float = 0.0
    ran_out: bool = False


_CURRENT: ContextVar[Budget | None] = ContextVar("budget", default=None)


@contextmanager
def within(budget: Budget) -> Iterator[Budget]:
    """Charge the work in the block to this budget. If that runs out, the block ends there and ``ran_out`` is set."""
    token = _CURRENT.set(budget)
    try:
        yield budget
    except TooMuchWork:
        budget.ran_out = True
    finally:
        _CURRENT.reset(token)


def charge(work: float) -> float:
    """Count so much work, and return how much more is allowed. Raises TooMuchWork if none is."""
    if (budget := _CURRENT.get()) is None:
        return math.inf
    budget.spent += work
    if budget.spent >= budget.allowed:
        raise TooMuchWork
    return budget.allowed - budget.spent

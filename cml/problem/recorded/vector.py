"""Recording a vector-valued function, such as a constraint function, for its derivatives."""

import contextlib
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np

from cml.arrays import Array
from cml.data.sparse import as_dense
from cml.problem.differences.nearby import generic_point_near
from cml.problem.differences.stencil import Region
from cml.problem.differences.steps import first_lengths
from cml.problem.recorded.trust import AT_START, NEARER, same_values
from cml.problem.user_calls import call
from cml.recording.costs import Budget, is_vector_worth_a_try
from cml.recording.refusal import Unrecordable
from cml.recording.subject import Subject
from cml.recording.tape.making import make_tape
from cml.settings import Settings

if TYPE_CHECKING:
    from cml.recording.tape.tape import Tape


class RecordedVector:
    """The exact Jacobian and Hessians of a vector-valued function, from its tape.

    The values always come from the function itself, and the tape answers only where it reproduces them.
    """

    def __init__(self, subject: Subject, tape: "Tape", region: Region) -> None:
        self._subject, self._tape, self._region = subject, tape, region
        self._agreed_at: Array | None = None

    @classmethod
    def of(
        cls, function: Callable[..., Any], x: Array, values: Array, region: Region, settings: Settings, hessians: int
    ) -> "RecordedVector":
        """Record the function near x, and check it at x. Raises Unrecordable.

        ``values`` are the function's at x, and about so many ``hessians`` will be needed.
        """
        size = int(region.free.sum())
        if settings.jit is False:
            raise Unrecordable("jit=False")
        if not (settings.jit or is_vector_worth_a_try(size, hessians)):
            raise Unrecordable("the problem is too small to gain")
        budget = None if settings.jit else Budget(size, lambda: call(function, x.copy())).for_vector(hessians)
        subject = Subject(function, [()], bool(settings.jit))
        # Beside x, so that whatever has escaped the tracers shows.
        recorded = cls(subject, make_tape(subject, generic_point_near(x, region), budget), region)
        if recorded._expanded(x, values, first_lengths(x), None) is None:
            raise Unrecordable(AT_START)
        return recorded

    def jacobian(self, x: Array, values: Array, sizes: Array) -> Array | None:
        """Return the Jacobian at x, or None if it is not finite or the tape does not give the function's ``values``."""
        found = self._expanded(x, values, sizes, None)
        return found[0] if found and np.isfinite(found[0].sum()) else None

    def curvature(self, x: Array, values: Array, sizes: Array, weights: Array) -> Array | None:
        """Return the Hessian of the weighted sum of the values, or None in the same cases as ``jacobian``."""
        if x is self._agreed_at:
            hessian = self._tape.expand(x, weights, hessian=True, scores=False).hessian
        else:
            hessian = (self._expanded(x, values, sizes, weights) or (None, None))[1]
        return hessian if hessian is not None and np.isfinite(hessian.sum()) else None

    def _expanded(self, x: Array, values: Array, sizes: Array, weights: Array | None) -> tuple[Array, Any] | None:
        """Return what ``_checked`` does, from a new tape if a guard of this one may have failed."""
        found = _checked(self._tape, x, values, sizes, weights)
        self._agreed_at = x if found else None
        if found is None and self._tape.guards:  # the function has taken another branch
            with contextlib.suppress(Unrecordable):
                tape = make_tape(self._subject, generic_point_near(x, self._region, NEARER**0.5))
                return _checked(tape, x, values, sizes, weights)
        return found


def _checked(tape: "Tape", x: Array, values: Array, sizes: Array, weights: Array | None) -> tuple[Array, Any] | None:
    """Return the Jacobian and, with ``weights``, the Hessian; or None if the tape does not give these ``values``."""
    if len(tape) != len(values):
        return None
    found = tape.expand(x, weights, hessian=weights is not None, scores=True)
    jacobian = as_dense(found.scores).T
    scales = np.nan_to_num(np.abs(jacobian), posinf=0.0) @ sizes
    return (jacobian, found.hessian) if same_values(found.values, values, scales) else None

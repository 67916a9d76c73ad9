"""Making the tape of a function, where that is cheaper than finite differences."""

from typing import TYPE_CHECKING

from cml.arrays import Array
from cml.recording.costs import Budget
from cml.recording.refusal import Unrecordable
from cml.recording.subject import Subject
from cml.recording.tape.recorder import TOO_COSTLY, TapeRecorder

if TYPE_CHECKING:
    from cml.recording.tape.tape import Tape


def make_tape(subject: Subject, x: Array, budget: Budget | None = None) -> "Tape":
    """Record the function at x, and return its tape. Raises Unrecordable.

    Without a ``budget`` it is made at any price.
    """
    recorder = TapeRecorder(x, budget)
    try:
        result = subject.run(recorder, recorder.theta)
    except Unrecordable as refusal:
        if (
            budget
            and str(refusal) == TOO_COSTLY
            and budget.count_lines()
            and not budget.is_far_too_costly(recorder.work)
        ):
            return make_tape(subject, x, budget)
        raise
    if budget and not budget.tape_pays(recorder.work):
        raise Unrecordable(TOO_COSTLY)
    builder = recorder.finish(result)
    try:
        from cml.recording.tape.tape import Tape

        return Tape(builder)
    except Exception as error:  # whatever a broken or disabled Numba raises
        raise Unrecordable(f"a tape needs Numba, which failed ({type(error).__name__}: {error})") from None

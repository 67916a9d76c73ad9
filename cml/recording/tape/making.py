"""From a function to its tape, where that pays."""

from collections.abc import Callable
from typing import TYPE_CHECKING

from cml.arrays import Array
from cml.recording.costs import Work
from cml.recording.refusal import Unrecordable
from cml.recording.subject import Subject
from cml.recording.tape.recorder import TapeRecorder

if TYPE_CHECKING:
    from cml.recording.tape.tape import Tape


def make_tape(subject: Subject, x: Array, pays: Callable[[Work], bool] | None = None) -> "Tape":
    """Raises Unrecordable. Without ``pays`` it is made at any price."""
    recorder = TapeRecorder(x, at_any_price=pays is None)
    result = subject.run(recorder, recorder.theta)
    if pays and not pays(recorder.work):
        raise Unrecordable("a tape would not pay for this function")
    draft = recorder.finish(result)
    try:
        from cml.recording.tape.tape import Tape

        return Tape(draft)
    except Exception as error:  # whatever a broken or disabled Numba raises
        raise Unrecordable(f"a tape needs Numba, which failed ({type(error).__name__}: {error})") from None

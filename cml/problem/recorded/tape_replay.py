"""From a function to its tape, where that pays."""

from cml.arrays import Array
from cml.problem.recorded.on_tape import TapeObjective
from cml.recording.refusal import Unrecordable
from cml.recording.subject import Subject
from cml.recording.tape.recorder import TapeRecorder


def record_tape(subject: Subject, x: Array, weights: Array | None, at_any_price: bool) -> TapeObjective:
    """Raises Unrecordable."""
    recorder = TapeRecorder(x, at_any_price)
    result = subject.run(recorder, recorder.theta)
    if not (at_any_price or recorder.work.tape_pays(len(x))):
        raise Unrecordable("a tape would not pay for this function")
    draft = recorder.finish(result)
    try:
        from cml.recording.tape.tape import Tape

        objective = TapeObjective(Tape(draft), weights)
        objective.guards = len(draft.outcomes)
    except Exception as error:  # whatever a broken or disabled Numba raises
        raise Unrecordable(f"a tape needs Numba, which failed ({type(error).__name__}: {error})") from None
    return objective

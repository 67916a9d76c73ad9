"""From a function to its tape, where that pays."""

import numpy as np

from cml.arrays import Array
from cml.problem.jit.refusal import Unrecordable
from cml.problem.jit.subject import Subject
from cml.problem.jit.tape.codes import Op
from cml.problem.jit.tape.objective import TapeObjective
from cml.problem.jit.tape.recorder import TapeRecorder

# Typical costs in nanoseconds. They are constants so that the choice, and with it every digit, repeats.
_NUMBER, _CALL, _ENTRY, _SPECIAL, _TERM = 70, 700, 1.5, 15, 0.3  # in the user's function
_NODE, _NODE_PER_SQUARE, _SWEEPS = 12, 0.03, 10  # in a sweep, and how many a fit takes
_WORTH_LOADING = 3e7  # Numba takes longer once, but a fit is seldom alone


def record_tape(subject: Subject, x: Array, weights: Array | None, calls: float | None) -> TapeObjective:
    """``calls`` is what differences would need, or None to make the tape at any price. Raises Unrecordable."""
    recorder = TapeRecorder(x)
    result = subject.run(recorder, recorder.theta)
    numbers = len(recorder.draft.numbers) // 4
    draft = recorder.finish(result)
    if calls is not None:
        special = np.count_nonzero(draft.codes >= Op.LOGIT) * _SPECIAL
        by_call = numbers * _NUMBER + recorder.calls * _CALL + recorder.count * _ENTRY + draft.terms * _TERM + special
        by_sweep = recorder.count * (_NODE + _NODE_PER_SQUARE * len(x) ** 2) + draft.terms * _ENTRY + special
        if calls * by_call < max(_WORTH_LOADING, _SWEEPS * by_sweep):
            raise Unrecordable("a tape would not pay for a function of this size")
    try:
        from cml.problem.jit.tape.tape import Tape

        objective = TapeObjective(Tape(draft), weights)
        objective.guards = len(draft.outcomes)
    except Exception as error:  # whatever a broken or disabled Numba raises
        raise Unrecordable(f"a tape needs Numba, which failed ({type(error).__name__}: {error})") from None
    return objective

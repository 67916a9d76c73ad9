"""The function that is to be recorded, and the one call that traces it."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from cml.recording.copying import Copier
from cml.recording.leaked import make_plain
from cml.recording.library.shapes import concatenate
from cml.recording.recorder import Recorder, lift
from cml.recording.refusal import Unrecordable


class Subject(NamedTuple):
    """A function to record, with its data. It is called as ``function(theta, *piece)`` for each piece in turn."""

    function: Callable[..., Any]
    pieces: Sequence[Sequence[Any]]
    compiled: bool = False  # whether to record Numba functions too

    def run(self, recorder: Recorder, *first: Any) -> Any:
        """Call a copy of the function on the tracers ``first``, and close the recorder. Raises Unrecordable."""
        copier = Copier(self.compiled)
        try:
            function = copier(self.function)
            parts = [function(*(one.copy() for one in first), *map(copier.data, piece)) for piece in self.pieces]
            result = lift(parts[0]) if len(parts) == 1 else concatenate(parts, None)
        except Exception as error:
            raise recorder.fault or Unrecordable.after(error) from None
        finally:
            recorder.close()
            make_plain([*copier.forget(), *self.pieces[0]])
        if recorder.fault:
            raise recorder.fault
        return result

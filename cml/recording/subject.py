"""The function that is to be recorded, and the one call in which that happens."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from cml.recording.copying import Copier
from cml.recording.library.shapes import concatenate
from cml.recording.recorder import Recorder, lift
from cml.recording.refusal import Unrecordable


class Subject(NamedTuple):
    """``function(theta, *piece)`` for each piece of the data in turn."""

    function: Callable[..., Any]
    pieces: Sequence[Sequence[Any]]
    compiled: bool = False  # whether to record Numba functions too

    def run(self, recorder: Recorder, *first: Any) -> Any:
        """On stand-ins. Raises Unrecordable."""
        try:
            result = self._call(first)
        except Exception as error:
            raise recorder.fault or Unrecordable.after(error) from None
        finally:
            recorder.close()
        if recorder.fault:
            raise recorder.fault
        return result

    def _call(self, first: Sequence[Any]) -> Any:
        copier = Copier(self.compiled)
        function = copier(self.function)
        try:
            parts = [function(*(one.copy() for one in first), *map(copier.data, piece)) for piece in self.pieces]
            return lift(parts[0]) if len(parts) == 1 else concatenate(parts, None)
        finally:
            copier.forget()

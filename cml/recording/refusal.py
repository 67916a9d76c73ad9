"""The exception that says why a function cannot be recorded, and in which line of the user's code."""

import linecache
import os
import sys
import traceback
from collections.abc import Iterable
from types import FrameType

_LIBRARIES = {"cml", "cmlcount", "numpy", "scipy", "pandas", "numba", "jax", "statsmodels", "polars", "pyarrow"}


class Unrecordable(BaseException):
    """Raised where a function cannot be recorded.

    It is no Exception, so that it passes through a user's ``except Exception``.
    """

    def __init__(self, reason: str, is_final: bool = False) -> None:
        super().__init__(reason)
        self.is_final = is_final  # no other kind of recording would do better

    @classmethod
    def here(cls, reason: str, is_final: bool) -> "Unrecordable":
        """Make one that names the line of the user's code that is running now."""
        return cls(reason + _place(traceback.walk_stack(sys._getframe())), is_final)

    @classmethod
    def after(cls, error: BaseException) -> "Unrecordable":
        """Make one from an error that the function raised on tracers, with the user's line that raised it."""
        frames = reversed(list(traceback.walk_tb(error.__traceback__)))
        return cls(f"{type(error).__name__}: {str(error).partition(chr(10))[0]}{_place(frames)}")


def is_library(module: str | None) -> bool:
    """Return whether a module belongs to a known library or to Python itself, and so not to the user."""
    package = (module or "").partition(".")[0]
    return package in _LIBRARIES or package in sys.stdlib_module_names


def users_line() -> int:
    """Return the bytecode offset at which the user's code is running, which tells its branches apart."""
    frame = sys._getframe()
    while frame.f_back and is_library(frame.f_globals.get("__name__")):
        frame = frame.f_back
    return frame.f_lasti


def _place(innermost_first: Iterable[tuple[FrameType, int]]) -> str:
    """Describe the innermost of these frames that is the user's, for the end of a message."""
    for frame, line in innermost_first:
        module, code = frame.f_globals.get("__name__"), frame.f_code
        if module == "cml.recording.subject":  # further out is whoever asked for the fit
            break
        if not is_library(module):
            text = linecache.getline(code.co_filename, line).strip()
            return f", in line {line} of {os.path.basename(code.co_filename)}" + (f": {text}" if text else "")
    return ""

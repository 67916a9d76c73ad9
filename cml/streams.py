"""The standard streams of a long job, which may be missing, closed, or a logger with only write and flush."""

import contextlib
from typing import Any

STREAM_FAULTS = (AttributeError, OSError, ValueError)  # a method is missing, the reader has gone, it is closed


def is_terminal(stream: Any) -> bool:
    with contextlib.suppress(*STREAM_FAULTS):
        return bool(stream.isatty())
    return False


def can_flush(stream: Any) -> bool:
    with contextlib.suppress(*STREAM_FAULTS):
        stream.flush()
        return True
    return False


def tell(line: str, stream: Any) -> None:
    """Print a line that is not worth losing the work for."""
    with contextlib.suppress(*STREAM_FAULTS):
        try:
            stream.write(line + "\n")
        except UnicodeEncodeError:
            stream.write(line.encode("ascii", "backslashreplace").decode() + "\n")
        stream.flush()

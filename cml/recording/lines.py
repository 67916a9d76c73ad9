"""Counting the lines of Python that a call runs, as a measure of cost that does not depend on the machine's load."""

import sys
from collections.abc import Callable
from types import FrameType
from typing import Any

_MOST_LINES = 20_000  # which pay for any tape of single numbers; counting makes a call three times as slow


def count_lines(call: Callable[[], Any]) -> int:
    """Make the call, and return about how many lines of Python it ran, up to a limit.

    A debugger or a coverage tool does not see this one call, and goes on afterwards. A profiler is not touched.
    """
    lines, earlier = 0, sys.gettrace()

    def count(frame: FrameType, event: str, argument: Any) -> Any:
        nonlocal lines
        lines += 1
        if lines >= _MOST_LINES:
            sys.settrace(None)
        return count

    sys.settrace(count)
    try:
        call()
    finally:
        sys.settrace(earlier)
    return lines

"""How much Python one call of a function runs, counted in lines, which no clock and no load of the machine changes."""

import sys
from collections.abc import Callable
from types import FrameType
from typing import Any

_MOST_LINES = 20_000  # which pay for any tape of single numbers; counting makes a call three times as slow


def count_lines(call: Callable[[], Any]) -> int:
    """A debugger or a coverage tool does not see this one call, and goes on afterwards. A profiler is not touched."""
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

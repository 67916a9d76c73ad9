"""A progress bar, shown only where someone is watching."""

import functools
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any

from cml.streams import STREAM_FAULTS, is_terminal


@contextmanager
def progress(
    total: int | None, title: str, wanted: bool, unit: str = "fits", delay: float = 0.0
) -> Iterator[Callable[[int], Any]]:
    """Yields a function that advances the bar, which appears after ``delay`` seconds. Files and pipes get no bar."""
    watched = "ipykernel" in sys.modules or is_terminal(sys.stderr)
    if not (wanted and watched):
        yield lambda count: None
        return
    due, done, bar = time.monotonic() + delay, 0, None

    def advance(count: int) -> None:
        nonlocal done, bar
        done += count
        with suppress(*STREAM_FAULTS):
            if bar is not None:
                bar.update(count)
            elif time.monotonic() >= due:
                bar = _bar_class()(total=total, initial=done, desc=title, unit=f" {unit}", leave=False, miniters=0)

    try:
        advance(0)
        yield advance
    finally:
        if bar is not None:
            with suppress(*STREAM_FAULTS):
                bar.close()


@functools.cache
def _bar_class() -> Any:
    """tqdm's own leaves a thread behind, and its lock fixes the start method of multiprocessing."""
    from tqdm.auto import tqdm

    return type("Bar", (tqdm,), {"monitor_interval": 0, "_lock": threading.RLock()})

"""A progress bar, shown only where someone is watching."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any


@contextmanager
def progress(
    total: int | None, title: str, wanted: bool, unit: str = "fits", delay: float = 0.0
) -> Iterator[Callable[[int], Any]]:
    """Yields a function that advances the bar, which appears after ``delay`` seconds. Files and pipes get no bar."""
    watched = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    if not (wanted and watched):
        yield lambda count: None
        return
    due, done, bar = time.monotonic() + delay, 0, None

    def advance(count: int) -> None:
        nonlocal done, bar
        done += count
        if bar is not None:
            bar.update(count)
        elif time.monotonic() >= due:
            from tqdm.auto import tqdm

            shown = tqdm(total=total, initial=done, desc=title, unit=f" {unit}", leave=False, miniters=0)
            bar = stack.enter_context(shown)

    with ExitStack() as stack:
        advance(0)
        yield advance

"""A progress bar, shown only where someone is watching."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any


@contextmanager
def progress(total: int, title: str, wanted: bool) -> Iterator[Callable[[int], Any]]:
    """Yields a function that advances the bar. Files and pipes get no bar."""
    watched = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    if not (wanted and watched):
        yield lambda count: None
        return
    from tqdm.auto import tqdm

    with tqdm(total=total, desc=title, unit=" fits", leave=False) as bar:
        yield bar.update

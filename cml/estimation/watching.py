"""The time limit and the progress bar around inference that may take long."""

import time
from collections.abc import Iterator
from contextlib import contextmanager

from cml.inference.watch import Watch, watching
from cml.optimize.linear_algebra import tuned_for
from cml.report.progress import progress
from cml.settings import Settings

_DELAY = 2.0  # seconds before a bar appears


@contextmanager
def watched(settings: Settings, size: int, title: str, parts: int | None) -> Iterator[None]:
    """Run a block of inference under ``max_time``, with a progress bar of so many ``parts``.

    ``size`` counts the parameters, by which the linear algebra is tuned.
    """
    deadline = time.monotonic() + 60 * settings.max_time
    bar = progress(parts, title, settings.output != 0, "parts", _DELAY)
    with bar as advance, watching(Watch(deadline, advance)), tuned_for(size):
        yield

"""The time limit and the progress bar around inference that may take long."""

import time
from collections.abc import Iterator
from contextlib import contextmanager

from cml.inference.watch import Watch, watching
from cml.report.progress import progress
from cml.settings import Settings

_DELAY = 2.0  # seconds before a bar appears


@contextmanager
def watched(settings: Settings, title: str, parts: int | None) -> Iterator[None]:
    deadline = time.monotonic() + 60 * settings.max_time
    with progress(parts, title, settings.output != 0, "parts", _DELAY) as advance, watching(Watch(deadline, advance)):
        yield

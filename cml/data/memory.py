"""Refusing a request that cannot fit in memory, before the system would end the process for it."""

import contextlib
import math
import os
from pathlib import Path

from cml.errors import InputError

_SMALL = 2**28  # bytes, which are not worth asking about
_GROUP_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def require_memory(numbers: float, purpose: str, advice: str = "") -> None:
    """Raise InputError unless this process may hold so many floats. ``purpose`` says what needs them."""
    if 8 * numbers > _SMALL and 8 * numbers > (limit := memory_limit()):
        needed = (
            f"{purpose} needs about {8 * numbers / 1e9:,.1f} GB of memory, and this process has {limit / 1e9:,.1f} GB"
        )
        raise InputError(f"{needed}. {advice}" if advice else needed)


def memory_limit() -> float:
    """Return the least of the machine's, the container's and the process's limit in bytes, or infinity."""
    limits = [math.inf]
    with contextlib.suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    for path in _GROUP_LIMITS:
        with contextlib.suppress(ValueError, OSError):
            limits.append(int(Path(path).read_text(encoding="ascii")))
    with contextlib.suppress(ImportError):
        import resource

        limits.append(resource.getrlimit(resource.RLIMIT_AS)[0])
    return min(limit for limit in limits if limit > 0)

"""A file lock that keeps out a second writer, while anyone may still read the file."""

import contextlib
import importlib
from collections.abc import Iterator
from typing import IO

_FAR_BYTE = 2**40  # a lock on Windows also keeps out readers, so it is on a byte that no file of ours reaches


@contextlib.contextmanager
def sole_writer(stream: IO[bytes]) -> Iterator[None]:
    """Hold the lock on an open file within the block. Raises OSError if the file has a writer already."""
    try:
        _set_lock(stream, True)
    except (BlockingIOError, PermissionError):
        raise OSError("another run is writing to it") from None
    except OSError:  # the file systems of some clusters have no locks
        pass
    try:
        yield
    finally:
        # Closing is not enough: Windows takes its time, and a forked child would keep the lock.
        with contextlib.suppress(OSError):
            _set_lock(stream, False)


def _set_lock(stream: IO[bytes], held: bool) -> None:
    try:
        import fcntl
    except ImportError:
        msvcrt, place = importlib.import_module("msvcrt"), stream.tell()
        stream.seek(_FAR_BYTE)
        try:
            msvcrt.locking(stream.fileno(), msvcrt.LK_NBLCK if held else msvcrt.LK_UNLCK, 1)
        finally:
            stream.seek(place)
    else:
        fcntl.flock(stream, fcntl.LOCK_EX | fcntl.LOCK_NB if held else fcntl.LOCK_UN)

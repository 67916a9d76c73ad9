"""Writing a file atomically, so that no failure or kill can leave a part of it."""

import contextlib
import os
import shutil
import uuid
from pathlib import Path


def write_whole(path: str | os.PathLike[str], content: bytes) -> None:
    """Write a temporary file and rename it, which leaves an older file whole until the new one is. Raises OSError."""
    target = Path(path).resolve()
    if target.exists() and not target.is_file():
        raise OSError("it is not a regular file")
    # Not through tempfile: on Windows it retries a forbidden folder almost without end, and a file that is moved
    # out of its private folder keeps that folder's permissions.
    draft = target.with_name(f".cml{uuid.uuid4().hex[:16]}")
    try:
        with open(draft, "xb") as stream:
            if target.exists():
                shutil.copymode(target, draft)
            stream.write(content)
            stream.flush()
            os.fsync(stream.fileno())
        os.replace(draft, target)
    except BaseException:
        with contextlib.suppress(OSError):
            draft.chmod(0o600)  # Windows deletes no read-only file
        with contextlib.suppress(OSError):
            draft.unlink()
        raise

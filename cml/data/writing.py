"""Writing a file so that no failure or kill can leave a part of it."""

import os
import shutil
import tempfile
from pathlib import Path


def write_whole(path: str | os.PathLike[str], content: bytes) -> None:
    """Through a rename, which leaves an older file whole until the new one is. Raises OSError."""
    target = Path(path).resolve()
    if target.exists() and not target.is_file():
        raise OSError("it is not a regular file")
    with tempfile.TemporaryDirectory(dir=target.parent, prefix=".cml") as folder:
        with open(draft := Path(folder) / "draft", "wb") as stream:
            stream.write(content)
            stream.flush()
            os.fsync(stream.fileno())
        if target.exists():
            shutil.copymode(target, draft)
        os.replace(draft, target)

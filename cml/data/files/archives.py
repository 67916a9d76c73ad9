"""Unpacking gzip and zip files, with a limit on the size that an archive may unpack to."""

import gzip
import tempfile
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path, PurePosixPath
from typing import IO

from cml.data.files.foreign import reporting_damage
from cml.data.files.grid import fault
from cml.data.files.unsupported import refuse_unsupported_zip
from cml.errors import listing

MOST_INFLATION = 100  # tables pack 3 to 30 times; far more is the mark of a file made to fill the memory
FREELY_UNPACKED = 2**28  # bytes that may pack at any ratio, as a table of zeros does
FREELY_UNPACKED_WORKBOOK = 2**25  # less, since a sheet is slow to parse and numbers its cells, which packs poorly
_CHUNK = 2**20


def check_inflation(packed: int, unpacked: int, free: int) -> None:
    """Raise InputError if the unpacked size is above ``free`` bytes, and also suspiciously many times the packed."""
    if unpacked > max(free, MOST_INFLATION * packed):
        raise fault(
            f"it unpacks to more than {free >> 20} MB and more than {MOST_INFLATION} times its size, which is the "
            "limit for an archive. If you trust it, unpack it or save it as plain CSV, and read that"
        )


def zip_kind(path: Path) -> str:
    """Return whether a zip file is an "Excel" workbook or a plain "zip" archive."""
    with reporting_damage("Excel or zip"), zipfile.ZipFile(path) as archive:
        names = set(archive.namelist())
    refuse_unsupported_zip(names)
    return "Excel" if "[Content_Types].xml" in names else "zip"


@contextmanager
def unpacked(path: Path, kind: str) -> Iterator[Path]:
    """Unpack the archive's one file into a temporary folder, and yield its path.

    Of its name it keeps only the ending, which may tell its kind.
    """
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder, open(path, "rb") as packed:
        with reporting_damage(kind):
            name, source = (path.stem, gzip.open(packed)) if kind == "gzip" else _only_member(packed, path)  # noqa: SIM115
        ending = PurePosixPath(name).suffix
        target = Path(folder, "data" + (ending if ending[1:].isalnum() else ""))
        with source, open(target, "wb") as copy:
            while True:
                with reporting_damage(kind):
                    chunk = source.read(_CHUNK)
                if not chunk:
                    break
                copy.write(chunk)
                # A gzip file does not state its size, so the ratio is watched on the way.
                check_inflation(packed.tell(), copy.tell(), FREELY_UNPACKED)
        yield target


def _only_member(packed: IO[bytes], path: Path) -> tuple[str, IO[bytes]]:
    """Return the name and the stream of the one file in a zip archive, or raise InputError."""
    archive = zipfile.ZipFile(packed)
    members = [
        member
        for member in archive.infolist()
        if not member.is_dir() and not PurePosixPath(member.filename).name.startswith(".")  # as macOS adds them
    ]
    if len(members) != 1:
        found = listing(repr(member.filename) for member in members) or "no file"
        raise fault(f"the zip archive must hold one file, but holds {found}; unpack it and name the one to read")
    (member,) = members
    if member.flag_bits & 1:
        raise fault("the zip archive has a password; unpack it first")
    check_members(archive, path, FREELY_UNPACKED)
    return member.filename, archive.open(member)


def check_members(archive: zipfile.ZipFile, path: Path, free: int) -> None:
    """Raise InputError if a zip archive would unpack to too much, or is packed by another method than deflate.

    No member is unpacked beyond its stated size, but only deflate can be stopped there in bounded memory.
    """
    members = archive.infolist()
    check_inflation(path.stat().st_size, sum(member.file_size for member in members), free)
    if any(member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED) for member in members):
        raise fault("the zip archive is packed by another method than the usual deflate; unpack it first")

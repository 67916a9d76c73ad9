"""The file of bootstrap draws: JSON lines that are only ever appended. docs/resampling.md gives the format."""

import contextlib
import json
import math
import os
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import IO, Any, NamedTuple

import numpy as np

from cml.arrays import Array
from cml.data.file_lock import sole_writer
from cml.data.writing import write_whole
from cml.errors import Code, InputError, warn
from cml.inference.resampling.replicates import Replicate
from cml.problem.parameters import with_whole_levels

FORMAT, VERSION = "cml-draws", 1
_OPENING = f'{{"format": "{FORMAT}"'.encode()
_SAME_ESTIMATE = 1e-3  # standard errors
_SAME_SIGNATURE, _NEAR_ZERO = 1e-6, 1e-9  # relative and absolute


class Saved(NamedTuple):
    """The contents of a file of draws."""

    header: dict[str, Any]
    replicates: list[Replicate]
    posterior: Array | None  # the last posterior sample, in a file of the weighted likelihood bootstrap
    length: int  # in bytes, without a last line that was cut short


def holds_draws(path: str | os.PathLike[str]) -> bool:
    """Whether the file begins as a file of draws does."""
    with contextlib.suppress(OSError), open(path, "rb") as stream:
        return _OPENING in stream.read(len(_OPENING) + 3)
    return False


def saved_header(path: str | os.PathLike[str]) -> dict[str, Any]:
    """The file's first line as a dict. It is empty if that cannot be read; opening the file then says why."""
    with contextlib.suppress(OSError, ValueError, RecursionError), open(path, "rb") as stream:
        return dict(json.loads(stream.readline())) if holds_draws(path) else {}
    return {}


def read_draws(path: str | os.PathLike[str]) -> Saved:
    """Read a file of draws, ignoring a last line that was cut short. Raises InputError if it is damaged."""
    if not holds_draws(path):
        raise InputError(f"{os.fspath(path)!r} is not a file of draws, and has been left as it is", Code.BAD_DATA_SET)
    *lines, torn = Path(path).read_bytes().split(b"\n")
    replicates: list[Replicate] = []
    number, posterior = 0, None
    try:
        header = json.loads(lines[0])
        if header["version"] != VERSION:
            raise InputError(
                f"{os.fspath(path)!r} has format version {header['version']}; upgrade cml-toolkit to read it",
                Code.BAD_DATA_SET,
            )
        size = len(header["names"])
        for number, line in enumerate(lines[1:], 1):  # noqa: B007 - the error below names the line
            record = json.loads(line) if line.strip() else None
            if record and "posterior" in record:
                posterior = np.array(record["posterior"] + record.get("more", []), dtype=float).reshape(-1, size)
            elif record:
                if record["replicate"] != len(replicates):
                    raise ValueError("replicates are out of order")
                x, g = (np.array(record[key], dtype=float).reshape(size) for key in ("x", "g"))
                f, lacking = float(np.array(record["f"], dtype=float)), record.get("undetermined")
                undetermined = None if lacking is None else tuple(map(int, lacking))
                replicates.append(Replicate(int(record["retcode"]), f, x, g, undetermined))
    except InputError:
        raise
    except (ValueError, KeyError, TypeError, IndexError, RecursionError) as error:
        raise InputError(f"{os.fspath(path)!r} is damaged in line {number + 1}: {error}", Code.BAD_DATA_SET) from None
    return Saved(header, replicates, posterior, os.path.getsize(path) - len(torn))


class DrawsWriter:
    """Appends replicates and posterior samples to an open file of draws.

    ``saved`` holds the replicates that the file had when it was opened.
    """

    def __init__(self, stream: IO[bytes], saved: list[Replicate]) -> None:
        self._stream = stream
        self._failed = False
        self.saved = saved

    def add(self, first: int, replicates: Sequence[Replicate]) -> None:
        self._append(
            [
                {
                    "replicate": number,
                    "retcode": int(one.retcode),
                    "f": _plain([one.f])[0],
                    "x": _plain(one.x),
                    "g": _plain(one.g),
                }
                | ({} if one.undetermined is None else {"undetermined": one.undetermined})
                for number, one in enumerate(replicates, first)
            ]
        )

    def add_posterior(self, sample: Array, count: int) -> None:
        self._append([{"posterior": sample[:count].tolist(), "more": sample[count:].tolist()}])

    def _append(self, records: list[dict[str, Any]]) -> None:
        """Write these records, and warn once if that fails.

        After a failure the file keeps its whole lines, and the run goes on without it.
        """
        if self._failed:
            return
        try:
            _write(self._stream, records)
        except OSError as error:
            self._failed = True
            warn(
                f"cannot write draws to {os.fspath(self._stream.name)!r}: {error.strerror or error}. The run goes on "
                "in memory, and the file can be resumed from the draws that it holds"
            )


def _lines(records: list[dict[str, Any]]) -> bytes:
    return "".join(json.dumps(record) + "\n" for record in records).encode()


def _write(stream: IO[bytes], records: list[dict[str, Any]]) -> None:
    """Write the records in full, and sync them to disk.

    The stream is unbuffered, so that a failure shows here and not when it is closed.
    """
    pending = memoryview(_lines(records))
    while pending:
        pending = pending[stream.write(pending) :]
    os.fsync(stream.fileno())


@contextlib.contextmanager
def open_draws(path: str | os.PathLike[str], header: dict[str, Any]) -> Iterator[DrawsWriter]:
    """Begin the file, or go on with it if it is of the same problem. Any other file is left untouched."""
    with contextlib.ExitStack() as stack:
        try:
            if not os.path.exists(path) or not os.path.getsize(path):
                write_whole(path, _lines([{"format": FORMAT, "version": VERSION} | header]))
            stream = stack.enter_context(open(path, "r+b", buffering=0))
            stack.enter_context(sole_writer(stream))
        except OSError as error:
            raise InputError(f"cannot write draws to {os.fspath(path)!r}: {error}", Code.BAD_DATA_SET) from None
        saved = read_draws(path)
        if differing := _first_difference(saved.header, header):
            raise InputError(
                f"{os.fspath(path)!r} holds draws of another problem ({differing} differs), and has been left as it "
                "is. Choose another boot_fname",
                Code.BAD_DATA_SET,
            )
        stream.truncate(saved.length)
        stream.seek(saved.length)
        yield DrawsWriter(stream, saved.replicates)


def _first_difference(saved: dict[str, Any], wanted: dict[str, Any]) -> str | None:
    """Name the first thing in which a saved header differs from this run's; None if they are of one problem.

    Numbers that a fit produced may differ in their last digits between machines.
    """
    for key, value in wanted.items():
        old = saved.get(key)
        if key in ("estimate", "signature") and isinstance(old, list) and len(old) == len(value):
            slack = (
                _SAME_ESTIMATE * np.array(wanted["scale"])
                if key == "estimate"
                else _SAME_SIGNATURE * np.abs(value) + _NEAR_ZERO
            )
            if (np.abs(np.subtract(old, value)) > slack).any():
                return "the estimate" if key == "estimate" else "the data, the likelihood or a constraint"
        elif key == "names" and isinstance(old, list):
            if [with_whole_levels(str(name)) for name in old] != list(map(with_whole_levels, value)):
                return key
        elif key != "scale" and old != value:
            return key
    return None


def _plain(values: Any) -> list[float | None]:
    """The numbers as JSON can hold them, with None for any that is not finite."""
    return [float(value) if math.isfinite(value) else None for value in values]

"""Reading GAUSS data sets (.dat) and matrices (.fmt) in the v96 layout."""

import re
import struct
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from cml.arrays import Array
from cml.data.files.grid import fault

SIGNATURE = struct.pack("<5I", 0xFFFFFFFF, 0, 0xFFFFFFFF, 0, 0xFFFFFFFF)
_OLD_SIGNATURES = (b"\xda\xda", b"\xee\xda", b"\xdd\xdd", b"\xda\xee")
_DATA_SET, _MATRIX = 0xABCDEF02, 0xABCDEF01
_HEADER, _NAME = 128, 32
_ELEMENTS = {8: "<f8", 4: "<f4", 2: "<i2"}
_TEXT = re.compile(rb"[\x20-\x7e]*\x00*")


class GaussFile(NamedTuple):
    """An open GAUSS file, whose ``values`` are memory-mapped and not read. A matrix has no names."""

    values: Array
    names: list[str] | None
    text_columns: list[int]

    def frame(self, names: list[str]) -> Any:
        import pandas as pd

        frame = pd.DataFrame(np.array(self.values, dtype=float), columns=names)
        for place in self.text_columns:
            cells = np.ascontiguousarray(self.values[:, place]).view("S8")
            frame.isetitem(place, [cell.decode("latin-1").strip() or None for cell in cells])
        return frame


def refuse_old_layout(path: Path, head: bytes) -> None:
    """Raise InputError, with advice, for a file in the v89 layout. ``head`` is its first bytes."""
    has_header_file = path.suffix.lower() == ".dat" and any(
        path.with_suffix(ending).exists() for ending in (".dht", ".DHT")
    )
    if head.startswith(_OLD_SIGNATURES) or (has_header_file and not head.startswith(SIGNATURE) and b"\0" in head):
        raise fault(
            "it is in GAUSS's old v89 layout, of which there is no verified description. Convert it in GAUSS, with "
            "the transdat utility or by loading and saving it again, or export it as CSV"
        )


def open_gauss(path: Path) -> GaussFile:
    """Read the header of a GAUSS file, and map its values.

    Every size in the header is checked against the file's own before anything is allocated.
    """
    length = path.stat().st_size
    with open(path, "rb") as stream:
        header = stream.read(_HEADER + 8)
        if len(header) < _HEADER + 8:
            raise fault("the GAUSS header is cut short")
        words = struct.unpack("<34I", header)
        kind, element, dimensions, offset = words[7], words[12], words[15], words[18]
        if words[5] or words[13] or kind not in (_DATA_SET, _MATRIX) or element not in _ELEMENTS or dimensions > 2:
            raise fault("only real, little-endian GAUSS data sets and matrices can be read; export this one as CSV")
        shape = words[20:22] if kind == _DATA_SET else [(1, 1), (1, words[32]), words[32:34]][dimensions]
        rows, columns = shape
        least = _HEADER + (columns * (_NAME + 1) if kind == _DATA_SET else 4 * dimensions)
        if not rows or not columns or offset < least or offset + rows * columns * element != length:
            raise fault(
                f"its header claims {rows:,} rows and {columns:,} columns, which does not fit its {length:,} bytes: "
                "it is truncated, empty or damaged"
            )
        stream.seek(_HEADER)
        described = stream.read(least - _HEADER)
    values = np.memmap(path, _ELEMENTS[element], "r", offset, (rows, columns))
    if kind == _MATRIX:
        return GaussFile(values, None, [])
    names = [
        described[at * _NAME : (at + 1) * _NAME].split(b"\0")[0].decode("latin-1").strip() for at in range(columns)
    ]
    # Many numeric columns carry the type byte of text, so the cells must look like text too.
    flagged = [at for at in range(columns) if not described[columns * _NAME + at] and element == 8]
    return GaussFile(values, names, [at for at in flagged if _looks_like_text(values[:200, at])])


def _looks_like_text(cells: Array) -> bool:
    raw = [cell.tobytes() for cell in np.ascontiguousarray(cells).view("V8")]
    return any(cell.strip(b"\0") for cell in raw) and all(_TEXT.fullmatch(cell) for cell in raw)

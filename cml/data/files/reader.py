"""read_table: telling the kinds of file apart."""

import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from cml.arrays import Array
from cml.data.files import foreign, gauss
from cml.data.files.grid import Options, column_names, fault
from cml.data.files.text import read_text
from cml.errors import Code, InputError
from cml.settings.checks import texts, whole

_TAKES = {
    "text": {"sep", "decimal", "encoding", "header", "missing", "text"},
    "excel": {"decimal", "header", "sheet", "missing", "text"},
}


def read_table(
    path: str | os.PathLike[str],
    *,
    sep: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    header: int | None = None,
    sheet: str | int | None = None,
    missing: str | Sequence[str] = (),
    text: str | Sequence[str] = (),
) -> Any:
    """Read text, Stata, GAUSS, NumPy, Excel or Parquet into a data frame. The content decides the kind.

    The options settle what a text or Excel file leaves open; the error message names the one needed.

    Parameters
    ----------
    sep, decimal, encoding
        The delimiter (" " for aligned columns), the decimal mark ("." or ","), and the text encoding.
    header
        The line of the column names, counted from 1; or 0 for none.
    sheet
        An Excel sheet's name, or its position from 0.
    missing, text
        Further marks of a missing value; and columns to keep as text, whatever they look like.
    """
    if decimal not in (None, ".", ","):
        raise InputError(f'decimal must be "." or ",", not {decimal!r}')
    header = None if header is None else whole(0)("header", header)
    return strictly(
        read_leniently(
            path, Options(sep, decimal, encoding, header, sheet, texts("missing", missing), texts("text", text))
        )
    )


def strictly(frame: Any) -> Any:
    for problem in frame.attrs.pop("problems", {}).values():
        raise fault(problem)
    return frame


def read_leniently(path: str | os.PathLike[str], options: Options | None = None) -> Any:
    """Leaves a faulty column's problem in ``attrs``, to be raised only if a model uses that column."""
    import pandas as pd

    options = options or Options()
    with naming(path):
        found, kind = identify(path)
        given = {name for name, value in vars(options).items() if value not in (None, ())}
        if unused := given - _TAKES.get(kind, set()):
            raise fault(f"{', '.join(sorted(unused))} does not apply to a {kind} file")
        if kind == "text":
            frame = read_text(found.read_bytes(), options)
        elif kind == "excel":
            frame = foreign.read_excel(found, options)
        elif kind == "gauss":
            opened = gauss.open_gauss(found)
            frame = opened.frame(column_names(opened.names, opened.values.shape[1]))
        elif kind == "numpy":
            values = open_numpy(found)
            frame = pd.DataFrame(
                np.array(values), columns=None if values.dtype.names else column_names(None, values.shape[1])
            )
        else:
            frame = foreign.read_stata(found) if kind == "stata" else foreign.read_parquet(found)
    problems = frame.attrs.get("problems", {})
    frame.attrs["problems"] = {name: f"in {os.fspath(path)!r}, {problem}" for name, problem in problems.items()}
    return frame


@contextmanager
def naming(path: str | os.PathLike[str]) -> Iterator[None]:
    try:
        yield
    except (InputError, OSError) as error:
        reason = error.strerror if isinstance(error, OSError) and error.strerror else error
        raise InputError(f"cannot read the data set {os.fspath(path)!r}: {reason}", Code.BAD_DATA_SET) from None


def identify(path: str | os.PathLike[str]) -> tuple[Path, str]:
    """The file, which for a bare GAUSS name is its .dat, and its kind."""
    if "\0" in os.fspath(path):
        raise fault("that is no file name")
    given = Path(path).expanduser()
    found = next((one for ending in ("", ".dat", ".DAT", ".fmt") if (one := Path(f"{given}{ending}")).is_file()), given)
    if found.exists() and not found.is_file():
        raise fault("it is not a regular file")
    with open(found, "rb") as stream:
        head = stream.read(512)
    gauss.refuse_old_layout(found, head)
    if head.startswith(b"\xd0\xcf\x11\xe0"):
        raise fault("it is an Excel file of the old .xls kind; save it as .xlsx or CSV")
    marks = {
        gauss.SIGNATURE: "gauss",
        b"PAR1\x15": "parquet",
        b"PK\x03\x04": "excel",
        b"\x93NUMPY": "numpy",
        b"<stata_dta>": "stata",
    }
    kind = next((kind for mark, kind in marks.items() if head.startswith(mark)), "text")
    by_ending = {".dta": "stata", ".parquet": "parquet"}.get(found.suffix.lower())
    return found, by_ending if kind == "text" and by_ending else kind


def open_numpy(path: Path) -> Array:
    with foreign.damage("NumPy"):
        values = np.load(path, mmap_mode="r", allow_pickle=False)
    if (
        not values.size
        or values.ndim > (1 if values.dtype.names else 2)
        or not (values.dtype.names or values.dtype.kind in "fiub")
    ):
        raise fault(f"it holds no table of numbers, but an array of shape {values.shape} and type {values.dtype}")
    return values if values.dtype.names else values.reshape(len(values), -1)

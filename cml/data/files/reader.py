"""``read_table``, which identifies the kind of a file and hands it to the reader for that kind."""

import os
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from cml.arrays import Array
from cml.data.files import archives, foreign, gauss, workbooks
from cml.data.files.excel import read_sheet
from cml.data.files.grid import Options, column_names, distinct, fault, note_repeats
from cml.data.files.parquet import ParquetTable
from cml.data.files.text import read_text
from cml.data.files.unsupported import refuse_unsupported
from cml.data.files.widening import widen
from cml.errors import Code, InputError
from cml.settings.checks import texts, whole

_OF_GRIDS = {"decimal", "header", "missing", "text", "skip"}
_TAKES = {
    "text": {"sep", "encoding", *_OF_GRIDS},
    "Excel": {"sheet", *_OF_GRIDS},
    "Excel .xls": {"sheet", *_OF_GRIDS},
    "SPSS": {"encoding"},
    "SAS": {"encoding"},
    "SAS transport": {"encoding"},
}
_SIGNATURES = {
    gauss.SIGNATURE: "GAUSS",
    b"PAR1\x15": "Parquet",
    b"PK\x03\x04": "zip",
    b"PK\x05\x06": "zip",
    b"\x1f\x8b": "gzip",
    b"\xd0\xcf\x11\xe0": "Excel .xls",
    b"\x93NUMPY": "NumPy",
    b"<stata_dta>": "Stata",
    b"$FL2": "SPSS",
    b"$FL3": "SPSS",
    bytes(12) + b"\xc2\xea\x81\x60": "SAS",
    b"HEADER RECORD*******LIB": "SAS transport",
}
_OLD_STATA = re.compile(rb"[\x66-\x73][\x01\x02]\x01\x00")  # release, byte order, and two fixed bytes
_ENDINGS = {".dta": "Stata", ".parquet": "Parquet", ".sav": "SPSS", ".sas7bdat": "SAS", ".xpt": "SAS transport"}
# A portable file has a title, a table of its letters and then its mark, in lines of 80 that may lack their last blanks.
_SPSS_PORTABLE = re.compile(rb".{0,40}ASCII SPSS PORT FILE|.*0123456789ABCDEFGHIJ.*SPSSPORT", re.DOTALL)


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
    skip: int | None = None,
    nrows: int | None = None,
) -> Any:
    """Read a data file into a pandas data frame.

    The file may be delimited or aligned text, Excel, Stata, SPSS, SAS, GAUSS, NumPy or Parquet, and may be packed with
    gzip or zip. Its content decides the kind. The options settle what a text or Excel file leaves open, and are seldom
    needed: where one is, the error or warning names it.

    Parameters
    ----------
    path : str or path-like
        The file, or a folder of Parquet parts. A GAUSS data set may be named without its ending.
    sep : str, optional
        The delimiter of a text file: one character, or ``" "`` for aligned columns. By default it is detected.
    decimal : {".", ","}, optional
        The decimal mark in a text file, or in the text cells of an Excel sheet. By default it is detected.
    encoding : str, optional
        The encoding of a text, SPSS or SAS file, such as ``"cp1251"``. UTF-8, UTF-16 and UTF-32 text is recognised;
        any other is read as Windows-1252, with a warning.
    header : int, optional
        The line of the column names in a text or Excel file, counted from 1 at the top whatever ``skip`` is; or 0 for
        none. By default it is detected.
    sheet : str or int, optional
        The name of an Excel sheet, or its position from 0. By default the first sheet that is filled.
    missing : str or sequence of str, optional
        Further marks of a missing value in a text or Excel file. ``"-99"`` also matches ``-99.0``. An empty cell,
        ``.``, ``.a`` to ``.z``, ``NA``, ``N/A``, ``#N/A``, ``<NA>``, ``NaN`` and ``null`` are missing without it.
    text : str or sequence of str, optional
        Columns of a text or Excel file to keep as they are written. In them ``NA`` is a label, and only an empty cell,
        ``.`` and the marks in ``missing`` are missing values.
    skip : int, optional
        The number of lines to pass over at the top of a text or Excel file.
    nrows : int, optional
        The most rows of data to read, from a file of any kind.

    Returns
    -------
    DataFrame
        The table, with its numbers widened to 64 bits. Columns without a name are called V1, V2 and so on.

    Raises
    ------
    InputError
        If the file cannot be read, a column has a fault such as a stray word among numbers, or an option does not
        apply to this kind of file. The message names the cause, with its line where it has one.

    Notes
    -----
    The layout of a text file is detected from its first 200 rows, and every later line is checked against it.
    Excel, Parquet, SPSS and SAS files need this package's ``files`` extra.

    Examples
    --------
    >>> cml.datasets.load("tobin").to_csv("tobin.csv", sep=";", decimal=",", index=False)
    >>> cml.read_table("tobin.csv", nrows=2)
       durable   age  quant
    0      0.0  57.7    236
    1      0.7  50.9    283
    """
    missing, text = texts("missing", missing), texts("text", text)
    return raise_problems(
        read_leniently(path, Options(sep, decimal, encoding, header, sheet, missing, text, skip, nrows))
    )


def raise_problems(frame: Any) -> Any:
    """Return the frame, or raise the first fault that was noted in a column."""
    for problem in frame.attrs.pop("problems", {}).values():
        raise fault(problem)
    return frame


def read_leniently(path: str | os.PathLike[str], options: Options | None = None) -> Any:
    """Read a file, and leave the fault of a column in ``attrs``, to be raised only if a model uses that column."""
    options = _checked(options or Options())
    with naming_file(path):
        found, kind = identify(path)
        if kind in ("gzip", "zip"):
            with archives.unpacked(found, kind) as inner:
                frame = _read(*identify(inner), options)
        else:
            frame = _read(found, kind, options)
    problems = frame.attrs.get("problems", {})
    frame.attrs["problems"] = {name: f"in {os.fspath(path)!r}, {problem}" for name, problem in problems.items()}
    return frame


def _checked(options: Options) -> Options:
    if options.decimal not in (None, ".", ","):
        raise InputError(f'decimal must be "." or ",", not {options.decimal!r}')
    for name, value in (("sep", options.sep), ("encoding", options.encoding)):
        if not isinstance(value, str | None):
            raise InputError(f"{name} must be text, not {value!r}")
    header, skip, nrows = (
        None if value is None else whole(least)(name, value)
        for name, value, least in (
            ("header", options.header, 0),
            ("skip", options.skip, 0),
            ("nrows", options.nrows, 1),
        )
    )
    if header and skip and header <= skip:
        raise InputError(
            f"the names cannot be in a line that is skipped: read_table header={header} counts from the top of the "
            f"file, whatever skip={skip} passes over"
        )
    return replace(options, header=header, skip=skip or None, nrows=nrows)


def _read(path: Path, kind: str, options: Options) -> Any:
    if kind in ("gzip", "zip"):
        raise fault("it holds another archive; unpack it first")
    given = {name for name, value in vars(options).items() if value not in (None, ())}
    if unused := given - {"nrows", *_TAKES.get(kind, ())}:
        raise fault(f"{', '.join(sorted(unused))} does not apply to {kind} files")
    if kind == "text":
        return read_text(path, options)
    if kind in ("Excel", "Excel .xls"):
        load = workbooks.load_xlsx if kind == "Excel" else workbooks.load_xls
        return read_sheet(load(path, options.sheet), options)
    frame = _read_typed(path, kind, options)
    return widen(frame if options.nrows is None else frame.iloc[: options.nrows].copy())


def _read_typed(path: Path, kind: str, options: Options) -> Any:
    """Read a file that states the names and types of its columns."""
    import pandas as pd

    if kind == "GAUSS":
        opened = gauss.open_gauss(path)
        names = column_names(opened.names, opened.values.shape[1])
        return note_repeats(opened._replace(values=opened.values[: options.nrows]).frame(distinct(names)), names)
    if kind == "NumPy":
        values = open_numpy(path)[: options.nrows]
        with foreign.reporting_damage("NumPy"):
            values = np.array(values, dtype=values.dtype.newbyteorder("="))
            return pd.DataFrame(values, columns=None if values.dtype.names else column_names(None, values.shape[1]))
    if kind == "Parquet":
        return ParquetTable(path).read_all(options.nrows)
    return foreign.read_stata(path) if kind == "Stata" else foreign.read_spss_or_sas(path, kind, options)


@contextmanager
def naming_file(path: str | os.PathLike[str]) -> Iterator[None]:
    """Put the name of the file into any InputError or OSError that is raised within the block."""
    try:
        yield
    except (InputError, OSError) as error:
        reason = error.strerror if isinstance(error, OSError) and error.strerror else error
        raise InputError(f"cannot read the data set {os.fspath(path)!r}: {reason}", Code.BAD_DATA_SET) from None


def identify(path: str | os.PathLike[str]) -> tuple[Path, str]:
    """Return the file, which for a bare GAUSS name is its .dat, and its kind, chiefly from its first bytes."""
    if "\0" in os.fspath(path):
        raise fault("that is no file name")
    given = Path(path).expanduser()
    found = next((one for ending in ("", ".dat", ".DAT", ".fmt") if (one := Path(f"{given}{ending}")).is_file()), given)
    if os.fspath(path) and found.is_dir():
        return found, "Parquet"
    if found.exists() and not found.is_file():
        raise fault("it is not a regular file")
    with open(found, "rb") as stream:
        head = stream.read(512)
    gauss.refuse_old_layout(found, head)
    kind = next((kind for mark, kind in _SIGNATURES.items() if head.startswith(mark)), None)
    kind = kind or ("SPSS portable" if _SPSS_PORTABLE.match(head.translate(None, b"\r\n")) else None)
    refuse_unsupported(found, head, is_known=kind not in (None, "gzip"))  # EViews packs its .wf2 with gzip
    kind = kind or ("Stata" if _OLD_STATA.match(head) else _ENDINGS.get(found.suffix.lower(), "text"))
    return found, archives.zip_kind(found) if kind == "zip" else kind


def open_numpy(path: Path) -> Array:
    """Memory-map a .npy file as a matrix or a structured array. Pickles are refused."""
    with foreign.reporting_damage("NumPy"):
        values = np.load(path, mmap_mode="r", allow_pickle=False)
    if (
        not values.size
        or values.ndim > (1 if values.dtype.names else 2)
        or not (values.dtype.names or values.dtype.kind in "fiub")
    ):
        raise fault(f"it holds no table of numbers, but an array of shape {values.shape} and type {values.dtype}")
    return values if values.dtype.names else values.reshape(len(values), -1)

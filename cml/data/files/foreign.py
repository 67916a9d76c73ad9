"""Reading Stata, SPSS and SAS files through their libraries. Labelled values and dates stay the stored numbers."""

import importlib
import io
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from cml.data.files.grid import Options, fault
from cml.data.files.widening import whole_if_possible
from cml.errors import InputError

_READERS = {"SPSS": "read_sav", "SPSS portable": "read_por", "SAS": "read_sas7bdat", "SAS transport": "read_xport"}
_MOST_CELLS_PER_BYTE = 1100  # a cell takes a byte or more, and deflate packs at most 1,032 times
_TRANSPORT_RECORD = 80  # bytes; a SAS transport file is a whole number of them


def import_optional(module: str, purpose: str) -> Any:
    """Import an optional dependency, or raise an InputError that says how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError:
        raise fault(
            f'{purpose} needs {module.partition(".")[0]}: install this package with its "files" extra'
        ) from None


@contextmanager
def reporting_damage(kind: str) -> Iterator[None]:
    """Report any exception within the block as a damaged file, which these libraries answer with any at all."""
    try:
        yield
    except InputError:
        raise
    except Exception as error:
        raise fault(f"it is a truncated or damaged {kind} file ({type(error).__name__}: {str(error)[:200]})") from None


def read_stata(path: Path) -> Any:
    import pandas as pd

    # From memory, where a read never takes more than there is, whatever the header claims.
    with reporting_damage("Stata"):
        frame = pd.read_stata(io.BytesIO(path.read_bytes()), convert_categoricals=False, convert_dates=False)
    return _without_empty_text(frame)


def read_spss_or_sas(path: Path, kind: str, options: Options) -> Any:
    """Read an SPSS or SAS file with pyreadstat. The codes that the file declares as missing become missing values."""
    library = import_optional("pyreadstat", f"reading {kind}")
    read = getattr(library, _READERS[kind])
    encoding = {"encoding": options.encoding} if options.encoding else {}  # a portable file states its own letters
    with reporting_damage(kind):
        _, described = read(str(path), metadataonly=True, **encoding)
        # The library makes room for as many rows as the header claims.
        if (described.number_rows or 0) * described.number_columns > _MOST_CELLS_PER_BYTE * path.stat().st_size:
            raise fault(f"it is a truncated or damaged {kind} file: it claims {described.number_rows:,} rows")
        frame, _ = read(str(path), disable_datetime_conversion=True, **encoding)
        if kind == "SAS transport":
            _check_transport(path.read_bytes(), sum(described.variable_storage_width.values()))
    if frame.empty:
        raise fault(f"it is an empty or damaged {kind} file")
    for name in frame.select_dtypes("float"):  # these formats know no integers
        frame[name] = whole_if_possible(frame[name].to_numpy())
    return _without_empty_text(frame).infer_objects()


def _check_transport(content: bytes, row_length: int) -> None:
    """Raise InputError if a SAS transport file holds several data sets, or ends inside a row.

    The format does not count its rows, so the library would take whatever it finds for them.
    """
    if content.count(b"HEADER RECORD*******MEMB") > 1:
        raise fault("the SAS transport file holds several data sets; export the one to read alone")
    stored = len(content) - content.index(b"HEADER RECORD*******OBS") - _TRANSPORT_RECORD
    if len(content) % _TRANSPORT_RECORD or content[len(content) - stored % row_length :].strip(b" \0"):
        raise fault("it is a truncated or damaged SAS transport file: it ends inside a row")


def _without_empty_text(frame: Any) -> Any:
    return frame.replace({name: {"": None} for name in frame if frame[name].dtype.kind not in "fiub"})

"""Writing the file of a result: one JSON object. docs/results.md gives the format."""

import json
import math
import os
from collections.abc import Mapping
from typing import Any

import numpy as np

from cml.data.writing import write_whole
from cml.errors import Code, InputError
from cml.report.tables import Report
from cml.version import __version__

FORMAT, VERSION = "cml-result", 1


def write_result(
    path: str | os.PathLike[str], facts: Mapping[str, Any], numbers: Mapping[str, Any], report: Report
) -> None:
    """Write the file. ``facts`` go in as they are; ``numbers`` are floats and arrays, which need not be finite."""
    record = {
        "format": FORMAT,
        "version": VERSION,
        "written_by": __version__,
        **facts,
        **{name: _written(np.asarray(values).tolist()) for name, values in numbers.items()},
        "table": {
            "title": report.title,
            "ruled": report.ruled,
            "facts": report.facts,
            "grids": [[grid.headings, *grid.rows] for grid in report.grids],
            "notes": report.notes,
        },
    }
    try:
        write_whole(path, json.dumps(record, allow_nan=False).encode() + b"\n")
    except OSError as error:
        raise InputError(f"cannot write {os.fspath(path)!r}: {error.strerror or error}", Code.BAD_DATA_SET) from None


def _written(value: Any) -> Any:
    """JSON has no word for NaN or infinity."""
    if isinstance(value, list):
        return list(map(_written, value))
    return value if math.isfinite(value) else None if math.isnan(value) else str(value)

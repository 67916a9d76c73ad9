"""The file of a result: one JSON object. docs/results.md gives the format."""

import json
import math
import os
from pathlib import Path
from typing import Any

import numpy as np

from cml.arrays import Array
from cml.data.writing import write_whole
from cml.errors import Code, InputError
from cml.estimation.estimates import Estimates
from cml.problem.blocks import Block, entry_name
from cml.problem.parameters import Names
from cml.report.tables import Grid, Report
from cml.version import __version__

FORMAT, VERSION = "cml-result", 1
_KINDS = (None, "simplex", "ordered", "covariance", "stationary")


def save_result(result: Estimates, path: str | os.PathLike[str]) -> None:
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"save needs the name of a file, not {type(path).__name__}")
    report, (ratios, pvalues) = result._report(), result._tests()
    numbers = {"loglik": result.loglik, "f": result.f, "x": result.x, "g": result.g, "t": ratios, "pvalue": pvalues}
    record = {
        "format": FORMAT,
        "version": VERSION,
        "written_by": __version__,
        "names": result.names,
        "blocks": {name: block._asdict() for name, block in result._names.layout.items()},
        "retcode": result.retcode,
        "message": result.message,
        "nobs": result.nobs,
        "likelihood": result._has_likelihood,
        "free": result._free_directions,
        "covariance": result._covariance_description,
        **{name: _written(np.asarray(values).tolist()) for name, values in (numbers | {"cov": result.cov}).items()},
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


class SavedResult(Estimates):
    """The estimates, covariance and table of a fit. What needs its data or its likelihood needs the fit itself."""

    def __init__(self, record: dict[str, Any]) -> None:
        layout = {name: _block(block) for name, block in record["blocks"].items()}
        self._names = Names(_texts(record["names"]), layout)
        self.names, size = list(self._names), len(self._names)
        if layout and (
            sum(one.size for one in layout.values()) != size
            or any(
                self.names[block.span] != [entry_name(name, cell) for cell in block.cells]
                for name, block in layout.items()
            )
        ):
            raise ValueError("its blocks do not fit its names")
        self.x, self.g, self._ratios, self._pvalues = (
            _numbers(record, name, size) for name in ("x", "g", "t", "pvalue")
        )
        self.cov = _numbers(record, "cov", size, size)
        self.loglik, self.f = (float(_numbers(record, name)) for name in ("loglik", "f"))
        self.retcode, self._free_directions = int(record["retcode"]), int(record["free"])
        self._has_likelihood = bool(record["likelihood"])
        self.nobs = record["nobs"] and record["nobs"] + 0
        self.message, self._covariance_description = _texts([record["message"], record["covariance"]])
        table = record["table"]
        grids = [
            Grid(_texts(headings), [_texts(row, len(headings)) for row in rows]) for headings, *rows in table["grids"]
        ]
        facts = [(label, value) for label, value in map(_texts, table["facts"])]
        self._table = Report(_texts([table["title"]])[0], facts, grids, _texts(table["notes"]), bool(table["ruled"]))

    def __getattr__(self, name: str) -> Any:
        hint = (
            "" if name.startswith("_") else "; a saved result has no data or likelihood, so fit again from it as start"
        )
        raise AttributeError(f"a saved result has no {name}{hint}")

    def _tests(self) -> tuple[Array, Array]:
        return self._ratios, self._pvalues

    def _report(self) -> Report:
        return self._table


def _block(record: dict[str, Any]) -> Block:
    block = Block(int(record["first"]), tuple(map(int, record["shape"])), record["kind"], float(record["radius"]))
    square = block.kind != "covariance" or block.shape == block.shape[:1] * 2
    if block.kind not in _KINDS or min(block.shape, default=1) < 1 or not square:
        raise ValueError("a block has an unknown kind or shape")
    return block


def _texts(items: Any, count: int | None = None) -> list[str]:
    if (
        not isinstance(items, list)
        or not all(isinstance(item, str) for item in items)
        or count not in (None, len(items))
    ):
        raise ValueError("a list of texts is misshapen")
    "".join(items).encode()  # a lone surrogate could not be printed
    return items


def _numbers(record: dict[str, Any], name: str, *shape: int) -> Array:
    if (values := np.array(record[name], dtype=float)).shape != shape:
        raise ValueError(f"{name} has shape {values.shape}, not {shape}")
    return values


def load_result(path: str | os.PathLike[str]) -> SavedResult:
    """A result that ``save`` wrote. It prints and exports as it did, and serves in ``compare`` and as start values."""
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"load_result needs the name of a file, not {type(path).__name__}")
    name = repr(os.fspath(path))
    try:
        record = json.loads(Path(path).read_bytes())
    except OSError as error:
        raise InputError(f"cannot read {name}: {error.strerror or error}", Code.BAD_DATA_SET) from None
    except (ValueError, RecursionError) as error:
        raise InputError(f"{name} is not a saved result, or is cut short: {error}", Code.BAD_DATA_SET) from None
    if not isinstance(record, dict) or record.get("format") != FORMAT:
        raise InputError(f"{name} is not a saved result", Code.BAD_DATA_SET)
    if not isinstance(version := record.get("version"), int):
        raise InputError(f"{name} is damaged: its version is no whole number", Code.BAD_DATA_SET)
    if version != VERSION:
        raise InputError(f"{name} has format version {version}; upgrade cml-toolkit to read it", Code.BAD_DATA_SET)
    try:
        return SavedResult(record)
    except (ValueError, KeyError, TypeError, AttributeError, IndexError, OverflowError) as error:
        lacking = "it lacks " * isinstance(error, KeyError)
        raise InputError(f"{name} is damaged: {lacking}{error}", Code.BAD_DATA_SET) from None

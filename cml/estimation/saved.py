"""Reading a saved result, with a check of each field. docs/results.md gives the format."""

import json
import math
import os
import re
import reprlib
import sys
from pathlib import Path
from typing import Any

import numpy as np

from cml.arrays import Array
from cml.errors import Code, InputError, listing
from cml.estimation.estimates import Estimates
from cml.estimation.saving import FORMAT, VERSION
from cml.problem.blocks import Block, Layout, Single, entry_name
from cml.problem.parameters import Names
from cml.report.tables import Grid, Report

_AXES = {"simplex": 1, "ordered": 1, "covariance": 2, "stationary": 1}  # of each kind of block
_MOST_AXES = 32  # that NumPy can loop over
_NOT_FINITE = (None, "inf", "-inf")
_SURROGATE = re.compile("[\ud800-\udfff]")  # JSON can spell a lone one, but it cannot be printed


class SavedResult(Estimates):
    """The estimates, covariance and printed table of a fit, as `load_result` reads them from a file.

    It holds no data and no likelihood, so new intervals, tests and predictions need a new fit, for which it serves
    as start values.

    Attributes
    ----------
    x, names, cov, loglik, f, g, nobs, retcode, message
        As in `Result`.
    """

    def __init__(self, record: "_Field") -> None:
        self.names = record["names"].texts()
        if not 0 < (size := len(self.names)) == len(set(self.names)):
            raise record["names"].fault("must be one or more different names")
        self._names = Names(self.names, _layout(record["blocks"], self.names))
        self.x, self.g, self._ratios, self._pvalues = (record[key].numbers(size) for key in ("x", "g", "t", "pvalue"))
        self.cov = record["cov"].numbers(size, size)
        self.loglik, self.f = (float(record[key].numbers()) for key in ("loglik", "f"))
        self.retcode = record["retcode"].whole()
        # A fit that failed may have had more equalities than parameters.
        self._free_directions = record["free"].whole(-sys.maxsize if self.retcode else 0, size)
        self._has_likelihood = record["likelihood"].flag()
        self.nobs = None if record["nobs"].value is None else record["nobs"].amount()
        self.message, self._covariance_description = record["message"].text(), record["covariance"].text()
        self._table = _table(record["table"])

    def __getattr__(self, name: str) -> Any:
        hint = (
            "" if name.startswith("_") else "; a saved result has no data or likelihood, so fit again from it as start"
        )
        raise AttributeError(f"a saved result has no {name}{hint}")

    def _tests(self) -> tuple[Array, Array]:
        return self._ratios, self._pvalues

    def _report(self) -> Report:
        return self._table


class _Field:
    """A part of the file, with the name by which an error points to it."""

    def __init__(self, value: Any, name: str = "") -> None:
        self.value, self._name = value, name

    def fault(self, reason: str) -> InputError:
        return InputError(f"{self._name} {reason}", Code.BAD_DATA_SET)

    def expect(self, holds: bool, wanted: str) -> Any:
        if not holds:
            raise self.fault(f"must be {wanted}, not {reprlib.repr(self.value)}")
        return self.value

    def members(self) -> dict[str, Any]:
        return self.expect(isinstance(self.value, dict), "an object")

    def __getitem__(self, key: str) -> "_Field":
        member = _Field(self.members().get(key), f"{self._name}.{key}" if self._name else key)
        if key not in self.value:
            raise member.fault("is missing")
        return member

    def items(self, count: int | None = None) -> list["_Field"]:
        fits = isinstance(self.value, list) and count in (None, len(self.value))
        items = self.expect(fits, "a list" if count is None else f"a list of {count}")
        return [_Field(item, f"{self._name}[{at}]") for at, item in enumerate(items)]

    def text(self) -> str:
        return self.expect(isinstance(self.value, str) and not _SURROGATE.search(self.value), "text")

    def texts(self, count: int | None = None) -> list[str]:
        return [item.text() for item in self.items(count)]

    def flag(self) -> bool:
        return self.expect(isinstance(self.value, bool), "true or false")

    def whole(self, least: int = 0, most: float = math.inf) -> int:
        limits = f"from {least} to {most}" if most < math.inf else f"of at least {least}"
        return self.expect(type(self.value) is int and least <= self.value <= most, f"a whole number {limits}")

    def amount(self) -> float:
        fits = type(self.value) in (int, float) and 0 < self.value <= sys.float_info.max
        return self.expect(fits, "a finite number above 0")

    def numbers(self, *shape: int) -> Array:
        cells = np.array(self.value, dtype=object)
        if cells.shape != shape:
            raise self.fault(f"has shape {cells.shape}, not {shape}")
        for cell in cells.reshape(-1):
            if not (
                type(cell) is float or cell in _NOT_FINITE or (type(cell) is int and abs(cell) <= sys.float_info.max)
            ):
                raise self.fault(f"holds {reprlib.repr(cell)} in place of a number")
        return cells.astype(float)


def _layout(field: _Field, names: list[str]) -> Layout:
    layout, entries = Layout(), list[str]()
    for name in field.members():
        layout[name] = block = _block(field[name], len(entries))
        if block.first + block.size > len(names):  # before its cells are listed, which may be billions
            raise field[name]["shape"].fault(f"asks for more than the {len(names)} names")
        entries += [entry_name(name, cell) for cell in block.cells]
    if layout and entries != names:
        raise field.fault("do not fit the names")
    return layout


def _block(field: _Field, first: int) -> Block:
    field["first"].expect(field["first"].whole() == first, f"{first}, the count of parameters before it")
    kind = field["kind"].expect(field["kind"].value in (None, *_AXES), f"null or one of {listing(_AXES)}")
    shape = tuple(length.whole(1) for length in field["shape"].items(_AXES.get(kind)))
    field["shape"].expect(len(shape) <= _MOST_AXES, f"at most {_MOST_AXES} lengths")
    field["shape"].expect(kind != "covariance" or shape[0] == shape[1], "square")
    if "axes" in field.members() and not shape:
        return Single(first, (1,) * field["axes"].whole(0, _MOST_AXES))
    block = Block(first, shape, kind, float(field["radius"].amount()))
    if kind == "stationary":  # its constraints divide by powers of the radius
        in_range = abs(math.log2(block.radius)) < (sys.float_info.max_exp - 1) / block.size
        field["radius"].expect(in_range, "a number whose powers a float can hold")
    return block


def _table(field: _Field) -> Report:
    facts = [(label, value) for label, value in (fact.texts(2) for fact in field["facts"].items())]
    grids = list(map(_grid, field["grids"].items()))
    return Report(field["title"].text(), facts, grids, field["notes"].texts(), field["ruled"].flag())


def _grid(field: _Field) -> Grid:
    rows = field.items()
    if not rows or not (headings := rows[0].texts()):
        raise field.fault("has no headings")
    return Grid(headings, [row.texts(len(headings)) for row in rows[1:]])


def load_result(path: str | os.PathLike[str]) -> SavedResult:
    """Read a result that `Result.save` wrote. No code in the file is run.

    Parameters
    ----------
    path : str or path
        The file.

    Returns
    -------
    SavedResult
        It prints and exports as the fit did, and serves in `compare` and as start values.

    Examples
    --------
    >>> cml.fit(lambda p, y: y * np.log(p[0]) - p[0], {"rate": 1}, np.array([2, 3, 7])).save("rate.json")
    >>> print(cml.load_result("rate.json").x.round(3))
    [4.]
    """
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
        raise InputError(f"{name} is not a saved result: its format is not {FORMAT!r}", Code.BAD_DATA_SET)
    try:
        if (version := _Field(record)["version"].whole(1)) == VERSION:
            return SavedResult(_Field(record))
    except InputError as error:
        raise InputError(f"{name} is damaged: {error}", Code.BAD_DATA_SET) from None
    raise InputError(f"{name} has format version {version}; upgrade cml-toolkit to read it", Code.BAD_DATA_SET)

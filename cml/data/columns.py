"""Converting a column of any library and storage type to numbers, a category or exact labels.

All data passes through ``Column``, so that the way it is stored never changes a result.
"""

import datetime
import numbers
import sys
from decimal import Decimal
from enum import Enum, auto
from typing import Any

import numpy as np

from cml.arrays import EXACT_BELOW, Array
from cml.caching import cached_property
from cml.errors import Code, InputError, describe_rows, warn

_WORDS_CHECKED = 1000  # cells in which numbers stored as text must show


class Kind(Enum):
    """What a column holds, whatever its storage type."""

    NUMBER = auto()
    FLAG = auto()  # true or false; a number, but with no values in between
    CATEGORY = auto()  # declared as one, with its levels in order
    TEXT = auto()  # and any other objects
    TIME = auto()
    COMPLEX = auto()


_KINDS = dict.fromkeys("fiu", Kind.NUMBER) | dict.fromkeys("mM", Kind.TIME) | {"b": Kind.FLAG, "c": Kind.COMPLEX}


def library_of(data: Any) -> str:
    """Return the name of the package that defines the object's type, such as "polars"."""
    return type(data).__module__.partition(".")[0]


def is_pandas(data: Any) -> bool:
    pandas = sys.modules.get("pandas")
    return pandas is not None and isinstance(data, pandas.DataFrame | pandas.Series)


class Column:
    """One column of data, from NumPy, pandas, Polars, Arrow or a list. ``label`` names it in errors.

    Nothing is converted until it is asked for, and float64 is never copied.
    """

    def __init__(self, stored: Any, label: str, retcode: Code = Code.UNKNOWN) -> None:
        self.stored = stored
        self.label = label
        self._retcode = retcode

    @cached_property
    def _parts(self) -> tuple[Any, Array | None]:
        """The values, as a NumPy vector or a pandas Categorical; and a mask of missing ones, unless NaNs show them."""
        if type(self.stored) is np.ndarray and self.stored.ndim == 1 and self.stored.dtype.char == "d":
            return self.stored, None
        values, gaps = _unwrapped(self.stored)
        if not isinstance(values, np.ndarray):
            return values, None
        if sum(length != 1 for length in values.shape) > 1:
            raise self._error(f"must be a vector, but has shape {values.shape}")
        values, gaps = values.reshape(-1), None if gaps is None or not gaps.any() else gaps.reshape(-1)
        return _from_objects(values, gaps) if values.dtype == object else (values, gaps)

    def _error(self, fault: str) -> InputError:
        return InputError(f"{self.label} {fault}", self._retcode)

    def __len__(self) -> int:
        return len(self._parts[0])

    @property
    def kind(self) -> Kind:
        values = self._parts[0]
        if isinstance(values, np.ndarray):
            return _KINDS.get(values.dtype.kind, Kind.TEXT)
        return Kind.FLAG if self._levels.kind == Kind.FLAG else Kind.CATEGORY

    @property
    def is_numeric(self) -> bool:
        return self.kind in (Kind.NUMBER, Kind.FLAG)

    @cached_property
    def _levels(self) -> "Column":
        return Column(self._parts[0].categories, self.label, self._retcode)

    @property
    def missing(self) -> Array:
        values, gaps = self._parts
        if not isinstance(values, np.ndarray):
            return np.asarray(values.codes < 0)
        own = np.isnan(values) if values.dtype.kind in "fcmM" else np.zeros(len(values), dtype=bool)
        return own if gaps is None else own | gaps

    def complete(self, role: str) -> "Column":
        """Return the column, or raise InputError if a value is missing. ``role`` names it in the message."""
        if len(rows := np.flatnonzero(self.missing)):
            raise InputError(f"{role} is missing in {describe_rows(rows)}")
        return self

    def copy(self) -> "Column":
        return Column(self.stored.copy(), self.label, self._retcode)

    def take(self, rows: Array) -> "Column":
        values, gaps = self._parts
        return Column(
            values[rows] if gaps is None else np.ma.array(values[rows], mask=gaps[rows]), self.label, self._retcode
        )

    def numbers(self) -> Array:
        """Return the values in float64, with NaN for a missing value."""
        values, gaps = self._parts
        if not isinstance(values, np.ndarray):
            if self._levels.is_numeric:
                return np.append(self._levels.numbers(), np.nan)[values.codes]
            return Column(np.asarray(values), self.label, self._retcode).numbers()
        if self.kind == Kind.TIME:
            raise self._error("holds dates or times; convert them to numbers first")
        if self.kind == Kind.COMPLEX:
            raise self._error("holds complex numbers; use their real and imaginary parts as columns")
        found = self._parsed() if self.kind == Kind.TEXT else values.astype(float, copy=False)
        return found if gaps is None else np.where(gaps, np.nan, found)

    def as_stored(self, number: Any) -> Any:
        """Round a number that the user typed as this column would store it, so that the two can be compared.

        In single precision, 0.2 is 0.20000000298.
        """
        if not isinstance(number, numbers.Real) or self.kind in (Kind.TEXT, Kind.TIME, Kind.COMPLEX):
            return number
        with np.errstate(over="ignore"):
            single = np.float32(float(number))
        if float(single) == number or float(str(single)) != number or self.labels().dtype.kind != "f":
            return number
        return float(single) if _is_single(self.labels()) else number

    def _parsed(self) -> Array:
        """Parse text as numbers, and raise InputError at a cell that is none."""
        cells, missing = self._parts[0], self.missing
        found = _as_numbers(_with_none(cells, missing))
        if len(words := np.flatnonzero(np.isnan(found) & ~missing)):
            word = cells[words[:1]].tolist()[0]
            raise self._error(f"must be numeric, but holds text such as {word!r} in {describe_rows(words)}")
        return found

    def refuse_stray_words(self, advice: str) -> None:
        """Raise InputError for text that is mostly numbers, which must not pass for a category."""
        if self.kind != Kind.TEXT:
            return
        cells = self._parts[0][:_WORDS_CHECKED][~self.missing[:_WORDS_CHECKED]]
        if len(cells) and np.isfinite(_as_numbers(cells)).mean() >= 0.5:
            self.numbers()
            raise self._error(f"holds numbers as text; convert it, or {advice}")

    def category(self) -> tuple[Array, list[Any]]:
        """Return each row's position among the levels that occur (-1 if missing), and those levels.

        The levels are in their declared order, or else sorted.
        """
        import pandas as pd

        values, missing = self._parts[0], self.missing
        if self.kind == Kind.COMPLEX:
            self.numbers()
        if not isinstance(values, np.ndarray):
            used = values.remove_unused_categories()
            return np.asarray(used.codes, dtype=np.intp), _level_list(Column(used.categories, self.label).labels())
        codes, present = np.full(len(values), -1), values[~missing]
        if self.kind == Kind.TEXT:
            found = pd.Categorical(present.astype(object))
            codes[~missing], levels = found.codes, np.asarray(found.categories, dtype=object)
        else:
            levels, codes[~missing] = np.unique(present, return_inverse=True)
        return codes, _level_list(levels)

    def labels(self) -> Array:
        """Return exact values, equal only for rows of the same group. Those of missing rows mean nothing."""
        values = self._parts[0]
        if not isinstance(values, np.ndarray):
            return self._levels.labels()[values.codes]
        return values

    def comparable(self) -> Array:
        """Return the labels in a type that sorts, with a warning if ids are too long for their floating-point type."""
        labels = self.labels()
        if labels.dtype.kind == "f" and np.abs(labels).max(initial=0) > 2.0 ** (np.finfo(labels.dtype).nmant + 1):
            warn(
                f"{self.label} holds ids that are too long for their floating-point type, so different ones may have "
                "merged; store them as integers or text"
            )
        return labels.astype(str) if labels.dtype == object else labels

    def for_pandas(self) -> Any:
        """Return the values in the type nearest to their own that a data frame can hold."""
        if library_of(self.stored) == "pandas":
            return getattr(self.stored, "array", self.stored)
        values, gaps = self._parts
        if gaps is None:
            return values
        if values.dtype.kind in "iu" and np.abs(values[~gaps].astype(float)).max(initial=0) >= EXACT_BELOW:
            import pandas as pd

            return pd.arrays.IntegerArray(values, gaps)
        return self.numbers() if self.kind == Kind.NUMBER else _with_none(values, gaps)


def _is_single(values: Array) -> bool:
    """Return whether all values fit single precision. Their type cannot tell, since reading a file widens it."""
    with np.errstate(over="ignore"):
        return bool(((values.astype(np.float32) == values) | np.isnan(values)).all())


def _level_list(levels: Array) -> list[Any]:
    """Return the levels as Python objects. Whole numbers become integers, whatever type they came in."""
    if levels.dtype.kind in "mM":
        import pandas as pd

        return list(pd.Index(levels))
    whole = levels.dtype.kind == "f" and (np.abs(levels.astype(float)) < EXACT_BELOW).all() and not (levels % 1).any()
    if levels.dtype.kind == "f" and not whole and _is_single(levels):
        levels = levels.astype(np.float32).astype(str).astype(float)  # as they were typed
    return list((levels.astype(np.int64) if whole else levels).tolist())


def _with_none(values: Array, gaps: Array) -> Array:
    cells = values.astype(object)
    cells[gaps] = None
    return cells


def _as_numbers(cells: Array) -> Array:
    import pandas as pd

    return pd.to_numeric(pd.Series(cells, dtype=object), errors="coerce").to_numpy(float, na_value=np.nan)


def _unwrapped(stored: Any) -> tuple[Any, Array | None]:
    """Return a library's column as a NumPy array or a pandas Categorical, and a mask of missing values or None."""
    library = library_of(stored)
    if library == "polars":
        return _from_polars(stored)
    if library == "pyarrow":
        return _from_arrow(stored)
    if hasattr(stored, "__dask_graph__"):
        raise InputError("a Dask column must be named, or computed first", Code.BAD_DATA_SET)
    if np.ma.isMaskedArray(stored):
        return np.asarray(stored.data), np.ma.getmaskarray(stored)
    if library == "pandas" or is_pandas(stored):
        return _from_pandas(stored.iloc[:, 0] if stored.ndim == 2 and stored.shape[1] == 1 else stored)
    # A list's None, or a long integer beside a NaN, must not be forced into one type.
    return np.asarray(stored, dtype=object if isinstance(stored, list | tuple) and _is_mixed(stored) else None), None


def _is_mixed(items: Any) -> bool:
    return len(set(map(type, items))) > 1


def _from_pandas(stored: Any) -> tuple[Any, Array | None]:
    kind = getattr(stored, "dtype", None)
    if kind is None or isinstance(kind, np.dtype):
        return np.asarray(stored), None
    values = getattr(stored, "array", stored)
    if kind.name == "category":
        return values, None
    if hasattr(kind, "pyarrow_dtype"):
        return _from_arrow(values.__arrow_array__())
    gaps = np.asarray(values.isna())
    if (plain := getattr(kind, "numpy_dtype", None)) is not None and plain.kind in "fiub":
        return values.to_numpy(plain, na_value=plain.type(0)), gaps
    return np.asarray(values), gaps


def _from_arrow(stored: Any) -> tuple[Any, Array | None]:
    import pyarrow as pa

    kind = stored.type
    if pa.types.is_dictionary(kind):
        return stored.to_pandas().array, None
    gaps = np.asarray(stored.is_null()) if stored.null_count else None
    if gaps is not None and (pa.types.is_integer(kind) or pa.types.is_boolean(kind)):
        stored = stored.fill_null(pa.scalar(False).cast(kind))
    return stored.to_numpy(zero_copy_only=False), gaps


def _from_polars(stored: Any) -> tuple[Any, Array | None]:
    import polars as pl

    stored = stored.to_series() if getattr(stored, "width", 0) == 1 else stored
    if not isinstance(stored, pl.Series):
        return stored.to_numpy(), None
    kind, gaps = stored.dtype, stored.is_null().to_numpy()
    if isinstance(kind, pl.Enum):
        import pandas as pd

        return pd.Categorical(stored.to_numpy(), kind.categories.to_list()), None
    if kind.is_decimal() or str(kind).endswith("Int128"):  # NumPy has no such type
        return np.array(stored.to_list(), dtype=object), gaps
    if gaps.any() and (kind.is_integer() or kind == pl.Boolean):
        stored = stored.fill_null(strategy="zero") if kind.is_integer() else stored.fill_null(False)
    return stored.to_numpy(), gaps


def _from_objects(cells: Array, gaps: Array | None) -> tuple[Array, Array | None]:
    """Convert an array of Python objects to their common type, if they have one, and find the missing values."""
    import pandas as pd

    gaps = np.asarray(pd.isna(cells)) | (False if gaps is None else gaps)
    present, found = cells[~gaps], None if not gaps.any() else gaps
    if len(present) and isinstance(present[0], str):
        return cells, found
    types = set(map(type, present))
    kind = _common_type(types, present)
    if kind is None:
        return cells, found
    values = np.zeros(len(cells), dtype=kind)
    values[~gaps] = pd.to_datetime(present, utc=True).tz_localize(None).to_numpy() if kind.startswith("M") else present
    return values, found


def _common_type(types: set[type], present: Array) -> str | None:
    """Return the NumPy type that holds objects of all these types, or None if they must stay objects."""

    def all_are(*wanted: Any) -> bool:
        return all(issubclass(one, wanted) for one in types)

    if types and all_are(bool, np.bool_):
        return "bool"
    if types and all_are(datetime.timedelta, np.timedelta64):
        return "m8[us]"
    if all_are(numbers.Real, Decimal, np.bool_):
        floats = present.astype(float)
        if not (np.abs(floats) >= EXACT_BELOW).any() or not all_are(numbers.Integral, Decimal) or (floats % 1).any():
            return "float64"
        return "int64" if np.abs(floats).max() < 2.0**63 else None  # ids stay exact
    if all_are(numbers.Complex):
        return "complex128"
    return "M8[us]" if all_are(datetime.date, np.datetime64) else None

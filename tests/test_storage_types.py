"""One table, however it is stored, gives the same names, estimates, predictions and effects through each front."""

import decimal

import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyreadstat
import pytest
import xlwt
from support import poisson

import cml
import cmlcount

FORMULA = "age + I(age**2 / 100) + np.log(age) * flag + C(k) + s"
TERMS = "{b: _cons age flag x} + {c}*age^2/100 + {d}*(k == 2)"
WHOLE = ["y", "age", "k", "id", "w"]
INTEGERS = [f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)]
FLOATS = ["float16", "float32", "float64"]


def table(seed, count=240):
    """Every value fits the narrowest type exactly."""
    random = np.random.default_rng(seed)
    frame = pd.DataFrame({"age": random.integers(18, 120, count), "k": random.integers(1, 4, count)})
    frame = frame.assign(x=random.integers(-40, 40, count) / 16, flag=random.random(count) < 0.4)
    frame = frame.assign(s=random.choice(["lo", "mid", "hi"], count), id=random.integers(0, 30, count))
    frame["w"] = random.integers(1, 4, count)
    frame["y"] = random.poisson(np.exp(0.02 * frame.age - 1e-4 * frame.age**2 + 0.3 * (frame.k == 2) + 0.2 * frame.x))
    return frame.sort_values(["k", "s"], ignore_index=True)  # so that no part holds every level


def whole_as(kind):
    return lambda frame, _: frame.astype(dict.fromkeys(WHOLE, kind))


def arrow_as(kind):
    def convert(frame, _):
        columns = {name: pa.array(frame[name].to_numpy()) for name in frame}
        return pa.table({name: column.cast(kind) if name in WHOLE else column for name, column in columns.items()})

    return convert


def polars_as(kind):
    return lambda frame, _: pl.DataFrame(frame.to_dict("list")).cast(dict.fromkeys(WHOLE, kind))


def written(ending, write):
    def convert(frame, folder):
        write(frame.astype(dict.fromkeys(WHOLE, "int8") | {"x": "float32"}), path := folder / f"table.{ending}")
        return path

    return convert


def to_xls(frame, path):
    book = xlwt.Workbook()
    sheet = book.add_sheet("table")
    for line, row in enumerate([list(frame), *frame.astype(object).to_numpy().tolist()]):
        for at, value in enumerate(row):
            sheet.write(line, at, value)
    book.save(path)


STORED = (
    {kind: whole_as(kind) for kind in INTEGERS + FLOATS}
    | {
        kind: whole_as(kind)
        for kind in ("Int8", "UInt16", "Int64", "Float32", "int8[pyarrow]", "float[pyarrow]", "object")
    }
    | {f"arrow {kind}": arrow_as(pa.type_for_alias(kind)) for kind in ("int8", "uint8", "int64", "float32")}
    | {f"polars {kind}": polars_as(kind) for kind in (pl.Int8, pl.UInt32, pl.Int128, pl.Float32, pl.Decimal(9, 2))}
    | {
        f"flag {kind}": lambda d, _, kind=kind: d.astype({"flag": kind})
        for kind in ("boolean", "bool[pyarrow]", "object", "category")
    }
    | {
        f"text {kind}": lambda d, _, kind=kind: d.astype({"s": kind})
        for kind in ("object", "string", "string[pyarrow]", "category")
    }
    | {
        "categories": lambda d, _: d.astype(dict.fromkeys(["k", "id", "w", "y"], "category")),
        "arrow dictionary": lambda d, _: pa.Table.from_pandas(d.astype({"s": "category"})).to_pandas(
            types_mapper=pd.ArrowDtype
        ),
        "arrow decimal": lambda d, _: pa.Table.from_pandas(d.assign(x=d.x.map(decimal.Decimal))),
        "polars categorical": lambda d, _: pl.DataFrame(d.to_dict("list")).cast({"s": pl.Categorical}).lazy(),
        "polars enum": lambda d, _: pl.DataFrame(d.to_dict("list")).cast({"s": pl.Enum(["hi", "lo", "mid"])}),
        "lists": lambda d, _: d.to_dict("list"),
        "masked arrays": lambda d, _: {name: np.ma.array(d[name].to_numpy(), mask=False) for name in d},
        "records": lambda d, _: d.astype({"s": object, "age": "int8"}).to_records(index=False),
        "shuffled series": lambda d, _: {name: d[name].sample(frac=1) if name != "age" else d[name] for name in d},
        "long ids": lambda d, _: d.assign(id=10**17 + d.id),
        "csv": written("csv", lambda d, path: d.astype({"flag": int}).to_csv(path, index=False)),
        "stata": written("dta", lambda d, path: d.to_stata(path, write_index=False)),
        "excel": written("xlsx", lambda d, path: d.astype({"flag": int}).to_excel(path, index=False)),
        "parquet": written("parquet", lambda d, path: d.to_parquet(path, index=False, row_group_size=50)),
        "gzip": written("csv.gz", lambda d, path: d.astype({"flag": int}).to_csv(path, index=False)),
        "zip": written("zip", lambda d, path: d.astype({"flag": int}).to_csv(path, index=False, sep=";", decimal=",")),
        "old excel": written("xls", lambda d, path: to_xls(d.astype({"flag": int}), path)),
        "spss": written("sav", lambda d, path: pyreadstat.write_sav(d.astype({"flag": int}), str(path))),
        "sas": written("xpt", lambda d, path: pyreadstat.write_xport(d.astype({"flag": int}), str(path))),
        "numpy": written("npy", lambda d, path: np.save(path, d.to_records(False, column_dtypes={"s": "U3"}))),
    }
)
IN_PARTS = {
    "parquet": (STORED["parquet"], {"row": 50}),
    "dask": (lambda d, _: dd.from_pandas(d.astype(dict.fromkeys(WHOLE, "int8")), npartitions=4), {}),
    "dask nullable": (lambda d, _: dd.from_pandas(d.convert_dtypes(), npartitions=3), {}),
    "dask categories": (lambda d, _: dd.from_pandas(d, npartitions=4).astype({"k": "category", "s": "category"}), {}),
}


def fits(data, **options):
    options |= {"weight": "w", "cluster": "id"}
    found = {
        "count": cmlcount.poisson(f"y ~ {FORMULA}", data, **options),
        "index": cml.fit(cml.IndexModel(poisson, "y", {"eta": FORMULA}), None, data, **options),
        "mlexp": cml.mlexp(f"f eta = {TERMS}; y*eta - exp(eta)", data, where="age > 20", **options),
        "procedure": cmlcount.CMLPoisson(data, "y", ["age", "flag", "k"], **options).result,
    }
    if "row" not in options and not isinstance(data, dd.DataFrame):
        found["nl"] = cml.nl(f"y = exp({TERMS})", data, **options)
    return found


def assert_same(found, expected, new, plain):
    for front, result in found.items():
        assert result.names == expected[front].names and result.converged
        np.testing.assert_allclose([result.x, result.se], [expected[front].x, expected[front].se], rtol=2e-5, atol=1e-7)
        if hasattr(result, "predict"):
            np.testing.assert_allclose(result.predict(new), expected[front].predict(plain), rtol=1e-6)


@pytest.fixture(scope="module", params=[0])
def reference(request):
    frame = table(request.param)
    return frame, fits(frame.astype(dict.fromkeys(WHOLE, float)))


@pytest.mark.parametrize("storage", STORED)
def test_in_memory(storage, reference, tmp_path):
    frame, expected = reference
    found, few = fits(STORED[storage](frame, tmp_path)), frame.iloc[-3:]
    assert_same(found, expected, STORED[storage](few, tmp_path), few)
    np.testing.assert_allclose(found["count"].predict(few), expected["count"].predict()[-3:], rtol=1e-6)
    # A file has no type for true and false, so there the flag is a number that is asked to be discrete.
    effects = (one["count"].marginal_effects(discrete=True) for one in (found, expected))
    pd.testing.assert_frame_equal(*effects, rtol=1e-4, atol=1e-8)


@pytest.mark.parametrize("storage", IN_PARTS)
def test_in_parts(storage, reference, tmp_path):
    (frame, expected), (convert, options) = reference, IN_PARTS[storage]
    assert_same(fits(convert(frame, tmp_path), **options), expected, frame.iloc[-3:], frame.iloc[-3:])


@pytest.mark.parametrize("seed", range(1, 6))
def test_a_type_at_random_for_each_column_with_gaps(seed):
    frame, random = table(seed), np.random.default_rng(seed)
    gaps = random.random(frame.shape) < 0.01
    kinds = ["Int8", "UInt64", "Float32", "float32", "int16[pyarrow]", "object"]
    mixed = frame.convert_dtypes().mask(gaps).astype({name: random.choice(kinds) for name in WHOLE})
    mixed["id"] = (10**17 + frame.id).astype("Int64").mask(mixed.id.isna())
    expected = cmlcount.poisson(f"y ~ x + {FORMULA}", frame[~gaps.any(axis=1)], weight="w", cluster="id")
    arrow = pa.Table.from_pandas(mixed)
    for data in (mixed, arrow, pl.from_arrow(arrow), dd.from_pandas(mixed.convert_dtypes(), npartitions=3)):
        found = cmlcount.poisson(f"y ~ x + {FORMULA}", data, weight="w", cluster="id", miss="drop")
        assert found.names == expected.names
        np.testing.assert_allclose([found.x, found.se], [expected.x, expected.se], rtol=1e-5, atol=1e-7)

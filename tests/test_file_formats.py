"""Workbooks, Parquet, the files of statistical packages, and archives."""

import bz2
import datetime
import decimal
import gzip
import sys
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pyreadstat
import pytest
import xlwt

import cml
import cmlcount
from cml.data.files import archives
from cml.data.sources import open_source
from cml.settings import Settings

RANDOM = np.random.default_rng(0)
PEOPLE = pd.DataFrame(
    {"y": RANDOM.poisson(2, 120), "age": RANDOM.integers(18, 80, 120), "area": ["north", "south", "west"] * 40}
)
DAY = datetime.datetime(2020, 1, 31)


@pytest.fixture
def workbook(tmp_path):
    def save(rows, **far_cells):
        book = openpyxl.Workbook()
        for row in rows:
            book.active.append(row)
        for address, value in far_cells.items():
            book.active[address] = value
        book.save(tmp_path / "book.xlsx")
        return tmp_path / "book.xlsx"

    return save


def test_excel_dates_are_dates(workbook):
    path = workbook([["y", "day", "time"], [1, DAY, datetime.time(1, 30)], [2, "NA", None], [3, DAY.date(), None]])
    frame = cml.read_table(path)
    assert frame.day.dropna().tolist() == [DAY, DAY] and frame.time[0] == pd.Timedelta(minutes=90)
    assert cml.read_table(path, text="day").day[0] == "2020-01-31"


@pytest.mark.parametrize(
    ("cells", "message", "options", "expected"),
    [
        (["a", "#REF!", "b"], "line 3.*'#REF!' is a spreadsheet's error", {"missing": "#REF!"}, ["a", "b"]),
        ([0.5, "#DIV/0!", 1.5], "line 3.*'#DIV/0!'", {"missing": "#DIV/0!"}, [0.5, 1.5]),
        ([0.5, "=A2*2", 1.5], "line 3.*formula that was never computed", {"nrows": 1}, [0.5]),
        (["1,234", "2,500", 0.5], "decimal mark", {"decimal": ","}, [1.234, 2.5, 0.5]),
        ([DAY, "soon", DAY], "line 3.*'soon' is not a date", {"missing": "soon"}, [DAY, DAY]),
    ],
)
def test_doubtful_excel_cells(cells, message, options, expected, workbook):
    path = workbook([["x", "p"], *([0.25, cell] for cell in cells)])
    with pytest.raises(cml.InputError, match=message):
        cml.read_table(path)
    assert cml.read_table(path, **options).p.dropna().tolist() == expected


def test_excel_missing_codes_years_and_long_ids(workbook):
    path = workbook([["A title"], [], ["id", 2019, 2020], [str(10**17 + 1), -99.9, 1.234], [None, 0.5, -99]])
    frame = cml.read_table(path, missing=["-99.9", "-99"])
    assert {name: column.dropna().tolist() for name, column in frame.items()} == {
        "id": [10**17 + 1],
        "2019": [0.5],
        "2020": [1.234],
    }


def test_a_second_table_in_a_sheet(workbook):
    path = workbook([["y", "x"], [1, 2], [3, 4], [], ["u", "v", "w"], *[[5, 6, 7]] * 9])
    with pytest.raises(cml.InputError, match="another table.*nrows=2.*skip=4"):
        cml.read_table(path)
    assert cml.read_table(path, nrows=2).to_dict("list") == {"y": [1, 3], "x": [2, 4]}
    assert cml.read_table(path, skip=4).to_dict("list") == {"u": [5] * 9, "v": [6] * 9, "w": [7] * 9}


def test_a_far_off_cell(workbook):
    assert cml.read_table(workbook([["y", "x"], *[[1, 2]] * 9], XFD2="note")).x.tolist() == [2] * 9
    with pytest.raises(cml.InputError, match="far-off cell.*XFD2"):
        cml.read_table(workbook([["y", "x"], *[[1, 2]] * 3100], XFD2="note"))


def test_xls(tmp_path):
    book = xlwt.Workbook()
    sheet = book.add_sheet("data")
    for line, row in enumerate([["y", "x", "kind", "day"], [1, 0.5, "a"], [2, None, "b"]]):
        for at, value in enumerate(row):
            sheet.write(line, at, value)
    sheet.write(1, 3, DAY, xlwt.easyxf(num_format_str="YYYY-MM-DD"))
    book.save(tmp_path / "old.xls")
    frame = cml.read_table(tmp_path / "old.xls", sheet="data")
    assert frame.iloc[0].tolist() == [1, 0.5, "a", DAY] and frame.isna().sum().tolist() == [0, 1, 0, 1]


def test_spss_labels_stay_numbers_and_declared_codes_are_missing(tmp_path):
    pyreadstat.write_sav(
        pd.DataFrame({"k": [1, 2, 1], "x": [0.5, -9, 1.5], "s": ["é", "", "b"]}),
        str(tmp_path / "survey"),
        variable_value_labels={"k": {1: "yes", 2: "no"}},
        missing_ranges={"x": [-9]},
    )
    expected = pd.DataFrame({"k": [1, 2, 1], "x": [0.5, np.nan, 1.5], "s": ["é", None, "b"]})
    pd.testing.assert_frame_equal(cml.read_table(tmp_path / "survey"), expected)


NARROW = PEOPLE.astype({"y": "float32", "age": "int8"})
WRITERS = {
    "csv": lambda path: PEOPLE.to_csv(path, index=False),
    "dta": lambda path: NARROW.to_stata(path, write_index=False),
    "parquet": NARROW.to_parquet,
    "xlsx": lambda path: PEOPLE.to_excel(path, index=False),
    "npy": lambda path: np.save(path, NARROW[["y", "age"]].to_records(index=False)),
    "sav": lambda path: pyreadstat.write_sav(PEOPLE, str(path)),
    "zsav": lambda path: pyreadstat.write_sav(PEOPLE, str(path), compress=True),
    "por": lambda path: pyreadstat.write_por(PEOPLE.rename(columns=str.upper), str(path)),
    "xpt": lambda path: pyreadstat.write_xport(PEOPLE, str(path), file_format_version=5),
}


@pytest.mark.parametrize("kind", WRITERS)
def test_every_kind_is_read_in_64_bits_and_from_archives(kind, tmp_path):
    path = tmp_path / f"people.{kind}"
    WRITERS[kind](path)
    frame = cml.read_table(path)
    y, age = frame.iloc[:, 0], frame.iloc[:, 1]
    assert y.dtype.itemsize == 8 and (y == PEOPLE.y).all() and (age**2 == PEOPLE.age**2).all()
    assert [name.lower() for name in frame][:2] == ["y", "age"]
    (tmp_path / "packed").write_bytes(gzip.compress(path.read_bytes()))
    with zipfile.ZipFile(tmp_path / "zipped", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.write(path, f"folder/{path.name}")
        archive.writestr(f"__MACOSX/._{path.name}", "resources")
    pd.testing.assert_frame_equal(cml.read_table(tmp_path / "packed"), frame)
    pd.testing.assert_frame_equal(cml.read_table(tmp_path / "zipped", nrows=50), frame[:50])


def test_a_users_function_never_sees_statas_bytes(tmp_path):
    WRITERS["dta"](tmp_path / "people.dta")
    found = cml.nl(lambda p, data: p[0] + p[1] * data.age**2, tmp_path / "people.dta", [0.0, 0.0], response="y")
    np.testing.assert_allclose(found.x, np.polyfit(PEOPLE.age**2, PEOPLE.y, 1)[::-1], rtol=1e-4)


@pytest.mark.parametrize(
    ("start", "message"),
    [
        (b"$FL2@(#) SPSS DATA FILE", "damaged SPSS"),
        (b"HEADER RECORD*******LIBRARY HEADER RECORD!!!!!!!", "damaged SAS"),
        (bytes(12) + b"\xc2\xea\x81\x60", "damaged SAS"),
        (b"\xd0\xcf\x11\xe0", "damaged Excel .xls"),
        (gzip.compress(b"y,x\n1,2\n" * 50)[:-9], "damaged gzip"),
        (bz2.compress(b"y,x\n"), "bzip2.*unpack"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_damaged_file_is_named_by_its_kind(start, message, tmp_path):
    (tmp_path / "data").write_bytes(start + b"\x02\0\0\0\xff" * 51)
    with pytest.raises(cml.InputError, match=message):
        cml.read_table(tmp_path / "data")


@pytest.mark.parametrize("kind", ["sav", "zsav", "por", "xpt"])
@pytest.mark.parametrize("lost", [100, 160])
def test_a_file_cut_short_is_not_read_as_a_smaller_one(kind, lost, tmp_path):
    path = tmp_path / "people"
    WRITERS[kind](path)
    path.write_bytes(path.read_bytes()[:-lost])
    with pytest.raises(cml.InputError, match="truncated"):
        cml.read_table(path)


def test_an_absurd_count_of_rows_is_refused(tmp_path):
    path = tmp_path / "people"
    WRITERS["sav"](path)
    content = path.read_bytes()
    path.write_bytes(content[:80] + (10**7).to_bytes(4, "little") + content[84:])
    with pytest.raises(cml.InputError, match="claims 10,000,000 rows"):
        cml.read_table(path)


def test_an_absent_library_is_named(tmp_path, monkeypatch):
    WRITERS["sav"](tmp_path / "people.sav")
    monkeypatch.setitem(sys.modules, "pyreadstat", None)
    with pytest.raises(cml.InputError, match='SPSS needs pyreadstat.*"files" extra'):
        cml.read_table(tmp_path / "people.sav")


def test_archives_that_are_refused(tmp_path, monkeypatch):
    monkeypatch.setattr(archives, "FREELY_UNPACKED", 2**20)
    (tmp_path / "gzip").write_bytes(gzip.compress(b"0,0\n" * 2**20))
    contents = {
        "zip": {"a.csv": "0,0\n" * 2**20},
        "xlsx": {"[Content_Types].xml": bytes(archives.FREELY_UNPACKED_WORKBOOK + 1)},
        "two": {"a.csv": "y\n1\n", "b.csv": "y\n2\n"},
    }
    for name, members in contents.items():
        with zipfile.ZipFile(tmp_path / name, "w", zipfile.ZIP_DEFLATED) as archive:
            for member, content in members.items():
                archive.writestr(member, content)
    for name in ("gzip", "zip", "xlsx", "two"):
        with pytest.raises(cml.InputError, match="'a.csv' and 'b.csv'" if name == "two" else "100 times its size"):
            cml.read_table(tmp_path / name)


def streamed(path):
    source = open_source(path, Settings(rowfac=1e-5))
    names = source.head().names
    assert source.parts > 1
    return pd.concat([source.load(at, names).frame(names) for at in range(source.parts)], ignore_index=True)


def in_parts(path):
    path.mkdir()
    (path / "_SUCCESS").touch()
    for part in range(12):
        (NARROW if part else PEOPLE)[10 * part : 10 * part + 10].to_parquet(path / f"part.{part}.parquet")


BY_AREA = PEOPLE.assign(year=np.arange(120) // 60 + 2019).sort_values(["year", "area"], ignore_index=True)
COUNTED = PEOPLE.assign(age=range(5, 245, 2))
PARQUET = {
    "parts": (in_parts, PEOPLE.astype({"y": float})),
    "partitions": (lambda path: BY_AREA.to_parquet(path, partition_cols=["year", "area"]), BY_AREA),
    "index": (lambda path: PEOPLE.set_index(["age", "area"]).to_parquet(path, row_group_size=50), PEOPLE),
    "range index": (
        lambda path: (
            PEOPLE[["y", "area"]].set_index(pd.RangeIndex(5, 245, 2, name="age")).to_parquet(path, row_group_size=50)
        ),
        COUNTED,
    ),
}


@pytest.mark.parametrize("name", PARQUET)
def test_parquet_is_the_same_in_memory_and_streamed(name, tmp_path):
    (write, expected), path = PARQUET[name], tmp_path / "data"
    write(path)
    for frame in (cml.read_table(path), streamed(path)):
        pd.testing.assert_frame_equal(frame, expected, check_like=True)
    found = cmlcount.poisson("y ~ age + area", path, row=30)
    np.testing.assert_allclose(found.x, cmlcount.poisson("y ~ age + area", expected).x, atol=1e-7)


def test_parquet_decimals_and_long_ids(tmp_path):
    ids = [10**17 + 1, None, 10**17 + 2, None] * 30
    columns = {
        "x": pa.array([decimal.Decimal("0.35"), None] * 60, pa.decimal128(8, 2)),
        "id": ids,
        "key": pa.array([one and decimal.Decimal(one) for one in ids], pa.decimal128(38, 0)),
    }
    pq.write_table(pa.table(columns), tmp_path / "data", row_group_size=40)
    exact = pd.array(ids, dtype="Int64")
    for frame in (cml.read_table(tmp_path / "data"), streamed(tmp_path / "data")):
        expected = pd.DataFrame({"x": [0.35, np.nan] * 60, "id": exact, "key": exact})
        pd.testing.assert_frame_equal(frame, expected, check_exact=True)


def test_parquet_parts_must_agree(tmp_path):
    with pytest.raises(cml.InputError, match="without Parquet parts"):
        cml.read_table(tmp_path)
    PEOPLE.to_parquet(tmp_path / "a.parquet")
    PEOPLE[["y", "area"]].to_parquet(tmp_path / "b.parquet")
    with pytest.raises(cml.InputError, match="only one has 'age'"):
        cml.read_table(tmp_path)


@pytest.mark.parametrize(("kind", "value"), [("int8", 100), (">i8", 10**17 + 1), ("float32", 0.5)])
def test_numpy_is_widened_in_memory_and_streamed(kind, value, tmp_path):
    np.save(tmp_path / "data.npy", np.full((50, 2), value, dtype=kind))
    for frame in (cml.read_table(tmp_path / "data.npy"), streamed(tmp_path / "data.npy")):
        assert frame.V2.dtype == np.array(value).dtype and frame.V2.tolist() == [value] * 50

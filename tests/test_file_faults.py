"""What could be misread in silence: headings in comments, repeated names, flags, formulas and categories."""

import gzip
import io
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import xlwt

import cml
import cmlcount
from benchmarks.gauss_files import write_gauss


@pytest.fixture
def read(tmp_path):
    def read(content, name="data", **options):
        (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
        return cml.read_table(tmp_path / name, **options)

    return read


MONTHS = " 2001    1   2001.0433       70.14       70.89     25    0.40    0.15\n" * 3
WIDE, COMMAS = "1.500000e+00 2.000000e+00 3.000000e+00\n" * 3, "1.5,2,3\n" * 3
UPPER = "#            decimal       monthly    de-trend   #days  st.dev  unc. of\n"
LOWER = "#             date         average     ed             of days  mon mean\n"


@pytest.mark.parametrize(
    "content",
    [
        "# Monthly means at a station\n" + UPPER + LOWER + MONTHS,
        UPPER + LOWER.replace(" ed   ", " ed up") + MONTHS,
        "# A title\n" + LOWER.replace(" ed   ", " ed up") + MONTHS,
        "# y x z\n# measured in Bern\n" + WIDE,
        "# y x z\n# second wave\n" + WIDE,
        "# y,x,z\n# second survey wave\n" + COMMAS,
    ],
)
def test_a_heading_of_several_comments_names_no_wrong_columns(content, read):
    with pytest.warns(cml.CMLWarning, match="which name belongs to which column.*header="):
        frame = read(content)
    values = np.loadtxt(content.replace(",", " ").splitlines())
    assert all(name.startswith("V") for name in frame) and (frame == values).all(axis=None)
    assert read(content, header=0).equals(frame)


@pytest.mark.parametrize(
    "heading",
    [
        "# Means at Bern\n# y x z\n",
        "# Monthly station means\n# y    x    z\n# ------\n",
        "# height:   553\n# y x z\n",
        "# y x z\n# (m) (s) [kg]\n",
        "#  monthly      yearly\n#     y           x            z\n",
    ],
)
def test_names_below_other_comments_are_found(heading, read):
    assert list(read(heading + WIDE)) == ["y", "x", "z"]


@pytest.mark.parametrize("content", ["# y x z\n# m s kg\n" + WIDE, "# y,x,z\n# m,s,kg\n" + COMMAS])
def test_two_comments_that_may_be_the_names_are_pointed_out(content, read):
    with pytest.warns(cml.CMLWarning, match="header=2 or header=1"):
        read(content)
    assert read(content, header=1).to_dict("list") == {"y": [1.5] * 3, "x": [2] * 3, "z": [3] * 3}


def test_words_within_the_cells_of_a_comment_are_no_names(read):
    assert list(read("#,,of days,mon mean\n1,2,3,4\n5,6,7,8\n")) == ["V1", "V2", "V3", "V4"]


PRICES = np.random.default_rng(6).integers(1, 9, (20, 4)).astype(float)
REPEATING = pd.DataFrame(PRICES, columns=["Price", "y", "Price", "x"])
REPEATED = {
    "csv": lambda path: REPEATING.to_csv(path, index=False),
    "xlsx": lambda path: REPEATING.to_excel(path, index=False),
    "parquet": lambda path: pq.write_table(pa.table(list(PRICES.T), names=list(REPEATING)), path, row_group_size=10),
    "dat": lambda path: write_gauss(path, PRICES, list(REPEATING)),
}


@pytest.mark.parametrize(("kind", "options"), [*((kind, {}) for kind in REPEATED), ("parquet", {"row": 10})])
def test_a_repeated_name_matters_only_if_a_model_uses_it(kind, options, tmp_path):
    REPEATED[kind](path := tmp_path / f"prices.{kind}")
    np.testing.assert_allclose(cml.nl("y = {a} + {b}*x", path, **options).x, np.polyfit(*PRICES.T[[3, 1]], 1)[::-1])
    with pytest.raises(cml.InputError, match="'Price' appears twice, in columns 1 and 3"):
        cmlcount.poisson("y ~ Price", path, **options)
    with pytest.raises(cml.InputError, match="'Price' appears twice"):
        cml.fit(lambda p, data: -((data["x"] - p[0]) ** 2), [0.0], path)


def test_a_function_of_streamed_parts_gets_neither_of_two_columns(tmp_path):
    REPEATED["parquet"](tmp_path / "prices")
    with pytest.raises(cml.InputError, match="'Price' appears twice"):
        cml.fit(lambda p, data: -((data["Price"] - p[0]) ** 2), [0.0], tmp_path / "prices", row=10)


def test_a_repeated_name_in_a_comment_leaves_the_others(read):
    assert list(read("# y p p\n" + WIDE)) == ["y", "V2", "V3"]


def zipped(members):
    with zipfile.ZipFile(content := io.BytesIO(), "w") as archive:
        for name, member in members.items():
            archive.writestr(name, member)
    return content.getvalue()


GRETL = b'<?xml version="1.0" encoding="UTF-8"?>\n<!DOCTYPE gretldata SYSTEM "gretldata.dtd">\n<gretldata n="5">\n'
LACKING = {
    "work": (b"New MicroTSP Workfile" + bytes(99), "EViews.*Stata"),
    "work.wf2": (gzip.compress(b'{"Pages": []}'), "EViews"),
    "plain": (GRETL, "gretl.*store data.dta"),
    "packed": (gzip.compress(GRETL), "gretl"),
    "binary": (b"gretl-purebin" + bytes(99), "gretl"),
    "zipped": (zipped({"data.xml": GRETL, "data.bin": bytes(8)}), "gretl"),
    "matrix": (b"MATLAB 5.0 MAT-file" + bytes(99), "MATLAB"),
    "records": (b'[{"y": 1, "x": 2},\n{"y": 3, "x": 4}]', "JSON"),
}


@pytest.mark.parametrize("name", LACKING)
def test_a_format_that_is_not_read_is_named(name, read):
    with pytest.raises(cml.InputError, match=LACKING[name][1]):
        read(LACKING[name][0], name)
    assert read("y,x\n1,2\n", name).x[0] == 2


@pytest.mark.parametrize(
    ("cells", "cause"),
    [
        (["10.5", "11.8 b", "12.5"], "line 3.*'11.8 b' is a number with a flag or unit, 'b'"),
        (["10.5", ":", "11.8e", "12.5"], "line 4.*flag or unit, 'e'"),
        (["11.8 b", "12.1 e", "13 p", "12.5"], "line 2.*flag or unit"),
        (["72kg", "80kg", "65kg"], "flag or unit, 'kg'"),
        (["0.7", "<0.5", "0.9"], "flag or unit, '<'"),
        (["70", "72%", "75"], "percentage"),
        (["72%", "72%", "0"], "percentage"),
        (["3", "about 3", "4"], "not a number"),
        ([f"{at}.5 km/h" for at in range(1200)], "flag or unit, 'km/h'"),
    ],
)
@pytest.mark.parametrize("sep", [",", "\t"])
def test_flags_and_units_are_refused_with_advice_that_keeps_them(cells, cause, sep, read):
    content = f"y{sep}x\n" + "".join(f"1{sep}{cell}\n" for cell in cells)
    with pytest.raises(cml.InputError, match=cause + r".*text=\['x'\]") as caught:
        read(content)
    assert "missing=" not in str(caught.value) and read(content, text="x").x.tolist() == cells


@pytest.mark.parametrize(
    "content",
    [
        "x\n11.8 b\n12 e\n",
        "y x\n1.5 2\n11.8 b 3\n4 5\n",
        "y,x\n1.5,2\n11.8 b,3 e\n4,5\n6,7\n",
        "y,x\n11.8 b,3 e\n4,5\n6,7\n8,9\n",
    ],
)
def test_flags_are_not_taken_for_names_or_a_broken_row(content, read):
    with pytest.raises(cml.InputError, match="'11.8 b'.* flag or unit") as caught:
        read(content)
    assert "nrows=" not in str(caught.value)


def test_a_flagged_first_row_that_is_read_as_names_is_pointed_out(read):
    with pytest.warns(cml.CMLWarning, match="line 1 is read as the names.*header=0"):
        read("11.8 b,2\n3,4\n5,6\n")


@pytest.mark.parametrize(
    "cells",
    [
        ["1st", "2nd", "3rd"],
        ["12A", "14B", "15C"],
        ["0.5 mg", "1 mg"] * 3,
        ["3 Jan", "9 Feb"],
        ["0-5", "6+"],
        ["1981 Q2", "1981 Q3"],
    ],
)
def test_labels_with_digits_stay_labels(cells, read):
    assert read("y,x\n" + "".join(f"1,{cell}\n" for cell in cells)).x.tolist() == cells


ON_OPENING = '<calcPr calcId="124519" fullCalcOnLoad="1"/>'  # as XlsxWriter and openpyxl write it
MANUAL = '<calcPr calcId="124519" calcMode="manual" calcOnSave="0"/>'
TWICE, ZERO = "<f>A2*2</f><v>3</v>", "<f>A3*0</f><v>0</v>"


def workbook(cells, settings):
    """Columns x and p, the second with cells as they are stored."""
    book = openpyxl.Workbook()
    for row in [["x", "p"], *([1.5 + at, 700 + at] for at in range(len(cells)))]:
        book.active.append(row)
    book.save(content := io.BytesIO())
    with zipfile.ZipFile(content) as archive:
        parts = {name: archive.read(name).decode() for name in archive.namelist()}
    for at, cell in enumerate(cells):
        parts["xl/worksheets/sheet1.xml"] = parts["xl/worksheets/sheet1.xml"].replace(f"<v>{700 + at}</v>", cell)
    parts["xl/workbook.xml"] = parts["xl/workbook.xml"].partition("<calcPr")[0] + settings + "</workbook>"
    return zipped(parts)


@pytest.mark.parametrize(
    ("cells", "settings"),
    [
        (["<v>3</v>", ZERO], ON_OPENING),
        (["<v>3</v>", ZERO], MANUAL),
        ([TWICE, "<f>A3*2</f><v/>"], ""),
        (["<v>3</v>", '<f t="array" ref="B3:B4">A3:A4*2</f><v>0</v>', "<v>0</v>"], ON_OPENING),
    ],
)
def test_a_formula_that_was_never_computed_is_no_zero(cells, settings, read, tmp_path):
    with pytest.raises(cml.InputError, match="column 'p', line 3.*never computed"):
        read(workbook(cells, settings))
    assert cml.read_table(tmp_path / "data", missing="#FORMULA!").p.dropna().tolist() == [3]


@pytest.mark.parametrize(
    ("cells", "settings"),
    [
        (["<v>3</v>", ZERO], '<calcPr calcId="191029"/>'),
        (["<v>3</v>", ZERO], '<calcPr iterateCount="100" refMode="A1" iterate="false" iterateDelta="0.0001"/>'),
        ([TWICE, "<v>0</v>"], ON_OPENING),
    ],
    ids=["Excel", "LibreOffice", "a typed zero"],
)
def test_a_true_zero_raises_no_alarm(cells, settings, read):
    assert read(workbook(cells, settings)).p.tolist() == [3, 0]


def test_a_zero_among_results_that_a_library_stored_is_pointed_out(read):
    with pytest.warns(cml.CMLWarning, match="formula in B3 may be no result"):
        assert read(workbook([TWICE, ZERO], ON_OPENING)).p.tolist() == [3, 0]


def test_a_formula_in_an_xls_file_is_no_gap(tmp_path):
    sheet = (book := xlwt.Workbook()).add_sheet("data")
    for line, row in enumerate([["x", "p", "note"], [1.5, xlwt.Formula("A2*2"), ""], [2.5, 5, "a"]]):
        for at, value in enumerate(row):
            sheet.write(line, at, value)
    book.save(tmp_path / "old.xls")
    with pytest.raises(cml.InputError, match="column 'p', line 2.*never computed"):
        cml.read_table(tmp_path / "old.xls")


GROUPS = pd.DataFrame({"g": pd.Categorical([10] * 20 + [2, 10, 3, 2] * 10), "y": np.arange(60) % 7})
CATEGORIES = {
    "pandas": lambda path: GROUPS.to_parquet(path, row_group_size=20),
    "Arrow": lambda path: pq.write_table(pa.table(GROUPS).replace_schema_metadata(), path, row_group_size=20),
    "folders": lambda path: GROUPS.to_parquet(path, partition_cols=["g"]),
}


@pytest.mark.parametrize("name", CATEGORIES)
def test_a_category_of_numbers_survives_parquet(name, tmp_path):
    CATEGORIES[name](path := tmp_path / "data")
    expected = cmlcount.poisson("y ~ g", GROUPS).params
    for options in ({}, {"row": 20}):
        pd.testing.assert_series_equal(cmlcount.poisson("y ~ g", path, **options).params, expected, atol=1e-7)


def test_categories_keep_their_type_and_gaps_in_parquet(tmp_path):
    levels = {"id": [10**17 + 1, 3], "dose": [1.5, 0.5], "day": pd.to_datetime(["2021", "2020"]), "on": [True, False]}
    frame = pd.DataFrame({name: pd.Categorical(values, ordered=True) for name, values in levels.items()})
    (frame := frame.reindex(range(3))).to_parquet(tmp_path / "data")
    pd.testing.assert_frame_equal(cml.read_table(tmp_path / "data"), frame, check_exact=True)

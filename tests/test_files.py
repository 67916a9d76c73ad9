"""Files as people really save them."""

import struct
import warnings

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from support import assert_same_fit, poisson_rows, reference_path

import cml
import cmlcount
from benchmarks.gauss_files import write_gauss

CLEAN = pd.DataFrame(
    {"count": [0, 3, 1, 5, 2], "größe": [1234.5, 0.25, -7.0, 1e6, np.nan], "kind": ["a b", "c", "c", "a b", "c"]}
)
COMMAS = "count,größe,kind\n0,1234.5,a b\n3,0.25,c\n1,-7,c\n5,1000000,a b\n2,,c\n"
SEMICOLONS = COMMAS.replace(",", ";").replace(".", ",")
SPELLINGS = {
    "plain": COMMAS.encode(),
    "bom": COMMAS.encode("utf-8-sig"),
    "utf-16": COMMAS.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
    "utf-16 without a mark": COMMAS.encode("utf-16-be"),
    "old mac line ends": COMMAS.replace("\n", "\r").encode(),
    "decimal commas": SEMICOLONS.encode(),
    "sep line": ("sep=|\n" + COMMAS.replace(",", "|")).encode(),
    "german thousands": SEMICOLONS.replace("1234,5", "1.234,5").replace("1000000", "1.000.000").encode(),
    "french thousands": SEMICOLONS.replace("1234,5", "1\u202f234,5").replace("1000000", "1 000 000").encode(),
    "quoted thousands": COMMAS.replace("1234.5", '"1,234.5"').replace("1000000", '"1,000,000"').encode(),
    "title": ("Survey of 2019, second wave\n\n" + COMMAS).encode(),
    "padded title": ("Survey;;\n;;\n" + SEMICOLONS + ";;\n\nSource: ours;;\n").encode(),
    "empty rows": COMMAS.replace("\n", "\n\n").encode(),
    "padded cells": COMMAS.replace(",", " ,  ").encode(),
    "trailing delimiters": COMMAS.replace("\n", ",\n").encode(),
    "NA": COMMAS.replace(",,", ",NA,").encode(),
    "minus sign": COMMAS.replace("-", "\u2212").encode(),
    "aligned": COMMAS.replace(",,", ",.,").replace("a b", '"a b"').replace(",", "     ").encode(),
}


def read(tmp_path, content, **options):
    path = tmp_path / "data.csv"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return cml.read_table(path, **options)


@pytest.mark.parametrize("name", SPELLINGS)
def test_spellings_of_one_table(name, tmp_path):
    pd.testing.assert_frame_equal(read(tmp_path, SPELLINGS[name]), CLEAN, check_exact=True)


def test_a_code_page_is_read_with_a_warning(tmp_path):
    with pytest.warns(cml.CMLWarning, match="encoding="):
        pd.testing.assert_frame_equal(read(tmp_path, COMMAS.encode("cp1252")), CLEAN)
    assert list(read(tmp_path, "число,x\n1,2\n".encode("cp1251"), encoding="cp1251")) == ["число", "x"]


@pytest.mark.parametrize(
    ("content", "message", "options", "first"),
    [
        ("y;x\n1.234;1\n12.500;2\n", "line 2.*'1.234' leaves open.*decimal=", {"decimal": ","}, 1234),
        ('y,x\n"1,234",1\n"12,500",2\n', "decimal=", {"decimal": "."}, 1234),
        ("y,x\n1,1\n2,2\nabout 3,3\n4,4\n", r"column 'y', line 4 \(data row 2.*'about 3'", {"missing": "about 3"}, 1),
        ("y,x\n1,1\n2,2\n3+,3\n", "text=", {"text": "y"}, "1"),
        ("y,x\n10%,1\n20%,2\n", "percentage", {"text": "y"}, "10%"),
        ("y\n1,5\n2,5\n", "sep=", {"sep": ";"}, 1.5),
        ("some,title\ny,x\n1,2\n3,4\n", "line 1 or 2.*header=", {"header": 2}, 1),
    ],
)
def test_ambiguity_names_the_option_that_settles_it(content, message, options, first, tmp_path):
    with pytest.raises(cml.InputError, match=message) as caught:
        read(tmp_path, content)
    assert caught.value.retcode == 34
    assert read(tmp_path, content, **options).y[0] == first


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "empty"),
        ("y,x,z\n1,2,3\n4,5,6\n7,8", "line 4 has 2 cells"),
        ("y,x\n1,2\n3,4\n5,6,7\n", "line 4 has 3 cells"),
        ("y,y\n1,2\n", "appears twice"),
        ('y,x\n1,"a\n2,b\n3,c\n', "never closed"),
        (b"\x00\x01\x02\xff" * 50, "text"),
        (b"\xda\xda" + bytes(200), "v89.*transdat"),
    ],
)
def test_broken_text(content, message, tmp_path):
    with pytest.raises(cml.InputError, match=message):
        read(tmp_path, content)


def test_without_a_header_and_at_length(tmp_path):
    values = np.random.default_rng(0).normal(size=(3000, 2))
    for count in (5, 3000):
        frame = read(tmp_path, "\n".join(f" {a!r}   {b!r}" for a, b in values[:count].tolist()))
        assert list(frame) == ["V1", "V2"] and (frame.to_numpy() == values[:count]).all()


def test_a_stray_word_never_becomes_a_category(tmp_path):
    path = tmp_path / "counts.csv"
    path.write_text("y,x,note\n1,0.5,1\n2,oops,2\n4,1.5,x\n3,2.5,4\n")
    with pytest.raises(cml.InputError, match="line 3.*'oops'"):
        cmlcount.poisson("y ~ x", path)
    with pytest.raises(cml.InputError, match="'oops' in row 1"):
        cmlcount.poisson("y ~ x", pd.read_csv(path))
    assert cmlcount.poisson("Y ~ 1", path).nobs == 4


@pytest.mark.parametrize(
    ("name", "shape", "first", "total", "missing"),
    [
        ("simple_data", (9, 4), "Individual", 68.363, 0),
        ("housing_ar.dat", (109, 4), "yr", 253515.65, 0),
        ("austria.dat", (120, 19), "X1", 9386.57434753, 108),
        ("csi.fmt", (63, 12), "V01", -14.9889907149, 0),
    ],
)
def test_real_gauss_files(name, shape, first, total, missing):
    frame = cml.read_table(reference_path("gauss") / name)
    assert (frame.shape, frame.columns[0], frame.isna().sum().sum()) == (shape, first, missing)
    assert frame.sum().sum() == pytest.approx(total, abs=1e-7)


def test_a_gauss_data_set_by_its_bare_name(tmp_path):
    z = np.column_stack(
        [[1, 3, 4, 9, 15], np.ones(5), np.arange(5), np.array([b"north", b"south"] * 3, "S8")[:5].view(float)]
    )
    write_gauss(tmp_path / "psn.dat", z, ["Y", "ONE", "X", "AREA"], numeric=False)
    assert cml.CML(str(tmp_path / "psn"), ["y", "one", "x"], poisson_rows, [0, 0]).x[1] == pytest.approx(0.612925)
    assert list(cml.read_table(tmp_path / "psn").AREA[:2]) == ["north", "south"]


LOOMS = cml.datasets.load("warpbreaks").assign(size=np.linspace(0.5, 2, 54))
WRITERS = {
    "dta": lambda path: LOOMS.to_stata(path, write_index=False, version=117),
    "old.dta": lambda path: LOOMS.to_stata(path, write_index=False, version=114),
    "xlsx": lambda path: LOOMS.to_excel(path, index=False, startrow=2, startcol=1),
    "parquet": lambda path: LOOMS.to_parquet(path),
    "dat": lambda path: write_gauss(path, LOOMS[["breaks", "size"]].to_numpy(), ["breaks", "size"]),
    "npy": lambda path: np.save(path, np.ones((54, 3))),
}


@pytest.mark.parametrize("kind", ["dta", "old.dta", "xlsx", "parquet", "polars", "arrow", "dict"])
def test_every_kind_of_data_gives_the_same_fit(kind, tmp_path):
    columns = {name: column.tolist() for name, column in LOOMS.items()}
    data = {"polars": pl.DataFrame(columns), "arrow": pa.table(columns), "dict": columns}.get(
        kind, tmp_path / f"looms.{kind}"
    )
    WRITERS.get(kind, lambda path: None)(data)
    assert_same_fit(cmlcount.negbin("BREAKS ~ Wool + size", data), cmlcount.negbin("breaks ~ wool + size", LOOMS), 1e-9)


@pytest.mark.parametrize("kind", WRITERS)
def test_truncated_files_are_refused(kind, tmp_path):
    path = tmp_path / f"looms.{kind}"
    WRITERS[kind](path)
    content = path.read_bytes()
    for length in (30, len(content) // 2, len(content) - 120):
        path.write_bytes(content[:length])
        with pytest.raises(cml.InputError, match="cannot read"):
            cml.read_table(path)


@pytest.mark.parametrize(("kind", "place"), [("dat", 80), ("dat", 84), ("old.dta", 6)])
def test_absurd_sizes_are_refused(kind, place, tmp_path):
    path = tmp_path / f"looms.{kind}"
    WRITERS[kind](path)
    content = path.read_bytes()
    path.write_bytes(content[:place] + struct.pack("<I", 2**31 - 1) + content[place + 4 :])
    with pytest.raises(cml.InputError, match="truncated"):
        cml.read_table(path)


def test_sheets(tmp_path):
    with pd.ExcelWriter(tmp_path / "book.xlsx") as book:
        LOOMS.to_excel(book, sheet_name="looms", index=False)
        CLEAN.to_excel(book, sheet_name="clean", index=False)
    with pytest.warns(cml.CMLWarning, match="sheet="):
        assert len(cml.read_table(tmp_path / "book.xlsx")) == 54
    pd.testing.assert_frame_equal(cml.read_table(tmp_path / "book.xlsx", sheet="clean"), CLEAN)


def test_short_fuzz(tmp_path):
    from benchmarks import fuzz

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        assert fuzz.run(tmp_path, rounds=200, seed=0) == []


def test_trailing_minus_and_composed_letters(tmp_path):
    frame = read(tmp_path, "x,town\n1.5-,Zu\u0308rich\n2.5-,Z\xfcrich\n3,Bern\n")
    assert frame.x.tolist() == [-1.5, -2.5, 3] and frame.town.nunique() == 2


def test_many_numbers_among_more_words_are_no_category(tmp_path):
    with pytest.raises(cml.InputError, match="'refused' is not a number"):
        read(tmp_path, "y,x\n" + "".join(f"1,{at / 7}\n2,refused\n3,refused\n" for at in range(12)))


@pytest.mark.parametrize("kind", ["string[python]", "string[pyarrow]", pd.ArrowDtype(pa.string())])
def test_every_text_type_is_a_category_and_twins_are_pointed_out(kind):
    frame = pd.DataFrame({"y": [1, 3, 4, 8], "area": pd.Series(["north", "north", "North", "North"], dtype=kind)})
    with pytest.warns(cml.CMLWarning, match="'North' and 'north'"):
        assert np.allclose(cmlcount.poisson("y ~ area", frame).x, np.log([6, 2 / 6]))

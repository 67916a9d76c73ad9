"""The layouts of text files, and faults that lie far below the lines from which the layout is found."""

import numpy as np
import pandas as pd
import pytest
from support import published

import cml
import cmlcount
from cml.data.files import parsing
from cml.data.files.reader import read_leniently


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        (tmp_path / "data").write_bytes(content if isinstance(content, bytes) else content.encode())
        return cml.read_table(tmp_path / "data", **options)

    return read


@pytest.fixture
def small_blocks(monkeypatch):
    for name, size in {"_BLOCK_BYTES": 1500, "_BYTES_PER_COLUMN": 0, "_LAST_BLOCK_BYTES": 100}.items():
        monkeypatch.setattr(parsing, name, size)


TABLE = {"y": [1.5, 3.0, 5.5], "x": [2, 4, 7]}
NUMBERED = {"V1": [1, 2, 3]} | TABLE
UNNAMED = {"V1": TABLE["y"], "V2": TABLE["x"]}
ROWS = "1.5,2\n3,4\n5.5,7\n"
ALIGNED = ROWS.replace(",", "  ")
LAYOUTS = {
    "comments": ("".join(f'# key{at}: 5" wide, or so\n' for at in range(350)) + "y,x\n" + ROWS, {}, TABLE),
    "comments and no names": ("# made on a Tuesday\n" + ROWS, {}, UNNAMED),
    "comments among rows": ("y x\n1.5 2\n# second wave\n3 4\n5.5 7\n# end\n", {}, TABLE),
    "savetxt": ("# y x\n" + ALIGNED, {}, TABLE),
    "savetxt with commas": ("# a title\n# y,x\n" + ROWS, {}, TABLE),
    "savetxt with commas below spaces": ("# y x\n" + ROWS, {}, TABLE),
    "savetxt of one column": ("# x\n2\n4\n7\n", {}, {"x": TABLE["x"]}),
    "write.table": ('"y" "x"\n"1" 1.5 2\n"2" 3 4\n"3" 5.5 7\n', {}, NUMBERED),
    "write.table without quotes": ("y\tx\n1\t1.5\t2\n2\t3\t4\n3\t5.5\t7\n", {}, NUMBERED),
    "write.table of a vector": ('"x"\n"1" 2\n"2" 4\n"3" 7\n', {}, {"V1": [1, 2, 3], "x": TABLE["x"]}),
    "write.table of a matrix": ('"V1" "V2"\n"1" 1.5 2\n"2" 3 4\n"3" 5.5 7\n', {}, {"V1_": [1, 2, 3]} | UNNAMED),
    "NIST": ("A study\nData: 1 Response\n  b1 = 500 250\n\nData:   y   x\n" + ALIGNED, {}, TABLE),
    "NIST by its line": ("A study\nModel: y = b1*x + e\n\nData:   y   x\n" + ALIGNED, {"header": 4}, TABLE),
    "settings above": ("Lat,46.9\nLon,7.4\nHeight,553\n\ny,x,,\n" + ROWS.replace("\n", ",,\n"), {}, TABLE),
    "data that begin with #": ("#a,1\n#b,2\nc,3\n", {}, {"V1": ["#a", "#b", "c"], "V2": [1, 2, 3]}),
    "names that begin with #": ("#name,city\na,b\nc,d\n", {}, {"name": ["a", "c"], "city": ["b", "d"]}),
    "skip": ('a,b\n1,"2\ny,x\n' + ROWS, {"skip": 2}, TABLE),
    "skip and no names": ("a,b,c\n" + ROWS, {"skip": 1, "header": 0}, UNNAMED),
    "nrows above a fault": ("y,x\n" + ROWS + 'Total,"13\n', {"nrows": 3}, TABLE),
    "years": ("land,2019,2020\nA,1.5,2\nB,3,4\n", {}, {"land": ["A", "B"], "2019": [1.5, 3.0], "2020": [2, 4]}),
    "years below a title": ("GDP\n\n1990,1995,2000\n1.5,2,3\n", {}, {"1990": [1.5], "1995": [2], "2000": [3]}),
    "years as data": ("A,1990,1991\nB,1985,2001\n", {}, {"V1": ["A", "B"], "V2": [1990, 1985], "V3": [1991, 2001]}),
    "a gap in the first row": ("1.5,?\n3,4\n5.5,7\n", {"missing": "?"}, UNNAMED | {"V2": [np.nan, 4, 7]}),
    "a gap in the only column": ('y\n1\n""\n3\n', {}, {"y": [1, np.nan, 3]}),
    "Indian groups": ('y,x\n1,"12,34,567"\n2,"1,23,456.5"\n', {}, {"y": [1, 2], "x": [1234567, 123456.5]}),
    "semicolons in cells": ("a,b\nc;d;e,f;g\nh;i,j;k;l\n", {}, {"a": ["c;d;e", "h;i"], "b": ["f;g", "j;k;l"]}),
    "NA as text": ("y,land\n1,ZA\n2,NA\n3,\n", {"text": "land"}, {"y": [1, 2, 3], "land": ["ZA", "NA", None]}),
    "a code by its value": ("x\n1.5\n-99.00\n", {"missing": "-99"}, {"x": [1.5, np.nan]}),
    "a code by its spelling": ("x\n0\n00\n", {"missing": "00"}, {"x": [0, np.nan]}),
}


@pytest.mark.parametrize("name", LAYOUTS)
def test_layouts(name, read):
    content, options, expected = LAYOUTS[name]
    pd.testing.assert_frame_equal(read(content, **options), pd.DataFrame(expected), check_exact=True)


@pytest.mark.parametrize("content", ["Aruba,2019\nBenin,3.5\nChile,1.5\n", "0,1,2\n0.5,1.5,2.5\n3.5,4.5,5.5\n"])
def test_numbers_that_may_be_names_are_pointed_out(content, read):
    with pytest.warns(cml.CMLWarning, match="line 1 is read as data.*header=1"):
        assert len(read(content)) == 3
    assert len(read(content, header=1)) == 2


def test_a_row_of_totals_is_pointed_out(read):
    content = "land,x\nAruba,1.5\nBenin,3\nTotal,4.5\n"
    with pytest.warns(cml.CMLWarning, match="line 4 seems to hold totals.*nrows=2"):
        read(content)
    assert read(content, nrows=2).x.tolist() == [1.5, 3] and len(read(content.replace("4.5", "9"))) == 3


def test_decimal_commas_are_not_taken_for_row_names(read):
    with pytest.raises(cml.InputError, match="2 names for 3 columns"):
        read("y,x\n1,5,3\n2,5,4\n")


@pytest.mark.parametrize("count", [3, 400])
@pytest.mark.parametrize(
    "second",
    ["\n Annual Factors\nt,a,b\n", "t,a,b\n", "\nu,v,w\n", "\nAnnual,,\nu,v,w\n", "\nu,v,w,z,q\n", "\nMore\nu,v\n"],
)
def test_a_second_table_is_named_with_the_options_that_read_each(count, second, read, small_blocks):
    width = second.splitlines()[-1].count(",") + 1
    content = "A title\n\nt,a,b\n" + "1926,2.5,-2.25\n" * count + second + (",".join("7" * width) + "\n") * 30
    skip = 3 + count + second.startswith("\n")
    with pytest.raises(cml.InputError, match=f"another table.*nrows={count} .*skip={skip} "):
        read(content)
    assert read(content, nrows=count).to_numpy().tolist() == [[1926, 2.5, -2.25]] * count
    assert read(content, skip=skip).to_numpy().tolist() == [[7] * width] * 30


def test_a_small_table_above_is_pointed_out(read):
    content = "name,x\na,1\nb,2\n\nt,u,v,w\n" + "1,2,3,4\n" * 9
    with pytest.warns(cml.CMLWarning, match="header=1 and nrows=2 .*skip=3"):
        assert len(read(content)) == 9
    assert read(content, header=1, nrows=2).x.tolist() == [1, 2] and len(read(content, skip=3)) == 9


def test_appended_savetxt_tables_are_not_joined(read):
    with pytest.raises(cml.InputError, match="another table begins at line 4"):
        read("# y x\n1 2\n3 4\n# a b\n5 6\n")


def test_repeated_years_are_no_data(read, small_blocks):
    with pytest.raises(cml.InputError, match="another table begins at line 402"):
        read(("land,2019,2020\n" + "Aruba,1.5,2.5\n" * 400) * 2)


def with_line_702(line):
    return "y,x,kind\n" + '1,0.5,"a, é"\n' * 700 + line + "\n" + "2,,b\n" * 700


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("3,oops,c", r"line 702 \(data row 700.*'oops'"),
        ("3,True,c", "line 702.*'True'"),
        ("3,0.5", "line 702 has 2 cells"),
        ("3,0.5,c,d", "line 702 has 4 cells"),
        ('3,"0,5",c', "line 702.*decimal mark"),
        ('3,0.5,"c', "line 702.*never closed"),
        ('3,0.5,"c\n4,0.5,"d', "line 702.*never closed"),
        ("3,0.5,#REF!", "line 702.*spreadsheet's error"),
        ("3,0.5,c\udcff", "line 702 is not UTF-8.*0xff"),
        ("3,0.\x005,c", "line 702 holds a zero byte"),
    ],
)
def test_a_fault_far_down_is_found(line, message, read, small_blocks):
    with pytest.raises(cml.InputError, match=message):
        read(with_line_702(line).encode(errors="surrogateescape"))


def test_a_short_row_of_aligned_numbers_is_found(read, small_blocks):
    with pytest.raises(cml.InputError, match="line 702 has 1 cells"):
        read("y x\n" + "1 0.5\n" * 700 + "3\n" + "2 NA\n" * 700)


@pytest.mark.parametrize(
    ("line", "x"),
    [("3,.b,c", np.nan), ('3,"1,234.5",c', 1234.5), (",,\n\n# a note\n3,7,c", 7), ('3,7,"' + "c\n" * 2000 + '"', 7)],
    ids=["gap", "thousands", "no data", "a cell across blocks"],
)
def test_an_oddity_far_down_is_read(line, x, read, small_blocks):
    frame = read(with_line_702(line))
    np.testing.assert_array_equal(frame.x, [0.5] * 700 + [x] + [np.nan] * 700)
    assert frame.y.tolist() == [1] * 700 + [3] + [2] * 700 and frame.kind.nunique() == 3


def test_the_decimal_mark_may_show_only_far_down(read, small_blocks):
    assert read("y;x\n" + "1;1.250\n" * 700 + "2;0.5\n").x[0] == 1.25
    assert read("y;x\n" + "1;1.250\n" * 700 + "2;1.000,5\n").x[0] == 1250
    with pytest.warns(cml.CMLWarning, match="line 702.*'1.250' is read as 1250"):
        read("y;x\n" + "1;0,5\n" * 700 + "2;1.250\n")


def test_labels_that_look_like_numbers_far_down_keep_their_spelling(read, small_blocks):
    frame = read("y,code\n" + "1,a\n" * 2000 + "2,007\n" * 900)
    assert frame.code.value_counts().to_dict() == {"a": 2000, "007": 900}


def test_many_distinct_labels(read):
    labels = [f"person {at}" for at in range(1500)]
    frame = read("y,who\n" + "".join(f"1,{label}\n" for label in [*labels, "NA", "Zu\u0308rich ", "?"]), missing="?")
    assert frame.who.fillna("").tolist() == [*labels, "", "Z\xfcrich", ""]


@pytest.mark.parametrize("first", [10**17 + 1, -(10**17) - 1, 10**19 + 1, 10**22 + 1])
@pytest.mark.parametrize("gap", ["", "3,\n", "3,-99\n"])
def test_long_ids_stay_exact(first, gap, read):
    ids = read(f"y,id\n1,{first}\n2,{first + 1}\n{gap}", missing="-99" if "99" in gap else ()).id
    assert [int(one) for one in ids[:2].tolist()] == [first, first + 1] and ids.isna().sum() == bool(gap)


def test_large_round_amounts_stay_floats(read):
    assert read("a,b\n1e20,1000000000000000000000000\n5,5\n").to_dict("list") == {"a": [1e20, 5], "b": [1e24, 5]}


def test_long_ids_are_distinct_clusters(tmp_path):
    frame = cml.datasets.load("warpbreaks").assign(id=10**17 + np.arange(54) // 3)
    frame.to_csv(tmp_path / "ids.csv", index=False)
    found, expected = (cmlcount.poisson("breaks ~ wool", data, cluster="id") for data in (tmp_path / "ids.csv", frame))
    np.testing.assert_allclose(found.se, expected.se)


def test_floats_come_back_as_they_were_written(read, small_blocks):
    random = np.random.default_rng(0)
    frame = pd.DataFrame({"x": random.normal(size=600) * 10.0 ** random.integers(-8, 8, 600), "kind": "a"})
    pd.testing.assert_frame_equal(read(frame.to_csv(index=False)), frame, check_exact=True)


@pytest.mark.parametrize("style", [{}, {"sep": ";", "decimal": ","}, {"sep": "\t", "na_rep": "NA"}])
@pytest.mark.parametrize("source", [("datasets", "airquality"), ("datasets", "mtcars"), ("AER", "Affairs")])
def test_published_data(source, style, read, small_blocks):
    frame = published(*source)
    pd.testing.assert_frame_equal(
        read(frame.to_csv(index=False, **style)), frame, check_dtype=False, check_column_type=False
    )


def test_a_faulty_column_leaves_the_others_usable(tmp_path):
    (tmp_path / "data").write_text(with_line_702("3,oops,c"), encoding="utf-8")
    frame = read_leniently(tmp_path / "data")
    assert list(frame.attrs["problems"]) == ["x"] and frame.y.sum() == 2103


@pytest.mark.parametrize(
    ("options", "message"),
    [({"nrows": 0}, "nrows must"), ({"skip": 9}, "after skip=9"), ({"skip": 1, "header": 1}, "from the top")],
)
def test_bad_options(options, message, read):
    with pytest.raises(cml.InputError, match=message):
        read("y,x\n" + ROWS, **options)

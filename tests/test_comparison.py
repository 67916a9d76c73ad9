"""The table of several fits: its rows, digits and stars."""

import functools
import re

import numpy as np
import pandas as pd
import pytest

import cml
import cmlcount

RANDOM = np.random.default_rng(0)
PEOPLE = pd.DataFrame({"age": RANDOM.normal(size=400), "income": RANDOM.uniform(0, 1000, 400)})
PEOPLE["y"] = RANDOM.poisson(np.exp(2 + 0.0006 * PEOPLE.income + 0.1 * PEOPLE.age))


def at(values, errors):
    """A fit with these estimates, by name, and errors."""
    centre = np.array(list(values.values()))
    return cml.fit(lambda p, _: -0.5 * (((p - centre) / errors) ** 2).sum(), values)


@functools.cache
def two_fits():
    return at({"a": 1.8, "b": 2.2, "c": 2.8, "d": 4.0}, 1.0), at({"a": 0.1}, 1.0)


def cells(table, label):
    return next(line for line in str(table).splitlines() if line.startswith(label)).removeprefix(label).split()


def test_only_whole_names_are_relabelled():
    fit = at({"wage.age": 1, "age.age": 2, "T[T.a]": 3, "T[T.b]": 4}, 1.0)
    table = cml.compare(fit, params={"age": "Age", "T": "Arm"})
    assert list(table.to_frame().index) == ["wage.Age", "age.Age", "Arm[T.a]", "Arm[T.b]"]


def test_equal_labels_share_a_row_across_fits_and_never_within_one():
    first, second = at({"mean.age": 1, "spread.age": 2}, 1.0), at({"xb_age": 3}, 1.0)
    table = cml.compare(first, second, params={"mean.age": "Age", "xb_age": "Age"}, stars=False)
    assert cells(table, "Age") == ["1.000", "3.000"] and str(table).count("Age") == 1
    table = cml.compare(first, second, params=dict.fromkeys(["mean.age", "spread.age", "xb_age"], "Age"))
    np.testing.assert_allclose(table.to_frame().xs("estimate", axis=1, level=1).loc["Age"], [[1, 3], [2, np.nan]])


def test_a_small_slope_is_printed_within_its_error():
    fit = cmlcount.poisson("y ~ income", PEOPLE)
    assert abs(float(cells(cml.compare(fit, stars=False), "mean.income")[0]) - fit["income"]) < fit.se[1]


def test_an_estimate_is_as_fine_as_its_error_and_the_points_stay_in_line():
    fit = at(
        {"a": 12.3456789, "b": 0.00061234, "c": 1.2345678e-7, "d": 0.123456789, "e": 2e-5}, [0.5, 2e-5, 3e-10, 2e-7, 1]
    )
    lines = str(cml.compare(fit, stars=False)).splitlines()[2:12]
    assert [line.split()[-1] for line in lines] == [
        *("12.346", "(0.500)", "0.00061", "(0.00002)", "1.2346e-07", "(3.0e-10)"),
        *("0.12345679", "(2.0e-07)", "0.00002", "(1.000)"),
    ]
    assert len({line.index(".") for line in lines}) == 1


@pytest.mark.parametrize(
    ("stars", "marks", "legend"),
    [
        (True, [0, 1, 2, 3], "* p < 0.05, ** p < 0.01, *** p < 0.001."),
        (False, [0, 0, 0, 0], "Hessian."),
        ((0.1, 0.05, 0.01), [1, 2, 3, 3], "* p < 0.1, ** p < 0.05, *** p < 0.01."),
        (np.array([1e-5, 0.05]), [0, 1, 1, 1], "* p < 0.05, ** p < 0.00001."),
    ],
)
def test_the_stars_and_their_legend_follow_the_levels(stars, marks, legend):
    table = cml.compare(two_fits()[0], stars=stars)
    assert [cells(table, name)[0].count("*") for name in "abcd"] == marks and str(table).endswith(legend)


def test_own_rows_and_levels_reach_every_format_escaped():
    rows = {"Controls & <more>": ["No_1", "*Yes|"], "R2": pd.Series({"(2)": 0.25, "(1)": None}, dtype=object)}
    table = cml.compare(*two_fits(), stars=(0.1, 0.05), rows=rows)
    assert cells(table, "Controls & <more>") == ["No_1", "*Yes|"] and cells(table, "R2") == ["0.250"]
    assert r"| Controls &amp; &lt;more&gt; | No\_1 | \*Yes\| |" in table.to_markdown()
    assert r"\* p &lt; 0.1, \*\* p &lt; 0.05." in table.to_markdown()
    assert "Controls &amp; &lt;more&gt;" in table.to_html() and "* p &lt; 0.1, ** p &lt; 0.05." in table.to_html()
    assert r"Controls \& \textless{}more\textgreater{} & No\_1 & {*}Yes\textbar{} \\" in table.to_latex()
    assert "$^{*}p<0.1$, $^{**}p<0.05$." in table.to_latex() and r"R2 &  & 0.250 \\" in table.to_latex()


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        *(({"stars": stars}, "levels between 0 and 1") for stars in ("yes", None, (10, 5), (0.1, 0.1), [np.nan])),
        ({"rows": ["Controls"]}, "rows must be a dict"),
        *(({"rows": {"FE": row}}, "rows['FE'] needs a list") for row in ("No", ["No"], 1, {"a": 1, "b": 2})),
    ],
)
def test_bad_options_are_named(options, cause):
    with pytest.raises(cml.InputError, match=re.escape(cause)):
        cml.compare(*two_fits(), **options)

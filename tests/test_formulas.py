"""Formulas: their arithmetic, their schema and their limits."""

import formulaic
import numpy as np
import pandas as pd
import pytest
from support import firms

import cml
import cmlcount
from cml.data.formulas.formula import Formula
from cml.data.tables import Table

FIRMS = firms().assign(s=np.tile(["lo", "mid", "hi", "lo"], 50))
FIT = cmlcount.poisson


@pytest.mark.parametrize(
    "text",
    [
        "x*s + C(f):z - 1",
        "(x + z + s)**2",
        "s/x + 2:z",
        "C(f, Treatment(3)) + C(s, levels=['mid', 'lo', 'hi'])",
        "C(f, Sum) + C(s, contr.helmert) + C(x > 0)",
        "C(f, contr.poly) + C(s, contr.treatment(base='lo')):x",
        "poly(x, 3) + bs(z, df=5) + center(w)*scale(u)",
        "cr(x, df=4) + cc(z, df=3) + standardize(w) + bs(u, knots=[2, 3], degree=1) - 1",
        "np.where(x > 0, x, -z) + np.clip(x, None, 1) + np.maximum(x, z) + {-x // 2 % 3} + log(z)",
        "I((x > 0) & ~(z > 2) | (f == 1)) + I(x**2 / -z) + I(2**x)",
    ],
)
def test_against_formulaic_alone(text):
    expected = formulaic.model_matrix(text, FIRMS.astype({"s": object}), context={})
    formula = Formula(text, Table(FIRMS))
    found = formula.design(Table(FIRMS))
    assert found.names == tuple(expected.columns)
    np.testing.assert_allclose(found.parts[0], expected, atol=1e-12)
    np.testing.assert_allclose(formula.design(Table(FIRMS[:2])).parts[0], expected[:2], atol=1e-12)


def test_squares_of_a_byte():
    data = pd.DataFrame({"age": np.arange(20, 90, 10, dtype="int8"), "y": [2, 6, 9, 12, 10, 5, 3]})
    np.testing.assert_allclose(
        FIT("y ~ age + I(age**2)", data).x, [-2.02048544, 0.176632673, -0.00174779666], rtol=1e-6
    )


@pytest.mark.parametrize(
    ("code", "expected"),
    [
        ("I((x > 0) + (z > 2))", 1 * (FIRMS.x > 0) + (FIRMS.z > 2)),
        ("I(-(x > 0))", -1 * (FIRMS.x > 0)),
        ("I(0 < x < 1)", FIRMS.x.between(0, 1)),
        ("I(f**-1)", 1 / FIRMS.f),
        ("I(s != 'lo')", FIRMS.s != "lo"),
    ],
)
def test_arithmetic(code, expected):
    np.testing.assert_allclose(FIT(f"y ~ {code}", FIRMS).x, FIT("y ~ v", FIRMS.assign(v=expected)).x)


@pytest.mark.parametrize(
    "terms",
    [
        "I(center(x) + center(x)**2)",
        "center(`a b`) + a_b + scale(`a.b`)",
        "C(`class`) + np.log(lambda) + in",
        "poly(`if`, 2) + np.log(log) + C",
        "C(np.floor(center(z)))",
    ],
)
def test_new_rows_are_predicted_as_the_fitted_ones(terms):
    odd = {"a b": FIRMS.x, "a_b": FIRMS.z, "a.b": FIRMS.w, "class": FIRMS.f, "lambda": FIRMS.z, "in": FIRMS.u}
    data = FIRMS.assign(**odd, **{"if": FIRMS.x, "log": FIRMS.z, "C": FIRMS.w})
    result = FIT(f"y ~ {terms}", data)
    np.testing.assert_allclose(result.predict(data[:3]), result.predict()[:3])
    assert np.isfinite(result.marginal_effects()).all(axis=None)


def test_integer_categories():
    found, expected = FIT("y ~ x + f", FIRMS.astype({"f": "category"})), FIT("y ~ x + C(f)", FIRMS)
    new = {"x": [0.0] * 3, "f": [3.0, 1, 2]}
    np.testing.assert_allclose(found.predict(new), expected.predict(new))
    pd.testing.assert_frame_equal(found.marginal_effects(), expected.marginal_effects())


def test_a_number_stays_a_number_in_new_data():
    result = FIT("y ~ f + s", FIRMS)
    np.testing.assert_allclose(result.predict(FIRMS.astype({"f": "category"})), result.predict())


def test_a_whole_level_may_be_spelled_as_a_float():
    result = FIT(
        "y ~ C(f)", FIRMS.astype({"f": float}), constraints="`C(f)[T.2.0]` = 0", bounds={"C(f)[T.3.0]": (1, 1)}
    )
    assert result.names[1] == "mean.C(f)[T.2]" and result.x[1:3] == pytest.approx([0, 1])


@pytest.mark.parametrize(
    ("levels", "message"), [([1, 2], "has 1 and 2 in rows 0 and 1"), (["lo", "top"], "'top' in row 1")]
)
def test_new_levels_are_refused(levels, message):
    with pytest.raises(cml.InputError, match=message):
        FIT("y ~ s", FIRMS).predict({"s": levels})


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ("C(np.floor(np.sqrt(x)))", "undefined in rows"),
        ("I(np.sqrt(x) > 1)", "not finite in rows"),
        ("np.where(np.log(x) > 0, 1, 0)", "not finite in rows"),
        ("np.maximum(x, z, w)", "takes 2 arguments"),
        ("np.clip(x, 0, 1, out=z)", "not allowed"),
        ("I(x^2)", r"write a power with \*\*"),
        ("I(x + 0*9**I(99999))", "not finite"),
        ("I(x + I([1])*999999999)", "not a real number"),
        ("I(x & z)", "take comparisons"),
        ("I(s > 'a')", "only be compared"),
        ("C(f, levels=[1, 2])", "outside its levels"),
        ("I(3)", "holds no column"),
        ("(x + z + w)**20", "too many terms"),
        ("x**999999999", "too many terms"),
        ("*".join(f"I(x + {shift})" for shift in range(30)), "too many terms"),
        ("poly(x, 10**9)", "at most 500 columns"),
        ("C(x):C(z)", r"39,601 of them from C\(x\):C\(z\)"),
    ],
)
def test_refusals(terms, message):
    with pytest.raises(cml.InputError, match=message):
        FIT(f"y ~ {terms}", FIRMS)


@pytest.mark.parametrize("power", ["x^2", "x**2"])
def test_a_power_of_one_column_is_warned_of(power):
    with pytest.warns(cml.CMLWarning, match=r"write I\(x\*\*2\)"):
        assert len(FIT(f"y ~ x + {power}", FIRMS).x) == 2


@pytest.mark.parametrize("streamed", [False, True])
def test_an_id_is_no_category(streamed, tmp_path):
    data = pd.DataFrame({"y": 1, "person": [f"p{number}" for number in range(5000)]})
    data.to_parquet(tmp_path / "people.parquet", row_group_size=1000)
    with pytest.raises(cml.InputError, match="person has 5,000 levels"):
        FIT("y ~ person", tmp_path / "people.parquet", row=1000) if streamed else FIT("y ~ person", data)


def test_limits_on_parameters_and_replicates():
    with pytest.raises(cml.InputError, match="20,000 parameters"):
        cml.fit(lambda p, _: -p @ p, np.ones(20_000))
    result = FIT("y ~ x", FIRMS)
    with pytest.raises(cml.InputError, match="unless max_time is set"):
        result.bootstrap(10**12)
    for fitted in (result, FIT("y ~ x", FIRMS, algorithm="bfgs")):
        with pytest.warns(cml.CMLWarning, match="maximum time"):
            assert len(fitted.bootstrap(10**12, max_time=0, threads=2).draws)

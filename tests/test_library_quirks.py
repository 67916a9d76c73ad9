"""Neither JAX nor formulaic changes the data on its way to the likelihood."""

from collections import defaultdict, namedtuple

import numpy as np
import pandas as pd
import pytest

import cml
import cmlcount
from cml.data.formulas.formula import Formula
from cml.data.tables import Table

RANDOM = np.random.default_rng(0)
X, Z = RANDOM.normal(size=(2, 200))
Y, COUNTS = 1 + 2 * X + Z, RANDOM.poisson(np.exp(1 + X / 2))
Pair = namedtuple("Pair", "first second")


def test_autodiff_keeps_the_order_of_dicts_at_any_depth():
    pytest.importorskip("jax")

    def loglik(p, data):
        (outer,), scale = data.values()
        (y, x), (z, _) = outer.first.values(), outer.second.values()
        return -0.5 * ((y - z - p[0] - p[1] * x) / scale) ** 2

    data = {"pairs": [Pair({"y": Y, "x": X}, defaultdict(list, z=Z / 2, a=X))], "a scale": np.ones(200)}
    result = cml.fit(loglik, [0, 0], data, autodiff=True)
    np.testing.assert_allclose(result.x, np.polyfit(X, Y - Z / 2, 1)[::-1], atol=1e-6)


@pytest.mark.parametrize(("kind", "holder"), [(np.int32, dict), (np.uint8, pd.DataFrame)])
def test_autodiff_computes_on_small_integers_in_double_precision(kind, holder):
    jnp = pytest.importorskip("jax.numpy")
    data = holder({"k": (COUNTS + 1).astype(kind)})
    result = cml.fit(lambda p, d: -0.5 * (jnp.log(jnp.asarray(d["k"])) - p[0]) ** 2, [0], data, autodiff=True)
    assert result.loglik == pytest.approx(-100 * np.log(COUNTS + 1).var(), rel=1e-12) and data["k"].dtype == kind


def test_columns_with_numbers_for_names_stay_in_the_fit():
    frame = pd.DataFrame(np.c_[Z, X, X * Z]).assign(y=COUNTS)
    result = cmlcount.poisson("y ~ `0` + `1` + `2`", frame)
    assert result.names == ["mean.Intercept", "mean.0", "mean.1", "mean.2"]
    np.testing.assert_allclose(result.x, cmlcount.poisson("y ~ a + b + c", frame.set_axis([*"abcy"], axis=1)).x)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("`1`", {"Intercept": 1, "1": X}),
        ("`1` - 1", {"1": X}),
        ("0 + `0`*`1`", {"0": Z, "1": X, "0:1": X * Z}),
        ("`1` + x - `1`", {"Intercept": 1, "x": Y}),
        ("`2` + 2:x - 1", {"2": -X, "x": 2 * Y}),
        ("I(`1` + 1) + `x` + x", {"Intercept": 1, "I(`1` + 1)": X + 1, "x": Y}),
        ("I(`x` + exp(x)) - 1", {"I(`x` + exp(x))": Y + np.exp(Y)}),
        ("I(`x`*(s == 'x')) - 1", {"I(`x` * (s == 'x'))": Y * (X > 0)}),
        ("`exp(x)` + exp(x) - 1", {"`exp(x)`": Z, "exp(x)": np.exp(Y)}),
        ("Intercept + x", {"Intercept": 1, "I(Intercept)": -Z, "x": Y}),
        ("Intercept*x", {"Intercept": 1, "I(Intercept)": -Z, "x": Y, "Intercept:x": -Z * Y}),
        ("Intercept - 1", {"Intercept": -Z}),
    ],
)
def test_a_column_is_taken_for_nothing_else(text, expected):
    columns = {"0": Z, "1": X, "2": -X, "x": Y, "Intercept": -Z, "exp(x)": Z, "s": np.where(X > 0, "x", "y")}
    table = Table(pd.DataFrame(columns))
    design = Formula(text, table).design(table)
    assert design.names == tuple(expected)
    np.testing.assert_allclose(design.take(slice(None)).T, np.broadcast_arrays(*expected.values()))


@pytest.mark.parametrize("text", ["g", "g - 1", "g:x", "C(g, Sum)", "C(g, contr.diff)", "C(g, Treatment('__b'))"])
def test_a_level_that_begins_with_two_underscores_keeps_its_column(text):
    def designs(mark):
        frame = pd.DataFrame({"g": np.array(["A", f"{mark}b", f"{mark}c", "z"])[COUNTS % 4], "x": X})
        formula = Formula(text.replace("__", mark), Table(frame))
        return formula.design(Table(frame)), formula.design(Table(frame[:2]))

    for found, expected in zip(designs("__"), designs("_"), strict=True):
        assert tuple(name.replace("__", "_") for name in found.names) == expected.names
        np.testing.assert_array_equal(found.parts[0], expected.parts[0])

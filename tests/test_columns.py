"""Masks, row labels, odd types and odd names, in the data and in per-row arguments."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from scipy import optimize
from support import firms, poisson, poisson_rows

import cml
import cmlcount

FIRMS = firms()
SORTED = FIRMS.sort_values("x")
MODEL = cml.IndexModel(poisson, "y", {"eta": "x"})


def test_masked_cells_are_missing():
    x, y = np.arange(6.0), np.ma.masked_equal([1.1, 2.9, -999, 7.1, 8.9, 11.0], -999)
    for data, line in (({"x": x, "y": y}, "y = {a} + {b}*x"), (np.ma.column_stack([x, y]), "V2 = {a} + {b}*V1")):
        with pytest.raises(cml.InputError, match="row 2"):
            cml.nl(line, data)
        np.testing.assert_allclose(cml.nl(line, data, miss="drop").x, np.ma.polyfit(x, y, 1)[::-1])
    with pytest.raises(cml.InputError, match="weight is NaN"):
        cml.fit(lambda p, x: -((x - p[0]) ** 2), [0], x, weight=y)
    with pytest.raises(cml.InputError, match="response is NaN in row 2"):
        cml.fit(cml.IndexModel(poisson, y, {"eta": None}))


@pytest.mark.parametrize(
    "fit",
    [
        lambda d, of: cmlcount.poisson("y ~ x", d, exposure=of.z, weight=of.f, cluster=of.id, where=of.w > 1),
        lambda d, of: cmlcount.CMLPoisson(d, "y", "x", fix=of.z, weight=of.f, cluster=of.id).result,
        lambda d, of: cmlcount.expon("z ~ x", d, censor=of.w > 1),
        lambda d, of: cml.fit(MODEL, None, d, weight=of.f, cluster=of.id),
        lambda d, of: cml.fit(cml.IndexModel(poisson, of.y, {"eta": "x"}, offsets={"eta": of.z}), None, d),
        lambda d, of: cml.fit(cml.IndexModel(poisson, d.y, {"eta": of[["x", "z"]]}), weight=of.f, cluster=of.id),
        lambda d, of: cml.fit(lambda p, d: poisson(d.y, p[0] + p[1] * d.x), [0, 0], d, weight=of.f, cluster=of.id),
        lambda d, of: cml.CML(d, ["y", "x", "z"], poisson_rows, [0, 0], weight=of.f, cluster=of.id),
        lambda d, of: cml.mlexp("y*{b: _cons x} - exp({b:})", d, weight=of.f, cluster=of.id, where=of.w > 1),
        lambda d, of: cml.nl("u = {a} + {b}*x", d, weight=of.f, cluster=of.id, where=of.w > 1),
        lambda d, of: cml.nl(lambda p, d: p[0] + p[1] * d.x, d, [0, 0], response=of.u, weight=of.f, where=of.w > 1),
    ],
)
@pytest.mark.parametrize("data", [SORTED, SORTED.iloc[:150]], ids=["sorted", "filtered"])
def test_a_series_is_matched_by_its_labels(fit, data):
    found, expected = fit(data, FIRMS), fit(data, data)
    np.testing.assert_allclose([found.x, found.se], [expected.x, expected.se])


def test_series_after_the_fit():
    result = cmlcount.poisson("y ~ x", SORTED, exposure="z", where="w > 1")
    kept = SORTED[SORTED.w > 1]
    np.testing.assert_allclose(
        result.covariance("cluster", cluster=FIRMS.id), result.covariance("cluster", cluster="id")
    )
    np.testing.assert_allclose(result.predict(kept, exposure=FIRMS.z), result.predict())


def test_labels_that_cannot_be_matched():
    positional = cmlcount.poisson("y ~ x", FIRMS.set_axis(FIRMS.index + 1000), weight=FIRMS.f)
    np.testing.assert_allclose(positional.x, cmlcount.poisson("y ~ x", FIRMS, weight="f").x)
    with pytest.raises(cml.InputError, match="some repeat"):
        cmlcount.poisson("y ~ x", SORTED.set_index("id"), weight=FIRMS.set_index("id").f)


@pytest.mark.parametrize(
    ("values", "message"),
    [
        (FIRMS.z + 1j, "complex"),
        (list(FIRMS.z + 1j), "complex"),
        (pd.to_timedelta(FIRMS.f, unit="D"), "dates or times"),
        (pd.to_datetime(FIRMS.f, unit="D", utc=True), "dates or times"),
        (pd.to_datetime(FIRMS.f, unit="D").dt.date, "dates or times"),
    ],
)
def test_what_is_no_real_number_is_refused(values, message):
    data = FIRMS.assign(v=values)
    for call in (
        lambda: cmlcount.poisson("y ~ v", data),
        lambda: cmlcount.poisson("y ~ np.abs(v)", data),
        lambda: cmlcount.poisson("y ~ x", data, exposure=values),
        lambda: cml.nl("u = {a}*v", data),
        lambda: cml.fit(MODEL, None, data, weight=values),
        lambda: cml.fit(cml.IndexModel(poisson, values, {"eta": None})),
    ):
        with pytest.raises(cml.InputError, match=message):
            call()


def test_dates_are_categories_and_clusters_when_asked():
    data = FIRMS.assign(day=pd.to_datetime(FIRMS.f, unit="D"))
    found, expected = (cmlcount.poisson(f"y ~ C({name}) + x", data, cluster="id") for name in ("day", "f"))
    np.testing.assert_allclose(found.marginal_effects(), expected.marginal_effects())
    np.testing.assert_allclose(
        cmlcount.poisson("y ~ x", data, cluster="day").se, cmlcount.poisson("y ~ x", data, cluster="f").se
    )


def test_ids_that_floats_have_merged_are_warned_of():
    with pytest.warns(cml.CMLWarning, match="may have merged"):
        cmlcount.poisson("y ~ x", FIRMS, cluster=(2**24 + FIRMS.id).astype("float32"))


def test_an_unused_column_may_be_anything():
    columns = {"y": FIRMS.y.tolist(), "x": [None, *FIRMS.x[1:]], "lists": [[1, 2]] * 200, "wide": list(range(200))}
    expected = cmlcount.poisson("y ~ x", FIRMS[1:]).x
    for data in (pa.table(columns), pl.DataFrame(columns).cast({"wide": pl.Int128}), pd.DataFrame(columns)):
        np.testing.assert_allclose(cmlcount.poisson("y ~ x", data, miss="drop").x, expected)


def test_a_flag_with_a_gap_has_a_contrast():
    data = pa.table({"y": FIRMS.y, "b": [None, *(FIRMS.x[1:] > 0)]})
    means = FIRMS[1:].groupby(FIRMS.x[1:] > 0).y.mean()
    assert cmlcount.poisson("y ~ b", data, miss="drop").marginal_effects().effect["b"] == pytest.approx(
        np.diff(means)[0]
    )


@pytest.mark.parametrize("bounds", [None, (0, None)])
def test_nl_takes_suitable_steps_in_single_precision(bounds):
    x = np.linspace(0, 5, 25)
    data = pd.DataFrame({"x": x, "y": 3 * np.exp(-0.8 * x) + 0.05 * np.random.default_rng(1).normal(size=25)}).astype(
        "float32"
    )
    found = cml.nl(lambda p, d: p[0] * np.exp(-p[1] * d.x), data, [1, 1], response="y", bounds=bounds)
    estimates, covariance = optimize.curve_fit(lambda x, a, b: a * np.exp(-b * x), *data.astype(float).T.values)
    np.testing.assert_allclose([found.x, found.se], [estimates, np.sqrt(covariance.diagonal())], rtol=1e-3)
    assert found.retcode == 0 and found.iterations < 30


@pytest.mark.filterwarnings("ignore::cml.ConvergenceWarning")
def test_a_likelihood_in_single_precision_is_named():
    single = FIRMS.astype("float32")
    with pytest.warns(cml.CMLWarning, match="returns float32"):
        cml.fit(lambda p, d: -((d.u - p[0]) ** 2), [0], single)
    with pytest.warns(cml.CMLWarning, match="returns float32"):
        cml.fit(cml.IndexModel(lambda y, m: -((y - m) ** 2).astype("float32"), "u", {"m": None}), None, single)


def test_a_function_sees_the_index_of_a_dask_frame():
    data = FIRMS.set_index("f").sort_index()[["y"]]

    def loglik(p, frame):
        return poisson(frame.y.to_numpy(), p[0] + p[1] * frame.index.to_numpy())

    found = cml.fit(loglik, [0, 0], dd.from_pandas(data, npartitions=3), separable=True)
    np.testing.assert_allclose(found.x, cmlcount.poisson("y ~ f", FIRMS).x, atol=1e-6)
    with pytest.raises(cml.InputError, match="to_frame"):
        cml.fit(loglik, [0, 0], dd.from_pandas(data, npartitions=3).y, separable=True)


def test_levels_are_agreed_across_parts():
    data = pd.concat([FIRMS] * 150, ignore_index=True).assign(cell=np.arange(30_000) % 3)
    data.loc[20_001, ["cell", "y"]] = 3
    data = data.assign(a=data.cell // 2, b=data.cell % 2).sort_values("f", ignore_index=True)
    parts = dd.from_pandas(data, npartitions=4).astype({"f": "category"})
    found, expected = cmlcount.poisson("y ~ C(2*a + b) + f", parts), cmlcount.poisson("y ~ C(cell) + C(f)", data)
    np.testing.assert_allclose(found.x, expected.x, atol=1e-5)


@pytest.mark.parametrize("parts", [False, True])
def test_where_for_count_models(parts):
    data = FIRMS.assign(x=FIRMS.x.where(FIRMS.f != 2), y=FIRMS.y.where(FIRMS.f != 2, -1))
    found = cmlcount.poisson("y ~ x + C(f)", dd.from_pandas(data, npartitions=3) if parts else data, where="f != 2")
    expected = cmlcount.poisson("y ~ x + C(f)", data[data.f != 2])
    assert (found.names, found.nobs, found.dropped) == (expected.names, expected.nobs, 0)
    np.testing.assert_allclose(found.x, expected.x, atol=1e-6)
    with pytest.raises(cml.InputError, match="no row"):
        cmlcount.poisson("y ~ x", dd.from_pandas(data, npartitions=3) if parts else data, where="f > 9")

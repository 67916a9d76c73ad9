"""Which rows take part: conditions, missing values, labels, groups, lags, and what resampling makes of them."""

import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from support import panel, poisson, poisson_glm

import cml
import cmlcount

PANEL = panel()
GAPS = PANEL.assign(age=PANEL.age.where(PANEL.index % 5 > 0))


def count(where, data=GAPS):
    return cmlcount.poisson("y ~ x", data, where=where).nobs


@pytest.mark.parametrize(
    ("where", "query"),
    [
        ("30 < age < 50", "30 < age < 50"),
        ("50 >= age > 30 > x", "30 < age <= 50"),
        ("age > 50 | t == 1", "age > 50 | t == 1"),
        ("!(age > 50 & t == 1)", "age <= 50 | t == 0"),
        ("missing(age)", "age != age"),
        ("!missing(age, x)", "age == age"),
        ("age < .", "age == age"),
        ("inlist(firm, 1, 5, 7)", "firm in [1, 5, 7]"),
    ],
)
def test_a_condition_means_what_it_says(where, query):
    assert count(where) == len(GAPS.query(query))


def test_a_stata_command_keeps_statas_rule_and_says_so():
    with pytest.warns(cml.CMLWarning, match="above every number"):
        fit = cml.nl("nl (z = {a} + {b}*x) if age > 50", GAPS)
    assert fit.nobs == (~(GAPS.age <= 50)).sum()
    assert cml.nl("nl (z = {a} + {b}*x) if age > 50 & age < .", GAPS).nobs == (GAPS.age > 50).sum()
    with pytest.warns(cml.CMLWarning, match="Stata"):
        assert cml.nl("nl (z = {a} + {b}*x) if 30 < age < 50", PANEL).nobs == len(PANEL)


@pytest.mark.parametrize("term", ["i.firm", "L(1/2).z", "c.x#c.x"])
def test_stata_syntax_that_is_lacking_is_named(term):
    with pytest.raises(cml.InputError, match="Stata"):
        cml.nl(f"z = {{xb: x {term}}}", PANEL)


def test_a_typed_number_equals_its_single_precision_value(tmp_path):
    frame = PANEL.assign(dose=np.tile([0.1, 0.2, 0.3], 80).astype("float32"))
    frame.to_stata(path := tmp_path / "doses.dta", write_index=False)
    assert [count(where, path) for where in ("dose <= 0.2", "dose == 0.2", "dose > 0.2")] == [160, 80, 80]
    fit = cmlcount.poisson("y ~ x + C(dose)", frame)
    wanted = cmlcount.poisson("y ~ x + C(dose)", frame.assign(dose=np.tile([0.1, 0.2, 0.3], 80)))
    assert fit.names == wanted.names
    np.testing.assert_allclose(*(one.marginal_effects(at={"dose": 0.2}).effect for one in (fit, wanted)))


def test_a_gap_in_an_unused_branch_keeps_its_row():
    frame = PANEL.assign(wage=PANEL.z.where(PANEL.t == 1))
    fit = cml.mlexp("cond(t, -(wage - {a})^2, -(x - {b})^2)", frame, miss="drop")
    assert fit.sample.all()
    np.testing.assert_allclose(fit.x, [frame.wage.mean(), frame.x[frame.t == 0].mean()], atol=1e-6)


def test_only_gaps_that_a_function_reads_drop_rows():
    def rows(p, d):
        return poisson(np.asarray(d["y"]), p[0] + p[1] * np.asarray(d["x"]))

    assert cml.fit(rows, [0, 0], pl.from_pandas(GAPS), miss="drop").nobs == 240
    fit = cml.nl(lambda p, d: p[0] + p[1] * d.age, GAPS, [0, 0], response="z", miss="drop")
    assert (fit.nobs, fit.dropped) == (192, 48)


def test_an_index_model_on_a_file_or_on_string_views_takes_where(tmp_path):
    PANEL.to_csv(path := tmp_path / "panel.csv", index=False)
    wanted = poisson_glm("y ~ x", PANEL[PANEL.firm > 3]).params
    for data in (path, pa.table(pl.from_pandas(PANEL.assign(unused="a")))):
        fit = cml.fit(cml.IndexModel(poisson, "y", {"m": "x"}), None, data, where="firm > 3")
        np.testing.assert_allclose(fit.x, wanted, atol=1e-5)


def test_a_series_by_group_is_matched_by_its_labels():
    frame = PANEL.assign(w=1 + PANEL.firm % 3)
    fit = cml.fit(
        lambda p, d: poisson(d.y, p[0] + p[1] * d.x).groupby(d.firm).sum(), [0, 0], frame, group="firm", weight="w"
    )
    peer = poisson_glm("y ~ x", frame, freq_weights=frame.w)
    np.testing.assert_allclose(fit.x, peer.params, atol=1e-5)
    np.testing.assert_allclose(fit.scores().P01.sort_index(), peer.resid_response.groupby(frame.firm).sum(), atol=1e-3)


def test_the_sample_leaves_out_lags_and_zero_weights():
    fit = cml.mlexp("-(z - {a} - {b}*L.z)^2", PANEL, weight="t")
    assert fit.sample.tolist() == ((PANEL.t > 0) & (PANEL.index > 0)).tolist()
    assert list(fit.scores().index) == list(PANEL.index[fit.sample])


def test_a_lag_that_crosses_clusters_draws_a_warning():
    frame = PANEL.sort_values("firm")
    with pytest.warns(cml.CMLWarning, match="another cluster"):
        cml.nl("z = {a} + {b}*L.z", frame, cluster="firm")
    assert cml.nl("z = {a} + {b}*L.z", frame, cluster="firm", where="firm == L.firm").nobs == 240 - 24


def test_a_parametric_bootstrap_revives_no_dropped_row():
    frame = PANEL.assign(z=PANEL.z.where(PANEL.index % 4 == 0))
    fit = cml.nl("z = {a} + {b}*x", frame, miss="drop")

    def simulate(theta, d, random):
        return d.assign(z=theta[0] + theta[1] * d.x + fit.rmse * random.normal(size=len(d)))

    np.testing.assert_allclose(fit.bootstrap(100, simulate=simulate, threads=1).se, fit.se, rtol=0.25)


def test_the_new_bootstraps_say_what_they_cannot_respect():
    def simulate(theta, d, random):
        return d.assign(y=random.poisson(np.exp(theta[0] + theta[1] * d.x)))

    with pytest.raises(cml.InputError, match="frequency"):
        cmlcount.poisson("y ~ x", PANEL.assign(w=9), weight="w").bootstrap(3, simulate=simulate)
    for kind in ({"block": 5}, {"simulate": simulate}):
        with pytest.warns(cml.CMLWarning, match="clusters"):
            cmlcount.poisson("y ~ x", PANEL, cluster="firm").bootstrap(3, **kind)


@pytest.mark.parametrize(
    ("name", "front", "model"), [("", cmlcount.poisson, "y ~ x"), ("_nl", cml.nl, "y = {a} + {b}*x")]
)
def test_a_released_file_of_draws_with_zero_weights_resumes(name, front, model, tmp_path):
    rows = np.arange(40)
    fit = front(model, pd.DataFrame({"y": rows * 7 % 5, "x": rows % 7 / 7, "w": rows % 3}), weight="w")
    path = shutil.copy(Path(__file__).parent / f"draws_v1_zero_weights{name}.jsonl", tmp_path)
    np.testing.assert_allclose(fit.bootstrap(6, boot_fname=path).draws, fit.bootstrap(6).draws, atol=1e-6)

"""Covariances under weights, clusters and curved constraints."""

import json

import numpy as np
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from scipy import stats
from support import firms, gamma_rows, poisson, poisson_rows

import cml
import cmlcount
from cml.cli.main import main as cml_main
from cmlcount.command import main as count_main

FIRMS = firms()
MATRIX = FIRMS.assign(one=1)[["y", "one", "x", "z"]].to_numpy(float)
# R's sandwich() of glm(y ~ x + z, poisson, weights = w), and vcovCL(..., ~id, type = "HC0") without weights
SAMPLING_ERRORS = [0.13828103, 0.0655126423, 0.059138873]
CLUSTER_ERRORS = [0.167390626, 0.0661807908, 0.0679545884]
CURVE = "u = {a=3}*exp({b=.3}*x)"
FRONTS = {
    "function": lambda data, **how: cml.fit(lambda p, _: poisson_rows(p, MATRIX), [0, 0, 0], data, **how),
    "index": lambda data, **how: cml.fit(cml.IndexModel(poisson, "y", {"eta": "x + z"}), None, data, **how),
    "gauss": lambda data, **how: cml.CML(data.assign(one=1), ["y", "one", "x", "z"], poisson_rows, [0, 0, 0], **how),
    "count": lambda data, **how: cmlcount.poisson("y ~ x + z", data, **how),
    "mlexp": lambda data, **how: cml.mlexp("y*{b: _cons x z} - exp({b:})", data, **how),
}


@pytest.mark.parametrize("front", FRONTS)
@pytest.mark.parametrize("factor", [1e-3, 1e3])
def test_sampling_weights(front, factor):
    result = FRONTS[front](FIRMS.assign(w=factor * FIRMS.w), weight="w", weight_type="sampling")
    np.testing.assert_allclose(result.se, SAMPLING_ERRORS, rtol=1e-5)
    assert result.nobs == 200 and "sampling" in str(result)
    assert result.test(f"`{result.names[2]}` = 0").pvalue == pytest.approx(result.to_frame().pvalue.iloc[2])


def test_sampling_weights_from_a_stream_and_with_rows_of_weight_zero(tmp_path):
    data = FIRMS.sample(230, replace=True, random_state=0).assign(w=0.0)
    data.iloc[:200] = FIRMS.assign(w=50 * FIRMS.w)
    data.to_parquet(path := tmp_path / "firms.parquet", row_group_size=60, index=False)
    for source, options in ((data, {}), (path, {"row": 60})):
        result = cmlcount.poisson("y ~ x + z", source, weight="w", weight_type="sampling", **options)
        np.testing.assert_allclose([*result.se, result.nobs], [*SAMPLING_ERRORS, 200], rtol=1e-5)


def test_sampling_weights_in_nl_and_the_bootstrap():
    peer = smf.wls("u ~ x", FIRMS, weights=FIRMS.w).fit(cov_type="HC1")
    result = cml.nl("u = {a} + {b}*x", FIRMS, pweight=1000 * FIRMS.w)
    np.testing.assert_allclose(result.se, peer.bse)
    jackknife = smf.wls("u ~ x", FIRMS, weights=FIRMS.w).fit(cov_type="HC3").bse
    np.testing.assert_allclose(np.sqrt(result.covariance("jackknife").diagonal()), jackknife, rtol=0.01)
    counts = cmlcount.poisson("y ~ x + z", FIRMS, weight=1000 * FIRMS.w, weight_type="sampling")
    np.testing.assert_allclose(counts.bootstrap(1500).se, SAMPLING_ERRORS, rtol=0.06)


@pytest.mark.parametrize(
    ("main", "model", "text"),
    [(count_main, "poisson", "y ~ x + z"), (cml_main, "mlexp", "y*{b: _cons x z} - exp({b:})")],
)
def test_sampling_weights_in_the_commands(main, model, text, tmp_path, capsys):
    FIRMS.to_csv(path := tmp_path / "firms.csv", index=False)
    assert main([model, str(path), text, "--weight", "w", "--weight-type", "sampling", "--format", "json"]) == 0
    np.testing.assert_allclose(json.loads(capsys.readouterr().out)["se"], SAMPLING_ERRORS, rtol=1e-5)
    assert main([model, str(path), text, "--weight", "w", "--cov", "robust"]) == 0
    assert "--weight-type sampling" in capsys.readouterr().err


def test_what_sampling_weights_rule_out():
    result = FRONTS["count"](FIRMS, weight="w", weight_type="sampling")
    for call, message in (
        (lambda: result.covariance("hessian"), "wrong under sampling weights"),
        (lambda: cml.nl(CURVE, FIRMS, pweight="w", vce="gnr"), "wrong under sampling weights"),
        (result.bayes, "no sampling weights"),
        (lambda: FRONTS["count"](FIRMS, weight_type="sampling"), "needs weights"),
    ):
        with pytest.raises(cml.InputError, match=message):
            call()
    with pytest.warns(cml.CMLWarning, match="not robust"):
        result.conf_int("lr")


def test_fractional_frequencies_are_warned_of():
    plain = FRONTS["count"](FIRMS, weight=1000 * FIRMS.w)
    for call in (
        lambda: FRONTS["count"](FIRMS, weight=1000 * FIRMS.w, cov_par="robust"),
        lambda: plain.covariance("robust"),
        lambda: plain.bootstrap(2),
    ):
        with pytest.warns(cml.CMLWarning, match='weight_type="sampling"'):
            call()


def test_hac_under_weights():
    y = np.array([1.0, -1] * 20) + np.random.default_rng(0).normal(0, 0.3, 40)
    doubled, plain = (
        cml.fit(lambda t, y: -0.5 * (y - t[0]) ** 2, [0], y, weight=w, hac_lags=1) for w in ([2] * 40, None)
    )
    assert doubled.se == pytest.approx(plain.se)
    peer = sm.WLS(FIRMS.u, sm.add_constant(FIRMS.x), FIRMS.f).fit(cov_type="HAC", cov_kwds={"maxlags": 3})
    result = cml.mlexp("-(u - {a} - {b}*x)^2", FIRMS, weight="f", hac_lags=3)
    np.testing.assert_allclose(result.se, peer.bse, rtol=1e-6)


@pytest.mark.parametrize("relation", ["=", "<="])
def test_the_sandwich_on_a_curved_constraint(relation):
    """The reference is the model with scale = 35 / shape substituted."""
    days = cml.datasets.load("strikes")["duration"].to_numpy()
    options = {"bounds": (1e-8, None), "constraints": f"shape*scale {relation} 35", "cov_par": "robust"}
    assert cml.fit(gamma_rows, {"shape": 1, "scale": 10}, days, **options).se[0] == pytest.approx(0.1107236, rel=1e-5)


@pytest.mark.parametrize(
    "fit",
    [
        lambda data: cml.nl(CURVE, data, cluster="g", vce="jackknife"),
        lambda data: cml.nl(CURVE, data, cluster="g", vce="robust"),
        lambda data: cmlcount.poisson("y ~ x + z", data, cluster="g"),
        lambda data: cmlcount.poisson("y ~ x + z", data, cluster="g", inference="boot", state=1, num_sample=8),
    ],
)
@pytest.mark.filterwarnings("ignore:.*replicates failed")
def test_clusters_give_the_degrees_of_freedom(fit):
    result = fit(FIRMS.assign(g=np.arange(200) // 50))
    first, second = (f"`{name}`" for name in result.names[:2])
    for upper in (result.conf_int("t").upper[0], result.conf_int().upper[0], result.nlcom(first).upper):
        assert (upper - result.x[0]) / result.se[0] == pytest.approx(3.182446)
    assert result.to_frame().pvalue.iloc[1] == pytest.approx(2 * stats.t.sf(result.x[1] / result.se[1], 3))
    joint = result.test(f"{first} = {second} = 0", "wald")
    assert joint.pvalue == pytest.approx(stats.f.sf(joint.statistic / 2, 2, 3))


@pytest.mark.parametrize("front", FRONTS)
def test_cluster_is_never_ignored(front):
    np.testing.assert_allclose(FRONTS[front](FIRMS, cluster="id", cov_par="robust").se, CLUSTER_ERRORS, rtol=1e-5)
    with pytest.warns(cml.CMLWarning, match="no account of cluster"):
        assert "no account of the clusters" in str(FRONTS[front](FIRMS, cluster="id", cov_par="hessian"))


def test_cluster_is_never_ignored_by_nl():
    with pytest.warns(cml.CMLWarning, match="no account of cluster"):
        result = cml.nl(CURVE, FIRMS, cluster="id", vce="hc3")
    with pytest.raises(cml.InputError, match="belongs to the cluster covariance"):
        result.covariance("hc2", cluster="id")


@pytest.mark.parametrize("method", ["wald", "delta"])
def test_too_few_clusters_for_a_test(method):
    result = cmlcount.poisson("y ~ x + z + w + f", FIRMS.assign(g=np.arange(200) // 50), cluster="g")
    with pytest.raises(cml.InputError, match="4 clusters allow a test of at most 3"):
        result.test("x = z = w = f = 0", method)


def test_a_variance_that_vanishes_is_not_shown_as_zero():
    data = FIRMS.assign(first=1 * (FIRMS.id == 0), rest=1 * (FIRMS.id > 0))
    with pytest.warns(cml.CMLWarning, match="no standard error for mean.first"):
        result = cmlcount.poisson("y ~ 0 + first + rest", data, cluster="id")
    assert np.isnan(result.se[0]) and result.se[1] > 0.01
    with pytest.warns(cml.CMLWarning, match="could not be found"):
        assert np.isnan(result.conf_int()[0]).all()
    assert np.isnan(cmlcount.poisson("y ~ first", data, cluster="id").nlcom("Intercept + first").se)


def test_a_negative_variance_is_not_shown_as_zero(capsys):
    cml.CMLPrt([1.0, 2.0], 0, [0, 0], [[-1, 0], [0, 4]], 0)
    assert "1.0000           ." in capsys.readouterr().out


def test_a_loss_has_no_error_variance():
    data, line = FIRMS.assign(v=100 * FIRMS.u), "v = {a} + {b}*x"
    with pytest.warns(cml.CMLWarning, match="only if the loss is minus a log-likelihood"):
        cml.nl(line, data, loss="(obs - pred)^2", vce="gnr")
    np.testing.assert_allclose(cml.nl(line, data, vce="gnr").se, [3.8304965, 4.1303149])
    peer = smf.wls("v ~ x", data, weights=data.w).fit(cov_type="HC0")
    np.testing.assert_allclose(cml.nl(line, data, loss="(obs - pred)^2", weight="w").se, peer.bse)


def test_a_resampled_covariance_gives_way_openly_at_an_active_inequality():
    with pytest.warns(cml.CMLWarning, match="bootstrap is inconsistent"):
        result = cmlcount.poisson("y ~ x + z", FIRMS, bounds={"z": (0.2, None)}, inference="boot", num_sample=10)
    robust = cmlcount.poisson("y ~ x + z", FIRMS, bounds={"z": (0.2, None)}, cov_par="robust")
    np.testing.assert_allclose(result.conf_int(), robust.conf_int())
    assert result.conf_int().status[0, 0] == "found with the sandwich covariance"

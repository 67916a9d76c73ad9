import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from support import assert_same_fit, poisson, poisson_data, poisson_hessian, poisson_rows, poisson_scores

import cml

DATA = poisson_data()
GROUPS = np.arange(len(DATA)) % 23
PEER = sm.Poisson(DATA[:, 0], DATA[:, 1:])


def fit(index, z=DATA, **changes):
    model = cml.IndexModel(poisson, z[:, 0], {"eta": z[:, 1:]}) if index else poisson_rows
    return cml.fit(model, np.zeros(3), z, par_names=["a", "b", "c"], **changes)


def assert_close(found, expected):
    np.testing.assert_allclose(found, expected, rtol=1e-4, atol=1e-6 * np.abs(expected).max())


@pytest.mark.parametrize("index", [False, True])
def test_every_kind_against_statsmodels(index):
    def peer(kind, **options):
        return PEER.fit(disp=0, cov_type=kind, cov_kwds=options or None).cov_params()

    result = fit(index)
    scores = poisson_scores(result.x, DATA)
    clustered = peer("cluster", groups=GROUPS, use_correction=False) * 23 / 22
    assert_close(result.cov, peer("nonrobust"))
    assert_close(result.covariance("opg"), np.linalg.inv(scores.T @ scores))
    assert_close(result.covariance("robust"), peer("HC0"))
    assert_close(result.covariance("cluster", cluster=GROUPS), clustered)
    assert_close(result.covariance("hac", lags=4), peer("HAC", maxlags=4))
    assert_close(fit(index, cluster=[f"g{group}" for group in GROUPS]).cov, clustered)
    assert_close(fit(index, hac_lags=7).cov, peer("HAC", maxlags=7))
    assert_close(fit(index, cov_par=3).cov, peer("HC0"))
    assert np.isnan(fit(index, cov_par=0).cov).all()


@pytest.mark.parametrize(
    ("kernel", "weight"),
    [
        ("parzen", lambda z: np.where(z <= 0.5, 1 - 6 * z**2 + 6 * z**3, 2 * np.maximum(1 - z, 0) ** 3)),
        (
            "quadratic-spectral",
            lambda z: 25 / (12 * np.pi**2 * z**2) * (np.sinc(1.2 * z) - np.cos(1.2 * np.pi * z)),
        ),
    ],
)
def test_hac_kernels_against_the_double_sum(kernel, weight):
    result = fit(False, hac_kernel=kernel, hac_lags=5)
    scores, bread = poisson_scores(result.x, DATA), result.covariance("hessian")
    distance = np.abs(np.subtract.outer(np.arange(len(DATA)), np.arange(len(DATA))))
    weights = np.where(distance == 0, 1, weight(np.maximum(distance, 1) / 6))
    assert_close(result.cov, bread @ scores.T @ weights @ scores @ bread)


@pytest.mark.parametrize("kind", ["hessian", "opg", "robust", "cluster"])
def test_an_equality_equals_the_reparametrised_model(kind):
    options = {"cov_par": kind, "cluster": GROUPS if kind == "cluster" else None}
    short = cml.fit(poisson_rows, [0, 0], np.column_stack([DATA[:, :2], DATA[:, 2] - DATA[:, 3]]), **options)
    basis = np.array([[1, 0], [0, 1], [0, -1]])
    assert_close(fit(False, constraints="b = -c", **options).cov, basis @ short.cov @ basis.T)


@pytest.mark.parametrize("index", [False, True])
@pytest.mark.parametrize("kind", ["hessian", "opg", "robust", "cluster"])
def test_integer_weights_equal_repeated_rows(kind, index):
    weights = np.random.default_rng(0).integers(0, 4, len(DATA))
    options = {"cov_par": kind, "constraints": "b <= 0.2"}
    clusters = (GROUPS, GROUPS.repeat(weights)) if kind == "cluster" else (None, None)
    weighted = fit(index, weight=weights, cluster=clusters[0], **options)
    repeated = fit(index, DATA.repeat(weights, axis=0), cluster=clusters[1], **options)
    assert_same_fit(weighted, repeated)
    assert (weighted.nobs, weighted.bic) == (repeated.nobs, pytest.approx(repeated.bic))
    assert weighted.lagrange["linineq"] == pytest.approx(repeated.lagrange["linineq"])


@pytest.mark.parametrize("index", [False, True])
def test_a_row_of_weight_zero_may_be_undefined(index):
    z = np.vstack([[-1, 1, 0, 0], DATA])
    assert_same_fit(fit(index, z, weight=z[:, 0] >= 0, cov_par=3), fit(index, cov_par=3))


def test_weights_and_clusters_by_column_name():
    frame = pd.DataFrame(DATA, columns=["y", "one", "x", "z"]).assign(w=GROUPS % 3 + 1, g=GROUPS)
    result = cml.fit(cml.IndexModel(poisson, "y", {"eta": "x + z"}), data=frame, weight="w", cluster="g")
    assert_same_fit(result, fit(False, weight=frame.w, cluster=GROUPS))
    assert_same_fit(cml.CML(frame, ["y", "one", "x", "z"], poisson_rows, [0, 0, 0], weight=5, cluster="g"), result)


def test_num_obs_rescales_the_inference():
    plain, scaled = fit(False), fit(False, num_obs=4 * len(DATA))
    assert (scaled.f, scaled.nobs) == (pytest.approx(plain.f), 1200)
    assert_close(scaled.se, plain.se / 2)


@pytest.mark.parametrize(
    ("options", "key", "matrix"),
    [
        ({"constraints": ["b = 0.2", "a = -c"]}, "lineq", "eqcov"),
        ({"constraints": ["b <= 0.2", "a <= 9"]}, "linineq", "ineqcov"),
        ({"bounds": {"b": (0, 0.2)}}, "bounds", "boundcov"),
    ],
)
def test_multiplier_matrices_give_the_score_statistic(options, key, matrix):
    result = fit(False, **options)
    score = poisson_scores(result.x, DATA).sum(axis=0)
    multipliers = result.lagrange[key].sum(axis=1) if key == "bounds" else result.lagrange[key]
    expected = score @ np.linalg.solve(-poisson_hessian(result.x, DATA), score)
    assert multipliers @ result.lagrange[matrix] @ multipliers == pytest.approx(expected, rel=1e-5)


def test_robust_multiplier_matrix():
    result = fit(False, constraints="c = 0", cov_par="robust")
    scores, hessian = poisson_scores(result.x, DATA), poisson_hessian(result.x, DATA)
    efficient = scores[:, 2] - scores[:, :2] @ np.linalg.solve(hessian[:2, :2], hessian[:2, 2])
    statistic = result.lagrange["lineq"] @ result.lagrange["eqcov"] @ result.lagrange["lineq"]
    assert statistic == pytest.approx(efficient.sum() ** 2 / (efficient @ efficient), rel=1e-5)

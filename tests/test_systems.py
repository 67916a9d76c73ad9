"""Real systems under economic restrictions, from the fit to the table, tests and limits."""

import functools
from types import SimpleNamespace

import numpy as np
import pytest
from scipy import stats

import cml
from benchmarks import system_models as models

TRANSLOG = models.Translog()
plain_translog = functools.cache(TRANSLOG.fit)
klein = functools.cache(models.klein)


def test_translog_against_iterated_least_squares():
    relative, design = TRANSLOG.prices[:, :3] - TRANSLOG.prices[:, 3:], np.zeros((25, 3, 9))
    design[:, :, :3], weights = np.eye(3), np.eye(3)
    for at, (i, j) in enumerate(zip(*np.triu_indices(3), strict=True), 3):
        design[:, i, at], design[:, j, at] = relative[:, j], relative[:, i]
    for _ in range(100):
        weighted = np.einsum("tik,ij->tjk", design, weights)
        slopes = np.linalg.solve(np.einsum("tjk,tjl", weighted, design), np.einsum("tjk,tj", weighted, TRANSLOG.shares))
        errors = TRANSLOG.shares - design @ slopes
        weights = np.linalg.inv(errors.T @ errors)
    result, free = plain_translog(True), TRANSLOG.fit(True, constraints=None)
    np.testing.assert_allclose([*result["a"], *result["G"][np.triu_indices(3)]], slopes, atol=1e-6)
    assert free.test(result).statistic == pytest.approx(2 * (free.loglik - models.concentrated(errors)))
    assert "t has 10 degrees of freedom" in str(result) and result.to_frame().pvalue["a[0]"] < 1e-10
    own = result.test()
    assert own.pvalue == pytest.approx(stats.chi2.sf(own.statistic, 6))


def test_limits_of_an_elasticity():
    """The reference is a profile by SLSQP."""
    found = plain_translog().nlcom("1 + G[0,2]/(a[0]*a[2])", method="lr")
    np.testing.assert_allclose(found.limits, [-6.3103, -0.3342], atol=1e-3)


@pytest.mark.parametrize("points", [slice(1), slice(0, 25, 6)])
@pytest.mark.parametrize("chosen", [slice(None), -1], ids=["all", "largest"])
def test_concavity_that_does_not_bind_changes_nothing(points, chosen):
    result = TRANSLOG.fit(ineq_proc=lambda p: -TRANSLOG.eigenvalues(p, points)[:, chosen].ravel())
    assert result.converged and "no constraint" in result.message
    np.testing.assert_allclose([result.x, result.se], [plain_translog().x, plain_translog().se], rtol=1e-3, atol=1e-6)


def test_concavity_that_binds_is_the_same_with_the_structural_zero():
    """Far from the sample's prices the fitted cost function is not concave."""
    prices = np.array([-1, 0.5, 0, 0])

    def eigenvalues(p, size):
        return np.linalg.eigvalsh(TRANSLOG.slutsky(p, prices)[:size, :size])

    smooth = TRANSLOG.fit(ineq_proc=lambda p: -eigenvalues(p, 3))
    assert smooth.loglik < plain_translog().loglik - 0.01 and "plain t" in str(smooth)
    for chosen in (slice(None), -1):
        result = TRANSLOG.fit(ineq_proc=lambda p, chosen=chosen: -eigenvalues(p, 4)[chosen])
        np.testing.assert_allclose([result.x, result.se], [smooth.x, smooth.se], rtol=1e-3, atol=1e-6)


def test_an_inactive_covariance_changes_no_wald_or_score_test():
    result = klein(True)
    ratio = result.to_frame().t["g[3]"]
    assert result.loglik == pytest.approx(-83.3238, abs=1e-4)
    assert result.test("g[3] = 0", "wald").pvalue == pytest.approx(2 * stats.t.sf(ratio, 3))
    np.testing.assert_allclose(result.conf_int(params="g[3]"), result.conf_int("t", params="g[3]"))
    score = result.test("g[3] = 0.2", "score")
    assert score.pvalue == pytest.approx(stats.chi2.sf(score.statistic, 1))


def test_a_level_profile_has_an_infinite_limit():
    """By IPOPT the statistic levels off at 2.57 on the right."""
    limits = klein().conf_int("lr", params="b[2]")
    assert 0.5 < limits.lower[0] < 0.6 and limits.upper[0] == np.inf


@pytest.mark.filterwarnings("ignore:.*boundary")
def test_monotone_frontier():
    """The statistic is SLSQP's."""
    result = models.frontier()
    test = result.test("su = 0")
    assert test.statistic == pytest.approx(3.7280, abs=1e-3) and 0.01 < test.pvalue < stats.chi2.sf(3.728, 1)
    assert "other inequalities" in str(result) and result.bootstrap(5, threads=1).failed == 0


def test_sign_restrictions_identify_only_a_set():
    with pytest.warns(cml.ConvergenceWarning, match="no unique estimate"):
        result = models.structural_var(constraints=models.SIGNS)
    assert result.retcode == 20 and np.isfinite(result.se[:10]).all()


def test_ordered_means_are_pooled_violators():
    from scipy.optimize import isotonic_regression

    result, group = models.isotonic(40), np.arange(400) % 40
    averages = np.bincount(group, np.random.default_rng(0).normal(size=400) + group / 40) / 10
    np.testing.assert_allclose(result.x, isotonic_regression(averages).x, atol=1e-6)
    limits = result.conf_int(params="m[20]")
    assert result.test(f"m[20] = {limits.upper[0]}", "wald").pvalue == pytest.approx(0.05, abs=1e-4)


def responses(p, horizon=4):
    steps = [np.zeros((2, 2)), p.B]
    for _ in range(horizon):
        steps.append(p.A1 @ steps[-1] + p.A2 @ steps[-2])
    return np.array(steps[1:])


def test_a_table_of_impulse_responses():
    result = models.structural_var(eq_proc=lambda p: models.long_run(p)[0, 1])
    table = result.nlcom(responses)

    def raveled(x):
        blocks = dict(zip(("A1", "A2", "B"), x[2:].reshape(3, 2, 2), strict=True))
        return responses(SimpleNamespace(**blocks)).ravel()

    slopes = np.array([raveled(result.x + step) - raveled(result.x - step) for step in 1e-6 * np.eye(14)]).T / 2e-6
    assert table.estimate.shape == table.se.shape == (5, 2, 2) and table.limits.shape == (5, 2, 2, 2)
    np.testing.assert_allclose(table.cov, slopes @ result.cov @ slopes.T, atol=1e-7)
    one = result.nlcom(lambda p: responses(p)[3, 1, 0])
    np.testing.assert_allclose([*table.limits[3, 1, 0], table.pvalue[3, 1, 0]], [*one.limits, one.pvalue], rtol=1e-5)
    assert table.to_frame().se["[3,1,0]"] == pytest.approx(one.se) and "[4,1,1]" in str(table)


@pytest.mark.parametrize("method", ["delta", "wald", "lr"])
def test_a_dict_of_functions_names_its_entries(method):
    functions = {"own <1>": "G[0,0]/a[0] + a[0] - 1", "cross": lambda p: p.G[0, 1:3] / p.a[0] + p.a[1:]}
    table, single = (plain_translog().nlcom(one, method=method) for one in (functions, functions["own <1>"]))
    assert table.names == ["own <1>", "cross[0]", "cross[1]"] and "own &lt;1&gt;" in table._repr_html_()
    np.testing.assert_allclose([table.se[0], *table.limits[0]], [single.se, *single.limits], rtol=1e-5)
    assert table.pvalue[0] == pytest.approx(single.pvalue, rel=1e-3)

import numpy as np
import pytest
from scipy import optimize, stats
from scipy.special import xlogy
from support import case_frame, count_cases, fit_case, poisson_data, poisson_rows

import cml
import cmlcount

DATA = poisson_data()
NAMES = {"a": 0, "b": 0, "c": 0}
Z = stats.norm.ppf(0.975)


def normal_mean(x, correlation=0.0, **changes):
    """One normal observation with known unit variances."""
    x = np.atleast_1d(x)
    precision = np.linalg.inv(np.full((len(x), len(x)), correlation) + (1 - correlation) * np.eye(len(x)))
    return cml.fit(lambda m, data: -0.5 * (m - x) @ precision @ (m - x), dict.fromkeys("abc"[: len(x)], 0.3), **changes)


@pytest.mark.parametrize("name", [name for name, case in count_cases().items() if "lr_limits" in case])
def test_lr_limits_against_r(name):
    case = count_cases()[name]
    limits = fit_case(case).conf_int("lr")
    assert (1e-3 * np.array(case["se"]) > np.abs(np.array(limits) - case["lr_limits"]).T).all()
    assert (limits.status == "found").all()


@pytest.mark.parametrize("procedure", [cml.CMLPflClimits, cml.fastCMLPflClimits])
def test_lr_limits_of_a_plain_function_under_the_manuals_name(procedure):
    case = count_cases()["poisson_biochemists"]
    z = case_frame(case).assign(one=1)[["art", "one", *case["ind"][0]]].to_numpy(float)
    b, f, *_ = cml.CML(z, 0, poisson_rows, np.zeros(6))
    limits = procedure(b, f, z, 0, poisson_rows, select=[2, 6])
    assert (
        1e-3 * np.array(case["se"])[[1, 5]] > np.abs(np.array(limits) - np.array(case["lr_limits"])[[1, 5]]).T
    ).all()


def test_lr_limit_at_a_bound():
    result = cml.fit(lambda p, y: xlogy(y, p[0]) + xlogy(1 - y, 1 - p[0]), [0.5], np.ones(20), bounds=(0, 1))
    limits = result.conf_int("lr", boundary=False)
    assert limits[0] == pytest.approx([0.9084, 1], abs=1e-4)
    assert list(limits.status[0]) == ["found", "at a constraint"]


@pytest.mark.parametrize("method", ["lr", "wald"])
@pytest.mark.parametrize("options", [{"bounds": (0, None)}, {"constraints": "a >= 0"}, {"ineq_proc": lambda m: 3 * m}])
@pytest.mark.parametrize(
    ("x", "boundary", "expected"),
    [
        (-2, True, (0, 0.6180)),
        (-1, True, (0, 1.1021)),
        (0, True, (0, 1.96)),
        (1.8, True, (0.1551, 3.76)),
        (3, True, (1.1407, 4.96)),
        (-1, False, (0, 1.2003)),
    ],
)
def test_a_bounded_normal_mean_has_feldman_cousins_limits(x, boundary, expected, options, method):
    limits = normal_mean(x, **options).conf_int(method, boundary=boundary)
    assert limits["a"] == pytest.approx(expected, abs=1.5e-4)
    assert limits.status[0, 0] == ("found" if expected[0] else "at a constraint")


@pytest.mark.parametrize("correlation", [-0.85, 0.85])
def test_the_conditional_rule_by_brute_force(correlation):
    """At each limit, the statistic is the 95% quantile of T(z) or the cap, with all found by a general optimiser."""
    x, covariance = np.array([1.2, -0.4]), np.array([[1, correlation], [correlation, 1]])
    precision = np.linalg.inv(covariance)

    def statistic(u, value):
        def least(first):
            return optimize.lsq_linear(root, root @ u, bounds=([first[0], 0], [first[1], np.inf]), method="bvls").cost

        root = np.linalg.cholesky(precision).T
        return 2 * (least((value, value + 1e-12)) - least((0, np.inf)))

    limits = normal_mean(x, correlation, bounds=(0, None)).conf_int("lr", params="a")
    for value in limits[0][limits.status[0] == "found"]:
        observed = statistic(x, value)

        def excess(z, value=value, observed=observed):
            return statistic(x + covariance[0] * (value + z - x[0]), value) - observed

        lowest = optimize.minimize_scalar(excess, bounds=(-8, 8)).x
        ends = [optimize.brentq(excess, lowest, far) if excess(far) > 0 else far for far in (-9, 9)]
        pvalue = min(1 - np.diff(stats.norm.cdf(ends))[0], 10 * stats.chi2.sf(observed, 1))
        assert pvalue == pytest.approx(0.05, abs=1e-4)


def test_far_from_boundaries_wald_limits_are_t_limits():
    for options in ({}, {"cov_par": "robust"}, {"constraints": ["a = -2*c", "b <= 5"]}, {"active": [1, 0, 1]}):
        result = cml.fit(poisson_rows, NAMES, DATA, **options)
        np.testing.assert_allclose(result.conf_int("wald"), result.conf_int("t"), atol=1e-7)
    margin = stats.t.ppf(0.95, 298) * result.se
    np.testing.assert_allclose(result.conf_int("t", 0.1), np.column_stack([result.x - margin, result.x + margin]))


@pytest.mark.parametrize("method", ["lr", "wald"])
def test_limits_on_a_circle_and_in_a_disc(method):
    on = normal_mean([3, 4], constraints="a^2 + b^2 = 25").conf_int(method)
    angle, turn = np.arctan2(4, 3), np.arccos(1 - Z**2 / 50)
    np.testing.assert_allclose(
        on, 5 * np.array([np.cos([angle + turn, angle - turn]), np.sin([angle - turn, angle + turn])]), atol=1e-3
    )
    inside = normal_mean([0.5, 0.1], constraints="a^2 + b^2 <= 1").conf_int(method, boundary=False)
    np.testing.assert_allclose(inside, [[-1, 1], [-1, 1]], atol=1e-4)
    assert (inside.status == "at a constraint").all()


def test_a_limit_set_by_other_parameters_constraints():
    limits = normal_mean([0.3, 0.3], bounds=(0, None), constraints="a + b <= 1").conf_int("lr")
    np.testing.assert_allclose(limits, [[0, 1], [0, 1]], atol=1e-6)


def test_separation_has_one_finite_limit():
    with pytest.warns(cml.ConvergenceWarning):
        result = cmlcount.poisson("y ~ d", {"y": [1, 2, 3, 0, 0, 0], "d": [0, 0, 0, 1, 1, 1]})
    limits = result.conf_int("lr")
    assert limits["d"] == pytest.approx([-np.inf, -0.9747], abs=1e-4)
    assert list(limits.status[1]) == ["unbounded", "found"]
    assert limits["Intercept"] == pytest.approx(cmlcount.poisson("y ~ 1", {"y": [1, 2, 3]}).conf_int("lr")[0], abs=1e-4)
    with pytest.warns(cml.CMLWarning, match="could not be found"):
        assert result.conf_int("t").status[1, 0] == "failed"


@pytest.mark.parametrize(("level", "expected"), [(0.95, (0.13140, 1.80817)), (0.99, (0, np.inf))])
def test_a_profile_that_never_crosses(level, expected):
    x, y = np.array([1, 2, 3, 4, 5, 7]), np.array([8.3, 10.3, 19, 16, 15.6, 19.8])
    result = cml.fit(
        lambda p, _: -3 * np.log(((y - p[0] * -np.expm1(-p[1] * x)) ** 2).sum()),
        {"a": 20, "b": 0.5},
        bounds={"b": (0, None)},
    )
    alpha = stats.chi2.sf(6 * np.log1p(stats.f.ppf(level, 1, 4) / 4), 1)
    limits = result.conf_int("lr", alpha, "b", boundary=False)
    assert limits[0] == pytest.approx(expected, abs=1e-4)
    assert list(limits.status[0]) == (["found"] * 2 if level == 0.95 else ["at a constraint", "unbounded"])


def test_profiling_finds_a_better_maximum():
    result = cml.fit(lambda p, y: -np.log1p((y - p[0]) ** 2), [-3], np.array([-3, 3, 3.2]))
    assert result.x == pytest.approx([-2.6076], abs=1e-4)
    with pytest.warns(cml.BetterMaximumWarning, match="3.016") as caught:
        limits = result.conf_int("lr")
    assert caught[0].message.x == pytest.approx([3.0161], abs=1e-4)
    assert (limits.status == "failed").all() and limits.better is not None
    with pytest.warns(cml.BetterMaximumWarning):
        assert result.profile(width=6).better == pytest.approx([3.0161], abs=1e-4)


@pytest.mark.parametrize("method", ["lr", "wald"])
def test_limits_follow_the_units(method):
    units = np.array([1e-6, 1, 1e6])
    plain = cml.fit(poisson_rows, NAMES, DATA, bounds={"c": (-0.2, None)}).conf_int(method)
    scaled = cml.fit(lambda p, z: poisson_rows(p / units, z), NAMES, DATA, bounds={"c": (-0.2e6, None)}).conf_int(
        method
    )
    np.testing.assert_allclose(np.array(scaled) / units[:, None], plain, atol=1e-5)
    assert plain["c"][1] > plain["c"][0] == -0.2


def test_limits_under_the_manuals_names(capsys):
    settings = cml.Settings(bounds=[(-9, 9), (0.3, 9), (-9, 9)], num_obs=300, alpha=0.1)
    result = cml.CML(DATA, 0, poisson_rows, np.zeros(3), settings)
    x, f, g, cov, retcode = result
    np.testing.assert_allclose(cml.CMLTlimits(x, cov, settings), result.conf_int("t"))
    limits = cml.CMLClimits(x, cov, settings)
    np.testing.assert_allclose(limits, cml.CMLClimits(result), atol=1e-6)
    assert cml.CMLPflClimits(result, select=2).names == ["P02"]
    assert cml.CMLCLPrt(x, f, g, limits, retcode)[3] is limits
    cml.CMLCLPrt(result, cml.CMLClimits(result, select=2))
    assert capsys.readouterr().out.count("lower at a constraint") == 2
    with pytest.warns(cml.CMLWarning, match="num_obs is not set"):
        assert cml.CMLTlimits([0.0], [[1.0]])[0] == pytest.approx([-Z, Z])


def test_a_covariance_is_used_as_given():
    options = {"bounds": {"P02": (0.5, 1)}, "constraints": "P01^2 + P03^2 <= 0.1", "num_obs": 300}
    x, _, _, cov, _ = result = cml.CML(DATA, 0, poisson_rows, np.zeros(3), **options)
    with pytest.warns(cml.CMLWarning, match="pass the fit whole"):
        limits = cml.CMLClimits(x, cov, **options)
    np.testing.assert_allclose(limits, result.conf_int("t"), atol=1e-3)


def test_count_procedures_print_their_limits(capsys):
    outputs = cmlcount.CMLPoisson(DATA, 1, [3, 4], precision=6)
    limits = cml.CMLClimits(outputs)
    assert cmlcount.CMLCountCLPrt(outputs[0], limits, outputs[2], precision=6)[1] is limits
    cmlcount.CMLCountCLPrt(outputs, limits)
    assert capsys.readouterr().out.count(f"{limits['V3'][1]:.6f}") == 2


def test_profiles_against_direct_fits():
    result = cml.fit(poisson_rows, NAMES, DATA, bounds={"c": (-0.25, None)})
    profiles = result.profile(num_cat=4, width=3)
    table = profiles["b"]
    np.testing.assert_allclose(table.studentised, [-3, -1.5, 0, 1.5, 3], atol=1e-6)
    for row in table.itertuples():
        held = cml.fit(poisson_rows, NAMES, DATA, bounds={"c": (-0.25, None), "b": (row.value, row.value)})
        assert (row.loglik, row.a) == pytest.approx((held.loglik, held.x[0]), abs=2e-4)
        assert row.tau == pytest.approx(
            np.sign(row.studentised) * np.sqrt(abs(2 * (result.loglik - held.loglik))), abs=1e-4
        )
    assert profiles["c"].value.min() == -0.25
    assert list(result.profile("a", center=0.5, increment=0.01, num_cat=2)["a"].value) == [0.49, 0.5, 0.51]


@pytest.mark.parametrize("procedure", [cml.CMLProfile, cml.fastCMLProfile])
def test_cmlprofile(procedure):
    outputs = procedure(DATA, 0, poisson_rows, np.zeros(3), select=[1, 3], par_names=["$a$", "b", "c"], num_cat=4)
    assert outputs[4] == 0
    assert list(outputs.profiles) == ["$a$", "c"]
    assert [panel.get_title() for panel in outputs.figure.axes] == [r"\$a\$", "", "c"]
    assert procedure(DATA, 0, poisson_rows, np.zeros(3), output=0, num_cat=2).figure is None


def test_no_inference_from_a_failed_fit():
    with pytest.warns(cml.ConvergenceWarning):
        result = cml.fit(poisson_rows, NAMES, DATA, max_iters=1)
    for method in (result.conf_int, result.profile, result.bootstrap, result.test):
        with pytest.raises(cml.InputError, match="reached a maximum"):
            method()

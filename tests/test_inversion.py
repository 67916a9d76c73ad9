"""Limits, tests, the table and functions of parameters are views of one statistic."""

import warnings

import numpy as np
import pytest
from scipy import optimize, special, stats
from support import gamma_rows, poisson_data, poisson_rows, tobit
from test_limits import NAMES, normal_mean

import cml
import cmlcount
from benchmarks import small_samples

DATA = poisson_data()
LOOMS = cml.datasets.load("warpbreaks")
WAITS = np.array([4.2, 9.1, 2.7, 6.3, 12.4, 5.5, 3.1, 7.8, 4.9, 8.6])
CUT_OFF = stats.chi2.ppf(0.95, 1)


def bernoulli(p, y):
    return np.where(y == 1, np.log(p[0]), np.log1p(-p[0]))


def test_bounds_that_the_likelihood_keeps_away_vanish():
    limits = cml.fit(gamma_rows, {"shape": 1, "scale": 1}, WAITS, bounds=(1e-8, None)).conf_int("lr")
    assert limits["scale"] == pytest.approx([0.5935, 3.7172], abs=3e-4)  # R
    in_logs = cml.fit(lambda p, y: gamma_rows(np.exp(p), y), [0, 0], WAITS).conf_int("lr")
    np.testing.assert_allclose(limits, np.exp(in_logs), rtol=1e-4)
    implied = cml.fit(gamma_rows, [1, 1], WAITS, bounds=(1e-8, None), constraints="P01*P02 >= 0").conf_int("lr")
    np.testing.assert_allclose(limits, implied, rtol=1e-4)


def test_a_boundary_is_as_far_as_the_likelihood_says():
    """A bounded normal mean has the Feldman-Cousins limits in any parametrisation."""
    result = cml.fit(lambda p, _: -0.5 * (np.log(p[0]) - 1.8) ** 2, [2], bounds=(1, None))
    assert np.log(result.conf_int("lr")[0]) == pytest.approx([0.1551, 3.76], abs=2e-4)


def test_an_intercept_that_is_surely_zero():
    x = np.repeat(np.arange(5.0), 10)
    result = cml.fit(lambda p, y: special.xlogy(y, p[0] + p[1] * x) - p[0] - p[1] * x, [1, 1], x, bounds=(0, None))
    assert result.conf_int("lr")[1] == pytest.approx([0.817, 1.209], abs=5e-4)
    assert result.test().pvalue == 1 and "keep the likelihood a probability: the bound on P01" in str(result.test())


def test_the_five_rows_of_the_porting_guide():
    result = cmlcount.poisson("y ~ x", {"y": [1, 3, 4, 9, 15], "x": np.arange(5)}, bounds={"x": (None, 0.5)})
    lower, widest = result.conf_int("lr")[0, 0], result.conf_int("lr", 0.005, boundary=False)[0, 0]
    assert widest - 1e-4 <= lower < result.conf_int("lr", boundary=False)[0, 0]


def test_no_events():
    result = cml.fit(bernoulli, {"p": 0.3}, np.zeros(100), bounds=(0, 1))
    assert result.conf_int("lr")[0] == pytest.approx([0, -np.expm1(-CUT_OFF / 200)], abs=2e-6)
    assert result.conf_int("wald")[0, 1] == pytest.approx(np.sqrt(1 + stats.f.ppf(0.95, 1, 99) / 100) - 1, rel=1e-4)
    assert result.test().pvalue == 1
    one = cml.fit(bernoulli, {"p": 0.3}, 1.0 * (np.arange(100) == 0), bounds=(0, 1)).test("p = 0")
    assert (one.statistic, one.pvalue) == (np.inf, 0)


@pytest.mark.parametrize("method", ["lr", "wald"])
@pytest.mark.parametrize(("outside", "share"), [(2.4, 0), (3, 0.5), (3.6, 1)])
def test_the_cut_off_is_capped_and_fades(method, outside, share):
    result = normal_mean([0, -outside], 0.9, bounds={"b": (0, None)})
    root = (result.x[0] - result.conf_int(method)[0, 0]) / result.se[0]
    capped = stats.norm.isf(10 * stats.norm.sf(root))
    assert share * root + (1 - share) * capped == pytest.approx(stats.norm.isf(0.025), abs=1e-4)


@pytest.mark.parametrize("method", ["lr", "wald"])
def test_limits_in_a_corner_do_not_shrink_to_a_point(method):
    result = normal_mean([-2, 1], -0.85, bounds=(0, None))
    assert result.conf_int(method)[0] == pytest.approx(result.conf_int(method, 0.5, boundary=False)[0], abs=1e-5)


@pytest.mark.parametrize("seed", range(9))
def test_a_value_is_inside_the_limits_exactly_when_it_is_not_rejected(seed):
    random = np.random.default_rng(seed)
    z = poisson_data(40, (0.5, 0.1, 0.0), seed)
    options = [
        {"bounds": {"b": (0, None), "c": (0, None)}},
        {"constraints": ["b >= c", "a + b <= 0.7"], "cov_par": "robust"},
        {"constraints": "a^2 + b^2 <= 0.3", "bounds": {"c": (None, 0.1)}},
    ][seed % 3]
    result, alpha = cml.fit(poisson_rows, NAMES, z, **options), random.choice([0.01, 0.05, 0.2])
    for method in ["wald"] if "cov_par" in options else ["wald", "lr"]:
        for function in ("b", "a - 2*c", "exp(a)*(1 + b)"):
            found = result.nlcom(function, alpha, method)
            for value in found.lower + (found.upper - found.lower) * np.array([-0.02, 0.02, 0.98, 1.02]):
                try:
                    accepted = result.test(f"{function} = {value}", method).pvalue > alpha
                except cml.InputError:
                    accepted = False
                assert accepted == (found.lower < value < found.upper)


def test_the_table_under_an_active_inequality():
    model = cml.IndexModel(tobit, "durable", {"mean": "age + quant", "variance": None})
    constraints = ["age = 2*quant", "Intercept / sqrt(variance) <= 2"]
    result = cml.fit(
        model, {"variance": 10}, cml.datasets.load("tobin"), constraints=constraints, bounds={"variance": (1, 99)}
    )
    pvalues = result.to_frame().pvalue
    assert pvalues["mean.age"] == result.test("age = 0", "wald").pvalue == pytest.approx(0.3, abs=0.06)
    assert f"{pvalues['mean.age']:.4f}" in str(result) and "-2.74" not in str(result)
    assert np.isnan(pvalues["variance"])  # the bounds rule 0 out
    limits = result.conf_int()
    assert list(pvalues[:3] > 0.05) == list((limits.lower < 0) & (limits.upper > 0))[:3]


def test_the_table_has_one_sided_p_values_at_a_bound_of_zero():
    result = normal_mean([1.7, -1], bounds=(0, None))
    assert list(result.to_frame().pvalue) == pytest.approx([stats.norm.sf(1.7), 1])


def test_bare_outputs_keep_their_numbers_and_say_what_they_lack(capsys):
    options = {"ineq_proc": lambda x: x[:2] @ x[:2] - 0.5, "num_obs": 300}
    x, f, g, cov, retcode = result = cml.fastCML(DATA, 0, poisson_rows, [1, 1, 0], **options)
    cml.CMLPrt(x, f, g, cov, retcode)
    printed = capsys.readouterr().out
    assert f"{result.se[0]:.4f}" in printed and "treat active inequalities and bounds as equalities" in printed
    for digits in (6, 16):
        with pytest.warns(cml.CMLWarning, match=r"no variance across ineq_proc\[0\]"):
            cml.CMLClimits(x.round(digits), cov.round(digits + 4), **options)
    np.testing.assert_array_equal(cml.CMLClimits(result), result.conf_int())


@pytest.mark.parametrize("method", ["wald", "lr"])
def test_functions_of_one_parameter_have_its_limits(method):
    result = cmlcount.negbin("breaks ~ wool + tension", LOOMS, constraints="`tension[T.M]` >= 0.25")
    expected = np.exp(result.conf_int(method)["tension[T.M]"])
    assert expected[1] > 1.55
    for function in ("exp(`tension[T.M]`)", lambda theta: np.exp(theta[3])):
        found = result.nlcom(function, method=method)
        assert found.limits == pytest.approx(expected, rel=1e-4)
        assert found.status == ("at a constraint", "found")
    assert result.rate_ratios(method=method).iloc[3, 2:].tolist() == pytest.approx(expected)
    assert found.conf_int(0.2) == pytest.approx(np.exp(result.conf_int(method, 0.2)[3]), rel=1e-4)


def test_the_defaults_under_an_active_inequality():
    result = cmlcount.negbin("breaks ~ wool + tension", LOOMS, constraints="`tension[T.M]` >= 0.25")
    assert result.nlcom("exp(`tension[T.M]`)").upper == pytest.approx(result.rate_ratios().upper.iloc[3], rel=1e-4)
    effects = result.marginal_effects()
    assert effects.upper["tension[M]"] > 10
    assert list(effects.pvalue > 0.05) == list((effects.lower < 0) & (effects.upper > 0))
    for call in (result.rate_ratios, result.marginal_effects, lambda **how: result.nlcom("dispersion", **how)):
        with pytest.warns(cml.CMLWarning, match="far too narrow"):
            call(method="delta")


def test_lr_limits_of_a_function_equal_those_of_the_reparametrised_model():
    mean = cml.fit(gamma_rows, [1, 1], WAITS, bounds=(1e-8, None)).nlcom("P01*P02", method="lr")
    direct = cml.fit(lambda p, y: gamma_rows([p[0], p[1] / p[0]], y), [1, 1], WAITS, bounds=(1e-8, None))
    assert mean.limits == pytest.approx(direct.conf_int("lr")[1], rel=1e-4)


def test_wald_limits_of_a_ratio_are_fiellers():
    ratio = normal_mean([2, 4]).nlcom("a/b", method="wald")
    assert ratio.limits == pytest.approx(sorted(np.roots([16 - CUT_OFF, -16, 4 - CUT_OFF])), abs=1e-4)
    assert ratio.pvalue == pytest.approx(2 * stats.norm.sf(2))


@pytest.mark.parametrize("mean", [0, 0.5])
def test_a_function_with_a_turning_point(mean):
    result = normal_mean(mean)
    assert result.nlcom("a^2", method="lr").limits == pytest.approx([0, (mean + CUT_OFF**0.5) ** 2], abs=1e-3)


@pytest.mark.parametrize("method", ["lr", "wald", "score", "delta"])
def test_a_function_as_the_hypothesis(method):
    result = cml.fit(poisson_rows, NAMES, DATA)
    for function, text in (
        (lambda t: t[1] + t[2], "b + c = 0"),
        (lambda t: [t[0] * t[1] - 0.1, t[2]], "a*b = 0.1, c = 0"),
    ):
        found, expected = result.test(function, method), result.test(text, method)
        assert (found.statistic, found.df) == pytest.approx((expected.statistic, expected.df), rel=1e-5)


@pytest.mark.parametrize(
    ("function", "message"), [({}, "at least one"), (3, "takes text, a function"), ("ln(-a)", "not finite")]
)
def test_functions_that_cannot_be_used(function, message):
    with pytest.raises(cml.InputError, match=message):
        normal_mean([1, 1]).nlcom(function)


def test_nl_tests_by_f():
    enzyme = cml.datasets.load("puromycin").query("state == 'treated'")
    result = cml.nl("rate = {top=100}*conc/({half=1} + conc)", enzyme)
    assert result.test("top = 198.5").pvalue == pytest.approx(0.0676477, rel=1e-5)
    rss = ((enzyme.rate - 200 * enzyme.conc / (0.05 + enzyme.conc)) ** 2).sum()
    joint = result.test("top = 200, half = 0.05")
    assert joint.pvalue == pytest.approx(stats.f.sf((rss / result.rss - 1) * 10 / 2, 2, 10))
    assert "2 x F(2, 10)" in str(joint)
    for method in ("lr", "wald"):
        assert result.test(f"top = {result.conf_int(method)[0, 1]}", method).pvalue == pytest.approx(0.05, abs=1e-5)


def test_the_table_of_nl_under_an_active_inequality():
    result = cml.nl("rate = {top=100}*conc/({half=1} + conc)", cml.datasets.load("puromycin"), bounds={"top": (0, 185)})
    assert all(f"{limit:.7g}" in str(result) for limit in result.conf_int().values.flat)
    with pytest.warns(cml.CMLWarning, match="may be too narrow"):
        result.predict(band="confidence")


def test_a_better_maximum_inside_the_limits_is_reported_and_spares_the_others():
    x = np.repeat(np.arange(0, 201, 25.0), 3)
    y = 50 + 0.4 * np.minimum(x, 100) + 4 * np.random.default_rng(3).normal(size=27)
    result = cml.nl("y = {a=40} + {b=.5}*min(x, {c=90}) + {d}*w", {"x": x, "y": y, "w": np.tile([-1, 0, 1], 9)})
    with pytest.warns(cml.BetterMaximumWarning):
        limits = result.conf_int("lr")
    assert limits.better[2] == pytest.approx(105.48, abs=0.01)
    assert limits["d"] == pytest.approx(result.conf_int("t")["d"], abs=1e-4)


@pytest.mark.parametrize(("draw", "hypothesis", "higher"), [(121, "a2 = 0", -231.9457), (284, "a1 = 0.2", -214.8239)])
def test_a_restart_under_the_null_that_beats_the_estimates_is_reported(draw, hypothesis, higher):
    study, random = small_samples.STUDIES["GARCH, n = 500"], np.random.default_rng(1)
    data = [study.simulate(random) for _ in range(draw + 1)][-1]
    result = cml.fit(study.loglik, study.start, data, **study.options)
    with pytest.warns(cml.BetterMaximumWarning) as caught:
        assert result.test(hypothesis).pvalue == 1
    assert study.loglik(caught[0].message.x, data).sum() == pytest.approx(higher, abs=1e-4)
    assert result.loglik < higher - 0.5


def test_the_edge_of_an_undeclared_support():
    y = np.array([1.3, 2.1, 1.1, 3.0, 1.6])
    result = cml.fit(lambda p, y: np.where(p[0] < 2.2, -0.5 * (y - p[0]) ** 2, np.nan), [1], y)
    assert result.conf_int("lr")[0] == pytest.approx([y.mean() - (CUT_OFF / 5) ** 0.5, 2.2], abs=1e-4)


def test_robust_limits_stay_around_an_estimate_that_a_false_constraint_holds():
    z = poisson_data(2000)
    z[:, 0] *= 1 + 4 * (z[:, 2] > 1)
    result = cml.fit(poisson_rows, NAMES, z, bounds={"b": (None, -0.5)}, cov_par="robust")
    np.testing.assert_allclose(result.conf_int()[[0, 2]], result.conf_int("t")[[0, 2]], atol=1e-6)


@pytest.mark.parametrize("form", [{"bounds": (0, None)}, {"C": np.eye(8), "D": np.zeros(8)}])
def test_own_constraints_count_alike_in_any_form(form):
    means = np.array([-1.8, 1, 1, 1, 1, 1, 1, 1])
    found = cml.fit(lambda t, _: -0.5 * (t - means) @ (t - means), np.ones(8), **form).test()
    expected = stats.binom.pmf(range(1, 9), 8, 0.5) @ stats.chi2.sf(1.8**2, range(1, 9))
    assert found.pvalue == pytest.approx(expected, abs=2e-3)


def test_distant_inequalities_cost_no_power():
    assert normal_mean([-1.8, 6], bounds=(0, 99)).test().pvalue == pytest.approx(stats.norm.sf(1.8))


@pytest.mark.parametrize("total", [False, True])
def test_constraints_that_only_make_a_probability_are_not_tested(total):
    counts, cells = np.array([60.0, 40, 0]), np.repeat([0, 1], [60, 40])
    loglik = (lambda p, _: special.xlogy(counts, p).sum()) if total else (lambda p, _: np.log(p[cells]))
    start, simplex = dict.fromkeys("abc", 1 / 3), "a + b + c = 1"
    assert cml.fit(loglik, start, bounds=(0, 1), constraints=simplex).test().pvalue == 1
    equal = cml.fit(loglik, start, bounds=(0, 1), constraints=[simplex, "a = b"])
    with warnings.catch_warnings(action="ignore", category=cml.CMLWarning):
        assert equal.test().statistic == pytest.approx(4, rel=0.05)  # Pearson's


def test_the_score_test_counts_rare_events_that_did_not_happen():
    result = cml.fit(bernoulli, [0.3], 1.0 * (np.arange(100) < 1), bounds=(0.04, 1))
    assert result.test().statistic == pytest.approx(3**2 / (100 * 0.04 * 0.96), rel=1e-4)


def test_a_density_of_one_is_no_certain_outcome():
    y = np.append(np.random.default_rng(0).normal(0, 0.7, 300), 1e-4)
    result = cml.fit(lambda s, y: -np.log(s[0]) - 0.5 * (y / s[0]) ** 2, [2], y, bounds=(1, None))
    assert result.test().statistic == pytest.approx(len(y) / 2 * (1 - np.mean(y**2)) ** 2, rel=1e-4)


def test_a_total_warns_where_its_score_test_cannot_be_corrected():
    y = np.random.default_rng(0).normal(size=40)
    y *= 0.8 / y.std()
    result = cml.fit(lambda v, y: -0.5 * (np.log(v[0]) + y**2 / v[0]).sum(), [2], y, bounds=(1, None))
    with pytest.warns(cml.CMLWarning, match="may reject too often"):
        result.test()


def test_coverage_of_a_rare_event():
    trials, counts = small_samples.run(small_samples.STUDIES["binomial, n = 100"], 4000, workers=1)
    covers, _, _, _, size, own = np.average(trials[:, 0], axis=0, weights=counts)
    assert (covers, size, own) == pytest.approx((stats.binom.cdf(4, 100, 0.015), 1 - covers, 0), abs=0.006)


def test_a_limit_on_a_curved_constraint_against_a_direct_search():
    result = normal_mean([1.5, 0.5], constraints="a^2 + b^2 <= 1")

    def statistic(angle):
        return (np.cos(angle) - 1.5) ** 2 + (np.sin(angle) - 0.5) ** 2 + 2 * result.loglik - CUT_OFF

    lower = np.sin(optimize.brentq(statistic, -np.pi / 2, 0))
    assert result.conf_int("lr", boundary=False)[1, 0] == pytest.approx(lower, abs=1e-4)

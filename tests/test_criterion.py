"""What a fit supports, and that one method never contradicts itself."""

import numpy as np
import pytest
from scipy import optimize, stats
from support import panel, poisson_glm

import cml
import cmlcount

PANEL = panel()


@pytest.mark.parametrize(
    "options",
    [
        {"cov_par": "robust"},
        {"cluster": "firm"},
        {"cov_par": "hac"},
        {"inference": "boot", "num_sample": 30},
        {"weight": "e", "weight_type": "sampling"},
    ],
    ids=str,
)
def test_a_pseudo_likelihood_has_walds_test_and_warns_of_the_others(options):
    fit = cmlcount.poisson("y ~ x + t", PANEL, **options)
    assert fit.test("t = 0").pvalue == pytest.approx(fit.to_frame().pvalue["mean.t"])
    for call in (
        lambda: fit.test("t = 0", "lr"),
        lambda: fit.conf_int("lr", params="t"),
        lambda: fit.profile("t", num_cat=2),
    ):
        with pytest.warns(cml.CMLWarning, match="not robust"):
            call()


def test_the_posterior_of_a_pseudo_likelihood_warns():
    with pytest.warns(cml.CMLWarning, match="not robust"):
        cmlcount.poisson("y ~ 1", PANEL, cov_par="robust").bayes(10)


def test_the_default_test_of_a_loss_does_not_depend_on_its_units():
    fits = [cml.nl("z = {a} + {b}*x", PANEL.assign(z=PANEL.z * unit), loss="(obs - pred)^2") for unit in (1, 10)]
    assert fits[0].test("b = 0.6").pvalue == pytest.approx(fits[1].test("b = 6").pvalue, rel=1e-5)
    with pytest.warns(cml.CMLWarning, match="units"):
        fits[0].test("b = 0.6", "lr")


@pytest.mark.parametrize("mean", [0.1, 0.17, 0.18, 0.19, 0.25])
def test_the_table_agrees_with_tests_and_limits_near_an_inactive_bound(mean):
    y = PANEL.v[:100].to_numpy()
    fit = cml.fit(lambda p, y: -((y - p[0]) ** 2) / 2, {"m": 1}, y - y.mean() + mean, bounds=(0, None))
    pvalue = fit.to_frame().pvalue["m"]
    assert pvalue == pytest.approx(fit.test("m = 0", "wald").pvalue)
    assert (pvalue < 0.05) == (fit.conf_int().lower[0] > 0) == ("*" in str(cml.compare(fit)).split("Observations")[0])


def test_a_nested_test_needs_a_fit_within_the_larger_model():
    one, other = (cmlcount.poisson("y ~ x + v", PANEL, constraints=text) for text in ("v = 0", "x = 0"))
    with pytest.raises(cml.InputError, match="not nested"):
        one.test(other)


def test_a_whole_factor_and_a_whole_block_are_tested_as_statsmodels_does():
    looms = cml.datasets.load("warpbreaks")
    fit, peer = cmlcount.poisson("breaks ~ wool + tension", looms), poisson_glm("breaks ~ wool + tension", looms)
    wald = peer.wald_test_terms(scalar=True).table.statistic["tension"]
    ratio = 2 * (peer.llf - poisson_glm("breaks ~ wool", looms).llf)
    found = [fit.test("tension = 0", method).statistic for method in ("wald", "lr")]
    np.testing.assert_allclose(found, [wald, ratio], rtol=1e-4)
    y = PANEL[["x", "v"]].to_numpy()
    means = cml.fit(lambda p, y: -((y - p.mean) ** 2).sum(axis=1) / 2, {"mean": np.ones(2)}, y)
    assert means.test("mean = 0").statistic == pytest.approx(240 * (y.mean(axis=0) ** 2).sum())


def test_a_parameter_that_only_a_constraint_holds_gets_the_limits_of_empirical_likelihood():
    x, count = PANEL.e[:30].to_numpy() ** 3, 30

    def excess(mean):
        """Owen's dual, in one multiplier."""
        z = x - mean
        ends = (1 / count - 1) / z.max(), (1 / count - 1) / z.min()
        return 2 * np.log1p(optimize.brentq(lambda t: (z / (1 + t * z)).sum(), *ends) * z).sum() - stats.chi2.ppf(
            0.95, 1
        )

    start = {"mean": 2, "w": cml.simplex(np.full(count, 1 / count))}
    fit = cml.fit(lambda p, x: np.log(p.w), start, x, eq_proc=lambda p: p.w @ (x - p.mean))
    wanted = [optimize.brentq(excess, x.mean(), end) for end in np.quantile(x, [0.1, 0.9])]
    np.testing.assert_allclose(fit.conf_int("lr", params="mean")[0], wanted, rtol=1e-4)
    assert fit.se[0] == pytest.approx(x.std() / np.sqrt(count), rel=1e-3)

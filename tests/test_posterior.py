"""bayes() against posteriors in closed form."""

import numpy as np
import pytest
from scipy import stats

import cml

SAMPLE = np.array([-0.6, 1.2, 0.3, -1.4, 0.8, 0.1, -0.2, 1.9, -0.9, 0.5])


def normal_fit(y):
    def loglik(y, mean, variance):
        return -0.5 * ((y - mean) ** 2 / variance + np.log(variance))

    model = cml.IndexModel(loglik, y, {"mean": None, "variance": None})
    return cml.fit(model, [0, 1], bounds={"variance": (1e-6, None)})


def means_fit(count, **constraints):
    X, y = np.tile(np.eye(count), (10, 1)), np.random.default_rng(0).normal(size=10 * count)
    return cml.fit(cml.IndexModel(lambda y, m: -0.5 * (y - m) ** 2, y, {"m": X}), **constraints), X.T @ y / 10


def test_a_skewed_tail():
    exact, posterior = stats.invgamma(3.5, scale=10 * SAMPLE.var() / 2), normal_fit(SAMPLE).bayes(threads=1)
    assert exact.cdf(posterior.conf_int()[1]) == pytest.approx([0.025, 0.975], abs=0.01)
    assert posterior.mean[1] == pytest.approx(exact.mean(), rel=0.06)
    assert posterior.draws.shape == posterior.raw.shape == (100, 2)


def test_many_active_bounds():
    (result, centres), error = means_fit(25, bounds=(0, None)), 10**-0.5
    exact, posterior = stats.truncnorm(-centres / error, np.inf, centres, error), result.bayes(threads=1)
    # In Monte Carlo errors, since rounding sends the sampler another way on each build of NumPy.
    means = (posterior.mean - exact.mean()) / exact.std() * posterior.ess**0.5
    spreads = (posterior.se / exact.std() - 1) * (4 * posterior.ess / (exact.stats("k") + 2)) ** 0.5
    assert posterior.ess > 1000
    assert np.abs([means, spreads]).max() < 5 and np.sqrt(np.mean(np.square([means, spreads]))) < 1.6


@pytest.mark.parametrize(
    ("constraints", "allowed"),
    [
        ({"C": np.diff(np.eye(4), axis=0), "D": np.zeros(3)}, lambda x: (np.diff(x) >= 0).all(axis=1)),
        ({"ineq_proc": lambda x: 0.1 - x @ x}, lambda x: (x**2).sum(axis=1) <= 0.1),
    ],
)
def test_other_inequalities_against_rejection_sampling(constraints, allowed):
    result, centres = means_fit(4, **constraints)
    draws = np.random.default_rng(0).normal(centres, 10**-0.5, (2_000_000, 4))
    draws, posterior = draws[allowed(draws)], result.bayes(30, threads=1)
    np.testing.assert_allclose(posterior.mean, draws.mean(axis=0), atol=0.1 * draws.std(axis=0).max())
    np.testing.assert_allclose(posterior.se, draws.std(axis=0), rtol=0.08)


def test_a_log_prior_far_from_the_likelihood():
    result, (centre,) = means_fit(1)
    posterior = result.bayes(log_prior=lambda x: -0.5 * 1000 * (x[0] - 5) ** 2)
    assert posterior.mean[0] == pytest.approx((5000 + 10 * centre) / 1010, abs=0.003)
    assert posterior.se[0] == pytest.approx(1010**-0.5, rel=0.06)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"prior_proc": lambda x: -1.0}, "pass a log as log_prior"),
        ({"prior_proc": lambda x: 0.0}, "the prior is 0"),
        ({"log_prior": lambda x: [0, 0]}, "one number"),
        ({"prior_proc": np.exp, "log_prior": np.sum}, "not both"),
    ],
)
def test_priors_that_cannot_be_used(options, message):
    with pytest.raises(cml.InputError, match=message):
        means_fit(1)[0].bayes(10, **options)


@pytest.mark.filterwarnings("ignore:.*replicates failed")
def test_an_improper_posterior_is_reported():
    with pytest.warns(cml.CMLWarning, match="unreliable.*variance"):
        assert "Unreliable" in str(normal_fit(SAMPLE[:3]).bayes(30, threads=1))


def test_the_diagnostic_sees_mass_beyond_the_sample():
    from cml.inference.resampling.diagnosis import diagnose
    from cml.inference.resampling.particles import TailProposals
    from cml.problem.parameters import Names

    random, distribution = np.random.default_rng(0), stats.expon()
    for end, expected in ((2.5, ["a tail of a lies beyond the sample"]), (40, [])):
        history = stats.truncexpon(end).rvs((8, 400, 1), random_state=random)
        values, factors = history.ravel(), random.uniform(2, 10, history.size)
        proposals = TailProposals(
            np.zeros(history.size, int),
            values * factors,
            factors * distribution.pdf(values * factors) / distribution.pdf(values),
        )
        assert diagnose(history, [proposals], Names("a"), True) == expected

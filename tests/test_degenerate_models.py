"""Models that break down at a bound, and slips that a newcomer makes."""

import warnings

import numpy as np
import pytest
from scipy import special, stats

import cml


def frontier(y, mean, inefficiency, noise):
    total = np.hypot(inefficiency, noise)
    errors = (y - mean) / total
    return np.log(2) + stats.norm.logpdf(errors) - np.log(total) + special.log_ndtr(-errors * inefficiency / noise)


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("indexed", [False, True])
def test_a_frontier_with_the_wrong_skew_has_no_made_up_errors(seed, indexed):
    """Its maximum is least squares, where the information is singular (Waldman 1982)."""
    random = np.random.default_rng(seed)
    y = 1 + 0.3 * random.normal(size=200) + 0.25 * random.exponential(size=200)
    model = cml.IndexModel(frontier, y, dict.fromkeys(("mean", "inefficiency", "noise")))
    model = model if indexed else lambda p, y: frontier(y, *p)
    start, positive = {"mean": 1, "inefficiency": 0.3, "noise": 0.3}, {"noise": (1e-3, None)}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", cml.ConvergenceWarning)
        result = cml.fit(model, start, y, bounds=positive | {"inefficiency": (0, None)})
    assert result.x[0] == pytest.approx(y.mean(), abs=2e-3)
    if not result.converged:
        assert "give it the bounds (0, 0)" in result.message
        assert result.retcode != 20 or result.conf_int()[1, 0] == 0
        result = cml.fit(model, start, y, bounds=positive | {"inefficiency": (0, 0)})
    assert result.se[0] == pytest.approx(y.std() / np.sqrt(200), rel=1e-3)


def test_names_in_another_order_than_the_arguments():
    with pytest.raises(cml.InputError, match="in its order: mean, inefficiency, noise"):
        cml.IndexModel(frontier, "y", {"noise": None, "u": None, "xb": "x"})
    with pytest.raises(cml.InputError, match="responses .* in its order: time, seen"):
        cml.IndexModel(lambda time, seen, index: index, ["seen", "time"], {"time": "x"})


def test_a_negative_log_likelihood_is_pointed_out():
    with pytest.warns(cml.ConvergenceWarning, match="drop the minus"):
        cml.fit(lambda p, y: (y - p[0]) ** 2, [0.0], np.arange(5.0))


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"constraints": [abs]}, "ineq_proc"),
        ({"method": "BFGS"}, "'algorithm'"),
    ],
)
def test_habits_from_scipy(changes, message):
    with pytest.raises(cml.InputError, match=message):
        cml.fit(lambda p, _: -(p[0] ** 2), [1.0], **changes)

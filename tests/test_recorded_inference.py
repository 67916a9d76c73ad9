"""Score tests, replicates and posteriors on a recording give the function's own numbers."""

import numpy as np
import pytest
from scipy import stats

import cml


def test_a_score_test_does_not_take_the_slope_of_a_special_case():
    random = np.random.default_rng(3)
    x = random.normal(size=300)
    y = np.exp(1 + 0.5 * x + 0.5 * random.normal(size=300))

    def box_cox(p, y):
        a, b, s, power = p
        z = np.where(power == 0, np.log(y), (y**power - 1) / power)
        return stats.norm.logpdf(z, a + b * x, s) + (power - 1) * np.log(y)

    fit = cml.fit(box_cox, {"a": 0, "b": 1, "s": 1, "power": 0.5}, y, jit=True)
    assert fit.test("power = 0", "score").pvalue == pytest.approx(fit.test("power = 0", "lr").pvalue, abs=0.01)


def test_no_posterior_draw_lies_where_the_function_is_nan():
    random = np.random.default_rng(1)
    x = random.uniform(size=400)
    y = 1.0 * (random.uniform(size=400) < 0.97 * x)
    fit = cml.fit(lambda b, y: y * np.log(b[0] * x) + (1 - y) * np.log(1 - b[0] * x), [0.5], y, jit=True)
    assert fit.jit == "rows"
    with pytest.warns(cml.CMLWarning):
        assert 0.995 < fit.bayes(20, threads=1).sample.max() * x.max() <= 1


def test_no_replicate_lies_beyond_a_guard():
    random = np.random.default_rng(0)
    x = np.r_[-0.05, random.uniform(size=199)]
    y = x + random.normal(size=200)
    y += 0.02 - np.polyval(np.polyfit(x, y, 1), x[0])

    def guarded(b, y):
        mean = b[0] + b[1] * x
        return np.full(len(y), -np.inf) if np.any(mean <= 0) else -0.5 * (y - mean) ** 2

    with pytest.warns(cml.CMLWarning, match="replicates failed"):
        draws = cml.fit(guarded, [1, 1], y, jit=True).bootstrap(8, threads=1).draws
    assert len(draws) and (draws @ [1, x[0]] > 0).all()


def test_a_fit_at_many_bounds_keeps_its_recording():
    random = np.random.default_rng(0)
    y = random.normal(size=200) + random.choice([-2, 2], 200)
    densities = stats.norm.pdf(y[:, None], np.linspace(-4, 4, 60))
    fit = cml.fit(lambda p, f: np.log(f @ p.w), {"w": cml.simplex(np.full(60, 1 / 60))}, densities, jit=True)
    assert (fit.retcode, fit.jit, (fit.x == 0).sum() > 40) == (0, "rows", True)

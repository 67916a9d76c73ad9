"""The parametric and the block bootstrap."""

import threading

import numpy as np
import pytest
from scipy.signal import lfilter
from support import firms, normal_rows

import cml
import cmlcount


def garch(p, y):
    h = lfilter([1], [1, -p[2]], np.append(y.var(), p[0] + p[1] * y[:-1] ** 2))
    return -0.5 * (np.log(h) + y**2 / h)


def simulate_garch(p, y, random):
    variance, shocks = p[0] / (1 - p[1] - p[2]), random.standard_normal(len(y))
    for t, shock in enumerate(shocks):
        y[t] = variance**0.5 * shock
        variance = p[0] + p[1] * y[t] ** 2 + p[2] * variance
    return y


def test_the_parametric_bootstrap_of_a_garch_has_the_asymptotic_spread():
    y = simulate_garch([0.2, 0.3, 0.5], np.empty(3000), np.random.default_rng(0))
    result, before = cml.fit(garch, [0.1, 0.1, 0.5], y, bounds=(1e-6, 1)), y.copy()
    draws = result.bootstrap(120, simulate=simulate_garch, threads=1)
    assert draws.failed == 0 and (y == before).all()
    np.testing.assert_allclose(draws.se, result.se, rtol=0.2)


def test_the_block_bootstrap_of_an_autocorrelated_mean():
    y = lfilter([1], [1, -0.6], np.random.default_rng(0).normal(size=8000))
    result = cml.fit(normal_rows, [0, 1], y, bounds={"P02": (0.01, None)})
    assert result.bootstrap(400, block=50, threads=1).se[0] == pytest.approx(1 / 0.4 / np.sqrt(8000), rel=0.15)


def new_counts(theta, frame, random):
    return frame.assign(y=random.poisson(np.exp(theta[0] + theta[1] * frame.x)))


@pytest.mark.parametrize("kind", [{"simulate": new_counts}, {"block": 10}])
def test_a_run_resumes_and_workers_change_nothing(kind, tmp_path):
    result, path = cmlcount.poisson("y ~ x", firms()), tmp_path / "draws"
    result.bootstrap(7, boot_fname=path, threads=1, **kind)
    resumed, whole = result.bootstrap(20, boot_fname=path, threads=1, **kind), result.bootstrap(20, threads=2, **kind)
    np.testing.assert_allclose(resumed.draws, whole.draws, rtol=1e-6)
    for other in ({}, {"block": 5}, {"simulate": lambda theta, frame, random: new_counts(2 * theta, frame, random)}):
        with pytest.raises(cml.InputError):
            result.bootstrap(30, boot_fname=path, **other)


def test_a_function_that_cannot_travel_stays_in_this_process(monkeypatch):
    monkeypatch.setattr("cml.inference.parallel._WORTH_PROCESSES", 0.0)
    result, lock = cmlcount.poisson("y ~ x", firms()), threading.Lock()
    draws = result.bootstrap(6, simulate=lambda theta, frame, random: lock and new_counts(theta, frame, random))
    np.testing.assert_array_equal(draws.draws, result.bootstrap(6, simulate=new_counts, threads=1).draws)


def test_one_kind_of_bootstrap_at_a_time():
    result = cmlcount.poisson("y ~ x", firms())
    with pytest.raises(cml.InputError, match="choose one"):
        result.bootstrap(block=5, simulate=new_counts)
    with pytest.raises(cml.InputError, match="returned None"):
        result.bootstrap(simulate=lambda theta, frame, random: None)

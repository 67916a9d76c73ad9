"""Searches without derivatives, and several starts."""

import numpy as np
import pytest
from support import assert_same_fit, poisson_data, poisson_rows

import cml

SEARCHES = ["simplex", "powell", "hooke-jeeves", "rosenbrock"]
DATA = poisson_data(100)
CAUCHY = np.array([-3, 3, 3.2])


def cauchy(p, y):
    return -np.log1p((y - p[0]) ** 2)


@pytest.mark.parametrize("name", SEARCHES)
@pytest.mark.parametrize("role", ["algorithm", "search"])
@pytest.mark.parametrize("options", [{}, {"bounds": (-0.1, 1), "constraints": "P01 = 2*P02"}])
def test_alone_and_as_a_first_stage(name, role, options):
    result = cml.fit(poisson_rows, np.zeros(3), DATA, **{role: name}, **options)
    assert_same_fit(result, cml.fit(poisson_rows, np.zeros(3), DATA, **options))
    assert result.history[0].algorithm == name
    assert result.history[0].loglik == pytest.approx(result.loglik, abs=1e-2)


@pytest.mark.parametrize("name", SEARCHES)
def test_a_curved_valley_and_least_squares(name):
    result = cml.fit(lambda p, _: -100 * (p[1] - p[0] ** 2) ** 2 - (1 - p[0]) ** 2, [-1.2, 1], algorithm=name)
    assert result.x == pytest.approx([1, 1], abs=1e-6)
    enzyme, model = cml.datasets.load("puromycin"), "rate = {top=100}*conc/({half=1} + conc)"
    assert_same_fit(cml.nl(model, enzyme, method=name), cml.nl(model, enzyme))
    assert_same_fit(cml.nl(model, enzyme, search=name), cml.nl(model, enzyme))


def test_the_first_step_decides_how_far_a_search_looks():
    near, far = (cml.fit(cauchy, [-3], CAUCHY, search="simplex", search_step=step) for step in (0.1, 6))
    assert (near.x[0], far.x[0]) == pytest.approx((-2.6076, 3.0161), abs=1e-4)


def test_several_starts_list_the_distinct_optima():
    result = cml.fit(cauchy, [-3], CAUCHY, starts=20)
    np.testing.assert_allclose(result.optima.P01, [3.0161, -2.6076], atol=1e-4)
    assert (result.x[0], result.optima.starts.sum()) == (result.optima.P01[0], 20)
    assert result.optima.equals(cml.fit(cauchy, [-3], CAUCHY, starts=20).optima)
    assert len(cml.fit(cauchy, [-3], CAUCHY, starts=20, start_spread=0.01).optima) == 1


def test_several_starts_find_a_frequency():
    x = np.linspace(0, 6, 60)
    data = {"x": x, "y": np.sin(4 * x) + np.random.default_rng(0).normal(0, 0.1, 60)}
    for options in ({"bounds": {"f": (0.1, 6)}}, {"start_spread": 3}):
        result = cml.nl("y = sin({f=1}*x)", data, starts=30, **options)
        assert result.x == pytest.approx([4], abs=0.02)
        assert len(result.optima) > 2 and result.optima.criterion[0] == pytest.approx(result.rss)

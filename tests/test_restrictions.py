"""Constraints that repeat, oppose or lack a gradient; the count of free parameters; and degrees of freedom."""

import shutil
import tracemalloc
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import cml
import cmlcount
from cml.cli.main import main

START = {"a": 0.1, "b": 0.2, "c": 0.3}


def means(p, y):
    return -0.5 * ((y - p) ** 2).sum(axis=1)


def sample(centre=(1, 0.5, 0.2), rows=25):
    y = np.random.default_rng(0).normal(size=(rows, len(centre)))
    return y - y.mean(axis=0) + centre


def fit(start=START, **options):
    return cml.fit(means, start, sample(), **options)


def countries(unit):
    random = np.random.default_rng(1)
    frame = pd.DataFrame({"gdp": unit * random.uniform(1, 9, 200), "aid": random.uniform(1, 9, 200)})
    return frame.assign(y=random.poisson(np.exp(0.1 + 0.2 * frame.gdp / unit + 0.05 * frame.aid)))


@pytest.mark.parametrize("unit", [1e-11, 1e5, 1e11])
def test_a_chain_holds_in_any_units(unit):
    frame = countries(unit)
    held, free = (cmlcount.poisson("y ~ gdp + aid", frame, constraints=text) for text in ("gdp = aid = 0", None))
    assert held.loglik == pytest.approx(stats.poisson.logpmf(frame.y, frame.y.mean()).sum())
    assert held.aic == pytest.approx(2 - 2 * held.loglik) and not held.se[1:].any()
    ratios = free.x[1:] / free.se[1:]
    wald = ratios @ np.linalg.solve(free.cov[1:, 1:] / np.outer(free.se[1:], free.se[1:]), ratios)
    found = [free.test("gdp = aid = 0", method).statistic for method in ("delta", "wald", "lr")]
    np.testing.assert_allclose(found, [wald, wald, 2 * (free.loglik - held.loglik)], rtol=1e-4)


@pytest.mark.parametrize("unit", [1e-11, 1e11])
def test_a_chain_of_inequalities_holds_in_any_units(unit):
    frame = countries(unit)
    chained = cmlcount.poisson("y ~ gdp + aid", frame, constraints="gdp <= aid <= 0")
    assert chained.loglik == pytest.approx(stats.poisson.logpmf(frame.y, frame.y.mean()).sum())


@pytest.mark.parametrize(
    ("options", "count"),
    [
        ({"constraints": ["a >= b", "a <= b"]}, 1),
        ({"constraints": ["a >= b", "b >= c", "c >= a"]}, 2),
        ({"ineq_proc": lambda p: [p[0] - p[1], p[1] - p[0]]}, 1),
        ({"constraints": ["a = b", "2*a = 2*b"], "eq_proc": lambda p: p[0] - p[1]}, 1),
    ],
)
def test_equalities_are_counted_however_they_are_spelt(options, count):
    result, plain = fit(**options), fit(constraints=["a = b", "b = c"][:count])
    statistic = 2 * (fit().loglik - plain.loglik)
    assert result.aic == pytest.approx(2 * (3 - count) - 2 * plain.loglik)
    assert result.test().pvalue == pytest.approx(stats.chi2.sf(statistic, count), rel=1e-5)
    assert fit().test(result).pvalue == pytest.approx(stats.chi2.sf(statistic, count), rel=1e-5)
    np.testing.assert_allclose(result.conf_int(), plain.conf_int(), atol=1e-6)


def test_a_shared_equality_is_counted_once():
    large = fit(eq_proc=lambda p: p[0] * p[1] - 0.3)
    small = fit(eq_proc=lambda p: [2 * (p[0] * p[1] - 0.3), p[2]])
    assert large.test(small).pvalue == pytest.approx(stats.chi2.sf(25 * 0.2**2, 1), rel=1e-5)


def test_t_credits_the_equalities_except_in_gauss():
    y, ties = sample([0.3] * 10, 12), {"A": np.diff(np.eye(10), axis=0), "B": np.zeros(9)}
    native, gauss = cml.fit(means, np.zeros(10), y, **ties), cml.CML(y, 0, means, np.zeros(10), **ties)
    for result, degrees in ((native, 11), (gauss, 2)):
        assert result.conf_int("t")[0, 1] == pytest.approx(0.3 + stats.t.ppf(0.975, degrees) / np.sqrt(120))
    assert "t has 11 degrees of freedom" in str(native) and "set df" in str(native)


@pytest.mark.parametrize("df", [4, np.inf])
def test_df_in_every_front(df):
    frame = countries(1.0)[:30]
    fronts = [
        fit(df=df),
        cml.CML(sample(), 0, means, np.zeros(3), df=df),
        cmlcount.poisson("y ~ aid", frame, df=df),
        cml.nl("y = exp({a} + {b}*aid)", frame, df=df),
        cml.mlexp("y*({a} + {b}*aid) - exp({a} + {b}*aid)", frame, df=df),
    ]
    for result in fronts:
        np.testing.assert_allclose(result.conf_int().upper, result.x + stats.t.ppf(0.975, df) * result.se)
        np.testing.assert_allclose(result.to_frame().pvalue, 2 * stats.t.sf(abs(result.x / result.se), df))
        assert "set df" not in str(result)


def test_df_on_the_command_line(tmp_path, capsys):
    countries(1.0)[:8].to_csv(path := tmp_path / "few.csv", index=False)
    assert main(["nl", str(path), "y = {a} + {b}*aid", "--df", "inf"]) == 0
    assert f"{cml.nl('y = {a} + {b}*aid', path, df=np.inf).to_frame().pvalue['a']:.3f}"[:-1] in capsys.readouterr().out


@pytest.mark.parametrize(
    ("options", "named", "advice"),
    [
        ({"constraints": "a^2 + b^2 = 0"}, "a^2 + b^2 = 0", "first power"),
        ({"eq_proc": lambda p: abs(p.sum() - 0.6)}, "eq_proc", "smooth pieces"),
        ({"constraints": ["a^2 + b^2 <= 1", "b >= 1"]}, "a^2 + b^2 <= 1", "equalities"),
    ],
)
def test_a_constraint_without_a_gradient_is_named(options, named, advice):
    with pytest.warns(cml.ConvergenceWarning):
        result = fit(**options)
    assert result.retcode in (14, 15) and named in result.message and advice in result.message
    assert np.isnan(result.se).all()


def test_a_start_on_an_infinite_slope():
    root = optimize.minimize_scalar(lambda r: (r**2 - 1) ** 2 + ((1.5 - r) ** 2 - 0.5) ** 2, bounds=(0.5, 1.5)).x
    result = fit(dict.fromkeys("abc", 0), constraints="sqrt(a) + sqrt(b) <= 1.5")
    np.testing.assert_allclose(result.x, [root**2, (1.5 - root) ** 2, 0.2], atol=1e-4)


def test_a_near_repeat_names_both():
    with pytest.warns(cml.CMLWarning, match=r"a = 0.333333\*b nearly repeats a = b/3"):
        result = fit(constraints=["a = b/3", "a = 0.333333*b"])
    np.testing.assert_allclose(result.x, [0, 0, 0.2], atol=1e-8)


def test_many_inequalities_are_counted_and_cost_little_memory():
    rows = np.random.default_rng(0).normal(size=(4000, 3))
    result = fit(C=rows, D=-np.linalg.norm(rows, axis=1))
    tracemalloc.start()
    active = np.count_nonzero(result.lagrange["linineq"])
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 5e6 and 0 < active <= 3
    assert f"{4000 - active:,} other inequalities" in str(result) and len(str(result).splitlines()) < 30
    with pytest.warns(cml.ConvergenceWarning):
        clash = fit(C=rows, D=np.full(4000, 0.1))
    assert clash.retcode == 9 and 2 <= clash.message.count(">=") <= 4


OLD_RUNS = {
    "eq_proc": {"eq_proc": lambda p: [p[0] + p[1] - 1, p[0] * p[2] - 0.1]},
    "opposed": {"constraints": ["a >= b", "a <= b"]},
}


@pytest.mark.filterwarnings("ignore:.*boundary")
@pytest.mark.parametrize("kind", OLD_RUNS)
def test_draws_of_constraints_that_are_now_reduced_still_resume(kind, tmp_path):
    old = shutil.copy(Path(__file__).parent / f"draws_v1_{kind}.jsonl", tmp_path)
    before, result = Path(old).read_text(), fit(**OLD_RUNS[kind])
    resumed = result.bootstrap(6, boot_fname=old, threads=1)
    assert Path(old).read_text().startswith(before) and len(Path(old).read_text().splitlines()) == 7
    np.testing.assert_allclose(resumed.draws, result.bootstrap(6, threads=1).draws, atol=1e-5)

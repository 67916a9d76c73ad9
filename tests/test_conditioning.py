"""Powers of calendar years and of Unix time, against the same models in centred time."""

import numpy as np
import pandas as pd
import pytest
from numpy.polynomial import Polynomial
from support import poisson

import cml
import cmlcount

CUBIC = "t + I(t**2) + I(t**3)"


def trend(unix=False, count=62):
    """The data, and the matrix that turns coefficients in standardised time u into those in t."""
    t = np.linspace(1.6e9, 1.7e9, count) if unix else 1990.0 + np.arange(count) % 31
    u, random = (t - t.mean()) / t.std(), np.random.default_rng(1)
    other = random.normal(size=count)
    y = random.poisson(np.exp(3 + 0.3 * u - 0.2 * u**2 + 0.15 * u**3 + 0.1 * other))
    turn, line = np.eye(5), Polynomial([-t.mean() / t.std(), 1 / t.std()])
    for power in range(4):
        turn[: power + 1, power] = (line**power).coef
    return pd.DataFrame({"y": y, "t": t, "u": u, "other": other, "firm": np.arange(count) % 12}), turn


def both(data, **options):
    return (cmlcount.poisson(f"y ~ {CUBIC.replace('t', name)} + other", data, **options) for name in "tu")


@pytest.mark.parametrize("unix", [False, True])
@pytest.mark.parametrize("options", [{}, {"cov_par": "robust"}, {"cluster": "firm"}])
def test_estimates_and_covariances(unix, options):
    data, turn = trend(unix)
    raw, centred = both(data, **options)
    assert raw.iterations <= centred.iterations + 2 and raw.loglik == pytest.approx(centred.loglik, abs=1e-6)
    np.testing.assert_allclose(raw.x, turn @ centred.x, rtol=1e-5)
    np.testing.assert_allclose(raw.cov, turn @ centred.cov @ turn.T, rtol=1e-4)
    np.testing.assert_allclose(raw.covariance("opg"), turn @ centred.covariance("opg") @ turn.T, rtol=1e-4)
    np.testing.assert_allclose(raw.predict(), centred.predict(), rtol=1e-6)
    np.testing.assert_allclose(raw.to_frame().pvalue[3:], centred.to_frame().pvalue[3:], rtol=1e-3)


def test_all_inference_is_in_the_users_parameters():
    data, turn = trend()
    raw, centred = both(data)
    for method in ("t", "wald", "lr"):
        np.testing.assert_allclose(raw.conf_int(method)[3], turn[3, 3] * centred.conf_int(method)[3], rtol=1e-4)
    slope = " + ".join(f"{factor!r}*`{name}`" for factor, name in zip(turn[1].tolist(), centred.names, strict=True))
    np.testing.assert_allclose(raw.conf_int("lr")[1], centred.nlcom(slope, method="lr").limits, rtol=1e-4)
    assert raw.test("t = 0").statistic == pytest.approx(centred.test(f"{slope} = 0").statistic, rel=1e-4)
    level = raw.nlcom(lambda b: b[:4] @ 2005.0 ** np.arange(4))
    assert (level.estimate, level.se) == pytest.approx((centred.x[0], centred.se[0]), rel=1e-3)
    np.testing.assert_allclose(raw.bootstrap(20).draws, centred.bootstrap(20).draws @ turn.T, rtol=1e-3)
    np.testing.assert_allclose(raw.bayes(30).se, raw.se, rtol=0.15)
    np.testing.assert_allclose(raw.profile("t")["t"].studentised[[0, 16]], [-2, 2], rtol=1e-6)
    np.testing.assert_allclose(raw.profile("t")["t"].tau[[0, 16]], [-2, 2], rtol=0.02)
    effects = raw.marginal_effects().to_numpy()[0, :2] * data.t.std(ddof=0)
    np.testing.assert_allclose(effects, centred.marginal_effects().to_numpy()[0, :2], rtol=1e-3)
    np.testing.assert_allclose(raw.final_hess[0, 1], (raw.predict() * data.t).mean(), rtol=1e-5)


@pytest.mark.parametrize("form", ["bounds", "linear", "function"])
def test_constraints_stay_the_users(form):
    data, turn = trend()

    def options(name, most):
        term = f"mean.I({name} ** 3)"
        given = {"bounds": {term: (None, most)}, "linear": f"`{term}` <= {most!r}", "function": lambda b: most - b[3]}
        return {{"linear": "constraints", "function": "ineq_proc"}.get(form, form): given[form]}

    raw = cmlcount.poisson(f"y ~ {CUBIC} + other", data, **options("t", float(0.05 * turn[3, 3])))
    centred = cmlcount.poisson(f"y ~ {CUBIC.replace('t', 'u')} + other", data, **options("u", 0.05))
    np.testing.assert_allclose([raw.x, raw.se], [turn @ centred.x, np.diag(turn @ centred.cov @ turn.T) ** 0.5], 1e-4)
    kind = {"linear": "linineq", "function": "nlinineq"}.get(form, form)
    np.testing.assert_allclose(raw.lagrange[kind] * turn[3, 3], centred.lagrange[kind], rtol=1e-4)


def test_a_callback_sees_and_sets_the_users_parameters():
    data, seen = trend()[0], []
    model = cml.IndexModel(poisson, "y", {"eta": CUBIC})
    answer = cml.fit(model, None, data)

    def steer(state):
        seen.append(state.x)
        if state.iteration == 1:
            state.move_to(answer.x)

    result = cml.fit(model, None, data, callback=steer)
    first = poisson(data.y, np.vander(data.t, 4, increasing=True) @ seen[0]).sum()
    assert result.history[0].loglik == pytest.approx(first) and result.history[1].loglik == pytest.approx(answer.loglik)


def test_other_fronts_and_blocks():
    data, turn = trend(count=40_000)
    data = data.assign(t2=data.t**2, t3=data.t**3)
    centred = next(iter(both(data.assign(t=data.u))))
    typed = cml.mlexp("y*{b: _cons t t2 t3 other} - exp({b:})", data)
    np.testing.assert_allclose(
        [typed.x, typed.se], [turn @ centred.x, np.diag(turn @ centred.cov @ turn.T) ** 0.5], 1e-4
    )


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize("kind", ["float64", "float32"])
def test_collinear_regressors_are_named_and_their_rounding_is_not_fitted(kind, seed):
    data = trend()[0]
    shares = np.random.default_rng(seed).dirichlet([2, 2, 2], len(data)).astype(kind)
    data = data.assign(**dict(zip("abc", shares.T, strict=True)))
    with pytest.warns(cml.ConvergenceWarning, match="mean.a, mean.b and mean.c.*collinear"):
        result = cmlcount.poisson(f"y ~ other + a + b + c + {CUBIC}", data)
    two = cmlcount.poisson(f"y ~ other + a + b + {CUBIC}", data)
    balanced = cmlcount.poisson(f"y ~ other + a + b + c + {CUBIC}", data, constraints="a + b + c = 0")
    for found in (result, balanced):
        assert [found.loglik, found.x[1], found.se[1]] == pytest.approx([two.loglik, two.x[1], two.se[1]], rel=1e-5)
        assert found.predict() == pytest.approx(two.predict(), rel=1e-4)

"""The tuned path: index models and separable functions."""

import threading

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from scipy.special import xlogy
from support import (
    assert_same_fit,
    poisson,
    poisson_data,
    poisson_rows,
    published,
    tobit,
    tobit_data,
    tobit_rows,
)

import cml


def tobit_model(z):
    return cml.IndexModel(tobit, z[:, 0], {"mean": z[:, 1:], "variance": None})


@pytest.mark.parametrize("kind", ["index", "separable"])
def test_the_thread_count_changes_no_digit(kind):
    z = tobit_data(70_000)
    options = {"constraints": "P01 = 0.6*P02", "cov_par": "robust", "par_names": ["P01", "P02", "P03", "P04"]}
    model = tobit_model(z) if kind == "index" else tobit_rows
    fits = [cml.fit(model, [0, 0, 0, 1], z, separable=kind != "index", threads=count, **options) for count in (1, 2, 5)]
    for other in fits[1:]:
        assert (other.x.tobytes(), other.cov.tobytes(), other.f) == (
            fits[0].x.tobytes(),
            fits[0].cov.tobytes(),
            fits[0].f,
        )
    assert_same_fit(fits[0], cml.fit(tobit_rows, [0, 0, 0, 1], z, **options), 1e-4)


def test_a_plain_function_sees_all_rows_from_one_thread():
    z, seen = poisson_data(40_000), set()

    def loglik(p, data):
        seen.add((data.shape, np.shares_memory(data, z), threading.get_ident()))
        return poisson_rows(p, data)

    cml.fit(loglik, np.zeros(3), z)
    assert seen == {(z.shape, True, threading.get_ident())}


@pytest.mark.parametrize("kind", ["frame", "dict", "tuple", "total"])
def test_separable_data_keeps_its_kind(kind):
    z = poisson_data(40_000, (0.5, 0.3))
    frame = pd.DataFrame(z, columns=["y", "one", "x"])
    data, loglik = {
        "frame": (frame, lambda p, d: poisson(d.y, p[0] + p[1] * d.x)),
        "dict": ({"y": z[:, 0], "X": z[:, 1:], "k": 1}, lambda p, d: poisson(d["y"], d["X"] @ p) * d["k"]),
        "tuple": ((z[:, 0], z[:, 1:]), lambda p, d: poisson(d[0], d[1] @ p)),
        "total": (z, lambda p, d: poisson_rows(p, d).sum()),
    }[kind]
    assert_same_fit(cml.fit(loglik, [0, 0], data, separable=True), cml.fit(poisson_rows, [0, 0], z), 1e-4)


@pytest.mark.parametrize("kind", ["index", "separable"])
def test_sorted_data_with_rare_dummies(kind):
    """The subsample misses one dummy altogether, and sees only zero counts for others."""
    z = poisson_data(60_000)
    z = z[np.argsort(z[:, 0], kind="stable")]
    dummies = np.zeros((len(z), 3))
    dummies[[5, 59_990], 0] = dummies[[*range(100, 140), 50_000], 1] = dummies[-3:, 2] = 1
    z = np.column_stack([z, dummies])
    model = cml.IndexModel(poisson, z[:, 0], {"eta": z[:, 1:]}) if kind == "index" else poisson_rows
    result = cml.fit(model, np.zeros(6), z, separable=kind != "index")
    peer = sm.GLM(z[:, 0], z[:, 1:], sm.families.Poisson()).fit(tol=1e-13)
    assert np.abs((result.x - peer.params) / peer.bse).max() < 1e-4
    np.testing.assert_allclose(result.se, peer.bse, rtol=1e-4)


def test_formula_with_categories_interactions_transforms_and_offset():
    frame = published("MASS", "Insurance").assign(exposure=lambda d: np.log(d.Holders))
    formula = "C(District) + Age*np.sqrt(Holders) + I(District**2 * Holders / 1000)"
    result = cml.fit(cml.IndexModel(poisson, "Claims", {"rate": formula}, offsets={"rate": "exposure"}), data=frame)
    peer = smf.glm(f"Claims ~ {formula}", frame, family=sm.families.Poisson(), offset=frame.exposure).fit(tol=1e-13)
    assert result.loglik == pytest.approx(peer.llf)
    table = result.to_frame()
    for name in ("Intercept", "C(District)[T.4]", "Age[T.>35]:np.sqrt(Holders)"):
        assert table.estimate[f"rate.{name}"] == pytest.approx(peer.params[name], rel=1e-5)
        assert table.se[f"rate.{name}"] == pytest.approx(peer.bse[name], rel=1e-5)


def test_names_bare_quoted_and_ambiguous():
    random = np.random.default_rng(0)
    frame = pd.DataFrame(random.normal(size=(200, 3)), columns=["y", "x", "net income"])
    model = cml.IndexModel(
        lambda y, mean, scale: -0.5 * ((y - mean) / np.exp(scale)) ** 2 - scale,
        "y",
        {"mean": "x + `net income`", "scale": "x"},
    )
    result = cml.fit(model, {"net income": 1}, frame, constraints="`net income` = 2*scale.x + 0.1")
    assert result.names == ["mean.Intercept", "mean.x", "mean.net income", "scale.Intercept", "scale.x"]
    assert result.x[2] == pytest.approx(2 * result.x[4] + 0.1)
    with pytest.raises(cml.InputError, match="ambiguous: it fits mean.x and scale.x"):
        cml.fit(model, {"x": 1}, frame)


def test_several_responses():
    random = np.random.default_rng(0)
    x, trials = random.normal(size=200), random.integers(1, 9, 200)
    wins = random.binomial(trials, 1 / (1 + np.exp(-x)))
    model = cml.IndexModel(lambda k, n, eta: k * eta - n * np.logaddexp(0, eta), ["wins", "trials"], {"eta": "x"})
    result = cml.fit(model, data={"wins": wins, "trials": trials, "x": x})
    peer = sm.GLM(np.column_stack([wins, trials - wins]), sm.add_constant(x), sm.families.Binomial()).fit()
    np.testing.assert_allclose([result.x, result.se], [peer.params, peer.bse], rtol=1e-5)


@pytest.mark.parametrize(
    "options",
    [
        {"active": [1, 1, 1, 0]},
        {"active": [0, 0, 0, 1]},
        {"bounds": [(None, None)] * 3 + [(2, 3)]},
        {"algorithm": "bhhh"},
    ],
)
def test_index_and_plain_agree(options):
    z = tobit_data()
    start = [0.4, 1, -0.5, 2]
    assert_same_fit(cml.fit(tobit_model(z), start, **options), cml.fit(tobit_rows, start, z, **options))


def test_rows_near_the_edge_of_the_distributions_domain():
    """An identity link, with means from 1e-7 to 100."""
    random = np.random.default_rng(0)
    X = np.column_stack([10 ** random.uniform(-7, 2, 3000), random.random(3000) * (random.random(3000) < 0.3)])
    y = random.poisson(X @ [1, 2]).astype(float)
    y[np.argmin(X.sum(axis=1))] = 1
    result = cml.fit(cml.IndexModel(lambda y, mean: xlogy(y, mean) - mean, y, {"mean": X}), [1, 1], bounds=(0, None))
    mean = X @ result.x
    covariance = np.linalg.inv((X.T * (y / mean**2)) @ X)
    assert np.abs(covariance @ ((y / mean - 1) @ X) / result.se).max() < 1e-3
    np.testing.assert_allclose(result.se, np.sqrt(np.diag(covariance)), rtol=1e-4)


@pytest.mark.parametrize(
    "formula",
    [
        "I(__import__('os').getpid())",
        "x + {open('stolen', 'w')}",
        "np.load('x')",
        "I(x.__class__)",
        "I([a for a in x])",
        "I(x + 9**9**9)",
        "C(x, (lambda: 1)())",
        "I(x + len('`') + exec('1') + len('`'))",
    ],
)
def test_formulas_cannot_run_code(formula):
    with pytest.raises(cml.InputError):
        cml.fit(cml.IndexModel(poisson, "y", {"eta": formula}), data={"y": [1, 2, 3], "x": [1, 2, 4]})


@pytest.mark.parametrize(("stuck", "named"), [(0, "m.Intercept and m.x"), (1, "s")])
def test_an_index_that_cannot_be_differenced_is_named_by_its_parameters(stuck, named):
    def density(y, m, s):
        return np.where((m, s)[stuck] == 0, -((y - m - s) ** 2), np.nan)

    model = cml.IndexModel(density, "y", {"m": "x", "s": None})
    with pytest.warns(cml.ConvergenceWarning):
        result = cml.fit(model, np.zeros(3), {"y": [1.0, 2, 4, 3], "x": [1.0, 0, 4, 2]}, jit=False)
    assert result.retcode == 4
    assert result.message.endswith(f"undefined on both sides of {named}")

"""Likelihoods and globals in the style of GAUSS users' programs, against SciPy."""

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import minimize
from scipy.signal import lfilter
from scipy.special import expit, logsumexp
from support import reference_path, regressors

import cml
from cml import CML, Settings


def scipys(loglik, data, start, method="BFGS", **options):
    return minimize(lambda b: -np.sum(loglik(b, data)), start, method=method, jac="3-point", **options).x


def assert_estimates(result, expected, tolerance):
    assert result.retcode == 0
    np.testing.assert_allclose(result.x[: len(expected)], expected, rtol=0, atol=tolerance)


def test_a_regression_with_ar1_errors_from_a_column_of_start_values():
    random = np.random.default_rng(1)
    u, x = lfilter([1], [1, -0.3], random.normal(size=100)), 10 + random.normal(size=100)
    z = np.c_[2 + 3 * x + u, np.ones(100), x]

    def loglik(t, z):
        e = z[:, 0] - z[:, 1:] @ t[:2]
        squares = np.r_[(1 - t[2] ** 2) * e[0] ** 2, (e[1:] - t[2] * e[:-1]) ** 2]
        return -0.5 * (np.log(2 * np.pi * t[3] ** 2) + squares / t[3] ** 2)

    assert_estimates(CML(z, 0, loglik, np.ones((4, 1))), scipys(loglik, z, [2, 3, 0.3, 1]), 1e-4)
    held = CML(z, 0, loglik, np.ones((4, 1)), Settings.from_gauss(_CML_A=[[0, 0, 1, 0]], _CML_B=[0]))
    assert_estimates(held, np.linalg.lstsq(z[:, 1:], z[:, 0], rcond=None)[0], 1e-5)


def test_arch_in_mean_with_a_column_of_weights_that_drops_the_first_row():
    random, y = np.random.default_rng(7), np.zeros(300)
    for t in range(1, 300):
        y[t] = np.sqrt(1 + 0.12 * y[t - 1] ** 2) * random.normal()
    z, weight = np.c_[y + 0.2, np.ones(300)], np.r_[0, np.full(299, 300 / 299)]

    def loglik(b, z):
        u = z[:, 0] - b[0]
        h = b[1] + b[2] * np.r_[0, u[:-1] ** 2]
        return -0.5 * (np.log(2 * np.pi * h) + (u - b[3] * h) ** 2 / h)

    settings = Settings.from_gauss(
        _cml_Bounds=[[-100, 100], [0.01, 100], [0, 100], [-100, 100]],
        _cml_c=[[0, 0, -1, 0]],
        _cml_d=-0.99,
        __weight=weight[:, None],
        _cml_Options=["XPROD"],
    )
    box = [(-5, 5), (0.01, 5), (0, 0.99), (-5, 5)]
    expected = scipys(lambda b, z: weight * loglik(b, z), z, [0.2, 1.1, 0.01, 0], "L-BFGS-B", bounds=box, tol=1e-14)
    assert_estimates(CML(z, 0, loglik, [0.2, 1.1, 0.01, 0.001], settings), expected, 1e-4)


def test_a_panel_mixed_logit_that_keeps_its_own_data_and_reseeds_its_draws():
    random, people, times = np.random.default_rng(2), 40, 6
    x = random.normal(size=(people, times, 4, 2))
    taste = np.c_[-np.ones(people), 0.5 + random.normal(size=people)]
    chosen = (np.einsum("ptak,pk->pta", x, taste) + random.gumbel(size=(people, times, 4))).argmax(2)

    def loglik(b, _):
        draws, chances = np.random.default_rng(46), np.zeros(people)
        for n in range(people):
            beta, chance = np.vstack([b[0] * np.ones(30), b[1] + b[2] * draws.normal(size=30)]), 1
            for t in range(times):
                odds = np.exp(x[n, t] @ beta)
                chance = chance * odds[chosen[n, t]] / odds.sum(axis=0)
            chances[n] = chance.mean()
        return np.log(chances)

    with pytest.warns(cml.CMLWarning, match="_max_Algorithm"):
        settings = Settings.from_gauss(_max_GradTol=0.005, _max_MaxIters=50, _max_Algorithm=2, _max_NumObs=people)
    result = CML(np.ones((people * times, 1)), 0, loglik, [-0.8, 0.2, 0.5], settings)
    assert_estimates(result, scipys(loglik, None, result.x + 0.01), 1e-3)


def test_seats_and_votes_where_a_party_did_not_run():
    random = np.random.default_rng(3)
    votes = random.dirichlet(np.full(4, 3), 60)
    votes[:10, 3] = 0
    z = np.c_[1000 * votes, [random.multinomial(20, v**1.8 / (v**1.8).sum()) for v in votes]]

    def loglik(b, z):
        share, ran = z[:, :4] / z[:, :4].sum(axis=1)[:, None], z[:, :4] > 0
        index = np.r_[0, b[1:]] + b[0] * np.log(share + ~ran)
        return (ran * z[:, 4:] * (index - np.log((ran * np.exp(index)).sum(axis=1))[:, None])).sum(axis=1)

    start = [1.5, 0, 0, 0]
    assert_estimates(CML(z, 0, loglik, start, Settings.from_gauss(_max_CovPar=3)), scipys(loglik, z, start), 1e-5)


def test_a_logit_with_analytic_derivatives_and_whites_errors_and_with_firths_penalty():
    random, start = np.random.default_rng(0), np.zeros(3)
    x = regressors(random, 400, 3)
    z = np.c_[x @ [0.3, 1, -0.5] + random.logistic(size=400) > 0, x]

    def logit(b, z):
        return -np.log(1 + np.exp((1 - 2 * z[:, 0]) * (z[:, 1:] @ b)))

    def scores(b, z):
        return (z[:, 0] - expit(x @ b))[:, None] * x

    def hessian(b, _):
        return -(x.T * expit(x @ b) * expit(-x @ b)) @ x

    def firth(b, z):
        return logit(b, z) + 0.5 * np.log(np.linalg.det(-hessian(b, z))) / len(z)

    common = {"_max_diagnostic": np.nan, "__output": 0, "_max_covpar": 3, "_max_gradCheckTol": 0}
    result = CML(z, 0, logit, start, Settings.from_gauss(common, _max_GradProc=scores, _max_HessProc=hessian))
    half = scores(result.x, z) @ np.linalg.inv(hessian(result.x, z))
    assert_estimates(result, scipys(logit, z, start), 1e-5)
    np.testing.assert_allclose(result.cov, half.T @ half, rtol=0, atol=1e-6)
    penalised = CML(z, 0, firth, start, Settings.from_gauss(common, _max_GradProc=0, _max_HessProc=0))
    assert_estimates(penalised, scipys(firth, z, result.x), 1e-5)


def test_a_multinomial_logit_with_a_kronecker_product_and_columns_joined_in_a_loop():
    z = pd.read_csv(reference_path("data/travelmode.csv")).to_numpy(float)

    def loglik(b, z):
        terms, v = np.kron(np.ones(3), b[2:])[:, None] * z[:, 2:].T, np.zeros((len(z), 0))
        for j, constant in enumerate([0, b[0], b[1]]):
            v = np.column_stack([v, constant + terms[3 * j : 3 * j + 3].sum(axis=0)])
        return ((z[:, :1] == [1, 2, 3]) * v).sum(axis=1) - logsumexp(v, axis=1)

    settings = Settings.from_gauss(_max_Options=["newton", "stepbt"], __row=len(z))
    assert_estimates(CML(z, 0, loglik, np.zeros(5), settings), scipys(loglik, z, np.zeros(5)), 1e-5)

"""Printed results of GAUSS runs, which the same models must reproduce on the same data."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import gammaln, ndtr, owens_t
from support import reference_path, tobit_data, tobit_rows

import cml
from cml import CML, Settings


def assert_within(found, printed, tolerance):
    np.testing.assert_allclose(found, printed, rtol=0, atol=tolerance)


def correlations(result):
    return result.cov / np.outer(result.se, result.se)


def matrix(name):
    return pd.read_csv(reference_path(f"data/{name}")).to_numpy(float)


def bivariate_normal(h, k, r):
    """The distribution function, by Owen's T."""
    h, k = np.where(h == 0, 1e-12, h), np.where(k == 0, 1e-12, k)
    s = np.sqrt(1 - r * r)
    return 0.5 * (ndtr(h) + ndtr(k)) - owens_t(h, (k / h - r) / s) - owens_t(k, (h / k - r) / s) - 0.5 * (h * k < 0)


def trend_growth(p, y):
    """A random walk whose shock has a standard deviation of 0.13, plus an AR(4), by the Kalman filter."""
    ar = np.vstack([p[2:6], np.eye(4)[:3]])
    shock = np.diag(np.r_[p[1] ** 2, 0, 0, 0])
    steady = np.linalg.solve(np.eye(16) - np.kron(ar, ar), shock.ravel()).reshape(4, 4)
    move = np.block([[np.eye(1, 5)], [np.zeros((4, 1)), ar]])
    noise = np.diag(np.r_[0.13**2, p[1] ** 2, 0, 0, 0])
    variance = np.block([[np.zeros((1, 5))], [np.zeros((4, 1)), steady]])
    state, seen, values = np.r_[p[0], 0, 0, 0, 0], np.array([1.0, 1, 0, 0, 0]), []
    for growth in y[:, 0]:
        state, variance = move @ state, move @ variance @ move.T + noise
        error, link = growth - seen @ state, variance @ seen
        spread = seen @ link
        values.append(-0.5 * (np.log(spread) + error * error / spread))
        state, variance = state + link * error / spread, variance - np.outer(link, link) / spread
    return np.array(values)


def test_stock_and_watsons_trend_growth():
    """MAXLIK 5.0.6, as printed at the end of SW1998_MUE_replication.m in github.com/4db83/SW1998."""
    growth = np.loadtxt(reference_path("data/sw98_growth.txt"))[:, None]
    result = CML(growth, 0, trend_growth, [2, 3.8, 0.3, 0.1, 0, 0])
    assert (result.retcode, result.nobs) == (0, 195)
    assert_within(result.f, -1.85384, 5e-6)
    assert_within(result.x, [2.4410, 3.8466, 0.3350, 0.1274, -0.0102, -0.0868], 6e-5)
    assert_within(result.se, [0.8959, 0.1961, 0.0719, 0.0755, 0.0753, 0.0714], 1.1e-4)
    assert_within(result.g, 0, 5e-5)
    assert_within(correlations(result)[2], [-0.049, 0.014, 1, -0.306, -0.097, 0.057], 1.5e-3)


def log_orthant(mean, cov):
    """Log P(all < 0) by Bhat's (2018) one-variate screening, as updates of the moments."""
    size, sd = len(mean), np.sqrt(np.diag(cov))
    up = [np.maximum(-mean[i] / sd[i], -5.8) for i in range(size)]
    c = [[cov[i, j] / sd[i] / sd[j] for j in range(size)] for i in range(size)]
    total = np.log(bivariate_normal(up[0], up[1], c[0][1]))
    for i in range(size - 2):
        s = np.sqrt(c[i][i])
        w = up[i] / s
        mills = np.exp(-w * w / 2) / np.sqrt(2 * np.pi) / ndtr(w)
        for j in range(i + 1, size):
            up[j] = up[j] + c[j][i] / s * mills
            for k in range(i + 1, size):
                c[j][k] = c[j][k] - c[j][i] * c[k][i] / c[i][i] * mills * (mills + w)
        a, b = np.sqrt(c[i + 1][i + 1]), np.sqrt(c[i + 2][i + 2])
        both = bivariate_normal(up[i + 1] / a, up[i + 2] / b, c[i + 1][i + 2] / a / b)
        total = total + np.log(both / ndtr(up[i + 1] / a))
    return total


def ranked_probit(x, z):
    rank, owned = z[:, [6, 2, 3, 4, 5, 1]], z[:, [12, 8, 9, 10, 11, 7]]
    utility = np.r_[0, x[:5]] + x[5] * owned + z[:, 13:14] * np.r_[0, x[6:11]]
    utility = utility[np.arange(len(z))[:, None], np.argsort(rank, axis=1)]

    def top(depth, scale):
        gaps = np.eye(6)[1:] - np.eye(6)[np.minimum(np.arange(5), depth - 1)]
        return log_orthant([scale * (utility @ row) for row in gaps], gaps @ gaps.T * np.pi**2 / 6)

    total = top(1, 1.0)
    for depth in range(2, 6):
        scale = np.exp(x[9 + depth])
        total = total + top(depth, scale) - top(depth - 1, scale)
    return total


def test_a_rank_ordered_probit_on_the_data_set_that_gauss_wrote():
    """MAXLIK 4.0.26, as printed in the README of github.com/gopindra/RankingCodes."""
    settings = Settings.from_gauss(
        _max_Options=["bfgs", "stepbt"], _max_gradTol=0.5e-5, _max_Maxiters=500, _max_active=np.ones(15)
    )
    result = CML(reference_path("data/game.dat"), 0, ranked_probit, np.r_[np.zeros(11), np.ones(4)], settings)
    estimates = [0.8318, 0.5339, 0.0435, -0.3025, 1.2650, 1.2316, -0.1132, -0.2138, -0.2156, -0.2430, -0.1526]
    errors = [0.3284, 0.3567, 0.3600, 0.3951, 0.3510, 0.2874, 0.0509, 0.0609, 0.0692, 0.0723, 0.0532]
    with_first = [1, 0.621, 0.570, 0.537, 0.656, 0.359, -0.599, -0.277, -0.206, -0.183, -0.348]
    assert (result.retcode, result.nobs) == (0, 91)
    assert_within(result.f, -5.56493, 5e-6)
    assert_within(result.x, [*estimates, -0.0958, 0.1478, -0.2873, -0.3923], 1.5e-4)
    assert_within(result.se, [*errors, 0.2414, 0.2364, 0.5061, 0.7051], 6e-5)
    assert_within(correlations(result)[0], [*with_first, 0.039, -0.064, 0.081, 0.103], 6e-4)
    assert_within(result.g, 0, 5e-5)


def mode_probit(x, z):
    v = [z[:, 2 + 3 * j : 5 + 3 * j] @ x[2:5] + constant for j, constant in enumerate([0, x[0], x[1]])]
    cov = [[0, 0, 0], [0, 1, x[5] * x[6]], [0, x[5] * x[6], x[6] ** 2]]
    chance = 0
    for i in range(3):
        j, k = (m for m in range(3) if m != i)
        a, b = (np.sqrt(cov[m][m] + cov[i][i] - 2 * cov[i][m]) for m in (j, k))
        both = cov[j][k] - cov[i][j] - cov[i][k] + cov[i][i]
        chance = chance + (z[:, 0] == i + 1) * bivariate_normal((v[i] - v[j]) / a, (v[i] - v[k]) / b, both / a / b)
    return np.log(chance)


PROBIT = {"_max_Options": ["bfgs", "stepbt"], "_max_gradTol": 0.5e-4, "_max_CovPar": 2}
PROBIT_START = [0, 0, 0, 0, 0, 0.5, 1]


@pytest.mark.parametrize("jit", [None, False])
def test_a_multinomial_probit_with_cross_product_errors(jit):
    """The basic multinomial probit example of BHATLIB's documentation.

    The start puts every row on the guard in ``bivariate_normal``, where a recording has derivatives of 0.
    """
    z, printed = matrix("travelmode.csv"), np.array([-0.9884, -0.5345, -0.8870, -1.0292, -0.5986, 0.4734, 1.9865])
    result = CML(z, 0, mode_probit, PROBIT_START, Settings.from_gauss(PROBIT), jit=jit)
    assert (result.retcode, result.nobs) == (0, 1125)
    assert_within(result.f, -0.587654, 5e-7)
    assert_within(result.x, printed, 7e-4)
    assert_within(result.se, [0.1002, 0.2132, 0.1768, 0.2020, 0.0690, 0.1598, 0.3214], 1.5e-4)
    assert result.f >= mode_probit(printed, z).mean()


def test_a_multinomial_probit_with_fixed_parameters():
    """Model (a)(i) in table 2 of the BHATLIB paper, as the tests of github.com/UMN-Choi-Lab/pybhatlib quote it."""
    settings = Settings.from_gauss(PROBIT, _max_Active=[1] * 5 + [0, 0])
    result = CML(matrix("travelmode.csv"), 0, mode_probit, PROBIT_START, settings)
    assert_within(result.loglik, -670.956, 6e-4)
    assert_within(result.x[:5], [-1.019, -0.345, -0.453, -0.486, -0.347], 5e-4)
    assert_within(result.x[:5] / result.se[:5], [-15.55, -3.22, -7.60, -11.95, -12.14], 0.011)


def mdcev(x, z):
    outside, inside, male, low, mid, one = z[:, 0], z[:, 1:6], z[:, 6], z[:, 7], z[:, 8], np.ones(len(z))
    base = np.column_stack([
        x[0] + x[5] * male + x[8] * low, x[1] + x[6] * male + x[9] * low, x[2] + x[7] * male, x[3] * one,
        x[4] + x[10] * low + x[11] * mid,
    ])  # fmt: skip
    shift = np.exp(
        np.column_stack([x[13] * one, x[14] + x[18] * male, x[15] + x[19] * male, x[16] * one, x[17] + x[20] * male])
    )
    used, span = inside > 0, inside + shift
    m = used.sum(1)
    w = (base - np.log(span / shift) + np.log(outside)[:, None]) / x[21]
    jacobian = np.log(1 + (used * span).sum(1) / outside) - (used * np.log(span)).sum(1)
    return jacobian + gammaln(m + 1) - m * np.log(x[21]) + (used * w).sum(1) - (m + 1) * np.log(1 + np.exp(w).sum(1))


def test_bhats_mdcev_model():
    """The estimates in "Forecasting TradMDCEV.gss" of pybhatlib. As there, a second call restates the scale."""
    printed = np.array([
        -7.39239121578661, -6.42057807639353, -7.44906839935493, -7.85216331773815, -7.65861778182842,
        -0.164928007300082, -0.407533664258343, 0.307263210595357, -0.214678412882477, -0.477189321264891,
        0.150364185216926, 0.198529678905685, -1000, 3.21383738428094, 5.77559537159195, 5.17501657808303,
        2.71832624987124, 3.35770034885699, -0.768111780753459, 0.305578510488026, 0.217655928770776, 0.608382796802063,
    ])  # fmt: skip
    z, active = matrix("scag.csv"), np.arange(22) != 12
    settings = Settings.from_gauss(_max_active=active, _max_Options=["bfgs", "stepbt"], _max_CovPar=2, __row=1500)

    def with_scale(x):
        return np.r_[x[:21], np.exp(x[21])]

    first = CML(z, 0, lambda x, z: mdcev(with_scale(x), z), -1000.0 * ~active, settings, max_iters=2000)
    result = CML(z, 0, mdcev, with_scale(first.x), settings, max_iters=0)
    assert_within(result.x, printed, 3e-4)
    assert result.f >= mdcev(printed, z).mean()
    assert result.se[21] == pytest.approx(first.se[21] * result.x[21], rel=1e-5)


def test_the_gradient_and_the_multipliers_have_the_signs_of_the_manuals_tobit():
    """Section 2.6.6 has no data, but its figures obey g = A'l + J'm, with g the gradient of minus the mean."""
    row, z = np.array([1, -1, 0, 0]), tobit_data(100, (0.3, 0.1, 0.9))

    def balance(x, linear, nonlinear):
        return linear * row + nonlinear * 2 * np.r_[x[:3], 0]

    assert_within(balance([-0.1832, -0.1832, 1.7126], -0.1877, 0.0533), [-0.2073, 0.1682, 0.1825, 0], 2e-4)
    settings = Settings.from_gauss(
        _cml_A=[row], _cml_B=[0], _cml_IneqProc=lambda b: b[:3] @ b[:3] - 3, _cml_Bounds=[[-10, 10]] * 3 + [[0.01, 10]]
    )
    x, _, g, _, retcode = result = CML(z, 0, tobit_rows, [1, 1, 1, 1], settings)
    (linear,), (nonlinear,) = result.lagrange["lineq"], result.lagrange["nlinineq"]
    assert retcode == 0 and nonlinear > 0
    assert_within(g, balance(x, linear, nonlinear), 1e-5)
    assert_within(g, [(tobit_rows(x - e, z) - tobit_rows(x + e, z)).mean() / 2e-6 for e in 1e-6 * np.eye(4)], 1e-5)


def test_a_missing_data_set_is_code_34(tmp_path):
    """CML 2.0.9, as printed in cml1.out of github.com/jfhawkin/commercial_price_model."""
    with pytest.warns(cml.ConvergenceWarning, match="return code 34"):
        assert CML(str(tmp_path / "absent"), 0, tobit_rows, [0, 0, 1]).retcode == 34

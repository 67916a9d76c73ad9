"""Time-series likelihoods. ``unit`` multiplies the series. The recursions are compiled only to keep runs short."""

from functools import partial

import numpy as np
from numba import njit
from scipy import special, stats
from scipy.linalg import solve_discrete_lyapunov
from scipy.signal import lfilter

from benchmarks.real_models.model import FREE, LOG_2PI, POSITIVE, UNIT, Model, normal, published, reference_series

compiled = njit(cache=True)


def series(name):
    if name == "dem2gbp":
        return reference_series(name)
    if name == "sp500":
        from arch.data import sp500

        return np.diff(np.log(sp500.load()["Adj Close"].to_numpy()))
    return published("datasets", name)["value"].to_numpy(float)


def student(errors, variances, nu):
    constant = special.gammaln((nu + 1) / 2) - special.gammaln(nu / 2) - 0.5 * np.log(np.pi * (nu - 2) * variances)
    return constant - (nu + 1) / 2 * np.log(1 + errors**2 / (variances * (nu - 2)))


def garch(unit=1.0, source="dem2gbp", order=1, heavy=False, omega=0.1):
    """Squares and variances before the sample equal the mean square, as in Fiorentini, Calzolari and Panattoni."""

    def loglik(p, y):
        errors, alphas, betas = y - p[0], p[2 : 2 + order], p[2 + order : 2 + 2 * order]
        level = np.mean(errors**2)
        drive = p[1] + np.convolve(np.r_[np.full(order, level), errors[:-1] ** 2], alphas, "valid")
        variances = lfilter([1], np.r_[1, -betas], drive, zi=level * np.cumsum(betas[::-1])[::-1])[0]
        return student(errors, variances, p[-1]) if heavy else normal(errors, variances)

    y = unit * (np.diff(series(source)) if source == "Nile" else series(source))
    lags = {"alpha": 0.1, "beta": 0.5} if order == 1 else {"a1": 0.1, "a2": 0.1, "b1": 0.3, "b2": 0.3}
    start = {"mu": 0, "omega": omega} | lags | ({"nu": 10} if heavy else {})
    bounds = [FREE, POSITIVE] + [UNIT] * len(lags) + [(2.01, None)] * heavy
    return Model(loglik, start, y, len(y), bounds=bounds, constraints=" + ".join(lags) + " <= 1")


@compiled
def egarch_variances(errors, omega, alpha, gamma, beta):
    variances, level = np.empty(len(errors)), np.log(np.mean(errors**2))
    for t in range(len(errors)):
        variances[t] = np.exp(level)
        z = errors[t] / np.sqrt(variances[t])
        level = omega + alpha * (abs(z) - np.sqrt(2 / np.pi)) + gamma * z + beta * level
    return variances


def egarch(unit=1.0, source="dem2gbp"):
    """On the S&P 500 the mean sits on a kink of abs()."""

    def loglik(p, y):
        return normal(y - p[0], egarch_variances(y - p[0], *p[1:]))

    y = unit * (100 * series(source) if source == "sp500" else series(source))
    start = {"mu": 0, "omega": 0, "alpha": 0.1, "gamma": 0, "beta": 0.9}
    return Model(loglik, start, y, len(y), bounds={"beta": (-1, 1)})


@compiled
def bekk_rows(p, y):
    c11, c21, c22, a11, a12, a21, a22, b11, b12, b21, b22 = p
    h11, h12, h22 = np.mean(y[:, 0] ** 2), np.mean(y[:, 0] * y[:, 1]), np.mean(y[:, 1] ** 2)
    rows = np.empty(len(y))
    for t in range(len(y)):
        u, v = y[t]
        determinant = h11 * h22 - h12**2
        rows[t] = -LOG_2PI - 0.5 * (np.log(determinant) + (h22 * u * u - 2 * h12 * u * v + h11 * v * v) / determinant)
        first, second = a11 * u + a21 * v, a12 * u + a22 * v
        m11, m12, m21, m22 = h11 * b11 + h12 * b21, h11 * b12 + h12 * b22, h12 * b11 + h22 * b21, h12 * b12 + h22 * b22
        h11 = c11**2 + first**2 + b11 * m11 + b21 * m21
        h12 = c11 * c21 + first * second + b11 * m12 + b21 * m22
        h22 = c21**2 + c22**2 + second**2 + b12 * m12 + b22 * m22
    return rows


def bekk(unit=1.0):
    """A full BEKK(1,1) of DAX and FTSE returns, stationary by the eigenvalues of A x A + B x B."""

    def stationary(p):
        A, B = p[3:7].reshape(2, 2), p[7:].reshape(2, 2)
        return 1 - np.abs(np.linalg.eigvals(np.kron(A, A) + np.kron(B, B))).max()

    y = unit * np.diff(np.log(published("datasets", "EuStockMarkets")[["DAX", "FTSE"]].to_numpy()), axis=0)
    start = {"c11": 0.003, "c21": 0, "c22": 0.003}
    start |= {f"{m}{i}{j}": level * (i == j) for m, level in (("a", 0.3), ("b", 0.9)) for i in "12" for j in "12"}
    bounds = dict.fromkeys(["c11", "c22", "a11", "b11"], POSITIVE)
    return Model(bekk_rows, start, np.ascontiguousarray(y - y.mean(0)), y.size, bounds=bounds, ineq_proc=stationary)


@compiled
def kalman(y, loadings, noise, transition, shocks, spread):
    """The rows of y are the loadings times the state, plus independent noise; one series at a time."""
    rows, state, spread = np.zeros(len(y)), np.zeros(len(spread)), spread.copy()
    for t in range(len(y)):
        for i in range(y.shape[1]):
            gain = spread @ loadings[i]
            variance, error = loadings[i] @ gain + noise[i], y[t, i] - loadings[i] @ state
            rows[t] -= 0.5 * (LOG_2PI + np.log(variance) + error * error / variance)
            for r in range(len(state)):
                state[r] += gain[r] * error / variance
                for c in range(len(state)):
                    spread[r, c] -= gain[r] * gain[c] / variance
        state, spread = transition @ state, transition @ spread @ transition.T + shocks
    return rows


def stationary_kalman(y, loadings, noise, transition, shocks):
    spread = np.ascontiguousarray(solve_discrete_lyapunov(transition, shocks))
    return kalman(y, loadings, noise, transition, shocks, spread)


def companion(coefficients, size=None):
    matrix = np.eye(size or len(coefficients), k=1)
    matrix[: len(coefficients), 0] = coefficients
    return matrix


def arma(unit=1.0, source="sunspot.year", ar=2, ma=0, radius=0.999, differences=0):
    size = max(ar, ma + 1)

    def loglik(p, y):
        impact = np.r_[1, p[ar + 1 : -1], np.zeros(size - ma - 1)]
        transition, shocks = companion(p[1 : ar + 1], size), p[-1] * np.outer(impact, impact)
        return stationary_kalman(y - p[0], np.eye(1, size), np.zeros(1), transition, shocks)

    def roots(p):
        sides = ((radius, p[1 : ar + 1]), (1, -p[ar + 1 : -1]))
        return np.concatenate([most - np.abs(np.linalg.eigvals(companion(side))) for most, side in sides if len(side)])

    y = unit * np.diff(series(source), differences)
    lags = [f"ar{lag + 1}" for lag in range(ar)] + [f"ma{lag + 1}" for lag in range(ma)]
    start = {"mean": y.mean()} | dict.fromkeys(lags, 0) | {"var": y.var()}
    return Model(loglik, start, y[:, None].copy(), len(y), bounds={"var": POSITIVE}, ineq_proc=roots)


def structural(y, observed, transition, start, diffuse):
    """The parameters are the variances of the noise and of the first states."""
    size = len(transition)

    def loglik(p, y):
        shocks = np.diag(np.r_[p[1:], np.zeros(size + 1 - len(p))])
        return kalman(y, observed[None], p[:1].copy(), transition, shocks, diffuse * np.eye(size))[size:]

    return Model(loglik, start, y[:, None].copy(), len(y) - size, bounds=POSITIVE, num_obs=len(y) - size)


def nile(unit=1.0, states=1):
    start = dict.fromkeys(["noise", "level", "slope"][: states + 1], 1 if states == 1 else 1000)
    transition = np.triu(np.ones((states, states)))
    return structural(unit * series("Nile"), np.eye(states)[0], transition, start, 1e10 * unit**2)


def airline(unit=1.0, diffuse=1e6):
    transition = np.zeros((13, 13))
    transition[:2, :2], transition[2, 2:], transition[3:, 2:-1] = [[1, 1], [0, 1]], -1, np.eye(10)
    y, start = unit * np.log(series("AirPassengers")), dict.fromkeys(["noise", "level", "slope", "season"], 0.01)
    return structural(y, 1.0 * np.isin(range(13), [0, 2]), transition, start, diffuse * unit**2)


def yield_curve(unit=1.0):
    """Diebold, Rudebusch and Aruoba's three factors, with 29 parameters, on McCulloch's ten US yields of 1972-1991."""
    months = np.array([1, 2, 3, 5, 6, 11, 12, 36, 60, 120.0])
    y = np.ascontiguousarray(unit * published("Ecdat", "Irates")[[f"r{m:.0f}" for m in months]].to_numpy()[-230:])

    def loglik(p, y):
        slope, root = (1 - np.exp(-p[0] * months)) / (p[0] * months), np.zeros((3, 3))
        loadings = np.column_stack([np.ones(10), slope, slope - np.exp(-p[0] * months)])
        root[np.tril_indices(3)] = p[13:19]
        transition = p[4:13].reshape(3, 3).copy()
        return stationary_kalman(y - loadings @ p[1:4], loadings, p[19:].copy(), transition, root @ root.T)

    def stationary(p):
        return 0.999 - np.abs(np.linalg.eigvals(p[4:13].reshape(3, 3)))

    noise = {f"h{m:.0f}": 0.1 * unit**2 for m in months}
    start = {"lam": 0.0609, "m1": 8 * unit, "m2": -unit, "m3": 0}
    start |= {f"A{i}{j}": 0.9 * (i == j) for i in range(3) for j in range(3)}
    start |= {f"L{i}{j}": 0.5 * unit * (i == j) for i in range(3) for j in range(i + 1)} | noise
    bounds = {"lam": (0.001, 1)} | dict.fromkeys(["L00", "L11", "L22", *noise], POSITIVE)
    return Model(loglik, start, y, y.size, bounds=bounds, ineq_proc=stationary)


@compiled
def hamilton_filter(densities, transition, chances):
    rows = np.empty(len(densities))
    for t in range(len(densities)):
        joint = chances * densities[t]
        rows[t] = np.log(joint.sum())
        chances = (joint / joint.sum()) @ transition
    return rows


def hamilton(unit=1.0):
    """Hamilton's (1989) switching mean with four lags."""
    states = (np.arange(32)[:, None] >> np.arange(5)) & 1
    follows = (states[None, :, 1:] == states[:, None, :4]).all(axis=2)

    def loglik(p, lagged):
        moves, lags = np.array([[p[0], 1 - p[0]], [1 - p[1], p[1]]]), np.r_[1, -p[5:]]
        chances = (np.array([1 - p[1], 1 - p[0]]) / (2 - p[0] - p[1]))[states[:, 4]]
        chances = chances * moves[states[:, 1:], states[:, :4]].prod(axis=1)
        densities = np.exp(normal((lagged @ lags)[:, None] - p[2:4][states] @ lags, p[4] ** 2))
        return hamilton_filter(densities, follows * moves[states[:, None, 0], states[None, :, 0]], chances)

    growth = unit * reference_series("rgnp")
    lagged = np.column_stack([growth[4 - lag : len(growth) - lag] for lag in range(5)])
    start = {"p00": 0.8, "p11": 0.8, "mu0": -0.5 * unit, "mu1": unit, "sigma": unit}
    start |= {f"ar{lag}": 0 for lag in range(1, 5)}
    return Model(loglik, start, lagged, len(lagged), bounds={"p00": UNIT, "p11": UNIT, "sigma": POSITIVE})


def smooth_transition(unit=1.0):
    """A logistic smooth-transition AR(2) of the logarithm of lynx trappings, with delay 2."""

    def loglik(p, z):
        X = np.column_stack([np.ones(len(z)), z[:, 1:]])
        return normal(z[:, 0] - X @ p[:3] - X @ p[3:6] * special.expit(p[6] * (z[:, 2] - p[7])), p[8])

    y = unit * np.log10(series("lynx"))
    start = dict.fromkeys(["c", "a1", "a2", "d", "b1", "b2"], 0) | {"gamma": 5 / unit, "threshold": 3 * unit, "var": 1}
    bounds = [FREE] * 6 + [POSITIVE, (y.min(), y.max()), POSITIVE]
    return Model(loglik, start, np.column_stack([y[2:], y[1:-1], y[:-2]]), len(y) - 2, bounds=bounds)


def short_rate(unit=1.0):
    """Cox, Ingersoll and Ross's diffusion, under Feller's condition."""

    def loglik(p, pairs):
        kappa, theta, sigma = p
        c = 4 * kappa / (sigma**2 * (1 - np.exp(-kappa / 12)))
        centrality = c * pairs[:, 1] * np.exp(-kappa / 12)
        return np.log(c) + stats.ncx2.logpdf(c * pairs[:, 0], 4 * kappa * theta / sigma**2, centrality)

    def feller(p):
        return 2 * p[0] * p[1] - p[2] ** 2

    rates = unit * published("Ecdat", "Irates")["r1"].to_numpy() / 100
    start, pairs = {"kappa": 0.5, "theta": 0.05 * unit, "sigma": 0.1}, np.column_stack([rates[1:], rates[:-1]])
    return Model(loglik, start, pairs, len(pairs), bounds=(1e-6, None), ineq_proc=feller)


def structural_var(unit=1.0, lags=4):
    """Blanchard and Quah's VAR of growth and unemployment, with a long-run zero and signs."""
    from statsmodels.datasets import macrodata

    quarters, k = macrodata.load_pandas().data, 2 + 4 * lags
    y = unit * np.column_stack([100 * np.diff(np.log(quarters.realgdp)), quarters.unemp[1:]])
    z = np.column_stack([y[lags:], np.ones(len(y) - lags), *(y[lags - lag : -lag] for lag in range(1, lags + 1))])

    def loglik(p, z):
        impact = p[k:].reshape(2, 2)
        shocks = np.linalg.solve(impact, (z[:, :2] - z[:, 2:] @ p[:k].reshape(-1, 2)).T)
        return -LOG_2PI - np.log(abs(np.linalg.det(impact))) - 0.5 * (shocks**2).sum(0)

    def long_run(p):
        return np.linalg.solve(np.eye(2) - p[2:k].reshape(lags, 2, 2).sum(0).T, p[k:].reshape(2, 2))

    start = {f"c{i}": 0 for i in range(k)} | {"B00": 1, "B01": 0, "B10": 0, "B11": 1}
    limits = {"eq_proc": lambda p: long_run(p)[0, 1], "ineq_proc": lambda p: np.diag(long_run(p))}
    return Model(loglik, start, z, 2 * len(z), **limits)


MODELS = {
    "garch_fcp": garch,
    "garch_raw": partial(garch, source="sp500"),
    "garch22": partial(garch, order=2),
    "igarch_t": partial(garch, heavy=True),
    "garch_t_large": partial(garch, source="Nile", heavy=True, omega=10_000),
    "egarch_dem": egarch,
    "egarch_sp500": partial(egarch, source="sp500"),
    "bekk": bekk,
    "arma21_sunspots": partial(arma, ma=1),
    "ar2_complex_binds": partial(arma, radius=0.7),
    "ar2_repeated_root": partial(arma, source="LakeHuron", radius=0.5),
    "ma1_pileup": partial(arma, source="Nile", ar=0, ma=1, differences=2),
    "local_level": nile,
    "local_trend": partial(nile, states=2),
    "bsm_airline": airline,
    "nelson_siegel": yield_curve,
    "hamilton": hamilton,
    "lstar": smooth_transition,
    "cir": short_rate,
    "svar": structural_var,
    "svar1": partial(structural_var, lags=1),
}

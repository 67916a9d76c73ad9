"""Likelihoods with a loop in Python."""

import math

import numpy as np

from benchmarks.likelihoods.arrays import FREE, POSITIVE, regressors


def garch_series(length, seed):
    random, y, h = np.random.default_rng(seed), np.empty(int(length)), 1.0
    for t in range(len(y)):
        y[t] = np.sqrt(h) * random.normal()
        h = 0.05 + 0.1 * y[t] ** 2 + 0.85 * h
    return y + 0.05


def garch_loop(scale=1):
    def loglik(p, y):
        mu, omega, alpha, beta = p
        e, h = y - mu, np.zeros(len(y))
        h[0] = np.var(y)
        for t in range(1, len(y)):
            h[t] = omega + alpha * e[t - 1] ** 2 + beta * h[t - 1]
        return -0.5 * (np.log(2 * np.pi * h) + e**2 / h)

    return loglik, np.array([0, 0.1, 0.1, 0.6]), garch_series(3000 * scale, 1), [FREE, POSITIVE, (0, 1), (0, 1)]


def switching_loop(scale=1):
    def loglik(p, z):
        mu, phi, variance, p00, p11 = p[0:2], p[2:4], p[4:6], p[6], p[7]
        P = np.array([[p00, 1 - p11], [1 - p00, p11]])
        prob, out = np.array([1 - p11, 1 - p00]) / (2 - p00 - p11), np.zeros(len(z))
        for t in range(len(z)):
            e = z[t, 0] - mu - phi * z[t, 1]
            joint = (P @ prob) * np.exp(-0.5 * e**2 / variance) / np.sqrt(2 * np.pi * variance)
            out[t] = np.log(joint.sum())
            prob = joint / joint.sum()
        return out

    random, state, y = np.random.default_rng(2), 0, np.zeros(int(600 * scale) + 1)
    for t in range(1, len(y)):
        state = state if random.random() < (0.95, 0.85)[state] else 1 - state
        y[t] = (0.8, -0.5)[state] + (0.3, 0.1)[state] * y[t - 1] + (0.6, 1.2)[state] * random.normal()
    bounds = [FREE] * 4 + [(1e-3, np.inf)] * 2 + [(1e-3, 0.999)] * 2
    return loglik, np.array([1, -1, 0, 0, 1, 1, 0.8, 0.8]), np.c_[y[1:], y[:-1]], bounds


def kalman_loop(scale=1):
    def loglik(p, Y):
        n = Y.shape[1]
        Z = np.zeros((n, 2))
        Z[:, 0] = p[:n]
        H, F, Q = np.diag(p[n : 2 * n]), np.array([[p[2 * n], p[2 * n + 1]], [1.0, 0.0]]), np.diag(np.array([1.0, 0]))
        a, P, out = np.zeros(2), np.eye(2), np.zeros(len(Y))
        for t in range(len(Y)):
            v, S = Y[t] - Z @ a, Z @ P @ Z.T + H
            inverse = np.linalg.inv(S)
            out[t] = -0.5 * (n * np.log(2 * np.pi) + np.log(np.linalg.det(S)) + v @ inverse @ v)
            gain = P @ Z.T @ inverse
            a, P = F @ (a + gain @ v), F @ (P - gain @ Z @ P) @ F.T + Q
        return out

    random, f = np.random.default_rng(3), np.zeros(int(400 * scale))
    for t in range(2, len(f)):
        f[t] = 0.6 * f[t - 1] + 0.2 * f[t - 2] + random.normal()
    Y = f[:, None] * [0.9, 0.7, 0.5, 0.3] + random.normal(size=(len(f), 4)) * [0.5, 0.7, 0.6, 0.9]
    return loglik, np.r_[[0.5] * 4, [1.0] * 4, 0.3, 0], Y, [FREE] * 4 + [(1e-4, np.inf)] * 4 + [(-2, 2), (-1, 1)]


def egarch_with_lists(scale=1):
    def student(z, nu):
        constant = math.lgamma((nu + 1) / 2) - math.lgamma(nu / 2) - 0.5 * math.log(math.pi * (nu - 2))
        return constant - (nu + 1) / 2 * math.log(1 + z * z / (nu - 2))

    def loglik(p, y):
        mu, phi, omega, alpha, gamma, beta, nu = p
        level, terms = math.log(np.var(y)), []
        for t in range(1, len(y)):
            z = (y[t] - mu - phi * y[t - 1]) / math.exp(level / 2)
            terms.append(student(z, nu) - level / 2)
            level = min(omega + alpha * (math.sqrt(z * z + 0.01) - 0.8) + gamma * z + beta * level, 20)
        return sum(terms)

    y = garch_series(2000 * scale, 12)
    y *= np.sqrt(6 / np.random.default_rng(12).chisquare(8, len(y)))
    return loglik, np.array([0, 0, 0, 0.1, 0, 0.8, 10]), y, [FREE] * 5 + [(-0.999, 0.999), (2.1, 200)]


def panel_by_groups(scale=1):
    def loglik(p, panel):
        beta, between, within, rho = p[:-3], p[-3], p[-2], p[-1]
        total = 0.0
        for y, X in panel:
            lags = np.abs(np.subtract.outer(np.arange(len(y)), np.arange(len(y))))
            V, e = between + within * rho**lags, y - X @ beta
            total -= 0.5 * (np.linalg.slogdet(V)[1] + e @ np.linalg.solve(V, e) + len(y) * np.log(2 * np.pi))
        return total

    random, X, index = regressors(1500 * scale, 6, 13)
    panel, first = [], 0
    while first + 7 < len(X):
        rows = slice(first, first := first + random.integers(3, 8))
        shocks = random.normal(size=rows.stop - rows.start + 1)
        panel.append((index[rows] + random.normal() + shocks[1:] + 0.4 * shocks[:-1], X[rows]))
    return loglik, np.r_[np.zeros(6), 1, 1, 0.1], panel, [FREE] * 6 + [POSITIVE, POSITIVE, (-0.95, 0.95)]

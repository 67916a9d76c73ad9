"""Likelihoods that return only their total, so that no outer product of scores can guide the steps."""

import numpy as np
from scipy import special

import cml
from benchmarks.peers import by_minuit, by_slsqp
from benchmarks.timing import race
from benchmarks.tobit import simulate


def negative_binomial():
    _, X = simulate(20_000, 7)
    y = np.random.default_rng(2).negative_binomial(2, 2 / (2 + np.exp(X @ np.linspace(0.5, -0.3, 8))))

    def loglik(p, _):
        mean, size = np.exp(X @ p[:-1]), p[-1]
        constant = special.gammaln(y + size) - special.gammaln(size) - special.gammaln(y + 1)
        return np.sum(constant + size * np.log(size / (size + mean)) + y * np.log(mean / (size + mean)))

    return loglik, np.r_[np.zeros(8), 1], None, [(None, None)] * 8 + [(1e-6, None)]


def multinomial_logit():
    _, X = simulate(10_000, 3)
    random = np.random.default_rng(3)
    price, slopes = random.normal(size=(len(X), 4)), np.c_[np.zeros(4), 0.5 * random.normal(size=(4, 3))]
    chosen = (X @ slopes - 0.7 * price + random.gumbel(size=price.shape)).argmax(axis=1)

    def loglik(p, _):
        utilities = np.c_[np.zeros(len(X)), X @ p[:12].reshape(4, 3)] + p[12] * price
        return np.sum(utilities[np.arange(len(X)), chosen] - np.log(np.exp(utilities).sum(axis=1)))

    return loglik, np.zeros(13), None, [(None, None)] * 13


def ours(loglik, start, data, bounds):
    result = cml.fit(loglik, start, data, bounds=bounds, jit=False)
    return result.x, result.se


def main():
    for title, case, rows in (
        ("Negative binomial, N = 20,000, 9 parameters", negative_binomial(), 20_000),
        ("Multinomial logit, N = 10,000, 13 parameters", multinomial_logit(), 10_000),
    ):
        peers = {
            "SLSQP and a numerical Hessian": lambda case=case, rows=rows: by_slsqp(*case, rows),
            "iminuit": lambda case=case: by_minuit(*case),
        }
        race(title, {"cml, jit=False": lambda case=case: ours(*case)}, peers, budget=2)


if __name__ == "__main__":
    main()

"""Small likelihoods in the styles that researchers write for SciPy, statsmodels or iminuit, on simulated data.

They were written without regard to what cml can record. Tidying one defeats its purpose.
"""

import math

import numpy as np
import pandas as pd
from scipy import integrate, special, stats

from benchmarks.untidy.idioms import FREE, POSITIVE, Untidy


def grouped_choices():
    """A conditional logit that assigns columns to a copy of the frame and sums them with groupby."""
    random, trips, modes = np.random.default_rng(21), 250, 3
    table = pd.DataFrame({"trip": np.repeat(np.arange(trips), modes), "mode": ["car", "bus", "rail"] * trips})
    table["cost"], table["hours"] = random.uniform(1, 6, len(table)), random.uniform(0.2, 2, len(table))
    utility = -0.5 * table.cost - 1.2 * table.hours + 0.6 * (table["mode"] == "car") + random.gumbel(size=len(table))
    table["chosen"] = (utility == utility.groupby(table.trip).transform("max")).astype(int)

    def loglik(p, table):
        df = table.copy()
        df["v"] = p[0] * df["cost"] + p[1] * df["hours"]
        df.loc[df["mode"] == "car", "v"] += p[2]
        df["expv"] = np.exp(df["v"])
        df["prob"] = df["expv"] / df.groupby("trip")["expv"].transform("sum")
        return np.log(df.loc[df["chosen"] == 1, "prob"]).sum()

    return Untidy(loglik, [0.0, 0.0, 0.0], table, None)


def clipped_gambles():
    """Prospect theory in the math module, with if/else on the data and probabilities clipped by max and min."""
    random, trials = np.random.default_rng(22), []
    for _ in range(240):
        gain, loss, sure = random.uniform(2, 12), random.uniform(1, 8), random.uniform(-2, 3)
        certain = sure**0.8 if sure >= 0 else -1.8 * (-sure) ** 0.8
        gap = 0.5 * gain**0.8 - 0.5 * 1.8 * loss**0.8 - certain
        choice = "gamble" if random.random() < special.expit(1.2 * gap) else "sure"
        trials.append({"gain": gain, "loss": -loss, "sure": sure, "choice": choice})

    def utility(amount, curvature, aversion):
        if amount >= 0:
            return math.pow(amount, curvature)
        return -aversion * math.pow(-amount, curvature)

    def loglik(p, trials):
        rho, lam, mu = p
        total = 0
        for trial in trials:
            risky = 0.5 * utility(trial["gain"], rho, lam) + 0.5 * utility(trial["loss"], rho, lam)
            prob = 1 / (1 + math.exp(-mu * (risky - utility(trial["sure"], rho, lam))))
            prob = max(min(prob, 1 - 1e-10), 1e-10)
            if trial["choice"] == "gamble":
                total += math.log(prob)
            else:
                total += math.log(1 - prob)
        return total

    return Untidy(loglik, [1.0, 1.0, 1.0], trials, [(0.1, 1.5), (0.1, 5), (0.01, 3)])


def frozen_mixture():
    """A mixture of two normals as a list comprehension over frozen distributions, with the parameters in a dict."""
    random = np.random.default_rng(23)
    waits = np.where(random.random(272) < 0.36, random.normal(54, 6, 272), random.normal(80, 6, 272))

    def loglik(p, x):
        par = dict(zip(["w", "mu1", "mu2", "sd1", "sd2"], p, strict=True))
        distributions = [stats.norm(loc=par[f"mu{k}"], scale=par[f"sd{k}"]) for k in (1, 2)]
        parts = [
            weight * distribution.pdf(x)
            for weight, distribution in zip([par["w"], 1 - par["w"]], distributions, strict=True)
        ]
        return float(np.sum(np.log(np.sum(parts, axis=0))))

    return Untidy(loglik, [0.5, 50.0, 85.0, 8.0, 8.0], waits, [(0.01, 0.99), FREE, FREE, (1, None), (1, None)])


def censored_tuples():
    """A Weibull survival regression over itertuples, with a branch for censored patients."""
    random, patients = np.random.default_rng(24), 180
    age, treated = random.normal(60, 10, patients), random.integers(2, size=patients)
    death = np.exp(2 - 0.03 * (age - 60) + 0.5 * treated) * random.weibull(1.4, patients)
    exit_time = random.uniform(4, 25, patients)
    columns = {"time": np.minimum(death, exit_time), "died": death < exit_time, "age": age, "treated": treated}

    def loglik(p, table):
        shape, terms = np.exp(p[0]), []
        for row in table.itertuples():
            scale = np.exp(p[1] + p[2] * (row.age - 60) / 10 + p[3] * row.treated)
            survival = -((row.time / scale) ** shape)
            if row.died:
                terms.append(np.log(shape / scale) + (shape - 1) * np.log(row.time / scale) + survival)
            else:
                terms.append(survival)
        return sum(terms)

    return Untidy(loglik, [0.0, 1.5, 0.0, 0.0], pd.DataFrame(columns), None)


def integrated_spectrum():
    """A power distribution with an exponential cutoff, normalised by quad and applied with np.vectorize."""
    random = np.random.default_rng(25)
    energies = 1 + random.pareto(0.5, 1200)
    energies = energies[(energies < 100) & (random.random(1200) < np.exp(-energies / 20))][:400]

    def shape(energy, index, cutoff):
        return energy ** (-index) * np.exp(-energy / cutoff)

    def loglik(p, energies):
        index, cutoff = p[0], 10 ** p[1]
        norm, _ = integrate.quad(shape, 1, 100, args=(index, cutoff))
        density = np.vectorize(lambda energy: shape(energy, index, cutoff) / norm)
        return np.log(density(energies)).sum()

    return Untidy(loglik, [2.0, 1.0], energies, [(0, 4), (0, 3)])


def solved_epidemic():
    """An SIR model solved by odeint, with Poisson counts of the infected."""
    people, days = 763, np.arange(15.0)

    def slopes(state, _, beta, gamma):
        susceptible, infected, _ = state
        new = beta * susceptible * infected / people
        return [-new, new - gamma * infected, gamma * infected]

    def infected(beta, gamma):
        path = integrate.odeint(slopes, [people - 1, 1, 0], days, args=(beta, gamma), rtol=1e-10, atol=1e-10)
        return path[1:, 1]

    def loglik(p, cases):
        beta, gamma = np.exp(p)
        return stats.poisson.logpmf(cases, np.clip(infected(beta, gamma), 1e-8, None)).sum()

    return Untidy(loglik, np.log([1.5, 0.5]), np.random.default_rng(26).poisson(infected(1.7, 0.45)), None)


def kalman_object():
    """A local linear trend in a class whose attributes are set from the parameters, with np.linalg.inv and .item()."""
    random, periods = np.random.default_rng(27), 100
    level = np.cumsum(np.cumsum(random.normal(0, 0.2, periods)) + random.normal(0, 1, periods))

    class Trend:
        def __init__(self):
            self.F, self.H = np.array([[1.0, 1.0], [0.0, 1.0]]), np.array([[1.0, 0.0]])

        def update(self, p):
            self.R = np.array([[np.exp(p[0])]])
            self.Q = np.diag([np.exp(p[1]), np.exp(p[2])])

        def loglik(self, p, series):
            self.update(p)
            x, P, total = np.zeros((2, 1)), 10 * np.eye(2), 0.0
            for y in series:
                x, P = self.F @ x, self.F @ P @ self.F.T + self.Q
                v, S = y - self.H @ x, self.H @ P @ self.H.T + self.R
                K = P @ self.H.T @ np.linalg.inv(S)
                x, P = x + K @ v, (np.eye(2) - K @ self.H) @ P
                total -= 0.5 * (np.log(2 * np.pi * np.linalg.det(S)) + (v.T @ np.linalg.inv(S) @ v).item())
            return total

    return Untidy(Trend().loglik, [0.0, 0.0, -2.0], level + random.normal(0, 1, periods), None)


def hawkes_pairs():
    """A Hawkes process whose intensity is summed over all earlier events in a double loop."""
    random, horizon = np.random.default_rng(28), 100.0
    events = list(random.uniform(0, horizon, random.poisson(0.5 * horizon)))
    for parent in events:  # the list grows, so children have children
        events.extend(t for t in parent + random.exponential(1 / 1.5, random.poisson(0.5)) if t < horizon)

    def loglik(p, times):
        mu, alpha, beta = p
        total = -mu * horizon
        for i in range(len(times)):
            rate = mu
            for j in range(i):
                rate += alpha * np.exp(-beta * (times[i] - times[j]))
            total += np.log(rate) - alpha / beta * (1 - np.exp(-beta * (horizon - times[i])))
        return total

    return Untidy(loglik, [0.3, 0.5, 1.0], np.sort(events), [POSITIVE] * 3)


def plain_counts():
    """A vectorised negative binomial regression on 150 rows."""
    random = np.random.default_rng(29)
    regressors = np.column_stack([np.ones(150), random.normal(size=(150, 4))])
    counts = random.negative_binomial(2, 2 / (2 + np.exp(regressors @ [1.0, 0.5, -0.3, 0.2, 0.0])))

    def loglik(p, sample):
        X, y = sample
        mu, size = np.exp(np.dot(X, p[:-1])), np.exp(p[-1])
        ways = special.gammaln(y + size) - special.gammaln(size) - special.gammaln(y + 1)
        return np.sum(ways + size * np.log(size / (size + mu)) + y * np.log(mu / (size + mu)))

    return Untidy(loglik, np.zeros(6), (regressors, counts), None)


def masked_occupancy():
    """Site occupancy with missed visits as NaN, summed by np.nansum and filled in through boolean masks."""
    random, sites, visits = np.random.default_rng(30), 200, 4
    forest, wind = random.normal(size=sites), random.normal(size=(sites, visits))
    present = random.random(sites) < special.expit(0.4 + forest)
    seen = (present[:, None] & (random.random(wind.shape) < special.expit(0.2 - 0.7 * wind))).astype(float)
    seen[random.random(wind.shape) < 0.15] = np.nan

    def loglik(p, survey):
        y = survey["seen"]
        psi = 1 / (1 + np.exp(-(p[0] + p[1] * survey["forest"])))
        detect = 1 / (1 + np.exp(-(p[2] + p[3] * survey["wind"])))
        history = np.nansum(y * np.log(detect) + (1 - y) * np.log(1 - detect), axis=1)
        ever = np.nansum(y, axis=1) > 0
        terms = np.zeros(len(y))
        terms[ever] = np.log(psi[ever]) + history[ever]
        terms[~ever] = np.log(psi[~ever] * np.exp(history[~ever]) + 1 - psi[~ever])
        return terms.sum()

    return Untidy(loglik, np.zeros(4), {"seen": seen, "forest": forest, "wind": wind}, None)

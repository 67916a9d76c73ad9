"""Regressions, systems and empirical likelihoods under nonlinear equalities."""

import numpy as np

from benchmarks.constrained.model import Model, standardised
from benchmarks.real_models.model import FREE, UNIT, normal, published, with_constant

SCALE = (1e-6, None)


def system(y, x, slopes, **options):
    """y = x B + normal errors. B comes first, by equation, and then the triangular root of the errors' precision."""
    size, count = y.shape[1], y.shape[1] * x.shape[1]
    i, j = np.tril_indices(size)

    def loglik(p, y):
        errors, root = y - x @ p[:count].reshape(size, -1).T, p[count:]
        white = [errors[:, : row + 1] @ root[np.flatnonzero(i == row)] for row in range(size)]
        return np.log(root[np.flatnonzero(i == j)]).sum() - 0.5 * sum(one**2 for one in white)

    bounds = [FREE] * count + [SCALE if diagonal else FREE for diagonal in i == j]
    return Model(loglik, np.r_[np.ravel(slopes), i == j], y, bounds=bounds, **options)


def common_factor():
    """A dynamic consumption function that reduces to a static one with AR(1) errors. It starts at least squares."""
    macro = published("AER", "USMacroG")
    c, z = 100 * np.log(macro.consumption.to_numpy()), np.c_[100 * np.log(macro.dpi), macro.tbill, macro.unemp]
    x = np.column_stack([np.ones(len(c) - 1), c[:-1], z[1:], z[:-1]])
    start, bounds = [*np.linalg.lstsq(x, c[1:])[0].round(3), 1], [FREE] * 8 + [SCALE]

    def factors(p):
        return p[5:8] + p[1] * p[2:5]

    return Model(lambda p, y: normal(y - x @ p[:8], p[8]), start, c[1:], bounds=bounds, eq_proc=factors)


def expectations_hypothesis():
    """In a VAR(2) of the one-month rate's change and the six-month spread, the spread forecasts the changes."""
    rates = published("Ecdat", "Irates")
    z = np.c_[np.diff(rates.r1), (rates.r6 - rates.r1)[1:]]
    z -= z.mean(axis=0)

    def restrictions(p):
        companion = np.vstack([p[:8].reshape(2, 4), np.eye(2, 4)])
        forecast, implied = np.eye(4)[0], 0
        for month in range(1, 6):
            forecast = forecast @ companion
            implied = implied + (1 - month / 6) * forecast
        return implied - np.eye(4)[1]

    return system(z[2:], np.c_[z[1:-1], z[:-2]], 0.5 * np.eye(2, 4), eq_proc=restrictions)


def cointegration_rank():
    """The long-run matrix of three interest rates has rank 1. All nine minors are imposed, where four would do."""
    levels, (low, high) = published("Ecdat", "Irates")[["r3", "r12", "r60"]].to_numpy()[-240:], np.triu_indices(3, 1)

    def minors(p):
        first, second = p[:9].reshape(3, 3)[low], p[:9].reshape(3, 3)[high]
        return (first[:, low] * second[:, high] - first[:, high] * second[:, low]).ravel()

    return system(np.diff(levels, axis=0), (levels - levels.mean(axis=0))[:-1], -0.1 * np.eye(3), eq_proc=minors)


def empirical(moments, size, start):
    """A weight for each observation, and then the parameters of the moments."""

    def conditions(p):
        return np.concatenate([[p[:size].sum() - 1], p[:size] @ moments(p[size:])])

    start, bounds = np.r_[np.full(size, 1 / size), start], [UNIT] * size + [FREE] * len(start)
    return Model(lambda p, _: np.log(p[:size]), start, np.arange(size), bounds=bounds, eq_proc=conditions)


def empirical_poisson():
    """Fifty years of discoveries have a variance that equals their mean."""
    y = published("datasets", "discoveries").value.to_numpy(float)[:50]
    return empirical(lambda mean: np.column_stack([y - mean[0], (y - mean[0]) ** 2 - mean[0]]), 50, [1])


def empirical_instruments():
    """The demand for cigarettes in 1995, with two taxes as instruments for the price."""
    s = published("AER", "CigarettesSW").query("year == 1995")
    ones, income, y = np.ones(len(s)), np.log(s.income / s.population / s.cpi), np.log(s.packs.to_numpy())
    x = np.column_stack([ones, np.log(s.price / s.cpi), income])
    z = np.column_stack([ones, income, (s.taxs - s.tax) / s.cpi, s.tax / s.cpi])
    return empirical(lambda b: z * (y - x @ b)[:, None], len(s), [5, 0, 0])


def single_index():
    """The cube root of ozone is a cubic in an index of unit length."""
    air = published("datasets", "airquality").dropna()
    x = standardised(air[["Solar.R", "Wind", "Temp"]])

    def loglik(p, y):
        index = x @ p[:3]
        return normal(y - p[3] - index * (p[4] + index * (p[5] + index * p[6])), p[7])

    start, bounds, y = [1, 1, 1, 0, 1, 0, 0, 1], [FREE] * 7 + [SCALE], np.cbrt(air.Ozone.to_numpy())
    return Model(loglik, start, y, bounds=bounds, eq_proc=lambda p: [p[:3] @ p[:3] - 1])


def common_components():
    """Three species of iris share orthonormal principal axes, each with variances of its own."""
    iris = published("datasets", "iris")
    species, sizes = iris.Species.factorize()[0], iris.iloc[:, 1:5]
    centred, upper = (sizes - sizes.groupby(species).transform("mean")).to_numpy(), np.triu_indices(4)

    def loglik(p, x):
        return normal(x @ p[:16].reshape(4, 4), p[16:].reshape(3, 4)[species]).sum(axis=1)

    def orthonormal(p):
        axes = p[:16].reshape(4, 4)
        return (axes.T @ axes - np.eye(4))[upper]

    start, bounds = np.r_[(np.eye(4) + 0.1).ravel(), np.full(12, 0.1)], [FREE] * 16 + [SCALE] * 12
    return Model(loglik, start, centred, bounds=bounds, eq_proc=orthonormal)


def long_run_elasticity():
    """Money demand with partial adjustment and a long-run income elasticity of 1, written as a ratio."""
    macro = published("AER", "USMacroG")
    money = np.log(macro.m1 / macro.cpi).to_numpy()
    x = np.c_[with_constant(macro.assign(income=np.log(macro.gdp)), ["income", "tbill"])[1:], money[:-1]]

    def loglik(p, y):
        return normal(y - x @ p[:4], p[4] ** 2)

    start, bounds = [0, 0.1, 0, 0.5, 1], [FREE] * 4 + [SCALE]
    return Model(loglik, start, money[1:], bounds=bounds, eq_proc=lambda p: [p[1] / (1 - p[3]) - 1])


MODELS = (
    common_factor, expectations_hypothesis, cointegration_rank, empirical_poisson, empirical_instruments, single_index,
    common_components, long_run_elasticity,
)  # fmt: skip

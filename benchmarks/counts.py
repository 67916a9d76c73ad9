"""Count models from a matrix, with standard errors, beside statsmodels, scikit-learn and glum."""

import warnings

import numpy as np
import statsmodels.api as sm
from statsmodels.discrete import truncated_model

import cmlcount
from benchmarks.timing import best_time, peak_memory, race


def simulate(kind, rows, regressors, seed=1):
    """A matrix of the outcome and the regressors."""
    random = np.random.default_rng(seed)
    X = random.normal(size=(rows, regressors))
    mean = np.exp(0.5 + X @ np.linspace(0.2, -0.2, regressors))
    if kind == "negbin":
        y = random.negative_binomial(mean / 0.8, 1 / 1.8)
    elif kind == "hurdle":
        y = random.poisson(mean) * (random.random(rows) < 0.7)
    else:
        y = random.exponential(mean) if kind == "duration" else random.poisson(mean)
    return np.column_stack([y, X])


def ours(procedure, z, lists=1, extra=(), **changes):
    columns = list(range(2, z.shape[1] + 1))
    b, vc, _ = procedure(z, 1, *[columns] * lists, *extra, **changes)
    return b, np.sqrt(np.diag(vc))


def statsmodels_fit(model, z, log_last=False, method="newton", **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        found = model(z[:, 0], sm.add_constant(z[:, 1:]), **options).fit(method=method, disp=0, maxiter=500)
    estimates, errors = np.array(found.params), np.array(found.bse)
    if log_last:
        estimates[-1], errors[-1] = np.log(estimates[-1]), errors[-1] / estimates[-1]
    return estimates, errors


def scikit_learn(z):
    from sklearn.linear_model import PoissonRegressor

    found = PoissonRegressor(alpha=0, solver="newton-cholesky", tol=1e-8).fit(z[:, 1:], z[:, 0])
    return np.append(found.intercept_, found.coef_), None


def glum(z):
    from glum import GeneralizedLinearRegressor

    found = GeneralizedLinearRegressor(family="poisson", alpha=0, gradient_tol=1e-8).fit(z[:, 1:], z[:, 0])
    return np.append(found.intercept_, found.coef_), None


def exponential_glm(z):
    family = sm.families.Gamma(sm.families.links.Log())
    found = sm.GLM(z[:, 0], sm.add_constant(z[:, 1:]), family).fit(scale=1.0, method="newton", disp=0)
    return found.params, found.bse


MODELS = {
    "Poisson": ("poisson", lambda z: ours(cmlcount.CMLPoisson, z), lambda z: statsmodels_fit(sm.Poisson, z)),
    "Negative binomial": (
        "negbin",
        lambda z: ours(cmlcount.CMLNegbin, z, extra=[0]),
        lambda z: statsmodels_fit(sm.NegativeBinomial, z, True, "bfgs", loglike_method="nb1"),
    ),
    "Hurdle": (
        "hurdle",
        lambda z: ours(cmlcount.CMLHurdlep, z, 2),
        lambda z: statsmodels_fit(truncated_model.HurdleCountModel, z, method="bfgs"),
    ),
    "Truncated Poisson": (
        "positive",
        lambda z: ours(cmlcount.CMLPoisson, z, truncated=True),
        lambda z: statsmodels_fit(truncated_model.TruncatedLFPoisson, z, method="bfgs"),
    ),
    "Exponential": ("duration", lambda z: ours(cmlcount.CMLExpon, z), exponential_glm),
}


def compare(name, rows, regressors, others=(), budget=4.0):
    kind, own, peer = MODELS[name]
    z = simulate(kind, rows, regressors)
    z = z[z[:, 0] > 0] if kind == "positive" else z
    peers = {"statsmodels": lambda: peer(z)} | {label: lambda other=other: other(z) for label, other in others}
    race(f"{name}, N = {len(z):,}, K = {regressors}", {"cmlcount": lambda: own(z)}, peers, budget)
    if rows > 10_000:
        print(f"  further memory: {peak_memory(lambda: own(z)) / z.nbytes:.2f} times the data")


def supreme_with_one_large_row():
    random = np.random.default_rng(1)
    shared, x = random.poisson(0.5, 20_000), random.normal(size=20_000)
    z = np.column_stack([shared + random.poisson(np.exp(0.2 * x)), shared + random.poisson(1.0, 20_000), x])
    plain, result = best_time(lambda: cmlcount.CMLSupreme(z, 1, 2, 3, 3).result)
    z[0, :2] = 4000, 5000
    large, other = best_time(lambda: cmlcount.CMLSupreme(z, 1, 2, 3, 3).result)
    print("\nSupreme, N = 20,000")
    print(f"  {plain * 1000:.0f} ms in {result.evaluations} passes; with one row of 4,000 and 5,000 events, ", end="")
    print(f"{large * 1000:.0f} ms in {other.evaluations}")


def main():
    compare("Poisson", 1_000_000, 20, [("scikit-learn, without errors", scikit_learn), ("glum, without errors", glum)])
    compare("Negative binomial", 200_000, 15)
    compare("Hurdle", 200_000, 15)
    for name in MODELS:
        compare(name, 500, 5, budget=1.0)
    supreme_with_one_large_row()


if __name__ == "__main__":
    main()

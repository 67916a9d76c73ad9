"""The bootstrap beside a statsmodels loop, and likelihood-ratio limits beside iminuit's MINOS."""

import numpy as np
import statsmodels.api as sm

import cml
import cmlcount
from benchmarks import counts, tobit
from benchmarks.peers import minuit
from benchmarks.timing import race


def bootstrap(rows=5000, regressors=10, replicates=1000):
    z = counts.simulate("poisson", rows, regressors)
    y, X = z[:, 0], sm.add_constant(z[:, 1:])

    def ours():
        draws = cmlcount.CMLPoisson(z, 1, list(range(2, regressors + 2))).result.bootstrap(replicates)
        return draws.mean, draws.se

    def loop():
        # Resampled rows and Newton's method: faster in statsmodels than a GLM with weights.
        start, random = sm.Poisson(y, X).fit(disp=0).params, np.random.default_rng(0)
        samples = (random.integers(0, rows, rows) for _ in range(replicates))
        draws = np.array([sm.Poisson(y[at], X[at], check_rank=False).fit(start, disp=0).params for at in samples])
        return draws.mean(axis=0), draws.std(axis=0)

    title = f"{replicates:,} Poisson bootstraps, N = {rows:,}, K = {regressors} (equal up to Monte Carlo error)"
    race(title, {"cml": ours}, {"statsmodels from the estimate": loop}, tolerance=0.2)


def limits(rows=20_000, regressors=10):
    data = tobit.simulate(rows, regressors)
    start, bounds = tobit.start_and_bounds(data[1])
    model = cml.IndexModel(tobit.tobit, data[0], {"mean": data[1], "variance": None})
    result, search = cml.fit(model, start, bounds=bounds), minuit(*tobit.case(data))

    def minos():
        search.minos(cl=0.95)
        return np.ravel(
            [
                (x + error.lower, x + error.upper)
                for x, error in zip(search.values, search.merrors.values(), strict=True)
            ]
        ), None

    race(
        f"95% LR limits of all parameters of a tobit, N = {rows:,}, K = {regressors}",
        {"cml": lambda: (np.ravel(result.conf_int("lr")), result.se.repeat(2))},
        {"iminuit's MINOS": minos},
    )


def main():
    bootstrap()
    limits()


if __name__ == "__main__":
    main()

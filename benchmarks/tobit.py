"""Tobit without analytic derivatives, estimates and standard errors, beside SLSQP and iminuit."""

import functools

import numpy as np
from scipy.special import log_ndtr

import cml
from benchmarks.peers import by_minuit, by_slsqp
from benchmarks.timing import best_times, peak_memory, race


def simulate(rows, regressors, seed=1):
    """The response, and a constant with regressors that are correlated 0.5."""
    random = np.random.default_rng(seed)
    X = np.sqrt(0.5) * (random.normal(size=(rows, regressors + 1)) + random.normal(size=(rows, 1)))
    X[:, 0] = 1
    slopes = np.linspace(0.5, -0.5, regressors + 1)
    return np.maximum(X @ slopes + random.normal(size=rows), 0), X


def tobit(y, mean, variance):
    observed = -0.5 * ((y - mean) ** 2 / variance + np.log(2 * np.pi * variance))
    return np.where(y > 0, observed, log_ndtr(-mean / np.sqrt(variance)))


def loglik(theta, data):
    y, X = data
    return tobit(y, X @ theta[:-1], theta[-1])


def start_and_bounds(X):
    size = X.shape[1]
    return np.append(np.zeros(size), 1.0), [(None, None)] * size + [(1e-8, None)]


def ours(data, index=False, **changes):
    start, bounds = start_and_bounds(data[1])
    model = cml.IndexModel(tobit, data[0], {"mean": data[1], "variance": None}) if index else loglik
    result = cml.fit(model, start, None if index else data, bounds=bounds, **changes)
    return result.x, result.se


def case(data):
    start, bounds = start_and_bounds(data[1])
    return loglik, start, data, bounds


def peers(data):
    return {
        "SLSQP and a numerical Hessian": lambda: by_slsqp(*case(data), len(data[0])),
        "iminuit": lambda: by_minuit(*case(data)),
    }


def main():
    large, small = simulate(200_000, 15), simulate(100, 3)
    race(
        "Tobit, N = 200,000, 15 regressors",
        {
            "index model": lambda: ours(large, index=True),
            "plain function": lambda: ours(large),
            "index model, jit=False": lambda: ours(large, index=True, jit=False),
            "separable=True, jit=False": lambda: ours(large, separable=True, jit=False),
            "plain function, jit=False": lambda: ours(large, jit=False),
        },
        peers(large),
        budget=8,
    )
    race(
        "Tobit, N = 100, 3 regressors",
        {"plain function": lambda: ours(small), "index model": lambda: ours(small, index=True)},
        peers(small),
    )
    huge = simulate(2_000_000, 15)
    print("\nTen times the rows, as a multiple of the time")
    tenth = simulate(20_000, 15)
    for name, options, pair in (
        ("index model, 200,000 to 2,000,000", {"index": True}, (large, huge)),
        ("separable, 20,000 to 200,000", {"separable": True, "jit": False}, (tenth, large)),
    ):
        short, long = (run[0] for run in best_times([functools.partial(ours, data, **options) for data in pair]))
        print(f"  {name:34} {long / short:5.1f}")
    share = peak_memory(lambda: ours(huge, index=True)) / sum(part.nbytes for part in huge)
    print(f"\nFurther memory of the index model at N = 2,000,000: {share:.1%} of the data")


if __name__ == "__main__":
    main()

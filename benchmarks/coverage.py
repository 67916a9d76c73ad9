"""How often nominal 95% limits cover a true value near its bound. Writes docs/figures/coverage.png."""

import warnings
from pathlib import Path

import numpy as np
from joblib import Parallel, delayed
from scipy import special
from scipy.stats import qmc

import cml
import cmlcount

DISTANCES = (0.0, 0.5, 1.0, 2.0)
CORRELATIONS = (None, 0.85, -0.85)
METHODS = {"LR": ("lr", True), "Wald": ("wald", True), "plain LR": ("lr", False), "plain t": ("t", False)}


def covers(result, place, truth):
    limits = (result.conf_int(method, params=place, boundary=corrected)[0] for method, corrected in METHODS.values())
    return [lower - 1e-9 <= truth <= upper + 1e-9 for lower, upper in limits]


def normal_limit(distance, correlation, draws=1024):
    """A normal mean >= 0, alone or with a nuisance mean >= 0 whose true value is on its bound.

    Quasi-random draws make the simulation error about 0.25 points.
    """
    size = 1 if correlation is None else 2
    covariance = np.where(np.eye(size), 1.0, correlation or 0.0)
    precision, noise = np.linalg.inv(covariance), special.ndtri(qmc.Sobol(size, seed=1).random(draws))
    found = []
    for x in np.array([distance, 0])[:size] + noise @ np.linalg.cholesky(covariance).T:
        result = cml.fit(
            lambda mean, _, x=x: -0.5 * (mean - x) @ precision @ (mean - x), np.maximum(x, 0.1), bounds=(0, None)
        )
        found.append(covers(result, 0, distance))
    return 100 * np.mean(found, axis=0)


def poisson_regression(distance, draws=1500, rows=200):
    """Two slopes >= 0 on regressors correlated 0.7; the second is truly 0."""
    random = np.random.default_rng(1)
    X = random.multivariate_normal([0, 0], [[1, 0.7], [0.7, 1]], rows)
    design = np.column_stack([np.ones(rows), X])
    slope = distance * np.sqrt(np.linalg.inv(design.T @ design * np.exp(0.5))[1, 1])
    found = []
    for _ in range(draws):
        data = {"y": random.poisson(np.exp(0.5 + slope * X[:, 0])), "a": X[:, 0], "b": X[:, 1]}
        with warnings.catch_warnings():
            warnings.simplefilter("error", cml.CMLWarning)
            found.append(covers(cmlcount.poisson("y ~ a + b", data, bounds={"a": (0, None), "b": (0, None)}), 1, slope))
    return 100 * np.mean(found, axis=0)


def plot(studies):
    from cml.report.figures import ACCENT, FAINT, FILL, INK, new_figure

    figure, axes = new_figure(1, len(studies), (2.9, 3.0), sharey=True)
    styles = [("o-", INK), ("x--", ACCENT), ("s:", FAINT), ("^:", "#d68910")]
    for panel, (title, table) in zip(axes.flat, studies.items(), strict=True):
        panel.axhspan(94, 96, color=FILL, alpha=0.5, linewidth=0)
        for name, shares, (style, colour) in zip(METHODS, table.T, styles, strict=True):
            panel.plot(DISTANCES, shares, style, color=colour, label=name, markersize=4)
        panel.set_title(title, fontsize="medium")
        panel.set_xlabel("standard errors from the bound")
    axes[0, 0].set_ylabel("coverage (%)")
    axes[0, 0].legend(frameon=False)
    folder = Path(__file__).parent.parent / "docs" / "figures"
    folder.mkdir(exist_ok=True)
    figure.savefig(folder / "coverage.png", dpi=100)


def main():
    jobs = {
        "no nuisance" if correlation is None else f"nuisance correlated {correlation:+}": [
            delayed(normal_limit)(distance, correlation) for distance in DISTANCES
        ]
        for correlation in CORRELATIONS
    } | {"Poisson, N = 200": [delayed(poisson_regression)(distance) for distance in DISTANCES]}
    studies = {title: np.array(Parallel(-1)(calls)) for title, calls in jobs.items()}
    print(f"\nCoverage (%) at {', '.join(map(str, DISTANCES))} standard errors from the bound")
    for title, table in studies.items():
        for name, shares in zip(METHODS, table.T, strict=True):
            print(f"  {title:26} {name:9}", *(f"{share:5.1f}" for share in shares))
    plot(studies)


if __name__ == "__main__":
    main()

"""Fits whose answers come from other software or from closed forms."""

import numpy as np
import pytest
import statsmodels.api as sm
from scipy.optimize import minimize
from statsmodels.tools.numdiff import approx_hess3
from support import (
    assert_matches_case,
    case_constraints,
    case_frame,
    count_cases,
    published,
    reference_path,
    tobit,
    tobit_rows,
)

import cml
from benchmarks import hock_schittkowski


@pytest.mark.parametrize("name", ["tobit_affairs", "tobit_mixed_constraints"])
@pytest.mark.parametrize("front", ["fit", "index", "separable", "CML", "fastCML"])
def test_tobit(name, front):
    case = count_cases()[name]
    frame = case_frame(case).assign(one=1.0)
    columns, start = ["affairs", "one", *case["ind"][0]], [0, 0, 0, 0, 0, 0, 1]
    options = case_constraints(case)
    if front == "index":
        model = cml.IndexModel(tobit, "affairs", {"mean": " + ".join(case["ind"][0]), "variance": None})
        result = cml.fit(model, {"variance": 1}, frame, **options)
    elif front.endswith("CML"):
        result = getattr(cml, front)(frame, columns, tobit_rows, start, **options)
    else:
        result = cml.fit(tobit_rows, start, frame[columns].to_numpy(float), separable=front == "separable", **options)
    assert_matches_case(result, case)


def garch(theta, returns):
    from scipy.signal import lfilter

    mean, omega, alpha, beta = theta
    squares = (returns - mean) ** 2
    shocks = omega + alpha * np.concatenate([[returns.var()], squares[:-1]])
    variances = lfilter([1], [1, -beta], shocks, zi=[beta * returns.var()])[0]
    return -0.5 * (np.log(2 * np.pi * variances) + squares / variances)


@pytest.mark.parametrize("persistence", [0.9999, 0.9])
def test_garch_with_its_stationarity_constraint(persistence):
    returns = 100 * np.diff(np.log(published("datasets", "EuStockMarkets")["DAX"].to_numpy()))
    bounds = [(None, None), (1e-8, None), (0, 1), (0, 1)]
    start = {"mean": 0, "omega": 0.5, "alpha": 0.2, "beta": 0.3}
    result = cml.fit(garch, start, returns, bounds=bounds, constraints=f"alpha + beta <= {persistence}")
    peer = minimize(
        lambda theta: -garch(theta, returns).mean(),
        [0, 0.1, 0.05, 0.8],
        method="SLSQP",
        bounds=bounds,
        constraints={"type": "ineq", "fun": lambda theta: persistence - theta[2] - theta[3]},
        options={"ftol": 1e-14},
    )
    assert result.converged
    np.testing.assert_allclose(result.x, peer.x, atol=1e-5)
    binds = persistence == 0.9
    assert (result.lagrange["linineq"][0] > 0) == binds
    basis = np.array([[1, 0, 0], [0, 1, 0], [0, 0, 1], [0, 0, -1]]) if binds else np.eye(4)
    hessian = approx_hess3(result.x, lambda theta: -garch(theta, returns).sum(), 1e-5)
    expected = basis @ np.linalg.inv(basis.T @ hessian @ basis) @ basis.T
    np.testing.assert_allclose(result.se, np.sqrt(np.diag(expected)), rtol=1e-3)


def test_garch_is_refused_as_separable():
    returns = np.random.default_rng(0).normal(size=500)
    with pytest.raises(cml.InputError, match="depends on other rows"):
        cml.fit(
            garch,
            [0, 0.5, 0.2, 0.3],
            returns,
            bounds=[(None, None), (1e-8, None), (0, 1), (0, 1)],
            separable=True,
        )


@pytest.mark.parametrize("index", [False, True])
def test_logit_on_raw_years_and_their_squares(index):
    """The correlation matrix of these estimates has a condition number near 1e11."""
    random = np.random.default_rng(3)
    year = random.integers(1970, 2020, 800).astype(float)
    y = (random.logistic(size=800) < 1 - ((year - 1995) / 15) ** 2).astype(float)
    X, centred = (np.column_stack([t**0, t, t**2]) for t in (year, year - 1995))
    peer = sm.Logit(y, centred).fit(disp=0, tol=1e-13)
    back = np.array([[1, -1995, 1995**2], [0, 1, -2 * 1995], [0, 0, 1]])

    def logit(y, eta):
        return y * eta - np.logaddexp(0, eta)

    model = cml.IndexModel(logit, y, {"eta": X}) if index else lambda theta, data: logit(y, X @ theta)
    result = cml.fit(model, np.zeros(3))
    assert result.converged
    np.testing.assert_allclose(result.x, back @ peer.params, rtol=1e-5)
    np.testing.assert_allclose(result.se, np.sqrt(np.diag(back @ peer.cov_params() @ back.T)), rtol=1e-4)


def test_hock_schittkowski():
    reference_path("hock_schittkowski.json")
    runs = [hock_schittkowski.run(problem) for problem in hock_schittkowski.load_problems()]
    missed = [result.retcode for result, place in runs if place == "elsewhere"]
    assert len(runs) - len(missed) >= 111
    assert missed.count(0) <= 2


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(("name", "seed"), [("HS29", 1), ("HS47", 2)])
def test_losses_on_the_way_to_feasibility_and_a_decrement_below_zero(name, seed):
    reference_path("hock_schittkowski.json")
    (problem,) = (one for one in hock_schittkowski.load_problems() if one["name"] == name)
    result, place = hock_schittkowski.run(hock_schittkowski.moved(problem, seed))
    assert result.retcode in (0, 20) and place != "elsewhere"

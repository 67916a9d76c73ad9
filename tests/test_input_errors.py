"""Misuse raises InputError, and the message names the cause."""

import numpy as np
import pandas as pd
import pytest
from support import normal_rows, poisson

import cml

Y = np.array([1.0, 2, 4, 3, 7])
FRAME = pd.DataFrame({"y": Y, "x": [0.0, 1, 2, 3, 4], "gap": [1, np.nan, 2, 3, 4], "word": list("ab1ab")})


@pytest.mark.parametrize(
    ("changes", "message", "code"),
    [
        ({"algoritm": "bfgs"}, "unknown setting 'algoritm'; did you mean 'algorithm'", 99),
        ({"algorithm": "newtn"}, "did you mean 'newton'", 99),
        ({"line_search": 9}, "unknown line_search 9", 99),
        ({"max_iters": -1}, "max_iters must be a whole number", 99),
        ({"dir_tol": float("nan")}, "dir_tol must be a number", 99),
        ({"switch": [1, 2]}, "switch must have 4 rows", 99),
        ({"A": [[1, 2, 3]], "B": [0]}, "A needs 2 columns", 9),
        ({"A": [[1, 2]]}, "B is missing", 9),
        ({"C": [[1, 2]], "D": [0, 1]}, "C has 1 rows, but D has 2", 9),
        ({"C": [[1, np.nan]], "D": [0]}, "C holds NaN", 9),
        ({"bounds": {"sd": (2, 1)}}, "crossed.* sd", 9),
        ({"bounds": {"sigma": (0, 1)}}, "unknown parameter 'sigma'", 9),
        ({"bounds": [(0, 1)] * 3}, "bounds has 3 rows", 9),
        ({"bounds": [0, 1, 2]}, "must hold pairs", 9),
        ({"bounds": (np.nan, 1)}, "bounds is NaN", 9),
        ({"constraints": "maen >= 0"}, "did you mean 'mean'", 9),
        ({"constraints": "mean + sd"}, "expected '=', '>=' or '<='", 9),
        ({"constraints": "1 = 1"}, "holds no parameter", 9),
        ({"constraints": "__import__('os') = 1"}, "not allowed here", 9),
        ({"eq_proc": 3}, "eq_proc must be a function", 99),
        ({"eq_proc": lambda p: None}, "return statement", 9),
        ({"eq_jacobian": len}, "without eq_proc", 9),
        ({"eq_proc": lambda p: p[0], "eq_jacobian": lambda p: [1, 0, 0]}, r"must return shape \(1, 2\)", 9),
        ({"active": [1]}, "each of the 2 parameters", 99),
        ({"active": [1, 0], "bounds": (2, 3)}, "fixes sd at a start value outside", 9),
        ({"weight": [1, 1, -1, 1, 1]}, "weight is negative in row 2", 12),
        ({"weight": [1, np.nan, 1, 1, 1]}, "weight is NaN or infinite in row 1", 12),
        ({"weight": [1, 1]}, "weight has 2 values for 5", 12),
        ({"weight": np.zeros(5)}, "every weight is zero", 12),
        ({"weight": "w"}, "unknown column 'w'", 12),
        ({"grad_proc": lambda p, y: np.ones((5, 3))}, r"grad_proc must return shape \(5, 2\)", 8),
        ({"hess_proc": lambda p, y: np.ones(2)}, r"hess_proc must return shape \(2, 2\)", 8),
        ({"cov_par": "cluster"}, "needs cluster=", 99),
        ({"cluster": [1, 2]}, "one label for each of the 5", 99),
        ({"cluster": [1, 1, 2, 2, np.nan]}, "cluster is missing in row 4", 99),
        ({"par_names": [["a", "b"], ["c", "d"]]}, "text or a list of texts", 99),
        ({"settings": {"A": 1}}, "must be a Settings object", 99),
    ],
)
def test_settings(changes, message, code):
    with pytest.raises(cml.InputError, match=message) as caught:
        cml.fit(normal_rows, {"mean": 0, "sd": 1}, Y, **changes)
    assert caught.value.retcode == code


@pytest.mark.parametrize(
    ("loglik", "start", "message"),
    [
        (normal_rows, [0, np.nan], "NaN or infinite for P02"),
        (normal_rows, [], "start is empty"),
        (normal_rows, None, "start is needed"),
        (normal_rows, [[0, 1], [1, 2]], "start must be a vector"),
        (normal_rows, ["a", 1], "start must hold real numbers"),
        ("normal", [0, 1], "loglik must be a function"),
        (lambda p, y: normal_rows(p, y)[1:], [0, 1], r"one value per observation \(5\).*shape \(4,\)"),
        (lambda p, y: normal_rows(p, y) + y[:, None], [0, 1], r"shape \(5, 5\). Combining a column"),
        (lambda p, y: normal_rows(p, y)[: 5 if p[0] == 0 else 3], [0, 1], "wrong length"),
        (lambda p, y: "text", [0, 1], "must return numbers"),
    ],
)
def test_start_and_function(loglik, start, message):
    with pytest.raises(cml.InputError, match=message):
        cml.fit(loglik, start, Y)


@pytest.mark.parametrize("changes", [{"weight": np.ones(5)}, {"algorithm": "bhhh"}, {"cov_par": "robust"}])
def test_what_a_total_cannot_do(changes):
    with pytest.raises(cml.InputError, match="one value per observation"):
        cml.fit(lambda p, y: normal_rows(p, y).sum(), [0, 1], Y, **changes)


@pytest.mark.parametrize(
    ("response", "equation", "message"),
    [
        ("y", "xx", "unknown column 'xx'; did you mean 'x'"),
        ("y", "np.log(xx)", "unknown column 'xx'"),
        ("y", "gap", "column 'gap' in row 1"),
        ("y", "np.log(x)", r"np.log\(x\) is not finite in row 0"),
        ("y", "y ~ x", "right side of one formula"),
        ("y", "x + (", "cannot read the formula"),
        ("word", "x", "must be numeric, but holds text such as 'a'"),
        (FRAME.gap, "x", "the response is NaN in row 1"),
        (Y, np.ones((4, 2)), "the response has 5 and equation 'eta' has 4"),
    ],
)
def test_index_models(response, equation, message):
    with pytest.raises(cml.InputError, match=message):
        cml.fit(cml.IndexModel(poisson, response, {"eta": equation}), data=FRAME)


def test_nan_in_a_matrix_is_not_hidden_by_the_distribution():
    model = cml.IndexModel(lambda y, eta: np.where(eta > -9, poisson(y, eta), 0), Y, {"eta": FRAME[["gap"]].to_numpy()})
    with pytest.warns(cml.ConvergenceWarning, match="row 1 "):
        assert cml.fit(model).retcode == 7


def test_a_missing_file():
    with pytest.raises(cml.InputError, match="nowhere.csv") as caught:
        cml.fit(normal_rows, [0, 1], "nowhere.csv")
    assert caught.value.retcode == 34


@pytest.mark.parametrize(
    ("function", "cause"),
    [
        (lambda p: p[0] <= p[1], "a comparison"),
        (lambda p: p >= 0, "a comparison"),
        (lambda p: [p[0] - 1, bool(p[0] == p[1])], "a comparison"),
        (lambda p: 0 < p[0] < 1, "a comparison"),
        (lambda p: None, "return statement"),
        (lambda p: [p[0], None], "return statement"),
        (lambda p: p[2:], "no values"),
    ],
)
def test_a_constraint_function_must_return_numbers(function, cause):
    def loglik(p, y):
        return -0.5 * ((y - p) ** 2).sum(1)

    y = np.random.default_rng(0).normal(size=(25, 2))
    for setting, form in (("eq_proc", r"p\[0\] - p\[1\]"), ("ineq_proc", r"p\[1\] - p\[0\]")):
        with pytest.raises(cml.InputError, match=f"{setting} returned .*{cause}.*write `return {form}`"):
            cml.fit(loglik, [0.1, 0.2], y, **{setting: function})
    result = cml.fit(loglik, [0.1, 0.2], y)
    for method in (result.test, result.nlcom):
        with pytest.raises(cml.InputError, match=cause):
            method(function)

import numpy as np
import pytest
from support import assert_same_fit, poisson, poisson_data, poisson_hessian, poisson_rows, poisson_scores

import cml

DATA = poisson_data()
START = {"a": 0.1, "b": 0.1, "c": 0.1}
EXACT = cml.fit(poisson_rows, START, DATA, grad_proc=poisson_scores, hess_proc=poisson_hessian)


def test_exact_derivatives_give_the_closed_form():
    assert np.abs(poisson_scores(EXACT.x, DATA).sum(axis=0)).max() < 1e-6
    np.testing.assert_allclose(EXACT.cov, np.linalg.inv(-poisson_hessian(EXACT.x, DATA)), rtol=1e-4)


@pytest.mark.parametrize(
    ("options", "ahead", "behind"),
    [
        ({"grad_method": "forward"}, 1, 0),
        ({"grad_method": "backward"}, 0, 1),
        ({"grad_method": 0}, 1, 1),
        ({"grad_order": 5}, 2, 2),
        ({"grad_order": 4, "grad_method": "forward"}, 3, 0),
    ],
)
def test_each_difference_uses_its_own_points(options, ahead, behind):
    seen = []
    result = cml.fit(lambda p, z: seen.append(p) or poisson_rows(p, z), START, DATA, algorithm="bfgs", **options)
    assert_same_fit(result, EXACT)
    with pytest.warns(cml.ConvergenceWarning):
        second = cml.fit(poisson_rows, START, DATA, algorithm="bfgs", max_iters=1, **options).x
    moves = [(p - second)[0] for p in seen if (p[1:] == second[1:]).all()]
    assert (sum(move > 0 for move in moves), sum(move < 0 for move in moves)) == (ahead, behind)


@pytest.mark.parametrize("algorithm", ["auto", "bfgs", "newton", "bhhh"])
@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize(
    "options",
    [
        {"grad_proc": poisson_scores},
        {"hess_proc": poisson_hessian},
        {"grad_proc": poisson_scores, "hess_proc": poisson_hessian},
    ],
)
def test_users_derivatives(options, weighted, algorithm):
    common = {
        "weight": np.arange(len(DATA)) % 3 if weighted else None,
        "cov_par": "robust",
        "bounds": {"c": (-0.1, 1)},
    }
    result = cml.fit(poisson_rows, START, DATA, algorithm=algorithm, grad_check_tol=1e-5, **options, **common)
    assert_same_fit(result, cml.fit(poisson_rows, START, DATA, **common))


@pytest.mark.parametrize("algorithm", ["auto", "bhhh"])
def test_a_total_gradient(algorithm):
    def total(p, z):
        return poisson_scores(p, z).sum(axis=0)

    result = cml.fit(poisson_rows, START, DATA, grad_proc=total, algorithm=algorithm)
    assert_same_fit(result, EXACT)
    np.testing.assert_allclose(result.covariance("opg"), EXACT.covariance("opg"), rtol=1e-5)
    assert_same_fit(cml.fit(lambda p, z: poisson_rows(p, z).sum(), START, DATA, grad_proc=total), EXACT)


def test_the_check_names_the_entry():
    with pytest.raises(cml.InputError, match="gradient entry for b: analytical") as caught:
        cml.fit(
            poisson_rows,
            START,
            DATA,
            grad_proc=lambda p, z: poisson_scores(p, z) * [1, 1.01, 1],
            grad_check_tol=1e-3,
        )
    assert caught.value.retcode == 8
    assert "for a" not in str(caught.value)

    def flawed(p, z):
        return poisson_hessian(p, z) * np.where(np.eye(3)[::-1] - np.diag([0, 1, 0]), 2, 1)

    with pytest.raises(cml.InputError, match="Hessian entry for a, c"):
        cml.fit(poisson_rows, START, DATA, hess_proc=flawed, grad_check_tol=1e-3)
    with pytest.raises(cml.InputError, match=r"eq_jacobian\[0\] entry for c"):
        cml.fit(
            poisson_rows,
            START,
            DATA,
            eq_proc=lambda p: p @ p - 1,
            eq_jacobian=lambda p: p * [2, 2, 1],
            grad_check_tol=1e-3,
        )


@pytest.mark.parametrize(
    "options",
    [
        {"grad_proc": lambda p, z: poisson_scores(p, z) + [0, 0.002, 0]},
        {"grad_proc": lambda p, z: -poisson_scores(p, z)},
        {"grad_proc": lambda p, z: poisson_scores(p, z) * [1, 2, 1]},
        {"grad_proc": poisson_scores, "hess_proc": lambda p, z: poisson_hessian(p, z) * 1.1},
        {"eq_proc": lambda p: p @ p - 1, "eq_jacobian": lambda p: p * [2, 2, 2.2]},
    ],
)
def test_wrong_derivatives_never_give_code_0_even_unchecked(options):
    with pytest.warns(cml.ConvergenceWarning, match="derivatives differ"):
        assert cml.fit(poisson_rows, START, DATA, **options).retcode == 8


def test_constraint_jacobians_text_and_differences_agree():
    def fit(**changes):
        return cml.fit(poisson_rows, START, DATA, **changes)

    text = fit(constraints=["a*b = 0.2", "exp(c) >= 0.9"])
    functions = {"eq_proc": lambda p: p[0] * p[1] - 0.2, "ineq_proc": lambda p: [np.exp(p[2]) - 0.9]}
    given = {"eq_jacobian": lambda p: [p[1], p[0], 0], "ineq_jacobian": lambda p: [[0, 0, np.exp(p[2])]]}
    for result in (fit(**functions), fit(**functions, **given)):
        assert_same_fit(result, text)
        assert result.lagrange["nlinineq"] == pytest.approx(text.lagrange["nlinineq"])


@pytest.mark.parametrize(
    ("options", "code"),
    [
        ({"grad_proc": lambda p, z: poisson_scores(p, z) * np.nan}, 4),
        ({"hess_proc": lambda p, z: np.full((3, 3), np.nan)}, 5),
        ({"eq_proc": lambda p: p[0] - 1, "eq_jacobian": lambda p: p * np.nan}, 14),
        ({"ineq_proc": lambda p: p[0] - 1, "ineq_jacobian": lambda p: p * np.nan}, 15),
    ],
)
def test_undefined_derivatives_have_their_codes(options, code):
    with pytest.warns(cml.ConvergenceWarning):
        assert cml.fit(poisson_rows, START, DATA, **options).retcode == code


def test_index_derivatives():
    def model(**derivatives):
        return cml.IndexModel(poisson, DATA[:, 0], {"eta": DATA[:, 1:]}, **derivatives)

    gradient, hessian = (lambda y, eta: y - np.exp(eta)), (lambda y, eta: -np.exp(eta))
    for given in ({"gradient": gradient}, {"hessian": hessian}, {"gradient": gradient, "hessian": hessian}):
        assert_same_fit(cml.fit(model(**given), grad_check_tol=1e-5), EXACT)
    with pytest.warns(cml.ConvergenceWarning, match="derivatives differ"):
        assert cml.fit(model(gradient=gradient, hessian=lambda y, eta: -2 * np.exp(eta))).retcode == 8
    assert_same_fit(cml.fit(model(), grad_method="central"), EXACT)


def test_a_large_problem_keeps_its_digits_with_half_the_hessians_points():
    z = poisson_data(25_000, np.linspace(0.3, -0.3, 10))
    result = cml.fit(poisson_rows, np.zeros(10), z)
    np.testing.assert_allclose(result.se, np.sqrt(np.diag(np.linalg.inv(-poisson_hessian(result.x, z)))), rtol=2e-5)

"""cml.minimize, and SciPy's forms in cml.fit."""

import pickle

import numpy as np
import pytest
import statsmodels.api as sm
from scipy import optimize, sparse
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint
from scipy.optimize.tests import test_minimize_constrained as scipys

import cml

KINDS = "Maratos MaratosGradInFunc HyperbolicIneq Rosenbrock IneqRosenbrock EqIneqRosenbrock BoundedRosenbrock"
SCIPYS_PROBLEMS = getattr(scipys.TestTrustRegionConstr, "list_of_problems", None) or [  # which SciPy 1.13 lacks
    *(getattr(scipys, kind)() for kind in KINDS.split()),
    scipys.Elec(n_electrons=2),
]

RANDOM = np.random.default_rng(0)
X = sm.add_constant(RANDOM.normal(size=(400, 2)))
Y = RANDOM.poisson(np.exp(X @ [0.3, 0.5, -0.2])).astype(float)
GLM = sm.GLM(Y, X, sm.families.Poisson())
FREE, START = GLM.fit(tol=1e-12), np.zeros(3)
HELD = GLM.fit_constrained("x1 + x2 = 0.1", tol=1e-12)


def cost(b, X, y):
    return np.sum(np.exp(X @ b) - y * (X @ b))


def gradient(b, X, y):
    return X.T @ (np.exp(X @ b) - y)


def hessian(b, X, y):
    return X.T * np.exp(X @ b) @ X


def assert_is(found, reference):
    np.testing.assert_allclose(found.x, reference.params, atol=1e-6)
    np.testing.assert_allclose(found.se, reference.bse, rtol=1e-4)


@pytest.mark.parametrize(
    "call",
    [
        {},
        {"jit": True},
        {"jac": gradient},
        {"jac": "3-point", "hess": optimize.BFGS(), "method": "trust-constr"},
        {"jac": False, "tol": 1e-2},
        {"jac": gradient, "hess": hessian},
        {"jac": gradient, "hess": lambda *given: sparse.csr_array(hessian(*given))},
        {"jac": gradient, "hessp": lambda b, v, *data: hessian(b, *data) @ v},
        {"fun": lambda *given: (cost(*given), gradient(*given)), "jac": True},
        {"fun": lambda *given: np.array([cost(*given)]), "x0": [0, 0, 0]},
        {"fun": lambda b, X, y: np.exp(X @ b) - y * (X @ b)},
        {"fun": lambda b, y: cost(b, X, y), "args": Y},
        {"fun": lambda *given: 2 * cost(*given), "scale": 0.5},
        {"fun": lambda *given: cost(*given) / 400, "jac": lambda *given: gradient(*given) / 400, "scale": 400},
    ],
)
def test_scipys_calls_give_the_glm(call):
    found = cml.minimize(**{"fun": cost, "x0": START, "args": (X, Y)} | call)
    assert_is(found, FREE)
    assert found.success and found.status == 0
    assert found["fun"] * call.get("scale", 1) == pytest.approx(cost(FREE.params, X, Y))
    np.testing.assert_allclose(found.hess_inv.todense() / call.get("scale", 1), FREE.cov_params(), atol=1e-7)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("derivatives", [False, True])
@pytest.mark.parametrize("problem", SCIPYS_PROBLEMS, ids=lambda problem: type(problem).__name__)
def test_the_problems_of_scipys_own_tests(problem, derivatives):
    given = {"jac": problem.grad, "hess": problem.hess} if derivatives else {}
    gives_both = problem.grad is True
    fun = (lambda x: problem.fun(x)[0]) if gives_both and not derivatives else problem.fun
    constraints = problem.constr
    if isinstance(constraints, NonlinearConstraint) and not derivatives:
        constraints = NonlinearConstraint(constraints.fun, constraints.lb, constraints.ub)
    found = cml.minimize(fun, problem.x0, bounds=problem.bounds, constraints=constraints, **given)
    # That problem's Jacobian is twice what it should be.
    assert found.success or (gives_both and derivatives and "analytical 4, numerical 2" in found.message)
    if problem.x_opt is None:
        assert found.fun == pytest.approx({"Elec": 0.5, "BoundedRosenbrock": 1}[type(problem).__name__])
    else:
        np.testing.assert_allclose(found.x, problem.x_opt, atol=2e-4)


def test_the_fields_are_scipys():
    found, peer = (one(cost, START, (X, Y), jac=gradient) for one in (cml.minimize, optimize.minimize))
    assert set(peer) <= set(found.keys()) and "x" in found and found.get("other") is None
    assert dict(found)["x"] is dict(found.items())["x"] is found.x and found.nfev >= found.nit > 0
    assert np.abs(found.jac).max() < 1e-4
    assert pickle.loads(pickle.dumps(found))["fun"] == found.fun


def test_the_gradient_at_a_bound_is_that_of_fun():
    found = cml.minimize(lambda x: np.sum((x - 2) ** 2), [0.5, 0], bounds=[(0, 1), (0, 0)], scale=3)
    np.testing.assert_allclose([*found.x, found.fun, *found.jac], [1, 0, 5, -2, np.nan], atol=1e-6)
    assert cml.minimize(lambda x: (x - 2) ** 2, 0.5).x == pytest.approx([2])


def test_the_table_names_what_fun_was_taken_for():
    text = " ".join(str(cml.minimize(cost, START, (X, Y), "BFGS")).split())
    assert "SQP, in place of BFGS" in text and "Minus the log-likelihood was taken to be fun" in text
    assert "scale" in text


def test_a_minimum_without_errors_is_a_success():
    with pytest.warns(cml.CMLWarning):
        found = cml.minimize(lambda x: (x[0] + x[1] - 1) ** 2, [0, 0])
    assert found.success and not found.converged and found.x.sum() == pytest.approx(1)


def test_both_forms_of_callback():
    points, values = [], []

    def modern(intermediate_result):
        values.append(intermediate_result.fun)
        if len(values) == 2:
            raise StopIteration

    found = cml.minimize(cost, START, (X, Y), callback=points.append)
    assert len(points) == found.nit and np.allclose(points[-1], found.x, atol=1e-3)
    with pytest.warns(cml.CMLWarning):
        stopped = cml.minimize(cost, START, (X, Y), callback=modern)
    assert (stopped.success, stopped.status, stopped.nit) == (False, 99, 2)
    assert stopped.fun == pytest.approx(values[-1])


def test_options_are_obeyed_or_named(capsys):
    with pytest.warns(cml.CMLWarning) as heard:
        found = cml.minimize(cost, START, (X, Y), options={"maxiter": 1, "disp": True, "xatol": 1})
    assert (found.status, found.nit) == (1, 1) and "Return code" in capsys.readouterr().out
    assert any("'xatol'" in str(one.message) for one in heard)


EQUAL = {
    "linear": LinearConstraint([0, 1, 1], 0.1, 0.1),
    "sparse": LinearConstraint(sparse.csr_array([[0.0, 1, 1], [1, 0, 0]]), [0.1, -9], [0.1, 9]),
    "nonlinear": NonlinearConstraint(lambda b: [np.exp(b[1] + b[2]), b[0]], [np.exp(0.1), -9], [np.exp(0.1), np.inf]),
    "with a Jacobian": NonlinearConstraint(lambda b: b[1] + b[2], 0.1, 0.1, lambda b: sparse.csr_array([[0, 1, 1]])),
    "dict": {"type": "eq", "fun": lambda b, to: b[1] + b[2] - to, "jac": lambda b, to: [0, 1, 1], "args": (0.1,)},
}
BINDING = {
    "upper": LinearConstraint([[0, 1, 1]], -1, 0.1),
    "curved": NonlinearConstraint(lambda b: np.exp(b[1] + b[2]), 0, np.exp(0.1)),
    "dicts": ({"type": "ineq", "fun": lambda b: 0.1 - b[1] - b[2]}, {"type": "ineq", "fun": lambda b: b[1]}),
    "mixed": ["x1 >= 0", LinearConstraint([0, 1, 1], ub=0.1)],
}


@pytest.mark.parametrize("name", EQUAL | BINDING)
def test_scipys_constraints_in_both_fronts(name):
    given = {"constraints": (EQUAL | BINDING)[name], "bounds": Bounds(-5, 5), "par_names": ["const", "x1", "x2"]}
    assert_is(cml.minimize(cost, START, (X, Y), **given), HELD)
    assert_is(cml.fit(lambda *given: -cost(*given), START, args=(X, Y), **given), HELD)


def test_a_linear_constraint_is_the_same_as_its_text(tmp_path):
    ours, theirs = (
        cml.minimize(cost, {"a": 0, "b": 0, "c": 0}, (X, Y), constraints=given)
        for given in (["b + c <= 0.1"], BINDING["upper"])
    )
    assert "b + c <= 0.1" in str(theirs)
    np.testing.assert_allclose(np.asarray(theirs.conf_int("lr")), np.asarray(ours.conf_int("lr")), atol=1e-6)
    theirs.save(tmp_path / "fit.json")
    np.testing.assert_array_equal(cml.load_result(tmp_path / "fit.json").x, theirs.x)


def test_fit_takes_args_and_functions_of_one_argument():
    assert_is(cml.fit(lambda b: -cost(b, X, Y), START, grad_proc=lambda b: -gradient(b, X, Y)), FREE)
    by_row = cml.fit(lambda b, X, y: y * (X @ b) - np.exp(X @ b), START, args=(X, Y), where=Y < 4)
    assert_is(by_row, sm.GLM(Y[Y < 4], X[Y < 4], sm.families.Poisson()).fit(tol=1e-12))


@pytest.mark.parametrize(
    ("call", "said"),
    [
        ({"jac": True}, "its value and its gradient"),
        ({"scale": 0}, "scale"),
        ({"constraints": {"type": "less", "fun": sum}}, '"eq" or "ineq"'),
        ({"constraints": {"type": "eq", "func": sum}}, "'func'"),
        ({"constraints": LinearConstraint([1, 1], 0, 1)}, "3 columns"),
        ({"constraints": NonlinearConstraint(sum, 1, 0)}, "lb must be at most ub"),
        ({"constraints": NonlinearConstraint(sum, [0, 0], 1)}, "one number or as many"),
    ],
)
def test_bad_input_is_named(call, said):
    with pytest.raises(cml.InputError, match=said):
        cml.minimize(cost, START, (X, Y), **call)


def test_args_and_data_exclude_each_other():
    with pytest.raises(cml.InputError, match="takes the place of data"):
        cml.fit(cost, START, Y, args=(X,))

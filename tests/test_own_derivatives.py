"""Partial gradients, the user's own differences, qml_proc, scaled updates and JAX."""

import sys

import numpy as np
import pandas as pd
import pytest
from support import assert_same_fit, poisson, poisson_data, poisson_hessian, poisson_rows, poisson_scores

import cml

DATA, START = poisson_data(), np.zeros(3)
WEIGHTS = np.arange(len(DATA)) % 3.0


def fit(function=poisson_rows, data=DATA, **changes):
    return cml.fit(function, START, data, **{"cov_par": "robust"} | changes)


EXACT = fit(grad_proc=poisson_scores, hess_proc=poisson_hessian)


def total_score(p, z):
    return poisson_scores(p, z).sum(axis=0)


@pytest.mark.parametrize("algorithm", ["auto", "bfgs", "newton", "bhhh"])
@pytest.mark.parametrize("scores", [poisson_scores, total_score])
@pytest.mark.parametrize("hessian", [None, poisson_hessian])
def test_partial_gradient(algorithm, scores, hessian):
    changes = {"grad_proc": lambda p, z: scores(p, z) * [1, np.nan, 1], "hess_proc": hessian, "algorithm": algorithm}
    assert_same_fit(fit(grad_check_tol=1e-4, **changes), EXACT)
    held = {"bounds": {"P02": (0, 0.1)}, "active": [1, 1, 0]}
    assert_same_fit(fit(**changes, **held), fit(**held))


def test_a_partial_gradient_saves_calls_and_is_checked():
    def partial(p, z):
        return poisson_scores(p, z) * [1, np.nan, 1]

    assert fit(grad_proc=partial, algorithm="bfgs").evaluations < fit(algorithm="bfgs").evaluations
    with pytest.raises(cml.InputError, match="gradient entry for P03"):
        fit(grad_proc=lambda p, z: partial(p, z) * [1, 1, 2], grad_check_tol=1e-4)


@pytest.mark.parametrize("seed", range(5))
def test_richardson(seed):
    random = np.random.default_rng(seed)
    x, scale = random.normal(size=3) / 2, 10 ** random.uniform(-3, 3, 3)
    found = cml.gradre(lambda p, z: poisson_rows(p * scale, z), x / scale, DATA)
    np.testing.assert_allclose(found / scale, poisson_scores(x, DATA), rtol=1e-7, atol=1e-7)
    assert cml.gradre(lambda p, _: np.log(p[0] - 0.999), [1.0]).item() == pytest.approx(1000, rel=1e-8)


def test_users_differences():
    calls = []

    def crude(fct, x, z):
        calls.append("gradient")
        return np.array([[(fct(x + step, z) - fct(x, z)).sum() / 1e-7 for step in 1e-7 * np.eye(3)]])

    def nested(fct, x, z):
        calls.append("hessian")
        return cml.gradre(lambda p, _: cml.gradre(fct, p, z).sum(axis=0), x)

    assert_same_fit(fit(user_num_grad=cml.gradre), EXACT)
    assert_same_fit(fit(user_num_grad=crude, algorithm="bfgs"), EXACT)
    assert_same_fit(fit(user_num_hess=nested), EXACT)
    assert set(calls) == {"gradient", "hessian"}
    with pytest.warns(cml.ConvergenceWarning):
        assert fit(user_num_hess=lambda fct, x, z: 1.2 * poisson_hessian(x, z)).retcode == 8
    with pytest.raises(cml.InputError, match="either user_num_grad"):
        fit(user_num_grad=crude, grad_proc=poisson_scores)


def test_qml_proc():
    both = {"grad_proc": total_score, "qml_proc": poisson_scores}
    assert_same_fit(fit(**both), EXACT)
    assert_same_fit(fit(weight=WEIGHTS, **both), fit(weight=WEIGHTS))
    with pytest.warns(cml.ConvergenceWarning, match="qml_proc"):
        assert fit(grad_proc=total_score, qml_proc=lambda p, z: 2 * poisson_scores(p, z), algorithm=3).retcode == 8


@pytest.mark.parametrize(("number", "plain"), [(5, "bfgs"), (6, "dfp")])
def test_scaled_updates(number, plain):
    scaled, other = (cml.fit(poisson_rows, [3, 1, 1], DATA, algorithm=rule, cov_par=3) for rule in (number, plain))
    assert_same_fit(scaled, EXACT)
    assert scaled.history[0].algorithm == f"scaled-{plain}" and scaled.history[3].loglik != other.history[3].loglik


@pytest.mark.parametrize("name", ["autodiff", "qml_proc", "user_num_grad", "user_num_hess"])
def test_only_plain_functions_take_them(name):
    changes, data = {name: True if name == "autodiff" else print}, {"y": DATA[:, 0], "x": DATA[:, 2]}
    with pytest.raises(cml.InputError, match=f"takes no {name}"):
        cml.fit(cml.IndexModel(poisson, response="y", equations={"index": "x"}), None, data, **changes)
    with pytest.raises(cml.InputError, match=f"takes no {name}"):
        cml.nl("y = {a}*x", data, **changes)


def test_without_jax(monkeypatch):
    monkeypatch.setitem(sys.modules, "jax", None)
    with pytest.raises(cml.InputError, match=r"cml-toolkit\[jax\]"):
        fit(autodiff=True)


def in_jax(p, z):
    import jax.numpy as jnp
    from jax.scipy.special import gammaln

    index = z[:, 1:] @ p
    return z[:, 0] * index - jnp.exp(index) - gammaln(z[:, 0] + 1)


@pytest.mark.xdist_group("jax")
class TestAutodiff:
    @pytest.fixture(autouse=True)
    def jax(self):
        pytest.importorskip("jax")

    def test_to_rounding_and_without_a_trace(self):
        import jax.numpy as jnp

        result = fit(in_jax, autodiff=True)
        np.testing.assert_allclose(result.cov, EXACT.cov, rtol=1e-11)
        assert result.evaluations == EXACT.evaluations and result.loglik == pytest.approx(EXACT.loglik, rel=1e-14)
        assert jnp.ones(1).dtype == np.float32

    @pytest.mark.parametrize("changes", [{"weight": WEIGHTS}, {"row": 100}, {"algorithm": "bhhh"}])
    def test_with_other_settings(self, changes):
        assert_same_fit(fit(in_jax, autodiff=True, **changes), fit(**changes))

    @pytest.mark.filterwarnings("ignore:the likelihood ratio is not robust")
    def test_constraints_limits_and_replicates(self):
        import jax.numpy as jnp

        result = fit(in_jax, autodiff=True, ineq_proc=lambda p: 0.4 - jnp.sqrt(p @ p + 0.01))
        expected = fit(constraints="sqrt(P01^2 + P02^2 + P03^2 + 0.01) <= 0.4")
        assert_same_fit(result, expected)
        np.testing.assert_allclose(result.conf_int("lr", params=1), expected.conf_int("lr", params=1), rtol=1e-4)
        with pytest.warns(cml.CMLWarning, match="boundary"):
            np.testing.assert_allclose(*(one.bootstrap(3, threads=1).draws for one in (result, expected)), atol=1e-4)

    def test_branches_frames_and_totals(self):
        def branching(p, frame):
            return -np.inf if p[0] > 50 else in_jax(p, frame.to_numpy()).sum()

        assert_same_fit(fit(branching, pd.DataFrame(DATA), autodiff=True, cov_par=1), fit(cov_par=1))

    @pytest.mark.parametrize("moving", [slice(1), slice(3)])
    def test_an_undefined_unused_branch(self, moving):
        import jax.numpy as jnp

        def trapped(p, z):
            return in_jax(p, z) + jnp.where(z[:, 0] < 0, jnp.sqrt(-1 - p[moving] @ p[moving]), 0)

        assert_same_fit(fit(trapped, autodiff=True), EXACT)

    def test_faults(self):
        with pytest.raises(cml.InputError, match="jax.numpy"):
            fit(autodiff=True)
        with pytest.raises(IndexError):
            fit(lambda p, z: in_jax(p, z) + p[3], autodiff=True)
        with pytest.raises(cml.InputError, match="32-bit"):
            fit(lambda p, z: in_jax(p, z).astype("float32"), autodiff=True)

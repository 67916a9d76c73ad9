"""Parameters as vectors and matrices, and the four kinds that carry their own constraints."""

import pickle

import numpy as np
import pytest
from scipy import stats
from scipy.optimize import isotonic_regression
from support import assert_same_fit, published, tobit, tobit_data, tobit_rows

import cml
from benchmarks.real_models import REFERENCES
from benchmarks.real_models.time_series import companion, stationary_kalman


def tobit_in_blocks(p, z):
    return tobit(z[:, 0], z[:, 1:] @ p.beta, p["variance"])


def tobit_fit(rows=200, **changes):
    start, bounds = {"beta": np.zeros(3), "variance": 1}, {"variance": (1e-6, None)} | changes.pop("bounds", {})
    return cml.fit(tobit_in_blocks, start, tobit_data(rows), bounds=bounds, **changes)


@pytest.mark.parametrize("jit", [False, True])
def test_blocks_equal_the_same_model_by_position(jit):
    result = tobit_fit(bounds={"beta": (-0.5, None)}, constraints="beta[0] = beta[1]/2", jit=jit)
    bounds = [(-0.5, None)] * 3 + [(1e-6, None)]
    assert_same_fit(result, cml.fit(tobit_rows, [0, 0, 0, 1], tobit_data(), bounds=bounds, A=[[1, -0.5, 0, 0]], B=[0]))
    assert result.names == ["beta[0]", "beta[1]", "beta[2]", "variance"] == list(result.params.index)
    assert result["beta"].tolist() == result.x[:3].tolist() and result["variance"] == result.x[3]
    assert result[0] is result.x and result.jit.startswith("off") != jit
    assert result.conf_int("lr", params="beta").shape == (3, 2)
    assert pickle.loads(pickle.dumps(result))["beta[2]"] == -0.5


def test_constraint_functions_get_the_blocks():
    by_function = tobit_fit(eq_proc=lambda p: p.beta[0] * p.variance - 1)
    assert_same_fit(by_function, tobit_fit(constraints="beta[0]*variance = 1"), 1e-3)


def test_a_dict_of_single_numbers_still_gives_a_vector():
    seen = set()
    cml.fit(lambda p, y: seen.add(type(p)) or -((y - p[0]) ** 2), {"m": np.ones((1, 1))}, np.arange(5.0), jit=False)
    assert seen == {np.ndarray}


@pytest.mark.parametrize("options", [{"jit": False}, {"jit": True}, {"autodiff": True}], ids=str)
@pytest.mark.parametrize("read", [lambda p: p.mean[0], lambda p: p["mean"][0], lambda p: p.reshape(1, 1).sum()])
def test_an_array_of_one_is_a_block_and_a_vector(read, options):
    if "autodiff" in options:
        pytest.importorskip("jax")
    result = cml.fit(lambda p, y: -0.5 * (y - read(p)) ** 2, {"mean": np.zeros(1)}, np.arange(201.0), **options)
    assert result.names == ["mean"] and f"{result['mean']:.3f}" == "100.000"
    assert result.jit.startswith("off") != options.get("jit", False)


def test_arrays_of_one_serve_in_constraints_files_and_starts(tmp_path):
    def loglik(p, y):
        return stats.norm.logpdf(y, np.ones((len(y), 1)) @ p.beta, p.scale * p.S[0, 0])

    y, start = np.arange(9.0), {"beta": [0], "S": np.ones((1, 1)), "scale": 1}
    options = {"bounds": {"S": (0.1, None)}, "constraints": "beta[0] <= 3", "eq_proc": lambda p: p[2] - 1}
    result = cml.fit(loglik, start, y, **options)
    assert result.names == ["beta", "S", "scale"] and result.nlcom(lambda p: 2 * p.beta[0]).estimate == pytest.approx(6)
    result.save(tmp_path / "fit.json")
    saved = cml.load_result(tmp_path / "fit.json")
    assert saved.names == result.names and saved["beta"] == result["beta"] == pytest.approx(3)
    assert_same_fit(cml.fit(loglik, result, y, **options), result)


@pytest.mark.parametrize(("read", "cause"), [(lambda p: p.betta, "parameter 'betta'"), (lambda p: p.T[1], "of bounds")])
def test_a_mistake_in_reading_an_array_of_one_is_named(read, cause):
    with pytest.raises((AttributeError, IndexError, cml.InputError), match=cause):
        cml.fit(lambda p, y: y - read(p), {"beta": np.zeros(1)}, np.arange(5.0))


@pytest.mark.parametrize("counts", [[3, 9, 5], [0, 9, 5, 0], [0, 0, 7]])
def test_a_simplex_gives_the_sample_shares(counts):
    cells, start = np.repeat(np.arange(len(counts)), counts), cml.simplex(np.ones(len(counts)) / len(counts))
    result, shares = cml.fit(lambda p, y: np.log(p.share[y]), {"share": start}, cells), counts / np.sum(counts)
    assert result.converged
    np.testing.assert_allclose(result["share"], shares, atol=1e-5)
    np.testing.assert_allclose(result.se, np.sqrt(shares * (1 - shares) / len(cells)), atol=1e-4)


@pytest.mark.parametrize("seed", range(4))
def test_ordered_means_are_the_isotonic_regression(seed):
    y = np.random.default_rng(seed).normal(np.arange(6) / 5, size=(4, 6))
    result = cml.fit(lambda p, y: -0.5 * ((y - p.mean) ** 2).sum(axis=1), {"mean": cml.ordered(np.zeros(6))}, y)
    assert result.converged
    np.testing.assert_allclose(result["mean"], isotonic_regression(y.mean(axis=0)).x, atol=1e-5)


@pytest.mark.parametrize(("size", "rank"), [(2, 2), (2, 1), (3, 1), (2, 0), (4, 2), (4, 1), (3, 0)])
@pytest.mark.parametrize("seed", range(2))
def test_a_covariance_with_eigenvalues_at_zero(size, rank, seed):
    """Under unit noise, the signal's covariance is the sample's with each eigenvalue less 1, or 0."""
    random = np.random.default_rng(seed)
    turn = np.linalg.qr(random.normal(size=(size, size)))[0]
    y = random.normal(size=(300, size)) * np.where(np.arange(size) < rank, 2.0, 0.8) @ turn
    values, vectors = np.linalg.eigh(y.T @ y / len(y))

    def loglik(p, y):
        total = p.S + np.eye(size)
        return -0.5 * (np.log(np.linalg.det(total)) + (y @ np.linalg.inv(total) * y).sum(axis=1))

    result = cml.fit(loglik, {"S": cml.covariance(np.eye(size))}, y)
    assert result.converged, result.message
    np.testing.assert_allclose(result["S"], vectors * np.maximum(values - 1, 0) @ vectors.T, atol=2e-4)
    assert len(result.x) == size * (size + 1) // 2 and np.isfinite(result.se).all()


def test_a_repeated_root_on_the_boundary():
    def loglik(p, y):
        shocks = np.diag([p.variance, 0.0])
        return stationary_kalman(y - p.mean, np.eye(1, 2), np.zeros(1), companion(p.phi), shocks)

    y, reference = published("datasets", "LakeHuron")[["value"]].to_numpy(), REFERENCES["ar2_repeated_root"]
    start = {"mean": y.mean(), "phi": cml.stationary([0, 0], radius=0.5), "variance": 1}
    result = cml.fit(loglik, start, y, bounds={"variance": (1e-8, None)})
    assert result.converged and result.loglik == pytest.approx(reference["loglik"], abs=1e-5)
    np.testing.assert_allclose(result.x, reference["x"], rtol=1e-4)
    assert result.se[0] == pytest.approx(reference["se"][0], rel=0.01)


@pytest.mark.parametrize("order", [1, 2, 3, 4])
def test_stationary_coefficients_stay_stationary(order):
    target = -np.poly(np.linspace(1.3, -0.4, order))[1:]
    result = cml.fit(lambda p, _: -((p.phi - target) ** 2).sum(), {"phi": cml.stationary(np.zeros(order))})
    assert result.converged
    assert np.abs(np.roots(np.append(1, -result["phi"]))).max() == pytest.approx(1, abs=1e-4)


def test_concavity_that_binds_in_two_eigenvalues():
    random, base = np.random.default_rng(5), np.array([0.3, 0.25, 0.2])
    prices = random.normal(0, 0.2, (100, 3))
    slopes = np.diag(base) - np.outer(base, base) + np.diag([0.03, 0.03, -0.1])
    shares = base + prices @ slopes + random.normal(0, 0.02, (100, 3))

    def loglik(p, shares):
        return stats.norm.logpdf(shares, p.a + prices @ (np.diag(p.a) - np.outer(p.a, p.a) - p.S), p.sigma).sum(1)

    start = {"a": np.full(3, 0.25), "S": cml.covariance(np.eye(3) / 10), "sigma": 1}
    result, reference = (
        cml.fit(loglik, start, shares, bounds={"sigma": (1e-8, None)}),
        REFERENCES["demand_two_eigenvalues_bind"],
    )
    assert result.converged and result.loglik == pytest.approx(reference["loglik"], abs=1e-5)
    np.testing.assert_allclose(result["a"], reference["x"][:3], atol=1e-5)


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: cml.simplex([0.5, 0.6]), "add up to 1"),
        (lambda: cml.ordered([1, 0]), "do not fall"),
        (lambda: cml.covariance([[1, 2], [2, 1]]), "eigenvalue -1"),
        (lambda: cml.covariance([[1, 0.5], [0, 1]]), "symmetric"),
        (lambda: cml.stationary([1.2]), "modulus"),
        (lambda: tobit_fit(constraints="beta[3] = 0"), "shape"),
        (lambda: tobit_fit().nlcom("2*beta"), "not one entry"),
    ],
)
def test_bad_blocks_are_named(make, cause):
    with pytest.raises(cml.InputError, match=cause):
        make()

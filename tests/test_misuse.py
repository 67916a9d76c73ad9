"""Functions that are not what their place asks for, and JAX code as it is commonly written."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from support import assert_same_fit, published

import cml


def conditional_logit(y, group, utility):
    return y * (utility - np.log(np.bincount(group.astype(int), np.exp(utility))[group.astype(int)]))


def lagged(y, group, index):
    return -((y - index - 0.5 * np.roll(index, 1)) ** 2)


@pytest.mark.parametrize("distribution", [conditional_logit, lagged])
@pytest.mark.parametrize("copies", [1, 30])
def test_an_index_model_that_is_not_elementwise(distribution, copies):
    trips = pd.concat([published("AER", "TravelMode")] * copies, ignore_index=True)
    model = cml.IndexModel(distribution, ["y", "individual"], {"v": "gcost + wait - 1"})
    with pytest.raises(cml.InputError, match="must be elementwise.*plain function"):
        cml.fit(model, None, trips.assign(y=1 * (trips.choice == "yes")))


def test_an_index_model_that_reads_an_array_of_its_own():
    y, x, scale = np.random.default_rng(0).uniform(1, 2, (3, 1000))
    with pytest.raises(cml.InputError, match="list every column that it reads as a response"):
        cml.fit(cml.IndexModel(lambda y, mean: -((y - mean) ** 2) / scale, y, {"mean": x}))


def test_a_scalar_index_may_be_read_from_one_row():
    y, x = np.random.default_rng(0).uniform(1, 2, (2, 50))
    fits = [
        cml.fit(cml.IndexModel(distribution, y, {"mean": x, "sd": None}), [0, 1], bounds={"sd": (0, None)})
        for distribution in (stats.norm.logpdf, lambda y, mean, sd: stats.norm.logpdf(y, mean, sd[0]))
    ]
    assert_same_fit(*fits)


@pytest.mark.parametrize(
    ("loglik", "options", "message"),
    [
        (
            lambda theta: -theta @ theta,
            {"data": np.ones(3)},
            r"lambda\(theta\) is called with 2 arguments. A likelihood",
        ),
        (lambda mu, sd, data: -mu, {}, r"lambda\(mu, sd, data\) is called with 2"),
        (lambda theta: -theta @ theta, {"autodiff": True, "data": np.ones(3)}, "is called with 2"),
        (lambda p, _: -p @ p, {"eq_proc": lambda p, data: p[0]}, "is called with 1 argument\\."),
        (cml.IndexModel(lambda y: y, np.ones(3), {"a": None, "b": None}), {}, "is called with 3"),
    ],
)
def test_the_wrong_number_of_arguments(loglik, options, message):
    if "autodiff" in options:
        pytest.importorskip("jax")
    with pytest.raises(cml.InputError, match=message):
        cml.fit(loglik, [1.0, 2.0], **options)


def test_a_type_error_inside_the_function_stays_one():
    with pytest.raises(TypeError, match="not subscriptable"):
        cml.fit(lambda p, data: data["y"] * p[0], [1.0])


def test_infinite_data_in_a_term_that_vanishes():
    """The reference is Nelder-Mead on the same likelihood."""
    data = {"lo": [2, 20, 200, 0, 500], "hi": [20, 200, 2000, 5, np.inf]}
    result = cml.mlexp("ln(exp(-(lo/{s=100})^{k=1}) - exp(-(hi/{s})^{k}))", data)
    np.testing.assert_allclose(result.x, [205.11019, 0.3685758], rtol=1e-5)
    lo, hi = np.array([-np.inf, 0, 1, 1, 2]), np.array([0, 1, 2, 2, np.inf])
    typed = cml.mlexp("ln(normal((hi - {m})/{s=1}) - normal((lo - {m})/{s}))", {"lo": lo, "hi": hi})
    assert_same_fit(typed, cml.fit(lambda p, _: np.log(stats.norm.cdf(hi, *p) - stats.norm.cdf(lo, *p)), [0, 1]))


Y = np.random.default_rng(0).gamma(2, size=100)


def jax_likelihoods():
    jax = pytest.importorskip("jax")
    import jax.numpy as jnp

    def updated(p, y):
        p = p.at[1].set(jnp.exp(p[1]))
        return -((y - p[0]) ** 2) / (2 * p[1]) - jnp.log(p[1]) / 2

    def one(p, value):
        return -((value - p[0]) ** 2) / (2 * jnp.exp(p[1])) - p[1] / 2

    def scanned(p, y):
        return jax.lax.scan(lambda step, value: (step + 1, one(p, value) + 0 * p[step % 2]), 0, y)[1]

    def looped(p, y):
        def body(state):
            return state[0] + 1, state[1] + one(p, jnp.asarray(y)[state[0]])

        return jax.lax.while_loop(lambda state: state[0] < len(y), body, (0, 0.0))[1]

    return {
        "at": (updated, Y),
        "scan": (scanned, Y),
        "vmap": (lambda p, y: jax.vmap(one, (None, 0))(p, y), Y),
        "while": (looped, Y),
        "frame": (lambda p, frame: scanned(p, frame.y.to_numpy()), pd.DataFrame({"y": Y})),
    }


@pytest.mark.parametrize("style", ["at", "scan", "vmap", "while", "frame"])
def test_ordinary_jax_code(style):
    loglik, data = jax_likelihoods()[style]
    result = cml.fit(loglik, [0.0, 0.0], data, autodiff=True)
    np.testing.assert_allclose([result.x, result.se], [[Y.mean(), np.log(Y.var())], [Y.std() / 10, 0.02**0.5]], 1e-7)


def test_derivatives_that_jax_lacks():
    pytest.importorskip("jax")
    import jax.numpy as jnp
    from jax.scipy import special

    def censored(p, y):
        return jnp.where(
            y < 3, (p[0] - 1) * jnp.log(y) - y - special.gammaln(p[0]), jnp.log(special.gammaincc(p[0], 3.0))
        )

    plain = cml.fit(lambda p, y: np.where(y < 3, stats.gamma.logpdf(y, p[0]), stats.gamma.logsf(3, p[0])), [1.5], Y)
    assert_same_fit(cml.fit(censored, [1.5], Y, autodiff=True), plain)
    with pytest.warns(cml.CMLWarning, match="JAX cannot differentiate"):
        result = cml.fit(lambda p, y: jnp.log(special.betainc(p[0], 2.0, 0.5)) + jnp.log(p[0]), [1.0], Y, autodiff=True)
    assert result.converged

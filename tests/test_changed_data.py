"""A result answers for the data and the constraints of its fit, whatever the user or the likelihood does to them."""

import contextlib
import pickle

import numpy as np
import pytest
from support import panel, poisson

import cml
import cmlcount

METHODS = {
    "table": lambda fit: fit.to_frame().pvalue,
    "robust": lambda fit: fit.covariance("robust"),
    "wald": lambda fit: fit.conf_int(params=1),
    "lr": lambda fit: fit.conf_int("lr", params=1),
    "score": lambda fit: fit.test(lambda p: p[1] - 0.2, "score").pvalue,
    "scores": lambda fit: fit.scores(),
    "profile": lambda fit: next(iter(fit.profile(1, num_cat=2).tables.values())),
    "bootstrap": lambda fit: fit.bootstrap(2, threads=1).draws,
    "predict": lambda fit: fit.predict() if hasattr(fit, "predict") else 0,
}


def rows(p, d):
    return poisson(np.asarray(d["y"]), p[0] + p[1] * np.asarray(d["x"]))


def of_frame(front):
    def case():
        frame = panel(80)
        return front(frame), lambda: frame.__setitem__("x", 10 * frame.x)

    return case


def of_arrays(front):
    def case():
        columns = {name: column.to_numpy(float, copy=True) for name, column in panel(80).items()}
        return front(columns), lambda: columns["x"].__imul__(10)

    return case


def of_closure(jit):
    def case():
        x, y = (panel(80)[name].to_numpy(float, copy=True) for name in "xy")
        return cml.fit(lambda p, y: poisson(y, p[0] + p[1] * x), [0, 0], y, jit=jit), lambda: x.__imul__(2)

    return case


def of_matrix():
    matrix = np.array([[1.0, 1.0]])
    return cml.fit(rows, [0, 0], panel(80), A=matrix, B=[1.0]), lambda: matrix.__imul__(2)


def of_loop_variable():
    product = [0.3]
    return cml.fit(rows, [1, 1], panel(80), eq_proc=lambda p: p[0] * p[1] - product[0]), lambda: product.insert(0, 0.5)


def of_weights():
    weights = np.arange(80) % 3 + 1.0
    return cmlcount.poisson("y ~ x", panel(80), weight=weights), lambda: weights.sort()


FRONTS = {
    "plain": lambda d: cml.fit(rows, [0, 0], d),
    "recorded": lambda d: cml.fit(rows, [0, 0], d, jit=True),
    "count": lambda d: cmlcount.poisson("y ~ x", d),
    "mlexp": lambda d: cml.mlexp("y*{m: _cons x} - exp({m:})", d),
    "nl": lambda d: cml.nl("z = {a} + {b}*x", d),
    "nl function": lambda d: cml.nl(lambda p, d: p[0] + p[1] * d["x"], d, [0, 0], response="z"),
}
CASES = {f"{name}, {of.__name__}": of(front) for name, front in FRONTS.items() for of in (of_frame, of_arrays)}
CASES |= {"closure": of_closure(False), "recorded closure": of_closure(True)}
CASES |= {"A": of_matrix, "loop": of_loop_variable, "weights": of_weights}


@pytest.mark.parametrize("case", CASES)
def test_after_a_change_each_method_gives_the_fits_numbers_or_refuses(case):
    untouched, (fit, change) = CASES[case]()[0], CASES[case]()
    change()
    for name, method in METHODS.items():
        wanted = method(untouched)
        with contextlib.suppress(cml.InputError):
            np.testing.assert_allclose(method(fit), wanted, rtol=1e-5, atol=1e-7, err_msg=name)


@pytest.mark.parametrize("jit", [False, None])
def test_a_likelihood_that_writes_into_its_data_sees_the_same_data_each_time(jit):
    random = np.random.default_rng(0)
    z = (np.exp(2 + random.normal(size=300)) * (random.random(300) < 0.7))[:, None]
    before = z.copy()

    def hurdle(b, z):
        y = z[:, 0]
        positive = y > 0
        y[y == 0] = 1
        return positive * (-0.5 * np.log(b[1] ** 2) - 0.5 * (np.log(y) - b[0]) ** 2 / b[1] ** 2)

    assert cml.CML(z, 0, hurdle, [1, 1], output=0, jit=jit)[0][0] == pytest.approx(np.log(z[z > 0]).mean(), abs=1e-5)
    assert (z == before).all() and z.flags.writeable


def test_a_likelihood_that_replaces_a_column_leaves_the_callers_frame_whole():
    def centred(p, d):
        d["z"] = d.z - p[0]
        return -(d.z**2)

    assert cml.fit(centred, [0], frame := panel()).x[0] == pytest.approx(frame.z.mean())
    assert frame.equals(panel())


def test_a_result_that_its_own_likelihood_refers_to_can_be_pickled():
    fit = None
    fit = cml.fit(lambda p, d: rows(p, d) + 0 * (fit is None), [0, 0], panel(80))
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(fit)).x, fit.x)

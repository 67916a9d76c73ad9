"""Watching and steering the iterations: printing, diagnostics, the callback, keys and Ctrl-C."""

import os
import select
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from support import assert_same_fit, poisson_data, poisson_rows, poisson_scores

import cml
import cmlcount

DATA, START = poisson_data(), np.array([2.0, 1.0, 1.0])
EXPECTED = cml.fit(poisson_rows, START, DATA)


def fit(**changes):
    return cml.fit(poisson_rows, START, DATA, **{"algorithm": "bfgs"} | changes)


def at_iteration(number, action):
    return lambda state: action(state) if state.iteration == number else None


def test_a_callback_sees_each_iteration_and_changes_nothing():
    seen = []
    result = fit(callback=seen.append)
    assert (result.x == fit().x).all()
    assert [state.loglik for state in seen] == [step.loglik for step in result.history]
    for before, state in zip([START, *(one.x for one in seen)], seen, strict=False):
        np.testing.assert_allclose(state.x, before + state.step_length * state.direction, atol=1e-12)
        np.testing.assert_allclose(state.gradient, -poisson_scores(before, DATA).mean(axis=0), rtol=1e-4, atol=1e-5)
        assert state.f == pytest.approx(poisson_rows(state.x, DATA).mean())
    count = len(seen)
    result.bootstrap(3, threads=1), result.conf_int("lr", params=0)
    assert len(seen) == count


@pytest.mark.parametrize("action", [lambda state: True, lambda state: state.stop()])
def test_stopping(action):
    with pytest.warns(cml.ConvergenceWarning, match="stopped on request"):
        result = fit(callback=at_iteration(2, action))
    assert (result.retcode, result.iterations, result.loglik) == (1, 2, result.history[-1].loglik)


def test_changing_settings():
    changes = {"algorithm": "bhhh", "line_search": "brent", "cov_par": "robust", "qp_solver": "cvxpy"}
    result = fit(callback=at_iteration(2, lambda state: state.set(**changes)))
    assert [step[1:3] for step in result.history[1:3]] == [("bfgs", "stepbt"), ("bhhh", "brent")]
    assert_same_fit(result, fit(cov_par="robust"))
    assert fit(callback=at_iteration(1, lambda state: state.set(grad_order=9))).evaluations > fit().evaluations + 50
    measured = fit(callback=at_iteration(1, lambda state: state.measure_hessian()))
    assert [step.algorithm for step in measured.history[:3]] == ["bfgs", "newton", "bfgs"]
    limited = fit(callback=at_iteration(1, lambda state: state.set(trust_radius=0.1)), diagnostic=2)
    assert np.abs(limited.diagnostic["direct"][1:]).max() == pytest.approx(0.1)
    with pytest.warns(cml.ConvergenceWarning):
        assert fit(callback=lambda state: state.set(max_time=0)).retcode == 11


@pytest.mark.parametrize(
    ("action", "message"),
    [
        (lambda state: state.set(bounds=[0, 1]), "bounds cannot change"),
        (lambda state: state.set(algorithm="simplex"), "cannot take over"),
        (lambda state: state.set(cov_par="cluster"), "needs cluster"),
        (lambda state: state.move_to([1]), "needs 3 finite"),
        (lambda state: np.linalg.inv(0 * state.hessian), "the callback raised"),
    ],
)
def test_impossible_changes(action, message):
    with pytest.raises(cml.InputError, match=message):
        fit(callback=action)


def test_moving_to_the_other_maximum():
    def two_peaks(p, _):
        return -((p[0] ** 2 - 1) ** 2)

    assert cml.fit(two_peaks, [2.0]).x == pytest.approx(1)
    assert cml.fit(two_peaks, [2.0], callback=at_iteration(1, lambda s: s.move_to([-1.3]))).x == pytest.approx(-1)


def test_every_front_can_be_watched():
    data = {"y": DATA[:, 0], "x": DATA[:, 2]}
    for front in (
        lambda **more: cmlcount.negbin("y ~ x", data | {"y": DATA[:, 0] ** 2}, **more),
        lambda **more: cml.nl("y = exp({a} + {b}*x)", data, **more),
        lambda **more: cml.mlexp("y*{m: x _cons} - exp({m:})", data, **more),
    ):
        seen = []
        result = front(callback=seen.append, diagnostic=2)
        assert len(seen) == len(result.diagnostic["step"]) == result.iterations > 0
        np.testing.assert_allclose(result.x, front().x, rtol=1e-5)
    with pytest.raises(cml.InputError, match="first stage"):
        fit(algorithm="simplex", callback=print)


@pytest.mark.parametrize(
    ("changes", "every", "parameters", "matrix"),
    [
        ({"output": 1}, 1, False, False),
        ({"output": 2}, 1, True, False),
        ({"output": 5}, 5, False, False),
        ({"diagnostic": 1}, 1, True, True),
        ({"diagnostic": 3, "output": 5}, 1, True, True),
    ],
)
def test_printing(changes, every, parameters, matrix, capsys):
    result, printed = fit(**changes), capsys.readouterr().out
    assert printed.count("Iteration") == result.iterations // every > 0
    assert ("P03" in printed, "Hessian" in printed) == (parameters, matrix)
    fit(output=0)
    assert not capsys.readouterr().out


def test_stored_history_and_its_plot():
    result = fit(diagnostic=2, algorithm="newton", par_names=["$a$", "_b", "c"])
    stored = result.diagnostic
    assert stored["hessian"].shape == (result.iterations, 3, 3)
    newton = -np.linalg.solve(stored["hessian"], stored["gradient"][..., None])[..., 0]
    np.testing.assert_allclose(stored["direct"], newton, rtol=1e-6)
    assert stored["function"][-1] == pytest.approx(result.f)
    assert result.iter_data[0::2] == (result.iterations, "inverse Hessian") and result.iter_data[1] > 0
    assert (result.plot_convergence().axes[2].lines[1].get_ydata() == stored["params"][:, 1]).all()
    assert len(EXPECTED.plot_convergence().axes) == 2
    with pytest.raises(cml.InputError, match="diagnostic=2"):
        _ = EXPECTED.diagnostic


def test_user_search_crosses_a_kink(monkeypatch, capsys):
    def ridge(p, _):
        return max(-abs(p[0]) + 0.5 * p[0], 1 - (abs(p[0]) - 5) ** 2)

    with pytest.warns(cml.ConvergenceWarning):
        assert cml.fit(ridge, [0.3]).x == pytest.approx(0, abs=1e-6)
    seen, answers = [], iter(["soon", "1e-30", *(str(1.1**power) for power in range(600))])
    monkeypatch.setattr("builtins.input", lambda prompt: next(answers))
    result = cml.fit(ridge, [0.3], user_search=True, callback=seen.append)
    assert result.converged and abs(result.x[0]) == pytest.approx(5)
    assert "user" in [state.line_search for state in seen]
    assert "not a number" in capsys.readouterr().out


PROGRAM = """
import fcntl, select, sys, termios, warnings
import cml
from support import poisson_data, poisson_rows

fcntl.ioctl(0, termios.TIOCSCTTY, 0)
warnings.simplefilter("ignore")
last = []

def wait_for_keys(state):
    last[:] = [state.settings]
    if state.iteration == 1:
        print("waiting", flush=True)
        any(select.select([0], [], [], 0.1)[0] for _ in range(600))  # one long wait could miss a signal

result = cml.fit(poisson_rows, [2, 1, 1], poisson_data(), algorithm=1, key=True, callback=wait_for_keys, diagnostic=2)
print("code", result.retcode, result.iter_data[2], [step[1:3] for step in result.history], result.x.round(3), last)
"""


def in_a_terminal(keys):
    termios = pytest.importorskip("termios")
    ours, theirs = os.openpty()
    before, here = termios.tcgetattr(theirs), Path(__file__).parent
    environment = os.environ | {"PYTHONPATH": os.pathsep.join([str(here), str(here.parent)])}
    streams = dict.fromkeys(("stdin", "stdout", "stderr"), theirs)
    process = subprocess.Popen([sys.executable, "-c", PROGRAM], start_new_session=True, env=environment, **streams)

    def read_until(ending):
        text = b""
        while ending not in text and select.select([ours], [], [], 60)[0]:
            text += os.read(ours, 4096)
        return text.decode()

    try:
        read_until(b"waiting")
        assert termios.tcgetattr(theirs) != before
        os.write(ours, keys)
        printed = read_until(b")]\r\n")
        assert process.wait(60) == 0
        assert termios.tcgetattr(theirs) == before
        return printed
    finally:
        process.kill()
        os.close(ours), os.close(theirs)


def test_keys():
    printed = in_a_terminal(b"h\x1b[A\x1bOC\x1b[[C\x1b4$r3\nm5\x1b[Dx\x7f0\nvoops\nv1e-6\nl.5\nkgn5\nu3\nttoe\n0\n0\n")
    for expected in (
        "Shift-1",
        "Nothing changed: dir_tol must be a number",
        "code 0 sandwich [('bfgs', 'stepbt'), ('bfgs', 'edit'), ('bhhh', 'brent')",
        str(EXPECTED.x.round(3)),
        "trust=True, trust_radius=3.0",
        "max_try=50, grid_search=False, grid_search_radius=0.5",
        "grad_method='central', grad_order=5, dir_tol=1e-06",
        "output=1",
    ):
        assert expected in printed


def test_keys_that_ask_for_a_method():
    assert "('newton', 'half'), ('dfp', 'half')" in in_a_terminal(b"Adfp\nS3\nI")


@pytest.mark.parametrize("keys", [b"c", b"\x03"], ids=["key", "ctrl-c"])
def test_leaving_keeps_the_estimates_and_the_terminal(keys):
    printed = in_a_terminal(keys)
    assert "code 1 not available [('bfgs', 'stepbt')]" in printed
    assert str(fit(diagnostic=2).diagnostic["params"][0].round(3)) in printed


def test_key_without_a_terminal_changes_nothing():
    assert (fit(key=True).x == fit().x).all()

"""Likelihoods that others wrote: the recorder does them no harm, and records them where that pays."""

import json
import os
import subprocess
import sys
import threading
import tracemalloc
from concurrent.futures import ThreadPoolExecutor
from multiprocessing.pool import ThreadPool

import numpy as np
import pytest
from scipy import optimize, special, stats

import cml
from benchmarks.untidy import IDIOMS
from cml.recording.refusal import Unrecordable
from cml.recording.subject import Subject
from cml.recording.tape.ordering import put_in_order
from cml.recording.tape.recorder import TapeRecorder

Y = np.random.default_rng(0).normal(1, 2, 4000)
MOMENTS, BOUNDS = [Y.mean(), Y.std()], [(None, None), (0.01, None)]


def normal(p, y):
    return -np.log(p[1]) - 0.5 * ((y - p[0]) / p[1]) ** 2


def fit_normal(loglik, data=Y):
    found = cml.fit(loglik, [0.5, 1.5], data, bounds=BOUNDS)
    np.testing.assert_allclose(found.x, [np.mean(data), np.std(data)], rtol=1e-6)
    return found


@pytest.mark.parametrize("pool", [ThreadPool, ThreadPoolExecutor])
@pytest.mark.parametrize("distribution", [normal, lambda p, y: stats.gennorm.logpdf(y, 2, p[0], p[1] * 2**0.5)])
def test_a_pool_of_threads_leaves_it_to_differences(pool, distribution):
    found = []
    with pool(2) as threads:

        def loglik(p, y):
            return np.concatenate(list(threads.map(lambda part: distribution(p, part), np.split(y, 8))))

        fitting = threading.Thread(target=lambda: found.append(fit_normal(loglik)), daemon=True)
        fitting.start()
        fitting.join(60)
    assert found[0].jit == "off: the function works in several threads"


def test_a_retry_loop_with_a_bare_except_ends():
    tries = []

    def loglik(p, y):
        for attempt in range(100):
            try:
                return normal(p.round(14), y)
            except:  # noqa: E722
                tries.append(attempt)

    assert fit_normal(loglik).jit.startswith("off: .round") and tries == [0]


def test_what_the_function_kept_is_plain_afterwards():
    class Model:
        def __init__(self):
            self.history = []

        def loglik(self, p, y):
            values = normal(p, y)
            log.append({"mean": p[0], "both": (p[1], [values.sum()])})
            self.history.append(p.copy())
            last["total"] = values.sum()
            return values

    log, last, model = [], {}, Model()
    assert fit_normal(model.loglik).jit == "rows"
    assert len(json.loads(json.dumps(log))) == len(log) and type(last["total"]) is np.float64
    assert {type(entry) for entry in model.history} == {np.ndarray}


def test_a_product_of_matrices_is_priced_before_it_is_allocated():
    size = 150
    W = (np.eye(size, k=1) + np.eye(size, k=-1)) / 2
    y, roots = np.linalg.solve(np.eye(size) - 0.4 * W, Y[:size]), np.linalg.eigvalsh(W)

    def loglik(p):
        A, e = np.eye(size) - p[0] * W, y - p[1]
        return np.log(1 - p[0] * roots).sum() - size * np.log(p[2]) - e @ (A.T @ A) @ e / (2 * p[2] ** 2)

    tracemalloc.start()
    try:
        found, peak = cml.fit(loglik, [0, 0, 1]), tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert found.converged and "would not pay" in found.jit and peak < 8 * size**3


@pytest.mark.parametrize("node", [10**6, -(10**6), "itself"])
def test_a_tape_with_a_wrong_index_never_runs(node):
    recorder = TapeRecorder(np.ones(2), None)
    draft = recorder.finish(Subject(lambda p: np.exp(p[0] * p[1]), [()]).run(recorder, recorder.theta))
    draft.first[-1] = len(draft.first) - 1 if node == "itself" else node
    with pytest.raises(Unrecordable, match="not in order"):
        put_in_order(draft)


def run(program, **variables):
    done = subprocess.run([sys.executable, *program], env=os.environ | variables, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout


def test_numba_may_be_switched_off():
    program = (
        "import cml; found = cml.fit(lambda p: sum(-(p[0] - y) ** 2 for y in range(9001)), [0]);"
        "print(found.x.round(4), found.jit)"
    )
    said = run(["-c", program], NUMBA_DISABLE_JIT="1")
    assert said.startswith("[4500.] off") and "NUMBA_DISABLE_JIT" in said


def test_a_damaged_cache_is_made_anew(tmp_path, monkeypatch):
    from cml.recording.tape.compiling import kernel, numba

    def double(x):
        return 2 * x

    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))
    for pattern in ("*.nbi", "*.nbc"):
        assert kernel(double)(2) == 4
        (file,) = tmp_path.rglob(pattern)
        file.write_bytes(file.read_bytes()[:40])
        assert kernel(double)(3) == 6
    mended = kernel(double)
    assert mended(4) == 8 and mended.stats.cache_hits


def test_counting_lines_gives_the_tracer_back():
    def tracer(*_):
        return None

    earlier = sys.gettrace()
    sys.settrace(tracer)
    try:
        assert "too small" in fit_normal(normal, Y[:50]).jit and sys.gettrace() is tracer
    finally:
        sys.settrace(earlier)


def test_scalar_calls_of_scipy_stats_are_worth_a_tape():
    assert fit_normal(lambda p, y: sum(np.log(stats.norm.pdf(one, *p)) for one in y), Y[:60]).jit == "tape"


def test_checks_of_type_hold_while_recording():
    def loglik(p, y):
        assert isinstance(p, np.ndarray) and isinstance(p[0], float) and not isinstance(p, list | float)
        assert np.isscalar(p[0]) and not np.isscalar(p)
        return normal(p, y)

    assert fit_normal(loglik).jit == "rows"


def test_a_sort_whose_order_changes_on_the_way():
    def loglik(p, y):
        p.sort()
        return normal([p[0] + 3, p[1]], y) - 50 * (np.sort(p[::-1])[0] - MOMENTS[0] + 3) ** 2

    found = cml.fit(lambda p, y: loglik(p * [1, -1], y), [0.4, -0.5], Y)
    assert found.jit == "rows"
    np.testing.assert_allclose(np.sort(found.x * [1, -1]), [MOMENTS[0] - 3, MOMENTS[1]], rtol=1e-6)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("name", IDIOMS)
def test_idioms_end_where_scipy_can_do_no_better(name):
    loglik, start, data, bounds = IDIOMS[name]()
    found = cml.fit(loglik, start, data, bounds=bounds)
    assert (found.jit in ("rows", "tape")) == (name != "gaussian_process")
    assert found.retcode == (20 if name == "unanchored_ratings" else 0)
    peer = optimize.minimize(lambda p: -loglik(p, data), found.x, bounds=bounds, options={"maxiter": 1})
    assert found.loglik == pytest.approx(-peer.fun, abs=1e-6)


def test_a_function_that_cannot_be_recorded_gets_fewer_calls_than_from_scipy():
    from statsmodels.tools.numdiff import approx_hess

    X, calls = np.c_[np.ones(400), Y[:1600].reshape(400, 4) / 2], []
    sign = np.where(Y[-400:] / 2 < X @ [0.2, 0.5, -0.5, 0.3, 0], 1, -1)

    def cost(b):
        calls.append(None)
        return float(-special.log_ndtr(sign * (X @ b)).sum())

    peer = optimize.minimize(cost, np.zeros(5))
    approx_hess(peer.x, cost)
    theirs = len(calls)
    np.testing.assert_allclose(cml.minimize(cost, np.zeros(5)).x, peer.x, atol=1e-5)
    assert len(calls) - theirs < theirs

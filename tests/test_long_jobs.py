"""Fits inside a longer job: they give back what they take, and bear with its processes, threads and streams."""

import contextlib
import errno
import gc
import importlib
import io
import multiprocessing
import os
import subprocess
import sys
import threading
import types
import warnings
import weakref
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import threadpoolctl
from support import firms

import cml
import cmlcount
from cml.data import blas
from cml.data.processes import pools
from cml.errors import warn, warnings_ignored
from cml.problem.functions import workers

pytestmark = pytest.mark.xdist_group("processes")  # so that the workers start once
Y = np.random.default_rng(0).normal(size=50)
WAIT = 60  # seconds, after which a thread or a process counts as hung
needs_fork = pytest.mark.skipif(not hasattr(os, "fork"), reason="no fork")


@pytest.fixture(autouse=True)
def the_same_workers(monkeypatch):
    """pytest names each test in the environment, and workers would start anew for that."""
    monkeypatch.setattr(pools, "refresh", lambda: None)


def fit(y=Y, effect=lambda p: None, **changes):
    def loglik(p, y):
        effect(p)
        return -0.5 * (y - p[0]) ** 2 * np.exp(-p[1]) - p[1] / 2

    return cml.fit(loglik, [0, 0.1], y, jit=False, **changes)


def in_a_forked_child(function):
    context = multiprocessing.get_context("fork")
    reading, writing = context.Pipe(duplex=False)
    child = context.Process(target=lambda: writing.send(function()))
    child.start()
    writing.close()
    try:
        assert reading.poll(WAIT)
        return reading.recv()
    finally:
        child.kill()
        child.join()


class TestProcesses:
    @pytest.mark.skipif(not os.path.isdir("/dev/fd"), reason="open files cannot be listed")
    def test_results_hold_no_files_or_threads(self):
        def counts():
            return np.array([len(os.listdir("/dev/fd")), threading.active_count()])

        kept, before = [fit(workers=2)], counts()
        kept += [fit(Y + shift, workers=2) for shift in range(6)]
        assert (counts() <= before).all()
        # The workers have forgotten the first by now, and ask for it again.
        np.testing.assert_array_equal(kept[0].covariance("robust"), fit().covariance("robust"))

    def test_a_dropped_result_gives_back_its_data(self):
        result = fit(y := Y.copy(), workers=2)
        data, number = weakref.ref(y), result._fitted.problem.objective.unrecorded.workers._number
        del result, y
        gc.collect()
        assert data() is None

        def forgotten(p):
            assert number not in workers._kept

        assert fit(effect=forgotten, workers=2).converged

    def test_fits_on_several_threads_share_the_workers(self):
        def estimate(shift):
            here = os.getpid()
            try:
                return fit(Y + shift, lambda p: shift == 2 and os.getpid() != here and {}["bug"], workers=2).x[0]
            except KeyError:
                return np.nan

        with ThreadPoolExecutor(3) as pool:
            found = list(pool.map(estimate, range(5), timeout=WAIT))
        np.testing.assert_allclose(found, Y.mean() + np.array([0, 1, np.nan, 3, 4]), atol=1e-5)

    @needs_fork
    @pytest.mark.filterwarnings("ignore:.*fork")
    def test_a_forked_child_works_alone(self):
        def work():
            again = fit(workers=2)
            found = again.x, again.evaluations, result.covariance("robust"), result.bootstrap(3, threads=2).draws
            return found, len(multiprocessing.active_children())

        result, alone = fit(workers=2), fit()
        found, children = in_a_forked_child(work)
        expected = alone.x, alone.evaluations, alone.covariance("robust"), alone.bootstrap(3, threads=1).draws
        np.testing.assert_equal((found, children), (expected, 0))

    @pytest.mark.filterwarnings("error")
    def test_a_daemon_works_alone(self, monkeypatch):
        monkeypatch.setattr(multiprocessing.current_process(), "daemon", True)
        here = os.getpid()
        result = fit(effect=lambda p: os.getpid() == here or os._exit(1), workers=2)
        assert result.converged and len(result.bootstrap(3, threads=2).draws) == 3

    def test_a_module_that_workers_lack_is_named(self, monkeypatch):
        monkeypatch.setitem(sys.modules, "only_here", module := types.ModuleType("only_here"))
        with pytest.raises(cml.InputError, match="cannot load the likelihood.*only_here"):
            fit(effect=lambda p: module, workers=2)

    def test_a_death_among_the_differences_costs_one_fit(self):
        here = os.getpid()
        with pytest.raises(cml.InputError, match="a worker process died") as caught:
            fit(effect=lambda p: os.getpid() == here or os._exit(1), workers=2)
        assert caught.value.retcode == 3
        assert fit(workers=2).converged

    def test_a_death_among_the_replicates_keeps_the_draws(self, tmp_path):
        here, path = os.getpid(), tmp_path / "a.draws"

        def simulate(theta, y, random):
            if os.getpid() != here and path.read_bytes().count(b"\n") > 2:
                os._exit(1)
            return random.normal(size=len(y))

        result = fit()
        with pytest.warns(cml.CMLWarning, match=r"stopped after \d+ of 5000 replicates: a worker process died"):
            draws = result.bootstrap(5000, simulate=simulate, threads=2, boot_fname=path)
        assert draws.retcode == 1 and len(draws.draws) == path.read_bytes().count(b"\n") - 1 >= 2
        np.testing.assert_array_equal(draws.draws[:2], result.bootstrap(2, simulate=simulate, threads=1).draws)

    @pytest.mark.parametrize("change", ["nothing", "folder", "path", "environment", "code"])
    def test_workers_are_retired_when_new_ones_would_differ(self, change, monkeypatch, tmp_path):
        own, retired = type(pools)(), []
        importlib.import_module("colorsys")
        own.refresh()
        own._by_size[2] = types.SimpleNamespace(shutdown=lambda wait: retired.append(wait))
        {
            "nothing": lambda: None,
            "folder": lambda: monkeypatch.chdir(tmp_path),
            "path": lambda: monkeypatch.syspath_prepend(tmp_path),
            "environment": lambda: monkeypatch.setenv("STUDY", "2"),
            "code": lambda: importlib.reload(sys.modules["colorsys"]),
        }[change]()
        own.refresh()
        assert len(retired) == (change != "nothing")


def test_a_likelihood_may_wait_for_a_fit_on_another_thread():
    x = np.random.default_rng(1).normal(size=len(Y))

    def inner(slope):
        return cml.fit(lambda a, x: -0.5 * (Y - a[0] - slope * x) ** 2, [0.0], x, jit=False).x[0]

    def outer(p, x):
        return -0.5 * (Y - pool.submit(inner, float(p[0])).result(WAIT) - p[0] * x) ** 2

    with ThreadPoolExecutor(1) as pool:
        assert cml.fit(outer, [0.0], x, cov_par="robust").x == pytest.approx(np.polyfit(x, Y, 1)[0], abs=1e-5)


def blas_threads():
    return {one["num_threads"] for one in threadpoolctl.threadpool_info() if one["user_api"] == "blas"}


@contextlib.contextmanager
def held_by_another_thread(manager):
    with ThreadPoolExecutor(1) as pool:
        pool.submit(manager.__enter__).result()
        try:
            yield pool
        finally:
            pool.submit(manager.__exit__, None, None, None).result()


class TestBlas:
    @pytest.fixture(autouse=True)
    def two_threads(self):
        before = blas.blas_threads()
        blas.set_blas_threads(2)
        if blas_threads() != {2} or any(library.is_per_thread for library in blas._libraries()):
            pytest.skip("this BLAS has no threads that the whole process shares")
        yield
        blas.set_blas_threads(before)

    def test_other_threads_can_still_set_limits(self):
        assert fit(np.resize(Y, 40_000), separable=True).converged
        with held_by_another_thread(threadpoolctl.threadpool_limits.wrap(1, "blas")):
            assert blas_threads() == {1}
        assert blas_threads() == {2}

    def test_the_first_holder_may_end_first(self):
        with contextlib.ExitStack() as later:
            with blas.one_blas_thread():
                later.enter_context(held_by_another_thread(blas.one_blas_thread()))
            assert blas_threads() == {1}
        assert blas_threads() == {2}

    def test_under_the_limit_of_another_thread(self):
        with threadpoolctl.threadpool_limits(3, "blas"):
            with held_by_another_thread(blas.one_blas_thread()):
                assert blas_threads() == {1}
            assert blas_threads() == {3}

    @needs_fork
    @pytest.mark.filterwarnings("ignore:.*fork")
    def test_a_forked_child_is_not_held_by_its_parents_threads(self):
        with held_by_another_thread(blas.one_blas_thread()):
            assert in_a_forked_child(blas_threads) == {2}


def test_a_limit_for_one_thread_is_lifted_by_that_thread(monkeypatch):
    own = threading.local()
    library = blas._Library(lambda: getattr(own, "count", 4), lambda count: setattr(own, "count", count), True)
    monkeypatch.setattr(blas, "_libraries", lambda: [library])
    with contextlib.ExitStack() as later:
        with blas.one_blas_thread():
            other = later.enter_context(held_by_another_thread(blas.one_blas_thread()))
        assert (library.threads(), other.submit(library.threads).result()) == (4, 1)


def test_loading_cvxpy_leaves_numpys_random_stream():
    program = """
import numpy as np, cml
np.random.seed(1)
cml.CML(np.arange(5.0), 0, lambda b, z: -(z - b[0]) ** 2, [0.0], bounds=(0, 1), jit=False)
import cml.optimize.direction.qp_cvxpy
print(np.random.rand())
"""
    printed = subprocess.check_output([sys.executable, "-c", program], text=True, timeout=WAIT)
    assert float(printed) == np.random.RandomState(1).rand()


def test_ignoring_warnings_concerns_one_thread_and_leaves_the_filters():
    with warnings.catch_warnings(record=True) as seen:
        warnings.simplefilter("always")
        before = list(warnings.filters)
        with contextlib.ExitStack() as later:
            with warnings_ignored():
                warn("hidden")
                later.enter_context(held_by_another_thread(warnings_ignored()))
            warn("shown")
        assert warnings.filters == before
    assert [str(one.message) for one in seen] == ["shown"]


def closed_stream():
    (stream := io.StringIO()).close()
    return stream


def broken_terminal():
    def fail(*text):
        raise OSError(errno.EPIPE, "Broken pipe")

    return types.SimpleNamespace(write=fail, flush=fail, isatty=lambda: True)


def show_warning(message, *rest):
    """As Python does, where pytest would only record it."""
    with contextlib.suppress(OSError):
        if sys.stderr is not None:
            sys.stderr.write(str(message))


STREAMS = {
    "closed": closed_stream,
    "logger": lambda: types.SimpleNamespace(write=len, flush=lambda: None),
    "missing": lambda: None,
    "broken": broken_terminal,
    "ascii": lambda: io.TextIOWrapper(io.BytesIO(), "ascii"),
}


@pytest.mark.parametrize("kind", STREAMS)
def test_progress_and_warnings_survive_any_stream(kind, monkeypatch):
    with warnings.catch_warnings(), monkeypatch.context() as patch:
        warnings.simplefilter("always")
        patch.setattr(warnings, "showwarning", show_warning)
        patch.setattr(sys, "stdin", closed_stream())
        for name in ("stdout", "stderr"):
            patch.setattr(sys, name, STREAMS[kind]())
        draws = cmlcount.poisson("y ~ x", firms()).bootstrap(5)
        stopped = fit(output=2, key=True, max_iters=1, par_names=["płaca", "v"], workers=2)
        squares = cml.nl("u = {a=3}*exp({b}*x)", firms(), output=1)
    assert (len(draws.draws), stopped.retcode, squares.retcode) == (5, 2, 0)


def test_a_bar_leaves_no_thread(monkeypatch):
    monkeypatch.setattr(sys, "stderr", terminal := type("Terminal", (io.StringIO,), {"isatty": lambda _: True})())
    before = set(threading.enumerate())
    cmlcount.poisson("y ~ x", firms()).bootstrap(5)
    assert "bootstrap" in terminal.getvalue() and set(threading.enumerate()) <= before

"""Fits on a recording: the same answers as by differences, and no wrong recording ever in a result."""

import functools
import math
import pickle
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
import statsmodels.api as sm
from scipy import integrate, special, stats
from support import published

import cml
from benchmarks.likelihoods import CASES

RANDOM = np.random.default_rng(1)
X = np.c_[np.ones(600), RANDOM.normal(size=(600, 2))]
Y = X @ [1, 0.5, -0.5] + 1.5 * RANDOM.normal(size=600)
START, BOUNDS = [0, 0, 0, 1], [(None, None)] * 3 + [(1e-3, None)]


def normal(p, y):
    return -np.log(p[3]) - 0.5 * ((y - X @ p[:3]) / p[3]) ** 2


def in_a_loop(p, y):
    errors, out = y - X @ p[:3], np.empty(len(y))
    for t in range(len(y)):
        out[t] = -math.log(p[3]) - 0.5 * (errors[t] / p[3]) ** 2
    return out


def fit(loglik, start=START, data=Y, **options):
    return cml.fit(loglik, start, data, **({"bounds": BOUNDS} | options))


def assert_same(found, expected, tolerance=1e-4):
    assert found.retcode == expected.retcode == 0
    np.testing.assert_allclose(
        (found.x - expected.x) / np.where(expected.se > 0, expected.se, 1), 0, atol=10 * tolerance
    )
    np.testing.assert_allclose(found.se, expected.se, rtol=tolerance)
    assert found.loglik == pytest.approx(expected.loglik, abs=1e-6)


def as_without(loglik, *arguments, jit=None, **options):
    found = fit(loglik, *arguments, jit=jit, **options)
    assert_same(found, fit(loglik, *arguments, jit=False, **options))
    return found


@pytest.mark.parametrize("name", CASES)
def test_the_benchmarks_likelihoods(name):
    loglik, start, data, bounds = CASES[name](0.25 if "_loop" in name or "_lists" in name else 0.1)
    found = as_without(loglik, start, data, bounds=bounds, jit=True)
    assert found.jit == ("tape" if name.endswith(("loop", "quadrature", "filter", "lists", "groups")) else "rows")


def test_a_probit_on_published_data_against_statsmodels():
    patients = published("AER", "NMES1988").assign(y=lambda d: 1 * (d.hospital > 0), one=1.0)
    names = ["one", "chronic", "age", "income"]
    result = cml.fit(lambda b, d: stats.norm.logcdf((2 * d.y - 1) * (d[names] @ b)), np.zeros(4), patients)
    peer = sm.Probit(patients.y, patients[names]).fit(disp=0, cov_type="HC0")
    assert result.jit == "rows"
    np.testing.assert_allclose(result.x, peer.params, rtol=1e-8)
    np.testing.assert_allclose(result.covariance("robust"), peer.cov_params(), rtol=1e-6)


@pytest.mark.parametrize(("loglik", "kind"), [(normal, "rows"), (in_a_loop, "tape")])
def test_inference_uses_the_recording(loglik, kind):
    calls = []
    options = {"weight": np.arange(600) % 3, "constraints": "P02 >= 0.45"}

    def counted(p, y):
        calls.append(None)
        return loglik(p, y)

    recorded, plain = fit(counted, jit=True, **options), fit(normal, jit=False, **options)
    assert recorded.jit == kind and len(calls) <= 10
    for use, most in (
        (lambda one: one.covariance("cluster", cluster=np.arange(600) // 9), 0),
        (lambda one: one.covariance("hac", lags=3), 0),
        (lambda one: np.asarray(one.conf_int("lr")), 8),
        (lambda one: one.test("P01 = 0.9").pvalue, 1),
        (lambda one: one.profile("P04", threads=1)["P04"]["loglik"], 2),
        (lambda one: one.bootstrap(8, threads=1).draws, 8),
        (lambda one: one.bayes(30, threads=1).mean.round(1), 150),
    ):
        calls.clear()
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr("warnings.warn", lambda *_, **__: None)  # of the boundary and the few draws
            np.testing.assert_allclose(use(recorded), use(plain), rtol=2e-3, atol=1e-6)
        assert len(calls) <= most
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(recorded)).conf_int("lr"), recorded.conf_int("lr"))


def test_batched_replicates_with_parameters_in_another_order():
    def loglik(p, y):
        return normal(p[::-1], y)

    draws = (cml.fit(loglik, START[::-1], Y, jit=jit).bootstrap(6, threads=1).draws for jit in (True, False))
    np.testing.assert_allclose(*draws, atol=1e-5)


class TestFronts:
    def test_gauss(self):
        def lpr(b, z):
            return normal(b, z[:, 0])[:, None]

        assert_same(result := cml.CML(Y[:, None], 0, lpr, START, jit=True), fit(normal))
        assert result.jit == "rows"

    @pytest.mark.parametrize("layout", [{"lag": 1}, {"row": 1}, {"row": 50}, {"separable": True}])
    def test_rows_in_pieces(self, layout):
        def loglik(p, z):
            z, before = (z[-1:], z[0, 0]) if "lag" in layout else (z, 0)
            return -np.log(p[3]) - 0.5 * ((z[:, 0] - z[:, 1:] @ p[:3] - 0.1 * before) / p[3]) ** 2

        assert as_without(loglik, START, np.c_[Y, X][:150], jit=True, **layout).jit in ("rows", "tape")

    def test_index_model_with_masks(self):
        def tobit(y, mean, sd):
            out, seen = np.zeros(len(y)), y > 0
            out[seen] = stats.norm.logpdf(y[seen], mean[seen], sd[seen])
            out[~seen] = special.log_ndtr(-(mean / sd)[~seen])
            return out

        model = cml.IndexModel(tobit, np.tile(np.maximum(Y, 0), 9), {"mean": np.tile(X, (9, 1)), "sd": None})
        assert as_without(model, START, None).jit == "rows"

    def test_an_index_model_that_reads_its_neighbours_is_still_refused(self):
        model = cml.IndexModel(
            lambda y, m: -((y - m - np.roll(m, 1) / 2) ** 2), np.tile(Y, 9), {"m": np.tile(X, (9, 1))}
        )
        with pytest.raises(cml.InputError, match="elementwise"):
            cml.fit(model)

    @pytest.mark.parametrize("kind", ["rows", "tape"])
    @pytest.mark.parametrize(
        "options",
        [{}, {"lnlsq": -9, "vce": "hc3"}, {"bounds": {"b1": (None, 0.6)}}, {"weight": 1 + np.arange(600) % 3},
         {"loss": lambda y, fitted, b: np.log(1 + (y - fitted) ** 2)}],
    )  # fmt: skip
    @pytest.mark.filterwarnings("ignore:the likelihood ratio is not robust")
    def test_nl(self, kind, options):
        def curve(b, x):
            return (
                b[0] * np.exp(b[1] * (x[:, 1] if kind == "rows" else np.cumsum(x[:, 1] + b[2] / 99) / 50))
                + b[2] * x[:, 2]
            )

        fits = [cml.nl(curve, X, [1, 0.1, 0], response=Y, jit=jit, **options) for jit in (True, False)]
        assert [one.jit for one in fits] == [kind, "off: jit=False"]
        assert_same(*fits)
        np.testing.assert_allclose(
            *(np.asarray(one.conf_int("wald" if "loss" in options else "lr", params="b3")) for one in fits), atol=1e-4
        )

    def test_methods_partials_modules_and_numba(self):
        import numba

        @numba.njit
        def squares(errors):
            out = np.empty(len(errors))
            for t in range(len(errors)):
                out[t] = errors[t] ** 2
            return out

        class Model:
            def __init__(self):
                self.X, self.distribution = X, stats.norm

            def errors(self, p, y):
                return y - self.X.dot(p[:3])

            def __call__(self, p, y, scale):
                from math import log

                self.last = p
                return self.distribution.logpdf(0, 0, scale) - log(p[3]) - squares(self.errors(p, y)) / (2 * p[3] ** 2)

        model = Model()
        loglik = functools.partial(model, scale=1.0)
        assert as_without(loglik, jit=True).jit == "tape" and type(model.last) is np.ndarray
        assert "squares is compiled already" in fit(loglik).jit


class TestChoice:
    def test_the_reason_names_the_line(self):
        def loglik(p, y):
            spread = float(p[3])
            return normal([*p[:3], spread], y)

        line = loglik.__code__.co_firstlineno + 1
        assert as_without(loglik).jit.endswith(f"a float, in line {line} of test_recording.py: spread = float(p[3])")
        with pytest.raises(cml.InputError, match=f"cannot be recorded.*line {line}"):
            fit(loglik, jit=True)

    @pytest.mark.parametrize(
        ("options", "reason"),
        [({"grad_method": "central"}, "asks for differences"), ({"hess_proc": lambda p, y: np.eye(4)}, "hess_proc")],
    )
    def test_the_users_own_derivatives_are_obeyed(self, options, reason):
        with pytest.warns(cml.ConvergenceWarning):
            assert reason in fit(normal, max_iters=0, **options).jit
        with pytest.raises(cml.InputError, match=reason):
            fit(normal, jit=True, **options)

    def test_a_callback_may_ask_for_differences(self):
        result = fit(normal, jit=True, callback=lambda state: state.set(grad_method="central"))
        assert "during the iterations" in result.jit and result.converged

    def test_what_has_nothing_to_record(self):
        assert cml.mlexp("-(y - {m})^2", {"y": Y}).jit == "off: the derivatives are exact already"
        assert "too small" in cml.fit(lambda p, y: -((y - p[0]) ** 2), [0], Y[:20]).jit
        with pytest.raises(cml.InputError, match="exact already"):
            cml.nl("y = {m}", {"y": Y}, jit=True)

    def test_an_undefined_start_keeps_its_own_code(self):
        with pytest.warns(cml.ConvergenceWarning):
            assert cml.fit(normal, [0, 0, 0, -1], Y, jit=True).retcode == 7

    def test_a_tape_has_a_limit(self, monkeypatch):
        monkeypatch.setattr("cml.recording.tape.recorder.MOST_NODES", 1000)
        assert "longer than 1,000 operations" in as_without(in_a_loop).jit

    @pytest.mark.parametrize(
        ("prelude", "printed"),
        [("", "rows False"), ("sys.modules['numba'] = None; loop = True", "off: a tape needs Numba")],
    )
    def test_numba_is_loaded_only_for_a_tape(self, prelude, printed):
        program = f"""
import sys; loop = False; {prelude}
import numpy as np, cml
y = np.sin(np.arange(20000.0))
loglik = lambda p, y: -(y - p[0]) ** 2 - sum((p[0] - p[1] * v) ** 2 for v in y[: 20000 * loop]) / 1e4 - p[1] ** 2
result = cml.fit(loglik, [1, 1], y)
print(result.jit, "numba" in sys.modules, result.retcode)
"""
        output = subprocess.check_output(
            [sys.executable, "-c", program], cwd=Path(cml.__file__).parent.parent, text=True
        )
        assert output.startswith(printed) and output.endswith(" 0\n")

    def test_kernels_compile_where_nothing_can_be_cached(self):
        from cml.recording.tape.compiling import kernel

        homeless = type(normal)((lambda x: x + 1).__code__.replace(co_filename="<nowhere>"), {})
        assert kernel(homeless)(1) == 2


@pytest.mark.parametrize("base", [normal, in_a_loop])
class TestTrust:
    def test_a_branch_that_rejects(self, base):
        def loglik(p, y):
            return np.full(len(y), -np.inf) if p[3] <= 0 else base(p, y)

        assert as_without(loglik, [0, 0, 0, 9], bounds=None, jit=True).jit in ("rows", "tape")

    def test_a_branch_between_the_start_and_the_maximum(self, base):
        def loglik(p, y):
            return base(p, y) - ((p[0] - 0.5) ** 3 if p[0] > 0.5 else 0)

        assert as_without(loglik, jit=True).jit in ("rows", "tape")

    def test_a_branch_between_the_maximum_and_a_limit(self, base):
        edge = fit(normal).x[0] + 0.05

        def loglik(p, y):
            return base(p, y) - ((p[0] - edge) ** 3 * 9 if p[0] > edge else 0)

        limits = (np.asarray(fit(loglik, jit=jit).conf_int("lr", params=0)) for jit in (True, False))
        np.testing.assert_allclose(*limits, atol=1e-4)

    @pytest.mark.parametrize("is_zero", [lambda b: b == 0, lambda b: abs(b) < 1e-9])
    def test_a_special_case_at_a_start_of_zero(self, base, is_zero):
        def loglik(p, y):
            return base(np.array([p[0], 0 if is_zero(p[1]) else p[1], p[2], p[3]]), y)

        assert_same(fit(loglik, jit=True), fit(normal))

    def test_buffers_and_views_changed_in_place(self, base):
        kept = np.zeros(4)

        def loglik(p, y):
            slopes = p[1:3]
            slopes *= 2
            kept[:] = p
            first = kept[:2]
            first[0] += 1
            return base(kept, y)

        found = fit(loglik, jit=True)
        np.testing.assert_allclose(kept, fit(normal).x, atol=1e-6)
        assert_same(found, fit(loglik, jit=False))

    def test_a_buffer_of_data_that_is_reused(self, base):
        def loglik(p, y):
            work = y.copy()
            first = base(p, work)
            work *= 2
            return first + base(p, work)

        assert as_without(loglik, jit=True).jit in ("rows", "tape")

    def test_side_effects(self, base, capsys):
        class Log(list):
            pass

        seen = Log()

        def loglik(p, y):
            values = base(p, y)
            seen.append((p, p[0] * 2, values))
            print(f"{p[0]:.3f}", p)
            return values

        result = fit(loglik, jit=True)
        assert all(type(p) is np.ndarray for p, _, _ in seen) and "0.000 [" in capsys.readouterr().out
        for p, twice, values in [*seen, *pickle.loads(pickle.dumps(list(seen)))]:
            assert float(twice) == 2 * np.asarray(p)[0] and np.round(p, 2).shape == (4,)
            np.testing.assert_allclose(values + 0, normal(np.array(p.tolist()), Y))
        assert (seen[-1][0] == result.x).all()

    def test_random_draws(self, base):
        random = np.random.default_rng(0)
        with pytest.raises(cml.InputError, match="draw random numbers"):
            fit(lambda p, y: base(p, y + 0.1 * random.normal(size=600)), jit=True)

        def seeded(p, y):
            return base(p, y + np.random.default_rng(0).normal(size=600))

        assert as_without(seeded, jit=True).jit in ("rows", "tape")

    @pytest.mark.parametrize("caught", [Exception, BaseException])
    def test_a_caught_error_still_spoils(self, base, caught):
        def loglik(p, y):
            try:
                penalty = integrate.quad(lambda t: t * p[0] ** 2, 0, 1)[0]
            except caught:
                penalty = 0.0
            return base(p, y) - penalty

        assert "a float" in as_without(loglik).jit

    def test_an_error_that_serves_as_a_test(self, base):
        def loglik(p, y):
            try:
                np.linalg.cholesky(np.array([[1, p[0]], [p[0], 1.5]]))
            except np.linalg.LinAlgError:
                return -np.inf
            return base(p, y)

        recorded = fit(loglik, jit=True)._fitted.problem.objective
        with np.errstate(all="ignore"):
            assert recorded.evaluate(np.array([1.3, 0, 0, 1])).cost == np.inf

    def escaping(self, base, edge):
        """Text hides from the stand-ins a term that begins beyond the edge."""
        return lambda p, y: base(p, y) - 9 * max(float(f"{p[0]:.17g}") - edge, 0) ** 3

    def test_what_escapes_is_found_at_the_start(self, base):
        assert as_without(self.escaping(base, -1)).jit.startswith("off: ")
        with pytest.raises(cml.InputError, match="disagrees with the function at the start"):
            fit(self.escaping(base, -1), jit=True)

    def test_what_escapes_is_found_at_the_estimates(self, base):
        with pytest.warns(cml.CMLWarning, match="repeated with differences"):
            assert "at the estimates" in as_without(self.escaping(base, 0.5), jit=True).jit

    def test_what_escapes_is_found_in_inference(self, base):
        x = fit(normal).x[0]
        recorded, plain = (fit(self.escaping(base, x + 0.01), jit=jit) for jit in (True, False))
        assert recorded.jit in ("rows", "tape")
        np.testing.assert_allclose(*(np.asarray(one.conf_int("lr", params=0)) for one in (recorded, plain)), atol=1e-4)
        assert recorded.test(f"P01 = {x + 0.1}").pvalue == pytest.approx(
            plain.test(f"P01 = {x + 0.1}").pvalue, rel=1e-3
        )
        np.testing.assert_allclose(*(one.bootstrap(5, threads=1).draws for one in (recorded, plain)), atol=1e-4)

    def test_a_closure_that_changes_between_fits(self, base):
        def loglik(p, y):
            return base(p, y + shift)

        shift = 0.0
        first = fit(loglik, jit=True)
        limits = np.asarray(first.conf_int("lr"))
        shift = 3.0
        assert fit(loglik, jit=True).x[0] == pytest.approx(first.x[0] + 3)
        np.testing.assert_array_equal(first.conf_int("lr"), limits)

    def test_fits_in_several_threads(self, base):
        together = threading.Barrier(4)

        def estimates(shift):
            together.wait()
            return fit(base, data=Y + shift, jit=True).x

        with ThreadPoolExecutor(4) as pool:
            found = list(pool.map(estimates, range(4)))
        np.testing.assert_array_equal(found, [fit(base, data=Y + shift, jit=True).x for shift in range(4)])
        assert base.__globals__["np"] is np and base.__globals__["math"] is math


def test_a_branch_on_each_observation():
    def threshold(p, y):
        errors, out = y - X @ p[:3], []
        for error in errors:
            out.append(-math.log(p[3]) - 0.5 * (error / p[3]) ** 2 + (0.01 * error**3 if error < 0 else 0))
        return np.array(out)

    recorded = as_without(threshold, jit=True)
    np.testing.assert_allclose(recorded.covariance("opg"), fit(threshold, jit=False).covariance("opg"), rtol=1e-4)


class TestWorkers:
    @pytest.mark.parametrize("total", [False, True])
    def test_the_same_digits(self, total):
        def loglik(p, y):
            return normal(p, y).sum() if total else normal(p, y)

        one, two = (fit(loglik, jit=False, workers=count) for count in (1, 2))
        assert (one.x.tobytes(), one.cov.tobytes(), one.evaluations) == (
            two.x.tobytes(),
            two.cov.tobytes(),
            two.evaluations,
        )
        np.testing.assert_array_equal(one.conf_int("lr", params=0), two.conf_int("lr", params=0))
        np.testing.assert_array_equal(
            pickle.loads(pickle.dumps(two)).conf_int("lr", params=0), one.conf_int("lr", params=0)
        )

    def test_the_points_are_evaluated_elsewhere(self):
        here = []
        result = fit(lambda p, y: here.append(None) or normal(p, y), jit=False, workers=2)
        assert len(here) < result.evaluations / 2

    def test_refusals(self):
        lock = threading.Lock()
        with pytest.raises(cml.InputError, match="can be pickled"):
            fit(lambda p, y: normal(p, y) + lock.locked(), jit=False, workers=2)
        with pytest.raises(cml.InputError, match="workers is for plain likelihoods"):
            cml.mlexp("-(y - {m})^2", {"y": Y}, workers=2)

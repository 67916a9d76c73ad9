"""Threads, workers and pickles change nothing."""

import copy
import pickle
import subprocess
import sys
import warnings
from concurrent.futures import ThreadPoolExecutor

import dask.dataframe as dd
import numpy as np
import pytest
from support import firms, poisson, poisson_data, poisson_rows

import cml
import cmlcount

FIRMS, DATA = firms(), poisson_data(60)
BOUNDS = {"bounds": (-0.1, None)}


def line(theta, frame):
    return theta[0] + theta[1] * frame.x


def last_row(theta, z):
    return poisson_rows(theta, z[-1:])


RESULTS = {
    "function": lambda _: cml.fit(poisson_rows, [0, 0, 0], DATA, **BOUNDS),
    "separable": lambda _: cml.fit(poisson_rows, [0, 0, 0], DATA, separable=True, ineq_proc=np.cos),
    "lags": lambda _: cml.fit(last_row, [0, 0, 0], DATA[:20], lag=1),
    "procedure": lambda _: cml.CML(DATA, 0, poisson_rows, [0, 0, 0], **BOUNDS),
    "index": lambda _: cml.fit(cml.IndexModel(poisson, "y", {"eta": "bs(x, df=4) + C(f, Sum)"}), None, FIRMS),
    "mlexp": lambda _: cml.mlexp("y*{b: _cons x} - exp({b:})", FIRMS, constraints="b_x^2 <= 0.1"),
    "nl": lambda _: cml.nl("u = {a=3}*exp({b}*x)", FIRMS, vce="bootstrap", num_sample=3),
    "nl function": lambda _: cml.nl(line, FIRMS, [0, 0], response="u"),
    "count": lambda _: cmlcount.negbin("y ~ center(x) + C(f)", FIRMS, cluster="id"),
    "streamed": lambda path: cmlcount.poisson("y ~ x + C(f)", FIRMS.to_parquet(path) or path, row=50),
}


@pytest.mark.parametrize("front", RESULTS)
def test_a_result_pickles_and_goes_on_working(front, tmp_path):
    result = RESULTS[front](tmp_path / "firms.parquet")
    limits = result.conf_int(params=1)
    for other in (pickle.loads(pickle.dumps(result)), copy.deepcopy(result), copy.copy(result)):
        assert str(other) == str(result)
        np.testing.assert_allclose(other.conf_int(params=1), limits)
        np.testing.assert_allclose(other.covariance("hac"), result.covariance("hac"))


def test_what_a_result_gives_pickles():
    result = cml.fit(poisson_rows, [0, 0, 0], DATA)
    for item in (
        result.conf_int("lr"),
        result.test("P02 = 0"),
        result.nlcom("P01*P02", method="lr"),
        result.profile(0, num_cat=2),
        result.bootstrap(3),
        cml.CMLBoot(DATA, 0, poisson_rows, [0, 0, 0], num_sample=3),
    ):
        assert repr(pickle.loads(pickle.dumps(item))) == repr(item)


def test_fits_never_touch_the_warning_filters(monkeypatch):
    touched = []

    class Watched(warnings.catch_warnings):
        def __enter__(self):
            touched.append(sys._getframe(1).f_globals["__name__"])
            return super().__enter__()

    def fit(_):
        cmlcount.poisson("y ~ C(f)", FIRMS).predict(FIRMS[:2])
        return cml.CML(DATA, 0, poisson_rows, [0, 0, 0], bounds=(0.1, 0.2)).x

    monkeypatch.setattr(warnings, "catch_warnings", Watched)
    with ThreadPoolExecutor(2) as pool:
        assert np.ptp(list(pool.map(fit, range(4))), axis=0).max() == 0
    assert not [name for name in touched if name.startswith(("cml", "cvxpy"))]


def scratching(theta, z):
    z[:, 1] = z[:, 0] - theta[0]
    return -0.5 * z[:, 1] ** 2


def test_data_is_as_writable_in_a_worker():
    result = cml.fit(scratching, [0.0], np.random.default_rng(0).normal(size=(70_000, 2)))
    np.testing.assert_array_equal(result.bootstrap(2, threads=2).draws, result.bootstrap(2, threads=1).draws)


def test_streamed_data_is_writable_and_its_file_is_not_written_to(tmp_path):
    def on_frame(theta, frame):
        frame.loc[:, "V2"] = frame.V1 - theta[0]
        return -0.5 * frame.V2**2

    np.save(path := tmp_path / "z.npy", FIRMS[["x", "z"]].to_numpy())
    before, mapped = path.read_bytes(), np.load(path, mmap_mode="r")
    parts = dd.from_pandas(FIRMS[["x", "z"]].set_axis(["V1", "V2"], axis=1), npartitions=2)
    for function, data in ((scratching, mapped), (on_frame, path), (on_frame, parts)):
        assert cml.fit(function, [0], data, separable=True, row=100).x == pytest.approx(FIRMS.x.mean())
    assert path.read_bytes() == before


def test_a_script_that_imports_a_ufunc_by_name_runs_in_processes(tmp_path):
    (script := tmp_path / "script.py").write_text(
        "import joblib, numpy as np, cml\n"
        "from scipy.special import gammaln\n"
        "result = cml.fit(lambda p, y: y * p[0] - np.exp(p[0]) - gammaln(y + 1), [0], np.arange(9.0))\n"
        "print(len(result.bootstrap(2, threads=2).draws))\n"
    )
    assert subprocess.check_output([sys.executable, script], text=True).strip() == "2"


@pytest.mark.skipif(sys.platform == "win32", reason="no limit on the size of files")
def test_a_full_disk_keeps_the_draws(tmp_path):
    import resource

    result, path = cmlcount.poisson("y ~ x", FIRMS), tmp_path / "full.draws"
    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (20_000, before[1]))
    try:
        with pytest.warns(cml.CMLWarning, match="cannot write draws to .*full.draws"):
            draws = result.bootstrap(400, boot_fname=path)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)
    assert len(draws.draws) == 400 and path.stat().st_size == 20_000
    np.testing.assert_array_equal(result.bootstrap(400, boot_fname=path).draws, draws.draws)

"""Blocks, lags, streamed files and a real Dask cluster, against fits in memory."""

import os
import signal
import time

import joblib
import numpy as np
import pandas as pd
import pytest
from support import normal_rows, poisson, poisson_data, poisson_rows, poisson_scores

import cml
import cmlcount
from benchmarks.gauss_files import write_gauss
from cml.data import dask_source, sources

Z = poisson_data(30_000, (0.3, 0.2, -0.1))
FRAME = pd.DataFrame(Z, columns=["y", "one", "x", "z"]).assign(w=np.arange(30_000) % 3.0, g=np.arange(30_000) // 70.0)
# Sorted, so that no part holds every level.
LEVELLED = FRAME.assign(area=np.repeat(["south", "north", "west"], [14_000, 15_997, 3]))
MODEL = cml.IndexModel(poisson, "y", {"eta": "x + z"})


def assert_equal_fits(found, expected):
    assert (found.retcode, found.nobs, len(found.names)) == (0, expected.nobs, len(expected.names))
    np.testing.assert_allclose(found.x, expected.x, atol=1e-8, rtol=0)
    np.testing.assert_allclose(found.se, expected.se, rtol=1e-4, atol=1e-8)
    assert found.f == pytest.approx(expected.f, abs=1e-10)


@pytest.mark.parametrize("row", [1, 7])
def test_row_passes_that_many_rows_in_order(row):
    z, seen = Z[:20], []

    def loglik(p, block):
        seen.append(block)
        return poisson_rows(p, block) if row > 1 else float(poisson_rows(p, block)[0])

    assert_equal_fits(
        cml.CML(z, 0, loglik, np.zeros(3), row=row, cov_par=3), cml.fit(poisson_rows, np.zeros(3), z, cov_par=3)
    )
    assert {len(block) for block in seen} == {row, 20 % row or row}
    assert (np.vstack(seen[1 : 1 + -(-20 // row)]) == z).all()


def test_rowfac_shrinks_the_blocks():
    def longest(**changes):
        seen = []
        cml.fit(
            cml.IndexModel(lambda y, eta: seen.append(len(y)) or poisson(y, eta), "y", {"eta": "x"}),
            data=FRAME,
            **changes,
        )
        return max(seen)

    assert longest(rowfac=0.25) < longest() / 3


def test_lag_passes_each_row_with_its_predecessors():
    y = np.random.default_rng(0).normal(size=40).cumsum()
    weights = np.arange(40) % 2 + 1
    lagged = cml.CML(
        y,
        0,
        lambda p, z: normal_rows([p[0] * z[0, 0] + p[1] * z[1, 0], p[2]], z[2, 0]),
        [0, 0, 1],
        lag=2,
        weight=weights,
    )
    direct = cml.fit(
        lambda p, _: normal_rows([p[0] * y[:-2] + p[1] * y[1:-1], p[2]], y[2:]), [0, 0, 1], weight=weights[2:]
    )
    assert_equal_fits(lagged, direct)
    with_gradient = cml.fit(
        lambda p, z: poisson_rows(p, z)[-1], np.zeros(3), Z[:30], lag=1, grad_proc=lambda p, z: poisson_scores(p, z)[-1]
    )
    assert_equal_fits(with_gradient, cml.fit(poisson_rows, np.zeros(3), Z[1:30]))


@pytest.fixture(params=["gauss", "parquet", "numpy", "memmap"])
def streamed(request, tmp_path, monkeypatch):
    monkeypatch.setattr(sources, "STREAM_FROM", 0)
    monkeypatch.setattr(sources, "_PART_CELLS", 40_000)
    monkeypatch.setattr(sources.FileSource, "sample_cells", 9000)
    path = tmp_path / "data.npy"
    if request.param == "gauss":
        write_gauss(path, FRAME.to_numpy(), list(FRAME))
    elif request.param == "parquet":
        FRAME.to_parquet(path, row_group_size=2500)
    else:
        np.save(path, FRAME.to_numpy())
    return np.load(path, mmap_mode="r") if request.param == "memmap" else path


def check_against_memory(data, **more):
    options = {"weight": "w", "cluster": "g", "constraints": "x <= 0.19"}
    fits = [
        lambda data: cml.fit(MODEL, data=data, **options, **more),
        lambda data: cmlcount.hurdlep("y ~ x | z + C(w)", data, cov_par="robust", num_obs=60_000, **more),
        lambda data: cml.mlexp("y*{xb: x _cons} - exp({xb:})", data, where="g > 200", **more),
        lambda data: cml.CML(data, ["y", "one", "x"], poisson_rows, [0, 0], separable=True, weight="w", **more),
    ]
    for fit in fits:
        found = fit(data)
        assert not found._fitted.problem.objective.rows.in_memory
        assert_equal_fits(found, fit(FRAME))


def test_streamed_fits_equal_those_in_memory(streamed):
    check_against_memory(streamed, altnam=list(FRAME))


def test_what_streamed_fits_can_and_cannot_do(tmp_path):
    frame = LEVELLED.copy()
    frame.loc[20_001, "x"], frame.loc[25_000, "z"] = np.nan, -1.0
    frame.to_parquet(tmp_path / "data.parquet", row_group_size=4000)
    path, options = tmp_path / "data.parquet", {"rowfac": 0.01}
    result, expected = (
        cmlcount.poisson("y ~ x + area", path, miss="drop", **options),
        cmlcount.poisson("y ~ x + area", frame, miss="drop"),
    )
    assert_equal_fits(result, expected)
    assert (result.names, result.dropped) == (expected.names, 1)
    np.testing.assert_allclose(result.conf_int("lr", params="x"), expected.conf_int("lr", params="x"), atol=1e-7)
    assert result.predict(LEVELLED[-2:]) == pytest.approx(expected.predict(LEVELLED[-2:]))
    with pytest.raises(cml.InputError, match="row 20001 "):
        cmlcount.poisson("y ~ x + area", path, **options)
    for attempt in (result.bootstrap, result.residuals, lambda: cmlcount.poisson("y ~ scale(z)", path, **options)):
        with pytest.raises(cml.InputError, match="in memory"):
            attempt()


@pytest.fixture(scope="module")
def client():
    from distributed import Client, LocalCluster

    options = {
        "n_workers": 2,
        "threads_per_worker": 1,
        "host": "127.0.0.1",
        "dashboard_address": None,
        "silence_logs": 50,
    }
    with LocalCluster(**options) as cluster, Client(cluster) as client:
        yield client


@pytest.mark.xdist_group("dask")
class TestOnACluster:
    def test_data_frames_and_arrays(self, client):
        import dask.array
        import dask.dataframe

        check_against_memory(dask.dataframe.from_pandas(FRAME, npartitions=3))
        array = dask.array.from_array(Z, chunks=(11_000, 2))
        assert_equal_fits(
            cml.fit(poisson_rows, np.zeros(3), array, separable=True), cml.fit(poisson_rows, np.zeros(3), Z)
        )
        with pytest.raises(cml.InputError, match="separable=True"):
            cml.fit(poisson_rows, np.zeros(3), array)

    def test_levels_agree_across_partitions_and_little_travels(self, client, monkeypatch):
        import dask.dataframe

        sizes, original = [], dask_source._PickledFunction.__init__

        def recording(pickled, function):
            original(pickled, function)
            sizes.append(len(pickled.payload))

        monkeypatch.setattr(dask_source._PickledFunction, "__init__", recording)
        frame = dask.dataframe.from_pandas(LEVELLED, npartitions=5)
        frame, local = frame[frame.g > 100], LEVELLED[LEVELLED.g > 100]  # which empties one partition
        result, expected = cmlcount.poisson("y ~ x*area - x:area", frame), cmlcount.poisson("y ~ x + area", local)
        assert_equal_fits(result, expected)
        assert result.names == expected.names
        assert max(sizes) < 20_000

    def test_replicates_and_profiles_through_joblib(self, client):
        here = os.getpid()

        def loglik(p, z):
            assert not watching or os.getpid() != here or (p == result.x).all()  # the check of the data
            return z[:, 0] * (z[:, 1:] @ p) - np.exp(z[:, 1:] @ p)

        watching = False
        result = cml.fit(loglik, np.zeros(3), Z[:200])
        expected = result.bootstrap(6, threads=1).draws, result.profile(0, num_cat=2, threads=1)["P01"]
        watching = True
        with joblib.parallel_config(backend="dask"):
            assert (result.bootstrap(6).draws == expected[0]).all()
            assert result.profile(0, num_cat=2)["P01"].equals(expected[1])

    @pytest.mark.skipif(not hasattr(signal, "SIGKILL"), reason="no SIGKILL")
    def test_a_killed_worker_changes_nothing(self, client, monkeypatch):
        import dask.dataframe

        frame = dask.dataframe.from_pandas(FRAME, npartitions=6)
        expected = cmlcount.poisson("y ~ x + z", frame)
        victim, calls, original = next(iter(client.run(os.getpid).values())), [], dask_source._PickledFunction.__init__

        def killing(pickled, function):
            calls.append(function)
            if len(calls) == 6:  # the data is on the workers, and the iterations are under way
                os.kill(victim, signal.SIGKILL)
                time.sleep(0.1)
            original(pickled, function)

        monkeypatch.setattr(dask_source._PickledFunction, "__init__", killing)
        result = cmlcount.poisson("y ~ x + z", frame)
        assert len(calls) >= 6
        assert (result.x.tobytes(), result.cov.tobytes()) == (expected.x.tobytes(), expected.cov.tobytes())

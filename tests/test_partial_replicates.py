"""A replicate that leaves some parameters undetermined counts for the others."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
from support import firms, gamma_rows, published

import cml
import cmlcount
from cml.inference.resampling.partial import moments

pytestmark = pytest.mark.filterwarnings("ignore:.*replicates failed")
FIRMS = firms()


@pytest.fixture(scope="module")
def effects():
    return cmlcount.poisson("y ~ 0 + x + z + C(id)", FIRMS)


def test_fixed_effects_by_cluster(effects, tmp_path):
    with pytest.warns(cml.CMLWarning, match="count for the rest"):
        draws = effects.bootstrap(150, cluster="id", boot_fname=tmp_path / "draws", threads=1)
    assert (draws.failed, draws.draws.shape, list(draws.counts[:2])) == (150, (0, 22), [150, 150])
    assert draws.counts[2:] / 150 == pytest.approx(1 - np.exp(-1), abs=0.13)
    np.testing.assert_allclose(
        draws.se[:2], np.sqrt(effects.covariance("cluster", cluster="id").diagonal()[:2]), rtol=0.2
    )
    np.testing.assert_allclose(draws.se, np.nanstd(draws.sample, axis=0, ddof=1))
    assert np.linalg.eigvalsh(draws.cov)[0] > -1e-12
    np.testing.assert_array_equal(cml.CMLBlimits(tmp_path / "draws"), draws.conf_int())
    assert f" {draws.counts[5]}\n" in str(draws)
    assert cml.CMLHist(draws, [1, 6]).figure and list(cml.CMLHist(draws, 6, output=0)[0].sum(axis=0)) == [
        draws.counts[5]
    ]
    assert len(draws.plot([0, 5]).axes) == 2


@pytest.mark.filterwarnings("ignore:the estimate is on or near")
def test_an_isotonic_fit():
    cars = published("datasets", "cars")
    X = 1.0 * (cars.speed.to_numpy()[:, None] == np.unique(cars.speed))
    model = cml.IndexModel(lambda y, m: -0.5 * ((y - m) / 15) ** 2, cars.dist, {"m": X})
    draws = cml.fit(model, C=np.diff(np.eye(19), axis=0), D=np.zeros(18)).bootstrap(40, threads=1)
    assert len(draws.draws) < 10 and draws.counts.min() > 15 and np.isfinite(draws.conf_int()).all()


def test_the_jackknife_of_fixed_effects():
    data = FIRMS[FIRMS.id < 6].assign(**{f"d{group}": 1 * (FIRMS.id == group) for group in range(6)})
    with pytest.warns(cml.CMLWarning, match="jackknife fits failed for c_d0"):
        result = cml.nl("u = {b}*x + {c: d0 d1 d2 d3 d4 d5}", data, cluster="id", vce="jackknife")
    within = data[["u", "x"]] - data.groupby("id")[["u", "x"]].transform("mean")
    slopes = np.array([np.polyfit(*within[data.id != group][["x", "u"]].T.values, 1)[0] for group in range(6)])
    assert result.se[0] == pytest.approx(np.sqrt(5 * slopes.var()))


def test_moments_against_pandas():
    draws = FIRMS[["x", "y", "u"]].mask(np.random.default_rng(0).random((200, 3)) < 0.3)
    counts, means, products = moments(draws.to_numpy())
    np.testing.assert_allclose([counts, means, products.diagonal()], [draws.count(), draws.mean(), draws.var(ddof=0)])
    np.testing.assert_allclose(products, draws.cov(), rtol=0.15)


def test_a_file_without_the_undetermined_parameters_resumes_whole(effects, tmp_path):
    path = tmp_path / "draws"
    effects.bootstrap(4, cluster="id", boot_fname=path)
    records = [json.loads(line) for line in path.read_text().splitlines()]
    lines = (
        json.dumps({key: record[key] for key in record if key not in ("undetermined", "scaled")}) for record in records
    )
    path.write_text("\n".join(lines) + "\n")
    resumed = effects.bootstrap(6, cluster="id", boot_fname=path, threads=1)
    np.testing.assert_array_equal(resumed.sample, effects.bootstrap(6, cluster="id", threads=1).sample)


@pytest.mark.parametrize("method", ["bootstrap", "bayes"])
def test_files_of_the_first_release_resume(method, tmp_path, monkeypatch):
    """They were written for this model, whose curved constraint is recognised by a value that the scales decide."""
    days = cml.datasets.load("strikes")["duration"].to_numpy()
    result = cml.fit(gamma_rows, {"shape": 1, "scale": 10}, days, bounds=(1e-8, None), constraints="shape*scale = 35")
    path = shutil.copy(Path(__file__).parent / f"{method}_v1.jsonl", tmp_path)
    assert np.isfinite(cml.CMLBlimits(path)).all()
    monkeypatch.setattr("cml.inference.resampling.run.posterior_sample", lambda *_: None)  # no part of what resumes
    resumed, unbroken = (getattr(result, method)(8, boot_fname=name, threads=1) for name in (path, None))
    np.testing.assert_allclose(resumed.raw, unbroken.raw, rtol=1e-6)


def test_a_file_of_frequencies_is_not_resumed_under_sampling_weights(tmp_path):
    weights = np.tile([0.0, 1, 1, 1], 50)
    cmlcount.poisson("y ~ x", FIRMS, weight=weights).bootstrap(2, boot_fname=tmp_path / "draws")
    with pytest.raises(cml.InputError, match="scaled differs"):
        cmlcount.poisson("y ~ x", FIRMS, weight=weights, weight_type="sampling").bootstrap(
            3, boot_fname=tmp_path / "draws"
        )

"""The bootstrap, the posterior, their file, and the procedures that describe draws."""

import io
import sys
from pathlib import Path

import numpy as np
import pytest
import statsmodels.api as sm
from scipy import stats
from support import count_cases, fit_case, normal_rows, poisson, poisson_data, poisson_rows, tobit, tobit_data

import cml
import cmlcount
from cml.inference.resampling.replicates import Scheme, unit_poisson

DATA = poisson_data()


def plain(z=DATA, **changes):
    return cml.fit(poisson_rows, dict.fromkeys("abc", 0), z, **changes)


def indexed(z=DATA, **changes):
    return cml.fit(cml.IndexModel(poisson, z[:, 0], {"eta": z[:, 1:]}), par_names=list("abc"), **changes)


def test_weights_are_poisson():
    draws = unit_poisson(np.random.default_rng(0), 3_000_001)
    expected = np.append(stats.poisson.pmf(range(8), 1), stats.poisson.sf(7, 1)) * len(draws)
    assert stats.chisquare(np.bincount(np.minimum(draws, 8).astype(int)), expected).pvalue > 0.01


def test_each_draw_is_the_weighted_fit():
    draws = indexed().bootstrap(3, state=5).draws
    for number, draw in enumerate(draws):
        weights = Scheme(5, None, None).weights(number, None, 300)
        peer = sm.GLM(DATA[:, 0], DATA[:, 1:], sm.families.Poisson(), freq_weights=weights).fit(tol=1e-12)
        np.testing.assert_allclose(draw, peer.params, atol=1e-7)


@pytest.mark.filterwarnings("ignore:the estimate is on or near")
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"constraints": ["a = -2*c", "b <= 0.34"]},
        {"bounds": {"b": (0.33, 1)}},
        {"active": [1, 0, 1]},
        {"constraints": "a*b = 0.17"},
    ],
)
def test_batches_agree_with_single_fits(options):
    np.testing.assert_allclose(indexed(**options).bootstrap(12).draws, plain(**options).bootstrap(12).draws, atol=1e-6)


@pytest.mark.parametrize("name", ["negbin_variance_function", "expgam_veteran_censored", "hurdlep_biochemists"])
def test_batches_of_several_equations(name):
    batched, single = (fit_case(count_cases()[name], **options) for options in ({}, {"algorithm": "bfgs"}))
    assert np.abs((batched.bootstrap(4).draws - single.bootstrap(4).draws) / batched.se).max() < 1e-4


def test_spread_matches_the_sandwich():
    z = tobit_data(400)
    result = cml.fit(cml.IndexModel(tobit, z[:, 0], {"mean": z[:, 1:], "variance": None}), [0, 0, 0, 1])
    np.testing.assert_allclose(result.bootstrap(600).se, np.sqrt(result.covariance("robust").diagonal()), rtol=0.1)


def test_clusters_and_frequencies():
    repeated = indexed(DATA.repeat(4, axis=0))
    np.testing.assert_allclose(
        repeated.bootstrap(20, cluster=np.arange(300).repeat(4)).draws, indexed().bootstrap(20).draws, atol=1e-7
    )
    np.testing.assert_allclose(indexed(weight=np.full(300, 4)).bootstrap(600).se, repeated.bootstrap(600).se, rtol=0.12)


def test_the_seed_alone_decides_the_draws():
    offset = 0.0
    closure = cml.fit(lambda p, z: poisson_rows(p + offset, z), np.zeros(3), DATA)
    for result, count in ((closure, 6), (indexed(), 120)):
        runs = [result.bootstrap(count, threads=threads).draws.tobytes() for threads in (1, 2, None)]
        assert runs[0] == runs[1] == runs[2] != result.bootstrap(count, state=1, threads=1).draws.tobytes()


@pytest.mark.parametrize("index", [False, True])
def test_replicates_without_a_finite_estimate(index):
    y, d = np.array([1.0, 2, 3, 2, 1, 0, 0, 0, 0, 2]), np.repeat([0.0, 1], 5)
    result = (
        cmlcount.poisson("y ~ d", {"y": y, "d": d})
        if index
        else cml.fit(lambda p, y: poisson(y, p[0] + p[1] * d), [0, 0], y)
    )
    with pytest.warns(cml.CMLWarning, match="failed and are left out"):
        draws = result.bootstrap(60, threads=1)
    weights = np.array([Scheme(345678, None, None).weights(number, None, 10) for number in range(60)])
    assert draws.failed == ((weights[:, -1] == 0) | (weights[:, :5].sum(axis=1) == 0)).sum() == 60 - len(draws.draws)
    assert abs(draws.mean[1]) < 3


def test_warns_near_a_boundary():
    with pytest.warns(cml.CMLWarning, match="b >= 0.3, where the bootstrap is inconsistent"):
        assert indexed(bounds={"b": (0.3, None)}).bootstrap(50).draws[:, 1].min() == 0.3


def test_time_limit_and_interrupt_keep_the_draws_so_far():
    calls, limit = [], [np.inf]

    def loglik(p, z):
        calls.append(1)
        if len(calls) > limit[0]:
            raise KeyboardInterrupt
        return poisson_rows(p, z)

    result = cml.fit(loglik, np.zeros(3), DATA)
    whole = result.bootstrap(10, threads=1).draws
    with pytest.warns(cml.CMLWarning, match="stopped after 1 of 10"):
        assert result.bootstrap(10, max_time=0, threads=1).retcode == 11
    limit[0] = len(calls) + 200
    with pytest.warns(cml.CMLWarning, match="forced exit"):
        cut = result.bootstrap(10, threads=1)
    assert cut.retcode == 1 and 0 < len(cut.draws) < 10
    assert (cut.draws == whole[: len(cut.draws)]).all()


def test_a_progress_bar_only_on_a_terminal(monkeypatch):
    class Stream(io.StringIO):
        watched = False

        def isatty(self):
            return self.watched

    monkeypatch.setattr(sys, "stderr", Stream())
    indexed().bootstrap(5)
    sys.stderr.watched = True
    indexed().bootstrap(5, output=0)
    assert not sys.stderr.getvalue()
    indexed().bootstrap(5)
    assert "bootstrap" in sys.stderr.getvalue()


@pytest.mark.parametrize("fit", [plain, indexed])
def test_a_file_cut_at_any_byte_resumes_to_the_unbroken_run(fit, tmp_path):
    result, path = fit(), tmp_path / "draws"
    whole = result.bootstrap(5, boot_fname=path).draws
    content = path.read_bytes()
    for length in [0, *range(content.index(b"\n") + 1, len(content), 97), len(content) - 1]:
        path.write_bytes(content[:length])
        assert (result.bootstrap(5, boot_fname=path).draws == whole).all()
        assert path.read_bytes() == content
    assert (fit().bootstrap(8, boot_fname=path).draws == result.bootstrap(8).draws).all()
    assert (result.bootstrap(2, boot_fname=path).draws == whole[:2]).all()
    np.testing.assert_array_equal(cml.CMLBlimits(path), result.bootstrap(8).conf_int())
    assert list(tmp_path.iterdir()) == [path]


def test_a_file_of_another_problem_is_refused_and_kept(tmp_path):
    path = tmp_path / "draws"
    indexed().bootstrap(3, boot_fname=path)
    content = path.read_bytes()
    for attempt in (
        lambda: indexed(DATA[::-1]).bootstrap(3, boot_fname=path),
        lambda: indexed(poisson_data(seed=1)).bootstrap(3, boot_fname=path),
        lambda: indexed(bounds=(-9, 9)).bootstrap(3, boot_fname=path),
        lambda: indexed().bootstrap(3, boot_fname=path, state=1),
        lambda: indexed().bayes(3, boot_fname=path),
    ):
        with pytest.raises(cml.InputError, match="another problem"):
            attempt()
        assert path.read_bytes() == content
    for text, message in (
        (b"my thesis", "not a file of draws"),
        (content.replace(b'"x"', b"x", 1), "damaged in line 2"),
    ):
        path.write_bytes(text)
        with pytest.raises(cml.InputError, match=message):
            indexed().bootstrap(3, boot_fname=path)
        assert path.read_bytes() == text


def test_version_1_of_the_file_stays_readable():
    limits = cml.CMLBlimits(Path(__file__).parent / "draws_v1.jsonl", alpha=0.5)
    np.testing.assert_allclose(limits, [[1.5, 2.5], [15, 25]])
    assert limits.names == ["a", "b"]


@pytest.mark.parametrize("procedure", [cml.CMLBoot, cml.fastCMLBoot])
def test_cmlboot(procedure, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    x, f, g, cov, retcode = outputs = cml.CMLPrt(procedure(DATA, 0, poisson_rows, np.zeros(3), num_sample=10))
    draws = indexed().bootstrap(10).draws
    np.testing.assert_allclose([x, *cov], [draws.mean(axis=0), *np.cov(draws.T)], atol=1e-6)
    assert (retcode, f, g) == (0, pytest.approx(outputs.result.f, abs=0.05), pytest.approx(0, abs=1e-6))
    np.testing.assert_allclose(
        cml.CMLBlimits(outputs, select=2)[0], np.quantile(draws[:, 1], [0.025, 0.975]), atol=1e-6
    )
    assert "Failed replicates" in capsys.readouterr().out
    assert not list(tmp_path.iterdir())


def test_count_models_with_bootstrap_inference():
    draws = indexed().bootstrap(30)
    b, vc, _ = outputs = cmlcount.CMLPoisson(DATA, 1, [3, 4], inference="BOOT", num_sample=30)
    np.testing.assert_allclose([b, *vc, outputs.result.se], [draws.mean, *draws.cov, draws.se], atol=1e-6)
    assert "bootstrap, 30 draws" in str(outputs.result)


@pytest.mark.parametrize(("shape", "rate"), [(1, 0), (60, 25)])
def test_posterior_of_a_poisson_mean(shape, rate):
    y = np.random.default_rng(0).poisson(3.0, 30).astype(float)
    prior = (lambda p: stats.gamma.pdf(p[0], shape, scale=1 / rate)) if rate else None
    exact = stats.gamma(shape + y.sum(), scale=1 / (rate + 30))
    x, _, _, cov, retcode = outputs = cml.CMLBayes(
        y, 0, lambda p, z: z[:, 0] * np.log(p[0]) - p[0], [1], bounds=(1e-9, None), prior_proc=prior, threads=1
    )
    assert retcode == 0
    assert np.sqrt(cov[0, 0]) == pytest.approx(exact.std(), rel=0.05)
    assert x[0] == pytest.approx(exact.mean(), abs=0.1 * exact.std())
    assert outputs.draws.draws.std() == pytest.approx(exact.std(), rel=0.2)


def test_the_importance_step_narrows_the_raw_draws(tmp_path):
    result = indexed(poisson_data(1000))
    draws = result.bayes(600, boot_fname=tmp_path / "bayes")
    sandwich = np.sqrt(result.covariance("robust").diagonal())
    np.testing.assert_allclose(draws.raw.std(axis=0) / sandwich, 1.43, rtol=0.1)
    np.testing.assert_allclose(result.bayes(600, bayes_alpha=1).raw.std(axis=0) / sandwich, 1, rtol=0.1)
    np.testing.assert_allclose(draws.se, result.se, rtol=0.05)
    np.testing.assert_array_equal(cml.CMLBlimits(tmp_path / "bayes"), draws.conf_int())


def test_posterior_under_constraints():
    y = np.random.default_rng(0).normal(size=40)
    y -= y.mean() + 0.2
    result = cml.fit(
        lambda p, y: normal_rows([p[0], 1], y) + 0 * p[1], [1, 1], y, bounds=(0, None), constraints="P02 = 2*P01"
    )
    draws = result.bayes(100, threads=1)
    exact = stats.truncnorm(0.2 * 40**0.5, np.inf, -0.2, 40**-0.5)
    assert (draws.mean[0], draws.se[0]) == pytest.approx((exact.mean(), exact.std()), rel=0.1)
    np.testing.assert_allclose(draws.draws[:, 1], 2 * draws.draws[:, 0], atol=1e-12)


SAMPLE = np.random.default_rng(0).normal(size=(200, 2)) * [1, 50]


@pytest.mark.parametrize("kernel", ["NORMAL", "epan", "biwgt", "triang", "rectang", "tnormal"])
def test_each_kernel_gives_a_density(kernel):
    px, py, smth = cml.CMLDensity(
        SAMPLE, 0, kernel=kernel, end_points=[[-6, 6], [-300, 300]], num_points=3000, output=0
    )
    assert px.shape == py.shape == (3000, 2) and smth.shape == (2,)
    np.testing.assert_allclose(np.trapezoid(py, px, axis=0), 1, atol=3e-3)


def test_density_against_scipy_and_its_settings():
    px, py, smth = outputs = cml.CMLDensity(SAMPLE, 2, smoothing=20, par_names=["a", "b"])
    np.testing.assert_allclose(py[:, 0], stats.gaussian_kde(SAMPLE[:, 1], 20 / SAMPLE[:, 1].std(ddof=1))(px[:, 0]))
    assert (px[0, 0], smth[0], outputs.figure.axes[0].get_xlabel()) == (SAMPLE[:, 1].min(), 20, "b")
    px, py, _ = cml.CMLDensity(
        np.abs(SAMPLE), 1, kernel="tnormal", truncate=[0, 9], end_points=[-1, 9], num_points=2001, output=0
    )
    assert not py[px < 0].any()
    assert np.trapezoid(py[:, 0], px[:, 0]) == pytest.approx(1, abs=3e-3)


def test_histograms(tmp_path):
    tab, cut = outputs = cml.CMLHist(SAMPLE, 0, num_cat=4, center=0, increment=[1, 50])
    np.testing.assert_allclose(cut, [[-1, -50], [0, 0], [1, 50], [2, 100]])
    assert list(tab[:, 0]) == list(np.histogram(SAMPLE[:, 0], [-9, -1, 0, 1, 9])[0])
    assert [panel.name for panel in outputs.figure.axes].count("3d") == 1
    outputs.figure.savefig(tmp_path / "histograms.png")
    cut = cml.CMLHist(SAMPLE, 1, width=3, output=0)[1]
    assert cut[-1, 0] == pytest.approx(SAMPLE[:, 0].mean() + 3 * SAMPLE[:, 0].std(ddof=1))
    assert len(indexed(active=[1, 0, 1]).bootstrap(20).plot().axes) == 3

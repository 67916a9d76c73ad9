"""The example programs of the CML manual, restated on simulated GAUSS data sets, and checked against SciPy."""

import numpy as np
import pytest
from scipy import optimize, special, stats
from support import poisson_data, poisson_rows, poisson_scores, tobit_data, tobit_rows

import cml
import cmlcount
from benchmarks.gauss_files import write_gauss
from cml import CML, CMLPrt, Settings
from cmlcount import CountSettings

TOBIT, PSN, ONES = tobit_data(100, (0.1, -0.3, 1.2)), poisson_data(), np.ones(4)
BOUNDS = [[-10, 10]] * 3 + [[0.01, 10]]


def simulate_wars(rows=400):
    random = np.random.default_rng(5)
    data = {name: random.normal(size=rows) / 2 for name in ("unem", "poverty", "allianc", "age", "us")}
    mean = np.exp(0.8 + 0.5 * data["unem"] - 0.3 * data["poverty"] + 0.2 * data["allianc"])
    shared = random.poisson(np.exp(0.2 + 0.4 * data["us"]))
    return data | {
        "wars": random.poisson(mean * random.gamma(3, 1 / 3, rows)),
        "some": 1 + random.poisson(mean * random.gamma(2, 1 / 2, rows)),
        "riots": random.poisson(mean) + shared,
        "coups": random.poisson(np.exp(0.3 + 0.3 * data["age"])) + shared,
        "durat": mean * 3 * random.pareto(4, rows),
        "seen": random.random(rows) < 0.8,
    }


WARS, IND = simulate_wars(), ["unem", "poverty", "allianc"]


@pytest.fixture(autouse=True)
def data_sets(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_gauss(tmp_path / "tobit.dat", TOBIT, ["Y", "CONST", "X1", "X2"])
    write_gauss(tmp_path / "psn.dat", PSN, ["Y", "CONST", "X1", "X2"])
    write_gauss(tmp_path / "wars.dat", np.column_stack(list(WARS.values())).astype(float), [*map(str.upper, WARS)])


def by_scipy(loglik, start, **options):
    found = optimize.minimize(lambda p: -loglik(p).mean(), start, method="SLSQP", tol=1e-14, **options)
    return found.x, -found.fun


def assert_maximum(x, f, loglik, start, **options):
    expected, value = by_scipy(loglik, start, **options)
    np.testing.assert_allclose(x, expected, atol=3e-4)
    assert f == pytest.approx(value, abs=1e-8)


def tobit(p):
    return tobit_rows(p, TOBIT)


def test_constrained_tobit_with_diagnostics(capsys):
    def ineq(x):
        return x[:3] @ x[:3] - 3

    settings = Settings.from_gauss(
        _cml_A=[1, -1, 0, 0], _cml_B=[0], _cml_IneqProc=ineq, _cml_Bounds=BOUNDS, _cml_Diagnostic=2
    )
    result = CMLPrt(CML("tobit", 0, tobit_rows, ONES, settings))
    x, f, g, _, ret = result
    held = [{"type": "eq", "fun": lambda p: p[0] - p[1]}, {"type": "ineq", "fun": ineq}]
    assert_maximum(x, f, tobit, ONES, bounds=BOUNDS, constraints=held)
    pull = result.lagrange["lineq"] * np.array([1, -1, 0, 0]) + result.lagrange["nlinineq"] * np.append(2 * x[:3], 0)
    np.testing.assert_allclose(g, pull, atol=1e-6)
    assert ret == 0 and not result.lagrange["bounds"].any() and "P04" in capsys.readouterr().out
    assert result.diagnostic["hessian"][-1].shape == (4, 4) and np.abs(result.diagnostic["direct"][-1]).max() < 0.01


@pytest.mark.parametrize(
    "given",
    [
        {"_cml_GradProc": poisson_scores, "_cml_GradCheckTol": 1e-3},
        {"_cml_UserNumGrad": cml.gradre},
        {"_cml_TrustRegion": 0.1},
        {"_cml_GradOrder": 3},
        {"_cml_Switch": [[1, 3], [0.001, 0.001], [10, 10], [0.0001, 0.0001]]},
        {"_cml_Options": ["newton", "stepbt", "forward", "screen"]},
        {"__rowfac": 0.8},
    ],
    ids=lambda given: next(iter(given)),
)
def test_poisson(given):
    x, f, _, h, retcode = CMLPrt(*CML("psn", 0, poisson_rows, [0.5] * 3, Settings.from_gauss(given)))
    assert_maximum(x, f, lambda p: poisson_rows(p, PSN), [0.5] * 3)
    np.testing.assert_allclose(np.linalg.inv(h), PSN[:, 1:].T * np.exp(PSN[:, 1:] @ x) @ PSN[:, 1:], rtol=1e-4)
    assert retcode == 0


@pytest.mark.xdist_group("jax")
def test_algorithmic_derivatives():
    pytest.importorskip("jax")
    import jax.numpy as jnp
    from jax.scipy.stats import norm

    def lpr(x, z):
        mean, spread = z[:, 1:] @ x[:3], jnp.sqrt(x[3])
        return jnp.where(z[:, 0] != 0, norm.logpdf(z[:, 0], mean, spread), norm.logcdf(-mean / spread))

    settings = Settings.from_gauss({"__title": "tobit example"}, _cml_Bounds=BOUNDS, _cml_CovPar=3)
    x, f, _, cov, _ = CML("tobit", 0, lpr, ONES, settings, autodiff=True)
    assert_maximum(x, f, tobit, ONES, bounds=BOUNDS)
    np.testing.assert_allclose(cov, CML("tobit", 0, tobit_rows, ONES, settings).cov, rtol=2e-4)


def test_a_wrong_gradient_in_nonlinear_least_squares():
    t = np.linspace(0.1, 3, 150)
    z = np.column_stack([2.2 * np.exp(-0.9 * t) + np.random.default_rng(0).normal(0, 0.1, 150), t])

    def lnlk(b, z):
        errors = z[:, 0] - b[0] * np.exp(-b[1] * z[:, 1])
        return stats.norm.logpdf(errors, scale=np.sqrt(np.mean(errors**2)))

    def gradient(b, z):
        decay = np.exp(-b[1] * z[:, 1])
        errors = z[:, 0] - b[0] * decay
        return (errors * decay / np.mean(errors**2))[:, None] * np.column_stack([t**0, -b[0] * t])

    settings = Settings.from_gauss(_cml_Bounds=[[0, 10], [0, 10]], _cml_GradCheckTol=1e-3)
    with pytest.warns(cml.ConvergenceWarning, match="gradient entry for P02"):
        assert CML(z, 0, lnlk, [2, 1], settings, grad_proc=lambda b, z: gradient(b, z) / [1, -b[0]]).retcode == 8
    expected = optimize.curve_fit(lambda t, a, b: a * np.exp(-b * t), t, z[:, 0])[0]
    np.testing.assert_allclose(CML(z, 0, lnlk, [2, 1], settings, grad_proc=gradient).x, expected, rtol=1e-5)


def test_least_squares_with_a_constraint_jacobian():
    def lpr(c, z):
        return stats.norm.logpdf(z[:, 0], z[:, 1:] @ c[:3], np.sqrt(c[3]))

    settings = Settings.from_gauss(
        _cml_Bounds=[[-1e256, 1e256]] * 3 + [[1e-3, 1e256]],
        _cml_IneqProc=lambda c: c[:3] @ c[:3] - 1,
        _cml_IneqJacobian=lambda c: np.append(2 * c[:3], 0),
    )
    x, f, *_ = CML(TOBIT, 0, lpr, ONES, settings)
    held = {"type": "ineq", "fun": settings.ineq_proc}
    assert_maximum(x, f, lambda p: lpr(p, TOBIT), ONES, bounds=BOUNDS, constraints=held)


def test_two_nonlinear_equalities():
    def eqp(x):
        return [x[0] * x[2] - 10, x[1] ** 2 + x[3] ** 2 - x[4] ** 2]

    def loglik(p, _=None):
        return -((p - [3, 1, 4, 2, 3]) ** 2)

    x, f, *_ = CML(0, 0, loglik, [3, 1, 4, 2, 3], Settings.from_gauss(_cml_EqProc=eqp))
    assert_maximum(x, f, loglik, [3, 1, 4, 2, 3], constraints={"type": "eq", "fun": eqp})


def test_bootstrap_densities_and_profiles():
    settings = Settings.from_gauss(_cml_BootFname="bootdata", _cml_Bounds=BOUNDS, threads=1)
    b, f, g, cov, ret = outputs = CMLPrt(cml.CMLBoot("tobit", 0, tobit_rows, ONES, settings))
    np.testing.assert_allclose(np.sqrt(cov.diagonal()), outputs.result.se, rtol=0.35)
    limits = cml.CMLBlimits(settings.boot_fname)
    cml.CMLCLPrt(b, f, g, limits, ret)
    np.testing.assert_allclose(limits, np.quantile(outputs.draws.draws, [0.025, 0.975], axis=0).T, atol=0.08)
    px, py, _ = cml.CMLDensity("bootdata", 0)
    np.testing.assert_allclose(np.trapezoid(py, px, axis=0), 1, atol=0.06)
    assert (cml.CMLHist("bootdata", 0)[0].sum(axis=0) > 85).all()
    x, f, *_ = CMLPrt(cml.CMLProfile("tobit", 0, tobit_rows, ONES, bounds=BOUNDS, threads=1))
    assert_maximum(x, f, tobit, ONES, bounds=BOUNDS)


def index(p, names):
    return p[0] + sum(value * WARS[name] for value, name in zip(p[1:], names, strict=True))


def mean(p, names=IND):
    return np.exp(index(p[: len(names) + 1], names))


def negbin(name, truncated=False, names=()):
    def loglik(p):
        extra = np.exp(index(p[4:], names))
        distribution = stats.nbinom(mean(p) / extra, 1 / (1 + extra))
        return distribution.logpmf(WARS[name]) - (distribution.logsf(0) if truncated else 0)

    return loglik


def duration(distribution, censored=False):
    def loglik(p):
        return np.where(
            WARS["seen"] | (not censored), distribution(p).logpdf(WARS["durat"]), distribution(p).logsf(WARS["durat"])
        )

    return loglik


def hurdle(p):
    first, later, y = mean(p), stats.poisson(mean(p[4:], ["age"])), WARS["wars"]
    return np.where(y == 0, -first, np.log(-np.expm1(-first)) + later.logpmf(y) - later.logsf(0))


def bivariate(first, second, shared):
    common, pmf = np.arange(15)[:, None], stats.poisson.logpmf
    terms = pmf(WARS["riots"] - common, first) + pmf(WARS["coups"] - common, second) + pmf(common, shared)
    return special.logsumexp(terms, axis=0)


def supreme(p):
    return bivariate(mean(p) - p[6], mean(p[4:], ["age"]) - p[6], p[6])


def supreme2(p):
    return bivariate(mean(p), mean(p[4:], ["age"]), mean(p[6:], ["us"]))


def exponential(p):
    return stats.expon(scale=mean(p))


def gamma(p):
    return stats.gamma(np.exp(-p[4]), scale=mean(p) * np.exp(p[4]))


def pareto(p):
    shape = 2 + 2 * mean(p) / np.exp(p[4])
    return stats.lomax(shape, scale=mean(p) * (shape - 1))


POSITIVE, SEEN, TRUNCATED = {"_cml_Bounds": [0, 10]}, {"_cmlc_Censor": ["seen"]}, {"_cmlc_ZeroTruncate": 0}
PROGRAMS = {
    "poisson": ("Poisson", ("wars", IND), POSITIVE, lambda p: stats.poisson.logpmf(WARS["wars"], mean(p))),
    "truncated poisson": (
        "Poisson",
        ("some", IND),
        TRUNCATED,
        lambda p: stats.poisson.logpmf(WARS["some"], mean(p)) - stats.poisson.logsf(0, mean(p)),
    ),
    "negbin": ("Negbin", ("wars", IND, 0), POSITIVE, negbin("wars")),
    "negbin with a variance function": ("Negbin", ("wars", IND, ["age"]), {}, negbin("wars", names=["age"])),
    "truncated negbin": ("Negbin", ("some", IND, 0), TRUNCATED, negbin("some", True)),
    "truncated, with a variance function": ("Negbin", ("some", IND, ["us"]), TRUNCATED, negbin("some", True, ["us"])),
    "hurdle": ("Hurdlep", ("wars", IND, ["age"]), POSITIVE, hurdle),
    "supreme": ("Supreme", ("riots", "coups", IND, ["age"]), POSITIVE, supreme),
    "supreme2": ("Supreme2", ("riots", "coups", IND, ["age"], ["us"]), POSITIVE, supreme2),
    "expon": ("Expon", ("durat", IND), POSITIVE, duration(exponential)),
    "censored expon": ("Expon", ("durat", IND), SEEN, duration(exponential, True)),
    "expgam": ("Expgam", ("durat", IND), POSITIVE, duration(gamma)),
    "censored expgam": ("Expgam", ("durat", IND), {"_Censor": ["seen"]}, duration(gamma, True)),
    "pareto": ("Pareto", ("durat", IND), POSITIVE, duration(pareto)),
    "censored pareto": ("Pareto", ("durat", IND), SEEN | POSITIVE, duration(pareto, True)),
}


@pytest.mark.parametrize("name", PROGRAMS)
def test_count_and_duration_programs(name, capsys):
    model, columns, given, loglik = PROGRAMS[name]
    b, vc, llik = getattr(cmlcount, f"CML{model}")("wars", *columns, CountSettings.from_gauss(given))
    cmlcount.CMLCountPrt(b, vc, llik)
    bounds = [(0, 10)] * len(b) if "_cml_Bounds" in given else None
    assert_maximum(b, llik / len(WARS["wars"]), loglik, b + 0.03, bounds=bounds)
    assert f"{b[0]:.4f}" in capsys.readouterr().out


def test_poisson_under_linear_constraints():
    def loglik(p):
        return stats.poisson.logpmf(WARS["wars"], mean(p))

    for kind, matrix, vector in (("eq", "_cml_A", "_cml_B"), ("ineq", "_cml_C", "_cml_D")):
        settings = CountSettings.from_gauss({matrix: [0, 1, -1, 0], vector: [0]} | POSITIVE)
        b, vc, llik = outputs = cmlcount.CMLPoisson("wars", ["wars"], IND, settings)
        held = {"type": kind, "fun": lambda p: p[1] - p[2]}
        assert_maximum(b, llik / 400, loglik, ONES, bounds=[(0, 10)] * 4, constraints=held)
    limits = cml.CMLClimits(outputs)
    np.testing.assert_allclose(limits[1], b[1] + np.array([-1.96, 1.96]) * np.sqrt(vc[1, 1]), atol=0.01)
    assert limits[2, 0] == 0 < limits[2, 1]


def test_a_simpler_model_as_the_start_and_bootstrap_limits():
    b, _, _ = cmlcount.CMLExpon("wars", "durat", IND)
    settings = CountSettings.from_gauss(_cmlc_StartValue=b, _cmlc_Start=1)
    expected = cmlcount.CMLExpgam("wars", "durat", IND)
    np.testing.assert_allclose(cmlcount.CMLExpgam("wars", "durat", IND, settings)[0], expected[0], atol=1e-6)
    settings = CountSettings.from_gauss(_cmlc_Inference="BOOT", _cml_BootFname="draws", _cml_NumSample=40)
    b, _, llik = cmlcount.CMLExpgam("wars", "durat", IND, settings)
    limits = cml.CMLBlimits(settings.boot_fname)
    cmlcount.CMLCountCLPrt(b, limits, llik)
    assert (limits[:, 0] < expected[0]).all() and (expected[0] < limits[:, 1]).all()

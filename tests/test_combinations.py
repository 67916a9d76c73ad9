"""Fronts, data types, options of the sample, constraints and methods, with each pair of them in some case.

Each case must equal the same front's fit to a plain frame that was cut, repeated or sorted beforehand, without a
recording. That fit is in turn compared with statsmodels.
"""

import itertools
import warnings

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import statsmodels.api as sm
from support import poisson

import cml
import cmlcount

NAMES = ["a", "b", "c"]
START = dict.fromkeys(NAMES, 0.0)


def frame_of(seed, count=90):
    random = np.random.default_rng(seed)
    columns = {"x": random.normal(size=count), "z": random.normal(size=count), "firm": random.integers(0, 15, count)}
    frame = pd.DataFrame(columns | {"year": random.integers(0, 12, count), "w": random.integers(0, 4, count)})
    shocks = 0.3 * random.normal(size=15)[frame.firm] + 0.3 * random.normal(size=12)[frame.year]
    frame["y"] = random.poisson(np.exp(0.7 + 0.4 * frame.x - 0.3 * frame.z + shocks))
    frame["unused"] = np.where(random.random(count) < 0.3, np.nan, 1.0)
    return frame.astype(float).set_axis(random.permutation(count) + 1000)


def index(p, d):
    return p[0] + p[1] * np.asarray(d["x"]) + p[2] * np.asarray(d["z"])


def rows(p, d):
    return poisson(np.asarray(d["y"]), index(p, d))


MODEL = cml.IndexModel(poisson, "y", {"m": "x + z"})
FRONTS = {
    "plain": lambda d, jit, **more: cml.fit(rows, START, d, jit=False, **more),
    "recorded": lambda d, jit, **more: cml.fit(rows, START, d, jit=jit, **more),
    "index": lambda d, jit, **more: cml.fit(MODEL, None, d, par_names=NAMES, jit=jit, **more),
    "mlexp": lambda d, jit, **more: cml.mlexp(
        "f i = {m: _cons x z}; y*i - exp(i) - lnfactorial(y)", d, par_names=NAMES, **more
    ),
    "count": lambda d, jit, **more: cmlcount.poisson("y ~ x + z", d, par_names=NAMES, **more),
    "nl": lambda d, jit, **more: cml.nl("y = exp({a} + {b}*x + {c}*z)", d, **more),
    "nl function": lambda d, jit, **more: cml.nl(
        lambda p, d: np.exp(index(p, d)), d, START, response="y", jit=jit, **more
    ),
}


def written(method, suffix, **options):
    def write(frame, folder):
        getattr(frame, method)(path := str(folder / f"data.{suffix}"), **options)
        return path

    return write


TYPES = {
    "pandas": lambda frame, folder: frame,
    "arrays": lambda frame, folder: {name: frame[name].to_numpy() for name in frame},
    "polars": lambda frame, folder: pl.from_pandas(frame),
    "arrow": lambda frame, folder: pa.Table.from_pandas(frame, preserve_index=False),
    "csv": written("to_csv", "csv", index=False),
    "parquet": written("to_parquet", "parquet", index=False),
    "stata": written("to_stata", "dta", write_index=False),
}


def with_gaps(frame):
    return frame.assign(x=frame.x.where(frame.firm != 3), y=frame.y.where(frame.year != 5))


def repeated(frame):
    return frame.loc[frame.index.repeat(frame.w)]


FREQUENCY, CLUSTER, TWO_WAYS = (
    {"weight": "w", "weight_type": "frequency"},
    {"cluster": "firm"},
    {"cluster": ["firm", "year"]},
)
# The frame and the options that are given; and the frame and the options that must give the same.
OPTIONS = {
    "where": lambda d: (d, {"where": "-1 < z < 1.5 | firm == 2"}, d.query("-1 < z < 1.5 | firm == 2"), {}),
    "mask": lambda d: (d, {"where": d.x.to_numpy() > -1}, d[d.x > -1], {}),
    "miss": lambda d: (with_gaps(d), {"miss": "drop"}, d.query("firm != 3 & year != 5"), {}),
    "frequencies": lambda d: (d, FREQUENCY, repeated(d), {}),
    "shuffled": lambda d: (d, CLUSTER, d.sort_index(), CLUSTER),
    "two ways": lambda d: (d, TWO_WAYS | {"where": "x > -1"}, d[d.x > -1], TWO_WAYS),
    "labels as arrays": lambda d: (
        with_gaps(d),
        {"cluster": d.firm.to_numpy(), "weight": d.w.to_numpy() + 1, "miss": "drop"},
        d.query("firm != 3 & year != 5").eval("w = w + 1"),
        CLUSTER | {"weight": "w"},
    ),
    "all at once": lambda d: (
        with_gaps(d),
        FREQUENCY | CLUSTER | {"where": "z < 1.5", "miss": "drop"},
        repeated(d.query("firm != 3 & year != 5 & z < 1.5")),
        CLUSTER,
    ),
}
CONSTRAINTS = {
    "none": {},
    "a bound that binds": {"bounds": {"c": (0.05, None)}},
    "an equality": {"constraints": "b + c = 0.1"},
    "a curve that binds": {"ineq_proc": lambda p: 0.04 - p[1] ** 2 - p[2] ** 2},
}
NEW = pd.DataFrame({"x": [-1.0, 0.5], "z": [0.2, 1.0]}, index=["one", "other"])


def bands(fit, **_):
    arguments = (np.exp,) * (type(fit).__name__ == "IndexResult")
    band = fit.predict(NEW, *arguments, band="confidence")
    assert list(band.index) == list(NEW.index)
    return band


def effects(fit, **_):
    return fit.marginal_effects(*(np.exp,) * (type(fit).__name__ == "IndexResult"), at={"z": 1})


def simulate(theta, data, random):
    """Every row gets a value, and it depends on that row alone."""
    frame = pd.DataFrame({name: np.asarray(data[name], dtype=float) for name in ("x", "z", "firm", "year", "w")})
    noise = np.sin(1000 * random.random() * frame.z)
    return frame.assign(y=np.round(np.exp(index(theta, frame.fillna(0)) + 0.5 * noise)))


METHODS = {
    "table": lambda fit, **_: [*fit.to_frame()[["estimate", "se", "pvalue"]].to_numpy().ravel(), fit.nobs, fit.bic],
    "robust": lambda fit, **_: fit.covariance("robust"),
    "limits": lambda fit, **_: [fit.conf_int(method, params="c") for method in ("wald", "lr")],
    "tests": lambda fit, **_: [fit.test("a = 0.6", method).pvalue for method in (None, "lr", "wald", "score")],
    "nlcom": lambda fit, **_: fit.nlcom({"ratio": "exp(b)", "sum": "a + c"}).limits,
    "profile": lambda fit, **_: fit.profile("a", num_cat=2)["a"],
    "nested": lambda fit, refit: fit.test(refit(active={"a": False})).statistic,
    "scores": lambda fit, **_: np.unique(fit.scores().round(3), axis=0).sum(axis=0) / 100,
    "bands": bands,
    "effects": effects,
    "bootstrap": lambda fit, **_: fit.bootstrap(3, threads=1).draws,
    "blocks": lambda fit, **_: fit.bootstrap(3, block=5, threads=1).draws,
    "simulation": lambda fit, **_: fit.bootstrap(2, simulate=simulate, threads=1).draws,
}
FACTORS = [FRONTS, TYPES, OPTIONS, CONSTRAINTS, METHODS]


def applies(front, kind, option, constraint, method):
    """Repeated or reordered rows get other random weights, and a cluster of weight 0 keeps its place in the draws."""
    lacking = {"bands": ("plain", "recorded"), "effects": ("plain", "recorded", "nl", "nl function")}
    unequal = {
        "bootstrap": ("frequencies", "two ways", "all at once"),
        "blocks": ("frequencies", "all at once", "shuffled"),
        "simulation": ("frequencies", "all at once", "labels as arrays"),
    }
    return front not in lacking.get(method, ()) and option not in unequal.get(method, ())


def covering(cases, seed):
    """Greedily, from random candidates, until each pair of levels is in some case."""
    random, chosen = np.random.default_rng(seed), []
    left = {pair for case in cases for pair in itertools.combinations(case, 2)}
    while left:
        wanted = set(min(left))
        holding = [case for case in cases if wanted.issubset(case)]
        candidates = [holding[at] for at in random.integers(len(holding), size=60)]
        chosen.append(max(candidates, key=lambda case: len(left.intersection(itertools.combinations(case, 2)))))
        left.difference_update(itertools.combinations(chosen[-1], 2))
    return chosen


CASES = [case for case in itertools.product(*FACTORS) if applies(*case)]


def check(case, seed, folder):
    front, kind, option, constraint, method = (factor[level] for factor, level in zip(FACTORS, case, strict=True))
    frame = frame_of(seed)
    given, options, plain, plain_options = option(frame)
    data = kind(given, folder)
    fits = [
        lambda **more: front(data, True, **options, **constraint, **more),
        lambda **more: front(plain.reset_index(drop=True), False, **plain_options, **constraint, **more),
    ]
    outcomes = []
    for refit in fits:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", cml.CMLWarning)
            outcomes.append((fit := refit(), np.asarray(method(fit, refit=refit), dtype=float)))
        assert fit.retcode == 0
    (fit, found), (_, wanted) = outcomes
    assert np.isfinite(wanted).any()
    np.testing.assert_allclose(found, wanted, rtol=5e-4, atol=2e-5)
    assert fit.sample.tolist() == frame.index.isin(plain.index).tolist()
    if case[1] == "pandas":
        assert list(fit.scores().index) == list(frame.index[fit.sample])


@pytest.mark.parametrize(("seed", "case"), list(enumerate(covering(CASES, 0))), ids=str)
def test_a_case_equals_the_fit_to_a_prepared_frame(seed, case, tmp_path):
    check(case, seed, tmp_path)


@pytest.mark.parametrize("front", ["plain", "recorded", "index", "mlexp", "count"])
def test_scores_two_way_clusters_and_joint_tests_match_statsmodels(front):
    frame = frame_of(1, 400)
    model = sm.Poisson(frame.y, sm.add_constant(frame[["x", "z"]]))
    peer = model.fit(disp=0, cov_type="cluster", cov_kwds={"groups": frame[["firm", "year"]].to_numpy(int)})
    fit = FRONTS[front](frame, True, **TWO_WAYS)
    adjustment = 399 / 397  # statsmodels also multiplies by (N - 1) / (N - K)
    np.testing.assert_allclose(fit.cov * adjustment, peer.cov_params(), rtol=1e-3)
    np.testing.assert_allclose(fit.scores(), model.score_obs(peer.params), atol=1e-4)
    joint = peer.wald_test("x = 0, z = 0", scalar=True)
    assert fit.test(["b = 0", "c = 0"]).statistic == pytest.approx(joint.statistic * adjustment, rel=1e-4)


def test_two_way_clusters_after_least_squares_match_statsmodels():
    frame = frame_of(2, 400)
    model = sm.OLS(frame.y, sm.add_constant(frame[["x", "z"]]))
    peer = model.fit(cov_type="cluster", cov_kwds={"groups": frame[["firm", "year"]].to_numpy(int)})
    np.testing.assert_allclose(cml.nl("y = {a} + {b}*x + {c}*z", frame, **TWO_WAYS).cov, peer.cov_params(), rtol=1e-6)


def test_two_way_clusters_of_a_streamed_file_and_of_a_gauss_matrix(tmp_path):
    frame = frame_of(1, 400)
    wanted = FRONTS["count"](frame, True, **TWO_WAYS).cov
    streamed = FRONTS["count"](TYPES["parquet"](frame, tmp_path), True, row=100, **TWO_WAYS)
    matrix, labels = frame[["y", "x", "z"]].to_numpy(), frame[["firm", "year"]].to_numpy()
    gauss = cml.CML(matrix, 0, lambda p, m: poisson(m[:, 0], p[0] + m[:, 1:] @ p[1:]), np.zeros(3), cluster=labels)
    np.testing.assert_allclose([streamed.cov, gauss[3]], [wanted, wanted], rtol=1e-3)

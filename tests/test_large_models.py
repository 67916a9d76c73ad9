"""Hundreds of parameters: groups that stay codes, recorded constraints, and the checks behind code 0."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from scipy import sparse, special, stats
from support import published

import cml
import cmlcount
from benchmarks.large_models import TUNED, UNSEEN
from benchmarks.timing import peak_memory
from cml.data.formulas.formula import Formula
from cml.data.sparse import as_dense
from cml.data.tables import Table

LEVELS = 60
RANDOM = np.random.default_rng(0)
GROUP, OTHER = RANDOM.permutation(np.arange(3000) % LEVELS), RANDOM.integers(45, size=3000)
FRAME = pd.DataFrame({"g": GROUP, "h": [f"h{one}" for one in OTHER], "k": GROUP % 3, "x": RANDOM.normal(size=3000)})
FRAME["y"] = RANDOM.poisson(np.exp(1 + 0.3 * FRAME.x + RANDOM.normal(0, 0.3, LEVELS)[GROUP]))
FRAME["year"], FRAME["w"] = RANDOM.integers(1990, 2020, 3000), RANDOM.integers(0, 4, 3000)


def poisson(y, index):
    return y * index - np.exp(index) - special.gammaln(y + 1)


@pytest.mark.parametrize("name", TUNED | UNSEEN)
def test_each_model_reaches_the_maximum_of_ipopt(name):
    model = (TUNED | UNSEEN)[name]()
    result = model.fit()
    assert result.retcode == 0 and result.loglik == pytest.approx(model.reference, abs=1e-3)
    assert np.isfinite(result.se).all() and result.jit in ("rows", "tape")


class TestGroups:
    @pytest.mark.parametrize(
        "terms",
        ["x + C(g)", "C(g) + h - 1", "h + x + C(g) + C(k):x", "C(g) * x", "C(g, contr.sum) + x", "0 + C(g):x + h"],
    )
    def test_a_sparse_design_is_the_dense_one(self, terms, monkeypatch):
        formula, few = Formula(terms, table := Table(FRAME)), Table(FRAME[:7])
        found, again = formula.design(table), formula.design(few)
        for module in ("formula", "groups"):
            monkeypatch.setattr(f"cml.data.formulas.{module}.MANY_DUMMIES", 10**6)
        dense = Formula(terms, table).design(table)
        assert found.is_sparse and not dense.is_sparse and found.names == dense.names
        np.testing.assert_array_equal(as_dense(found.take(slice(None))), dense.take(slice(None)))
        np.testing.assert_array_equal(as_dense(again.take(slice(None))), dense.take(slice(7)))

    @pytest.mark.parametrize("front", ["count", "index", "rows", "tape"])
    def test_errors_and_scores_match_statsmodels(self, front):
        def plain(p, d):
            index = p.first + np.r_[0, p.effect][GROUP] + p.slope * d.x.to_numpy()
            return poisson(d.y.to_numpy(), index if front == "rows" else index.cumsum() * 0 + index)

        if front == "count":
            result = cmlcount.poisson("y ~ C(g) + x", FRAME)
        elif front == "index":
            result = cml.fit(cml.IndexModel(poisson, "y", {"mean": "C(g) + x"}), None, FRAME)
        else:
            result = cml.fit(plain, {"first": 0, "effect": np.zeros(LEVELS - 1), "slope": 0}, FRAME)
            assert result.jit == front
        model = smf.poisson("y ~ C(g) + x", FRAME)
        peer = model.fit(disp=0, method="newton")
        np.testing.assert_allclose(result.x, peer.params, atol=1e-7)
        np.testing.assert_allclose(result.covariance("hessian"), peer.cov_params(), atol=1e-6)
        np.testing.assert_allclose(result.scores(), scores := model.score_obs(peer.params), atol=1e-5)
        bread, sums = peer.cov_params().to_numpy(), pd.DataFrame(scores).groupby(OTHER).sum().to_numpy()
        np.testing.assert_allclose(result.covariance("robust"), bread @ scores.T @ scores @ bread, atol=1e-6)
        clustered = bread @ sums.T @ sums @ bread * 45 / 44
        np.testing.assert_allclose(result.covariance("cluster", cluster="h"), clustered, atol=1e-6)

    def test_all_that_follows_a_fit_is_as_with_dense_columns(self, monkeypatch):
        def outputs():
            options = {"weight": "w", "active": {"C(g)[T.3]": False}, "constraints": "x <= 0.25"}
            model = cml.IndexModel(poisson, "y", {"mean": "x + year + I(year**2) + C(g)"})
            result = cml.fit(model, None, FRAME, **options)
            return [
                result.se,
                np.diag(result.covariance("cluster", cluster=["h", "year"])),
                np.diag(result.covariance("hac", lags=2)),
                result.predict(FRAME[:50], np.exp, band="confidence"),
                result.marginal_effects(np.exp, method="delta"),
                result.bootstrap(2).raw,
                result.conf_int("lr", params=["x", "C(g)[T.5]"]),
            ]

        with pytest.warns(cml.CMLWarning):
            monkeypatch.setattr("cml.problem.indices.equations._BLOCK_CELLS", 1000)
            found = outputs()
            monkeypatch.undo()
            for module in ("formula", "groups"):
                monkeypatch.setattr(f"cml.data.formulas.{module}.MANY_DUMMIES", 10**6)
            for one, other in zip(found, outputs(), strict=True):
                np.testing.assert_allclose(one, other, rtol=1e-4, atol=1e-8)

    def test_two_equations_with_different_groups(self):
        def loglik(y, mean, spread):
            return stats.norm.logpdf(y, mean, np.exp(spread))

        result = cml.fit(cml.IndexModel(loglik, "y", {"mean": "x + C(g)", "spread": "x + h"}), None, FRAME)
        matrices = [smf.ols(f"y ~ {terms}", FRAME).exog for terms in ("C(g) + x", "h + x")]
        dense = cml.fit(cml.IndexModel(loglik, FRAME.y, dict(zip(("mean", "spread"), matrices, strict=True))))
        assert result.loglik == pytest.approx(dense.loglik, abs=1e-7)
        np.testing.assert_allclose(np.sort(result.se), np.sort(dense.se), rtol=1e-5)

    def test_memory_does_not_hold_a_column_for_each_level(self):
        frame = pd.DataFrame({"g": np.arange(60_000) % 400, "h": np.arange(60_000) % 7})
        frame["y"] = np.random.default_rng(1).poisson(3, len(frame))
        assert peak_memory(lambda: cmlcount.poisson("y ~ C(g)", frame, cluster="h").predict()) < 60_000 * 400 * 8 / 4


class TestRecordedConstraints:
    Y = np.random.default_rng(2).normal(1, 1, (50, 30))

    def fit(self, **options):
        return cml.fit(lambda p, y: -0.5 * ((y - p) ** 2).sum(axis=1), np.ones(30), self.Y, **options)

    def test_a_sphere_has_its_closed_form_from_few_calls(self):
        calls = []
        result = self.fit(eq_proc=lambda p: calls.append(1) or np.array([p @ p - 9, p[0] - p[1]]))
        mean = np.r_[[self.Y[:, :2].mean()] * 2, self.Y.mean(axis=0)[2:]]
        np.testing.assert_allclose(result.x, 3 * mean / np.linalg.norm(mean), atol=1e-9)
        assert result.recorded["eq_proc"] == "tape" and len(calls) < 30**2 / 2
        plain = self.fit(eq_proc=lambda p: np.array([p @ p - 9, p[0] - p[1]]), jit=False)
        assert plain.recorded == {"loglik": "off: jit=False", "eq_proc": "off: jit=False"}
        np.testing.assert_allclose(result.lagrange["nlineq"], plain.lagrange["nlineq"], rtol=1e-6)
        np.testing.assert_allclose(result.cov, plain.cov, atol=1e-6)

    def test_either_function_may_be_recorded_without_the_other(self):
        result = self.fit(ineq_proc=lambda p: 9 - float(p @ p), eq_proc=lambda p: p[:5].sum(), jit=True)
        assert "turned into a float" in result.recorded["ineq_proc"] and not result.jit.startswith("off")
        assert result.recorded["eq_proc"] == "off: its rows are linear" and result.converged
        result = cml.fit(lambda p, y: -float(((y - p) ** 2).sum()), np.ones(30), self.Y, eq_proc=lambda p: p @ p - 9)
        assert result.jit.startswith("off") and result.recorded["eq_proc"] == "tape" and result.converged

    def test_a_branch_and_what_escapes_the_recording_change_nothing(self):
        def branching(p):
            return p @ p - 9 if p[0] < 0.9 else 2 * (p @ p - 9)

        def escaping(p):
            return p @ p - 9 * (1 + (len(str(p[0])) > 0) * max(0.9 - float(str(p[0])), 0) ** 2)

        for function in (branching, escaping):
            recorded, plain = self.fit(eq_proc=function), self.fit(eq_proc=function, jit=False)
            assert recorded.recorded["eq_proc"] == "tape" and recorded.converged
            np.testing.assert_allclose(recorded.x, plain.x, atol=1e-6)
            np.testing.assert_allclose(recorded.lagrange["nlineq"], plain.lagrange["nlineq"], rtol=1e-5)

    def test_nlcom_and_tests_get_exact_derivatives(self):
        result, calls = self.fit(jit=True), []
        table = result.nlcom(lambda p: calls.append(1) or np.exp(sparse_rows @ p))
        exact = np.exp(sparse_rows @ result.x) * np.sqrt(sparse_rows.sum(axis=1) / 50)
        np.testing.assert_allclose(table.se, exact, rtol=1e-12)
        assert len(calls) < 30
        found = result.test(lambda p: p @ p - 25).statistic
        assert found == pytest.approx(50 * (np.linalg.norm(result.x) - 5) ** 2, rel=1e-6)


sparse_rows = sparse.csr_array(np.tril(np.ones((4, 30))))


class TestChecks:
    @staticmethod
    def rasch(data, **options):
        y, i, j = (data.r2 == "Y").to_numpy(float), pd.factorize(data.id)[0], pd.factorize(data.item)[0]

        def loglik(p, y):
            return stats.bernoulli.logpmf(y, special.expit(p.ability[i] - p.difficulty[j]))

        with pytest.warns(cml.ConvergenceWarning):
            return cml.fit(loglik, {"ability": np.zeros(i.max() + 1), "difficulty": np.zeros(24)}, y, **options)

    def test_people_with_perfect_scores_are_named(self):
        data = published("lme4", "VerbAgg")
        result = self.rasch(data, eq_proc=lambda p: p.difficulty.sum())
        perfect = (data.r2 == "Y").groupby(data.id, sort=False).std().to_numpy() == 0
        assert result.retcode == 20 and "no finite estimate" in result.message
        np.testing.assert_array_equal(np.isnan(result.se), np.append(perfect, np.zeros(24, bool)))
        assert result.loglik == pytest.approx(-3535.014323, abs=1e-3)
        assert result.se[316] == pytest.approx(0.1438741, rel=1e-4)

    def test_a_model_without_its_normalisation_is_not_identified(self):
        data = published("lme4", "VerbAgg")
        result = self.rasch(data[(data.r2 == "Y").groupby(data.id).transform("std") > 0])
        assert result.retcode == 20 and "no unique estimate for ability[0]" in result.message
        assert np.isnan(result.se).all()

    def test_collinear_groups_are_named_and_the_slope_keeps_its_error(self):
        with pytest.warns(cml.ConvergenceWarning, match="no unique estimate"):
            result = cmlcount.poisson("y ~ x + C(k) + C(g)", FRAME)
        peer = smf.glm("y ~ x + C(g)", FRAME, family=sm.families.Poisson()).fit()
        at = result.names.index("mean.x")
        assert np.sqrt(result.covariance("hessian")[at, at]) == pytest.approx(peer.bse["x"], rel=1e-5)


class TestRefusals:
    @pytest.mark.parametrize(
        "start",
        [
            lambda: {"a": 0, "b": np.broadcast_to(0.0, (10**4, 10**4))},
            lambda: np.zeros(10**6),
            lambda: {"w": cml.simplex(np.full(10**5, 1e-5))},
            lambda: {"S": cml.covariance(np.eye(1000))},
        ],
    )
    def test_a_start_past_the_limit(self, start):
        with pytest.raises(cml.InputError, match="the limit is 10,000"):
            cml.fit(lambda p, _: 0.0, start())

    def test_what_cannot_fit_in_memory(self, monkeypatch):
        result = cmlcount.poisson("y ~ C(g)", FRAME)
        monkeypatch.setattr("cml.data.memory.memory_limit", lambda: 1e6)
        monkeypatch.setattr("cml.data.memory._SMALL", 0)
        with pytest.raises(cml.InputError, match="5,000 parameters.*needs about 2.4 GB"):
            cml.fit(lambda p, _: 0.0, np.zeros(5000))
        with pytest.raises(cml.InputError, match="scores needs about"):
            result.scores()

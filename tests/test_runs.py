"""One run owns a fit: its budget, history and Ctrl-C; and no move may leave the constraints behind."""

import warnings

import numpy as np
import pytest
import statsmodels.api as sm
from scipy import optimize, special
from support import panel, poisson_data, poisson_rows, published

import cml
import cmlcount
from benchmarks import constrained_fits, standard_problems

pytestmark = pytest.mark.filterwarnings("ignore::cml.ConvergenceWarning")
COLLINEAR = np.c_[(z := poisson_data(3000)), 2 * z[:, 2]]
PANEL = panel()


def two_ranks(p, y):
    return (
        -0.5 * ((y - p.mean) @ np.linalg.inv(p.S + np.eye(3)) * (y - p.mean)).sum(1)
        - 0.5 * np.linalg.slogdet(p.S + np.eye(3))[1]
    )


FITS = {
    "restarts on a recording": lambda **more: cml.fit(poisson_rows, np.zeros(4), COLLINEAR, **more),
    "restarts by differences": lambda **more: cml.fit(poisson_rows, np.zeros(4), COLLINEAR[:200], jit=False, **more),
    "a face": lambda **more: cml.fit(
        two_ranks,
        {"mean": np.zeros(3), "S": cml.covariance(np.eye(3))},
        PANEL[["x", "v", "t"]].to_numpy() * [2, 0.5, 1],
        **more,
    ),
    "a first stage": lambda **more: cml.fit(poisson_rows, np.zeros(3), z[:200], search="simplex", **more),
    "supreme": lambda **more: cmlcount.supreme("y + n ~ x", PANEL.assign(n=PANEL.y + PANEL.t), **more),
    "nl": lambda **more: cml.nl("z = {a=1}*{b=1}*exp({c}*x)", PANEL, **more),
}


@pytest.mark.parametrize("name", FITS)
def test_the_callback_sees_each_iteration_of_the_history_once(name):
    seen = []
    result = FITS[name](callback=lambda state: seen.append(state.iteration))
    assert seen == list(range(1, result.iterations + 1))
    assert result.history[-1].loglik == pytest.approx(result.loglik, abs=1e-3)


@pytest.mark.parametrize("name", FITS)
@pytest.mark.parametrize("most", [0, 1, 4, 9, 17])
def test_max_iters_covers_every_attempt(name, most):
    seen = []
    assert FITS[name](max_iters=most).iterations <= most
    FITS[name](max_iters=most, callback=lambda state: seen.append(state.iteration))
    assert len(seen) <= most


def test_max_iters_counts_anew_for_each_start():
    seen = []
    cml.fit(
        poisson_rows, np.zeros(3), z[:200], starts=3, max_iters=2, callback=lambda state: seen.append(state.iteration)
    )
    assert seen == [1, 2] * 3


@pytest.mark.parametrize("method", ["lm", "gauss-newton", "sqp", "simplex"])
@pytest.mark.parametrize("last_call", [14, 25])
def test_ctrl_c_keeps_the_estimates_of_every_least_squares_method(method, last_call):
    calls = []

    def curve(p, d):
        calls.append(0)
        if len(calls) == last_call:
            raise KeyboardInterrupt
        return p[0] * np.exp(p[1] * d.x)

    result = cml.nl(curve, PANEL, [1, 0], response="z", jit=False, method=method)
    assert (result.retcode, result.message) == (1, "forced exit: interrupted")
    assert result.rss <= ((PANEL.z - 1) ** 2).sum() + 1e-9


@pytest.mark.parametrize("jit", [False, True])
def test_an_infeasible_start_does_not_run_off(jit):
    """Hock and Schittkowski's problem 63."""

    def height(x, _):
        return x[0] ** 2 + 2 * x[1] ** 2 + x[2] ** 2 + x[0] * (x[1] + x[2]) - 1000

    constraints = {"bounds": (0, None), "A": [[8, 14, 7]], "B": [56], "eq_proc": lambda x: x @ x - 25}
    result = cml.fit(height, [2, 2, 2], num_obs=1, jit=jit, **constraints)
    assert (result.retcode, result.loglik) == (0, pytest.approx(-961.71517213))


def test_a_table_with_an_empty_cell_under_positive_local_odds():
    def odds(p):
        table = p.p.reshape(4, 4)
        return (table[:-1, :-1] * table[1:, 1:] - table[1:, :-1] * table[:-1, 1:]).ravel()

    counts, start = published("vcdExtra", "JobSat").Freq.to_numpy(), {"p": cml.simplex(np.full(16, 1 / 16))}
    result = cml.fit(lambda p, n: special.xlogy(n, p.p).sum(), start, counts, ineq_proc=odds)
    assert (result.retcode, result.loglik) == (0, pytest.approx(-236.400147))  # SLSQP's


def test_a_rise_without_limit_is_claimed_only_along_feasible_points():
    result = cml.fit(lambda p, _: np.exp(p[0]) + p[1] ** 4, [1, 1], eq_proc=lambda p: [p @ p + 1], num_obs=1)
    assert result.retcode != 0 and "without limit" not in result.message


def test_a_first_step_on_a_guessed_matrix_stays_near_the_peak():
    seen, edges = np.histogram(np.random.default_rng(5).normal(5.9, 0.5, 20_000), 60)
    middle = (edges[1:] + edges[:-1]) / 2

    def binned(p, _):
        expected = p[2] * np.exp(-0.5 * ((middle - p[0]) / p[1]) ** 2)
        return (seen * np.log(expected) - expected - special.gammaln(seen + 1))[expected >= 1e-9].sum()

    _, slope, bend = sm.GLM(seen, np.vander(middle, 3, increasing=True), sm.families.Poisson()).fit().params
    result = cml.fit(binned, [6, 0.6, 900], bounds=[(None, None), (0, None), (0, None)], jit=False)
    np.testing.assert_allclose(result.x[:2], [-slope / (2 * bend), np.sqrt(-0.5 / bend)], rtol=1e-4)


def test_thousands_of_broken_inequalities():
    random = np.random.default_rng(0)
    x, rows = random.normal(size=(200, 6)), random.normal(size=(3000, 6))
    y, rows = x.sum(axis=1) + random.normal(size=200), rows / np.linalg.norm(rows, axis=1)[:, None]

    def fit(start, **constraints):
        return cml.fit(lambda b, x: -0.5 * (y - x @ b) ** 2, np.full(6, start), x, **constraints)

    curved, straight = fit(4.0, ineq_proc=lambda b: np.tanh(2 - rows @ b)), fit(0.0, C=-rows, D=np.full(3000, -2))
    assert (curved.retcode, curved.loglik) == (0, pytest.approx(straight.loglik))


@pytest.mark.parametrize("start", [[2, 5, 0.1, 0.1], [1, 4, 0.5, 0.5], [2, 6, 0.2, 0.2]])
def test_a_recording_reaches_the_maximum_that_differences_do(start):
    def hidden_markov(p, y):
        moves, belief, terms = (
            np.array([[1 - p[2], p[2]], [p[3], 1 - p[3]]]),
            np.array([p[3], p[2]]) / (p[2] + p[3]),
            [],
        )
        for densities in np.exp(y[:, None] * np.log(p[:2]) - p[:2]):
            terms.append((joint := belief @ moves * densities).sum())
            belief = joint / terms[-1]
        return np.log(np.array(terms)) - special.gammaln(y + 1)

    y, bounds = published("datasets", "discoveries").value.to_numpy(float), [(1e-6, None)] * 2 + [(1e-6, 1 - 1e-6)] * 2
    recorded, plain = (cml.fit(hidden_markov, start, y, bounds=bounds, jit=jit) for jit in (True, False))
    assert recorded.loglik == pytest.approx(plain.loglik)


def test_a_flat_direction_of_a_recording_needs_no_fit_by_differences():
    calls = []
    result = cml.fit(lambda p, z: calls.append(0) or poisson_rows(p, z), np.zeros(4), COLLINEAR, jit=True)
    assert (result.retcode, result.jit) == (20, "rows") and len(calls) < 30


@pytest.mark.parametrize(
    ("module", "name", "start"),
    [
        (constrained_fits, "bounded_variance_ratios", 3),
        (constrained_fits, "mixture_with_moments", 3),
        (standard_problems, "hanging_chain", 0),
        (standard_problems, "isoperimetric_polygon", 2),
        (standard_problems, "minimax_polynomial", 3),
    ],
)
def test_infeasible_starts_reach_the_peers_maximum(module, name, start):
    run = module.run_case(name, start, max_time=10)
    assert run.reached and run.code == 0


def test_a_share_that_hardly_matters_keeps_its_equalities():
    """Its likelihood is so flat that, by its own scale, a violation of 1 would pass for rounding."""
    assert constrained_fits.run_case("stationary_hidden_markov", 1, max_time=10).violation < 1e-8


class TestVerdicts:
    def test_a_stall_on_a_spectral_radius_is_not_called_the_maximum(self):
        random, x = np.random.default_rng(1), np.zeros((81, 2))
        for t in range(80):
            x[t + 1] = np.array([[0.9, 0.1], [0.1, 0.9]]) @ x[t] + random.normal(size=2)

        def loglik(p, x):
            return -0.5 * ((x[1:] - x[:-1] @ p.reshape(2, 2).T) ** 2).sum()

        def jury(p):
            det, trace = p[0] * p[3] - p[1] * p[2], p[0] + p[3]
            return [0.85**2 - det, 0.85**2 + det - 0.85 * trace, 0.85**2 + det + 0.85 * trace]

        peer = optimize.minimize(
            lambda p: -loglik(p, x) / 80, np.zeros(4), constraints={"type": "ineq", "fun": jury}, tol=1e-14
        )
        fit = cml.fit(loglik, np.zeros(4), x, ineq_proc=lambda p: 0.85 - abs(np.linalg.eigvals(p.reshape(2, 2))).max())
        assert fit.loglik > -80 * peer.fun - 0.005 or (fit.retcode == 15 and "perhaps short" in fit.message)

    def test_a_unique_maximum_on_a_repeated_eigenvalue_is_not_unidentified(self):
        def eigenvalues(p):
            return -np.linalg.eigvalsh([[p[0], p[1]], [p[1], p[2]]])

        y = PANEL[["x", "v", "z"]].to_numpy() + [2, 0, 0]
        fit = cml.fit(lambda p, y: -0.5 * ((y - p) ** 2).sum(1), [-1, 0.1, -2], y, ineq_proc=eigenvalues)
        assert np.abs(fit.x).max() < 1e-4 and "no unique" not in fit.message

    def test_a_parameter_that_is_stationary_on_a_level_ridge_is_named(self):
        def loglik(p, y):
            return -0.5 * (y - p[0] ** 2 - p[1] ** 2) ** 2

        y = PANEL.z.to_numpy()
        fit = cml.fit(loglik, {"a": np.sqrt(y.mean()), "b": 0}, y, bounds=(0, None))
        assert "no unique estimate for a and b" in fit.message and np.isnan(fit.se).all()


class TestWhatUsersWrite:
    Y = PANEL.z.to_numpy()

    @staticmethod
    def normal(p, y):
        return -np.log(p[1]) - 0.5 * ((y - p[0]) / p[1]) ** 2

    @pytest.mark.parametrize("penalty", [-1e10, -999999, -1e300, np.finfo(float).min])
    @pytest.mark.parametrize("shape", ["one", "each", "total"])
    def test_a_huge_penalty_acts_as_minus_infinity(self, penalty, shape):
        def fit(value, start=30):
            def loglik(p, y):
                if p[1] <= 0:
                    return np.full(len(y), value) if shape == "each" else value
                return self.normal(p, y).sum() if shape == "total" else self.normal(p, y)

            return cml.fit(loglik, [0, start], self.Y)

        assert fit(penalty).history == fit(-np.inf).history
        np.testing.assert_allclose(fit(penalty).x, [self.Y.mean(), self.Y.std()], atol=1e-6)
        assert fit(penalty, start=-1).retcode == 7

    def test_a_round_value_at_the_start_is_no_penalty(self):
        assert cml.fit(lambda p, _: -((p[0] - 1000) ** 2), [0]).x == pytest.approx([1000])

    @pytest.mark.parametrize("shift", [0, 1e-10, -1e-10])
    def test_a_maximum_against_a_wall_points_to_bounds(self, shift):
        level, right = np.arange(-4.0, 5), np.array([2, 7, 17, 33, 50, 68, 84, 94, 99])

        def loglik(p, _):
            if not 0 <= p[2] <= 0.4:
                return -1e7
            chance = p[2] + (1 - 2 * p[2]) * special.ndtr(p[0] + p[1] * level)
            return np.sum(right * np.log(chance) + (100 - right) * np.log(1 - chance))

        family = sm.families.Binomial(sm.families.links.Probit())
        peer = sm.GLM(np.c_[right, 100 - right], sm.add_constant(level), family).fit()
        fit = cml.fit(loglik, {"a": shift, "b": 0.3 + shift, "lapse": 0.05 + shift})
        np.testing.assert_allclose(fit.x[:2], peer.params, atol=1e-4)
        assert "State lapse >= 0 in bounds" in fit.message

    def test_a_tuple_is_not_two_observations(self):
        with pytest.raises(cml.InputError, match="tuple of 2"):
            cml.fit(lambda p, _: (self.normal(p, self.Y).sum(), p[0] ** 2), [0, 1])

    def test_a_negated_likelihood_in_a_corner_of_its_box_draws_the_advice(self):
        with warnings.catch_warnings(record=True) as heard:
            warnings.simplefilter("always")
            fit = cml.fit(lambda p, y: -self.normal(p, y), [1, 1], self.Y, bounds=[(-5, 5), (0.5, 9)])
        assert "sign is probably wrong" in fit.message and "sign is probably wrong" in str(heard[0].message)

    @pytest.mark.parametrize("options", [{}, {"bounds": (0, None)}, {"cov_par": "robust"}])
    def test_standard_errors_after_code_2(self, options):
        whole = cml.fit(self.normal, [1, 1], self.Y, **options)
        stopped = cml.fit(self.normal, whole.x * 1.001, self.Y, max_iters=0, **options)
        np.testing.assert_allclose(stopped.se, whole.se, rtol=0.01)
        assert stopped.retcode == 2 and "no checked maximum" in str(stopped)
        with pytest.raises(cml.InputError, match="reached a maximum"):
            stopped.conf_int("lr")

    @pytest.mark.parametrize("method", ["lm", "sqp"])
    def test_standard_errors_of_least_squares_after_code_2(self, method):
        whole = cml.nl("z = {a=1}*exp({b}*x)", PANEL)
        stopped = cml.nl("z = {a=1}*exp({b}*x)", PANEL, whole.x * 1.001, max_iters=0, method=method)
        np.testing.assert_allclose(stopped.se, whole.se, rtol=0.01)
        assert stopped.retcode == 2 and "no checked maximum" in str(stopped)

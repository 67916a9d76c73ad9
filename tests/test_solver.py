"""The parts of the SQP solver, and what must not change its answer."""

import contextlib
import itertools

import numpy as np
import pytest
from scipy.optimize import minimize
from support import assert_same_fit, normal_rows, poisson_data, poisson_rows, tobit, tobit_data, tobit_rows

import cml
from cml.optimize.direction.program import Infeasible, QuadraticProgram
from cml.optimize.direction.qp import QPSolver, solve_unit_scale

DATA = tobit_data()
START = np.array([1.0, 1, 1, 1])
MIXED = {
    "A": [[1, -1, 0, 0]],
    "B": [0],
    "ineq_proc": lambda p: p[:3] @ p[:3] - 3,
    "bounds": [(-10, 10), (-10, 10), (-10, 0), (0.01, 10)],
}
RULES = ["auto", "bfgs", "dfp", "newton", "bhhh"]
SEARCHES = ["one", "stepbt", "half", "brent", "bhhhstep"]


def fit_mixed(**changes):
    return cml.fit(tobit_rows, START, DATA, **(MIXED | changes))


def path(result):
    return [step.loglik for step in result.history]


def rosenbrock(p, data):
    return -100 * (p[1] - p[0] ** 2) ** 2 - (1 - p[0]) ** 2


def test_the_mixed_problem_agrees_with_slsqp():
    peer = minimize(
        lambda p: -tobit_rows(p, DATA).mean(),
        [1, 1, -1, 1],
        method="SLSQP",
        bounds=MIXED["bounds"],
        constraints=[
            {"type": "eq", "fun": lambda p: p[0] - p[1]},
            {"type": "ineq", "fun": MIXED["ineq_proc"]},
        ],
        options={"ftol": 1e-14},
    )
    result = fit_mixed()
    np.testing.assert_allclose(result.x, peer.x, atol=1e-6)
    pull = result.lagrange["lineq"] * MIXED["A"][0] + result.lagrange["nlinineq"] * np.append(2 * result.x[:3], 0)
    np.testing.assert_allclose(result.g, pull, atol=1e-8)
    assert result.lagrange["nlinineq"][0] > 0


@pytest.mark.parametrize(("rule", "search"), list(itertools.product(RULES, SEARCHES)))
def test_every_rule_with_every_line_search(rule, search):
    result = fit_mixed(algorithm=rule, line_search=search)
    assert_same_fit(result, fit_mixed(), 1e-4)
    assert search in {step.line_search for step in result.history}
    assert rule == "auto" or result.history[0].algorithm == rule


def test_rules_and_searches_take_different_paths():
    assert len({tuple(path(fit_mixed(algorithm=rule))) for rule in RULES}) == len(RULES)
    paths = {tuple(path(cml.fit(rosenbrock, [-1.2, 1], algorithm="bfgs", line_search=search))) for search in SEARCHES}
    assert len(paths) == len(SEARCHES)


def test_choices_by_number_and_in_any_case():
    assert cml.Settings(algorithm=1, line_search=4, cov_par=3) == cml.Settings(
        algorithm="BFGS", line_search="Brent", cov_par="robust"
    )


@pytest.mark.parametrize("rule", RULES)
@pytest.mark.parametrize("seed", range(4))
def test_rescaling_parameters_and_constraints(rule, seed):
    random = np.random.default_rng(seed)
    units, (first, second) = 10.0 ** random.permutation([-6, -2, 3, 6]), 10.0 ** random.uniform(-9, 9, 2)
    result = cml.fit(
        lambda p, z: tobit_rows(p / units, z),
        START * units,
        DATA,
        A=first * np.array(MIXED["A"]) / units,
        B=[0],
        ineq_proc=lambda p: second * MIXED["ineq_proc"](p / units),
        bounds=np.array(MIXED["bounds"]) * units[:, None],
        algorithm=rule,
    )
    plain = fit_mixed()
    assert result.converged
    np.testing.assert_allclose(result.x / units, plain.x, rtol=1e-6)
    np.testing.assert_allclose(result.se / units, plain.se, rtol=1e-4)
    assert result.lagrange["lineq"] * first == pytest.approx(plain.lagrange["lineq"], rel=1e-5)
    assert result.lagrange["nlinineq"] * second == pytest.approx(plain.lagrange["nlinineq"], rel=1e-5)


@pytest.mark.parametrize("index", [False, True])
@pytest.mark.parametrize("units", [(1e4, 1, 1e-5, 1e6), (1e-5, 1, 1e3, 1), (1e7, 1, 1e7, 1e-3)])
def test_rescaling_the_data_from_the_same_naive_start(units, index):
    z = DATA * units
    model = cml.IndexModel(tobit, z[:, 0], {"mean": z[:, 1:], "variance": None}) if index else tobit_rows
    result = cml.fit(model, [0, 0, 0, 1], z, bounds=[(None, None)] * 3 + [(1e-30, None)])
    plain = cml.fit(tobit_rows, [0, 0, 0, 1], DATA)
    factors = np.append(units[0] / np.array(units[1:]), units[0] ** 2)
    assert result.converged
    np.testing.assert_allclose(result.x / factors, plain.x, rtol=1e-6)
    np.testing.assert_allclose(result.se / factors, plain.se, rtol=1e-4)


def random_program(random):
    size, count = random.integers(1, 9), random.integers(0, 7)
    root, units = random.normal(size=(size + 2, size)), 10.0 ** random.uniform(-5, 5, size)
    rows, inside = random.normal(size=(count, size)), random.normal(size=size)
    equality = (random.random(count) < 0.3) & (np.arange(count) < size - 1)
    slack = np.where(equality, 0, random.exponential(size=count))
    lower = np.where(random.random(size) < 0.5, inside - random.exponential(size=size), -np.inf)
    upper = np.where(random.random(size) < 0.5, inside + random.exponential(size=size), np.inf)
    hessian, gradient = root.T @ root / np.outer(units, units), 5 * random.normal(size=size) / units
    return QuadraticProgram(
        hessian, gradient, rows / units, slack - rows @ inside, equality, lower * units, upper * units
    ), units


@pytest.mark.parametrize("seed", range(60))
def test_cvxpy_and_daqp_agree_and_meet_the_optimality_conditions(seed):
    program, units = random_program(np.random.default_rng(seed))
    ours, theirs = QPSolver("daqp").solve(program), QPSolver("cvxpy").solve(program)
    np.testing.assert_allclose(ours.step / units, theirs.step / units, atol=1e-9)
    np.testing.assert_allclose(ours.multipliers, theirs.multipliers, atol=1e-8)
    for step, multipliers, held in (ours, theirs):
        residual = program.hessian @ step + program.gradient - multipliers @ program.rows - held
        slack = program.rows @ step + program.offsets
        assert np.abs(residual * units).max() < 1e-9
        assert (slack > -1e-10).all() and (multipliers[~program.equality] >= 0).all()
        assert (multipliers[slack > 1e-9] == 0).all()
        assert (held[(step > program.lower) & (step < program.upper)] == 0).all()


@pytest.mark.parametrize("solver", ["daqp", "cvxpy"])
def test_an_infeasible_program_is_recognised(solver):
    program = QuadraticProgram(
        np.eye(2), np.ones(2), np.ones((1, 2)), np.array([-5.0]), np.array([False]), np.zeros(2), np.ones(2)
    )
    with pytest.raises(Infeasible):
        QPSolver(solver).solve(program)


@pytest.mark.parametrize("gap", [0.0, 1.0])
def test_equalities_that_repeat_or_contradict_each_other(gap):
    """DAQP's flag -6 may mean either."""
    far, rows = np.full(2, np.inf), np.ones((2, 2))
    program = QuadraticProgram(np.eye(2), np.zeros(2), rows, np.array([-1, gap - 1]), np.ones(2, bool), -far, far)
    with pytest.raises(Infeasible) if gap else contextlib.nullcontext():
        assert solve_unit_scale(program) == pytest.approx([0.5, 0.5])


@pytest.mark.filterwarnings("error::UserWarning")
def test_cvxpy_solves_large_programs_in_silence():
    from cml.optimize.direction.qp_cvxpy import CvxpySolver

    solver, size = CvxpySolver(), 80
    for gradient in np.random.default_rng(0).choice([-1.0, 1.0], (2, size)):
        no_rows = np.zeros((0, size)), np.zeros(0), np.zeros(0, bool)
        program = QuadraticProgram(np.eye(size), gradient, *no_rows, np.zeros(size), np.full(size, np.inf))
        np.testing.assert_allclose(solver(program).step, np.maximum(-gradient, 0), atol=1e-6)


def test_whole_fits_agree_between_the_qp_solvers():
    assert_same_fit(fit_mixed(qp_solver="cvxpy"), fit_mixed(qp_solver="daqp"), 1e-6)


@pytest.mark.parametrize("solver", ["daqp", "cvxpy"])
def test_infeasible_linearisation(solver):
    """At 0 the constraint has no gradient at all."""
    z = poisson_data()
    result = cml.fit(poisson_rows, np.zeros(3), z, eq_proc=lambda p: p @ p - 1, qp_solver=solver)
    assert_same_fit(result, cml.fit(poisson_rows, [0.8, 0.5, -0.3], z, constraints="P01^2 + P02^2 + P03^2 = 1"))


def test_full_steps_near_a_curved_constraint():
    """Powell's example of the Maratos effect: without a correction the merit rejects every full step."""
    start = [np.cos(0.3), np.sin(0.3)]
    result = cml.fit(lambda p, data: p[0] - 2 * (p @ p - 1), start, eq_proc=lambda p: p @ p - 1, algorithm="newton")
    np.testing.assert_allclose(result.x, [1, 0], atol=1e-9)
    assert [step.step_length for step in result.history] == [1] * result.iterations
    assert result.iterations <= 4


@pytest.mark.parametrize("seed", range(25))
def test_random_constrained_poisson_agrees_with_slsqp(seed):
    random = np.random.default_rng(seed)
    z, inside = poisson_data(150, random.normal(0, 0.3, 5), seed), random.normal(0, 0.2, 5)
    A, C = random.normal(size=(1, 5)), random.normal(size=(3, 5))
    B, D, bounds = A @ inside, C @ inside - 0.1, np.column_stack([inside - 0.3, inside + 0.3])
    radius = inside @ inside + 0.05
    options = {"A": A, "B": B, "C": C, "D": D, "bounds": bounds, "ineq_proc": lambda p: radius - p @ p}
    result = cml.fit(poisson_rows, random.normal(size=5), z, algorithm=RULES[seed % 5], **options)
    peer = minimize(
        lambda p: -poisson_rows(p, z).mean(),
        inside,
        method="SLSQP",
        bounds=bounds,
        constraints=[
            {"type": "eq", "fun": lambda p: A @ p - B},
            {"type": "ineq", "fun": lambda p: np.append(C @ p - D, radius - p @ p)},
        ],
        options={"ftol": 1e-13},
    )
    assert result.converged
    np.testing.assert_allclose(result.x, peer.x, atol=1e-5)


def test_switching():
    once = fit_mixed(algorithm="bfgs", switch=[3, 0, 2, 0])
    assert [step.algorithm for step in once.history[:4]] == ["bfgs", "bfgs", "newton", "newton"]
    to_and_fro = cml.fit(rosenbrock, [-1.2, 1], switch=[[1, 3], [0, 0], [2, 2], [0, 0]])
    assert [step.algorithm for step in to_and_fro.history[:6]] == [
        "bfgs",
        "bfgs",
        "newton",
        "newton",
        "bfgs",
        "bfgs",
    ]
    for table in (["newton", 1e9, 0, 0], ["newton", 0, 0, 2]):
        assert [step.algorithm for step in fit_mixed(algorithm="dfp", switch=table).history[:2]] == [
            "dfp",
            "newton",
        ]


@pytest.mark.parametrize("options", [{"trust_region": 0.05}, {"trust": True, "trust_radius": 0.05}])
def test_trust_region(options):
    with pytest.warns(cml.ConvergenceWarning):
        early = cml.fit(tobit_rows, START, DATA, max_iters=3, **options)
    assert np.abs(early.x - START).max() == pytest.approx(0.15)
    assert_same_fit(fit_mixed(**options), fit_mixed())


def test_a_users_rule_and_line_search():
    def search(line):
        return next((length for length in 0.9 * 0.3 ** np.arange(20) if line(length) < line.value), None)

    result = fit_mixed(algorithm=lambda state: (state.hessian() + state.outer_product()) / 2, line_search=search)
    assert_same_fit(result, fit_mixed(), 1e-4)
    assert result.history[0][1:3] == ("custom", "custom")


def test_fall_back_chain():
    result = fit_mixed(line_search=lambda line: None)
    assert {step.line_search for step in result.history} <= {"brent", "one"}
    assert_same_fit(result, fit_mixed())


@pytest.mark.parametrize(
    ("options", "search"),
    [({}, "grid"), ({"grid_search": False}, "random"), ({"grid_search_radius": 1e-9}, "random")],
)
def test_grid_and_random_search_cross_a_small_ditch(options, search):
    def ditch(p, data):
        return np.nan if 0.999 < p[0] < 1.001 else -((p[0] - 1.5) ** 2) - 1

    def fit(**changes):
        return cml.fit(ditch, [0.99], trust_region=0.001, **changes)

    result = fit(**options)
    assert result.x == pytest.approx([1.5])
    assert search in {step.line_search for step in result.history}
    assert search == "grid" or path(fit(state=1, **options)) != path(result)
    with pytest.warns(cml.ConvergenceWarning, match="State P01 <= 0.999 in bounds"):
        assert fit(grid_search=False, rand_radius=0).x == pytest.approx([0.999])


@pytest.mark.parametrize(
    ("base", "change"),
    [
        ({"algorithm": "newton"}, {"delta": 50.0}),
        ({"line_search": "brent", "algorithm": "bfgs"}, {"extrap": 5.0}),
        ({"line_search": "brent", "algorithm": "bfgs"}, {"interp": 0.1}),
        ({"line_search": "bhhhstep", "algorithm": "bfgs"}, {"interp": 0.45}),
        ({"algorithm": "bfgs"}, {"max_try": 1}),
        ({"algorithm": "bfgs"}, {"grad_step": 1e-5}),
    ],
)
def test_tuning_changes_the_path_but_not_the_answer(base, change):
    before, after = (cml.fit(rosenbrock, [-1.2, 1], **options) for options in (base, base | change))
    assert path(before) != path(after)
    np.testing.assert_allclose(after.x, [1, 1], atol=1e-7)


def test_tolerances():
    counts = [
        fit_mixed(algorithm="bhhh", **options).iterations
        for options in ({"dir_tol": 1e-1, "scaled_grad_tol": 1e-2}, {"dir_tol": 1e-1}, {}, {"dir_tol": 1e-7})
    ]
    assert counts == sorted(counts) and len(set(counts)) > 2
    assert_same_fit(fit_mixed(dir_tol=0.5), fit_mixed(), 1e-4)


@pytest.mark.parametrize(("options", "code"), [({"max_iters": 2}, 2), ({"max_time": 0}, 11), ({"df_tol": 0.01}, 1)])
def test_limits_return_the_best_point_so_far(options, code):
    with pytest.warns(cml.ConvergenceWarning) as caught:
        result = cml.fit(tobit_rows, START, DATA, **options)
    assert (result.retcode, len(caught), caught[0].filename) == (code, 1, __file__)
    assert result.loglik == pytest.approx(tobit_rows(result.x, DATA).sum())
    assert result.loglik >= tobit_rows(START, DATA).sum()


def test_feasible_test_moves_the_start_before_any_search():
    def visited(**changes):
        seen = []
        cml.fit(
            lambda p, y: seen.append(p[0]) or normal_rows(p, y),
            [9, 1],
            DATA[:, 0],
            constraints="P01 <= 0",
            **changes,
        )
        return sum(value > 1 for value in seen)

    assert visited() == 0
    assert visited(feasible_test=False) > 0


@pytest.mark.parametrize("rule", RULES)
def test_never_called_outside_narrow_bounds(rule):
    bounds = np.array([(0.6, 0.6 + 1e-7), (0, 0.9), (-0.5, 0), (1.0, 1.0)])

    def guarded(p, z):
        assert ((bounds[:, 0] <= p) & (p <= bounds[:, 1])).all()
        return tobit_rows(p, z)

    result = cml.fit(guarded, [5, 5, 5, 5], DATA, bounds=bounds, algorithm=rule, cov_par="robust")
    assert result.converged
    assert result.x[3] == 1


def test_all_parameters_fixed():
    result = cml.fit(tobit_rows, START, DATA, active=[0, 0, 0, 0])
    assert (result.retcode, result.iterations) == (0, 0)
    assert result.loglik == tobit_rows(START, DATA).sum()
    assert not result.cov.any()


def test_a_users_bug_propagates():
    def flawed(p, y):
        return normal_rows(p, y) if p[0] == 0 else {}["missing"]

    with pytest.raises(KeyError):
        cml.fit(flawed, [0, 1], DATA[:, 0])
    with pytest.raises(ValueError, match="broadcast"):
        cml.fit(lambda p, y: y + p, [0, 1], DATA[:, 0])

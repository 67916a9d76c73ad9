"""The SQP loop: derivatives, a direction from a quadratic program, a step length, and the stopping rule."""

import dataclasses
import math
import time
from collections import deque

import numpy as np

from cml.arrays import Array
from cml.errors import Code, InputError, NumericalFailure, listing
from cml.optimize.direction.convexify import convexify, floor_eigenvalues
from cml.optimize.direction.qp import QPSolver
from cml.optimize.direction.rules import NEAR, RULES, HessianState, Rule
from cml.optimize.direction.schedule import Schedule
from cml.optimize.direction.subproblem import Direction, find_direction
from cml.optimize.feasibility import first_point
from cml.optimize.iterate import Iterate
from cml.optimize.solution import Iteration, Solution, describe_flatness
from cml.optimize.step.merit import Line, Merit, update_penalties
from cml.optimize.step.neighbourhood import search_neighbourhood
from cml.optimize.step.searches import step_length, stretch
from cml.optimize.stopping import StoppingRule
from cml.optimize.verdict.examination import DRIFT, Examination, Verdict, find_runaway
from cml.problem.differences.stencil import NoRoom
from cml.problem.objective import Derivatives, Point
from cml.problem.problem import Problem
from cml.settings import Settings

INTERRUPTED = "interrupted"
_MOST_RESCUES = 20
_MOST_IDLE = 5
_WARY_ITERATIONS = 6


def solve(problem: Problem, settings: Settings, warm: Derivatives | None = None, rough: float = 0.0) -> Solution:
    """Maximise the likelihood. ``warm`` holds derivatives from a similar problem near the start.

    With ``rough``, the iterations end at that decrement, without the proof of a maximum and its Hessian.
    """
    with np.errstate(all="ignore"):
        return Solver(problem, settings, time.monotonic() + 60 * settings.max_time, rough).run(warm)


class Solver:
    def __init__(self, problem: Problem, settings: Settings, deadline: float, rough: float = 0.0) -> None:
        self.problem = problem
        self.objective = problem.objective
        self.constraints = problem.constraints
        self.settings = settings
        self.deadline = deadline
        self.rough = rough  # the decrement that will do where no proof of convergence is needed
        self.stopping = StoppingRule(settings)
        self.schedule = Schedule(settings, self.objective, int(self.constraints.free.sum()))
        self.qp = QPSolver(settings.qp_solver or "daqp")
        self.radius = settings._step_limit
        self.history: list[Iteration] = []
        self.penalties = np.zeros(self.constraints.count)
        self.point: Point | None = None
        self.iterate: Iterate | None = None
        self.last: Iterate | None = None
        self.direction: Direction | None = None
        self.matrix: Array | None = None
        self.rule = self.schedule.rule
        self.origin: Iterate | None = None  # where the iterations stood before a jump
        self.reach = 1.0
        self.curvatures: deque[tuple[Array, float]] = deque(maxlen=2)  # Hessian diagonals, with their decrements
        self.earlier_decrement = math.inf
        self.idle = self.rescues = self.refinements = 0
        self.random: np.random.Generator | None = None

    def run(self, warm: Derivatives | None) -> Solution:
        try:
            warm = self._begin(warm)
            while not (solution := self._iteration(warm)):
                pass
            return solution
        except NumericalFailure as failure:
            return self._stopped(failure.code, failure.detail)
        except NoRoom as failure:
            names = self.problem.names.pick(failure.direction != 0)
            return self._stopped(Code.GRADIENT_FAILED, f"the log-likelihood is undefined on both sides of {names}")
        except np.linalg.LinAlgError:
            return self._stopped(Code.HESSIAN_FAILED, "the derivatives overflowed; try other start values or bounds")
        except KeyboardInterrupt:
            if self.rough:
                raise
            return self._stopped(Code.FORCED_EXIT, INTERRUPTED)

    def _begin(self, warm: Derivatives | None) -> Derivatives | None:
        problem, settings = self.problem, self.settings
        if settings.grad_check_tol and not self.rough:
            point = first_point(problem, self.qp, settings.feasible_test)
            if errors := problem.derivative_errors(point, settings.grad_check_tol):
                raise InputError(errors, Code.BAD_GRADIENT)
        if warm is not None and warm.hessian is not None and self.schedule.resume():
            self.matrix = warm.hessian
        if warm is None and self.schedule.automatic and self.radius is None and settings.max_iters:
            warm = self._begin_on_subsample()
        if self.point is None:
            self.point = first_point(problem, self.qp, settings.feasible_test)
        return warm

    def _begin_on_subsample(self) -> Derivatives | None:
        part = self.objective.subsample(len(self.problem.start))
        if part is None:
            return None
        problem = dataclasses.replace(self.problem, objective=part)
        stage = Solver(problem, self.settings.replace(max_iters=50), self.deadline, rough=0.5 * len(problem.start))
        found = stage.run(None)
        if found.iterate is None or found.code != Code.CONVERGED:
            return None
        known, growth = found.iterate.derivatives, (self.objective.nobs or 1.0) / (part.nobs or 1.0)
        warm = dataclasses.replace(known, gradient=known.gradient * growth, magnitude=known.magnitude * growth)
        point = self.objective.look_ahead(found.x, self.constraints, warm, hessian=False)
        if math.isinf(point.cost):
            return None
        self.point, self.schedule.large = point, True
        if self.objective.cheap_hessian and stage.matrix is not None:
            self.matrix = stage.matrix * growth
            self.schedule.economise(coast=True)
        return warm

    def _iteration(self, warm: Derivatives | None) -> Solution | None:
        iterate, direction = self._survey(self.schedule.rule, warm, final=False)
        if self.rough and direction.decrement < self.rough and iterate.feasible(tolerance=1e-3):
            self.point = self._last_step(iterate, direction)
            return self._stopped(Code.CONVERGED, "")
        if not self.stopping.met(iterate, direction) and self.idle < _MOST_IDLE and self._step():
            return None
        if self.rough:
            return self._stopped(Code.LINE_SEARCH_FAILED, "")
        # Whatever the rule, only accurate derivatives and the true Hessian may end the iterations.
        self.schedule.finish()
        if not (iterate.derivatives.final and self.rule.name == "newton"):
            iterate, direction = self._survey(RULES["newton"], warm, final=True)
            if not self.stopping.met(iterate, direction) and self.idle < 2 * _MOST_IDLE and self._step():
                return None
        if self.stopping.met(iterate, direction) or self.stopping.at_noise(iterate, direction):
            return self._conclude(iterate, direction)
        return self._rescue(iterate, direction)

    def _survey(self, rule: Rule, warm: Derivatives | None, final: bool) -> tuple[Iterate, Direction]:
        """Derivatives, matrix and direction at the current point."""
        point, constraints, objective = self.point, self.constraints, self.objective
        assert point is not None
        before = self.iterate or self.origin
        previous = before.derivatives if before else warm
        if self.iterate is not None and self.iterate.point is not point:
            self.last = self.iterate
            self.earlier_decrement = self.direction.decrement if self.direction else math.inf
        if not constraints.free.any():
            derivatives = Derivatives.of_constant(point)
        elif rule.needs == "hessian":
            final = final or (self.direction is not None and self.stopping.imminent(self.iterate, self.direction, 10))
            derivatives = objective.second_order(point, constraints, previous, self.matrix, final)
        else:
            near = self.last is not None and abs(self.last.point.cost - point.cost) < NEAR * self.last.cost_scale
            outer = rule.needs == "outer" and not (rule.name == "bhhh+bfgs" and near)
            derivatives = objective.first_order(point, constraints, previous, self.matrix, outer)
        if previous is None and derivatives.raise_floor(point.x):
            return self._survey(rule, derivatives, final)
        self.iterate = iterate = Iterate.at(point, derivatives, constraints, before)
        if not math.isfinite(derivatives.noise):
            raise NumericalFailure(Code.GRADIENT_FAILED, "the gradient is not finite; try other start values or bounds")
        working = self.direction.working if self.direction else None
        multipliers = self.penalties
        if constraints.nonlinear:
            multipliers = iterate.estimate_multipliers(working or iterate.touching())
        matrix = rule.matrix(HessianState(objective, iterate, self.last, self.matrix, multipliers))
        if not math.isfinite(matrix.sum()):
            code = (
                Code.SECANT_FAILED
                if rule.name.endswith(("bfgs", "dfp")) and rule.needs == "gradient"
                else Code.HESSIAN_FAILED
            )
            raise NumericalFailure(code, "its entries are not finite; try another algorithm or other start values")
        self.rule = rule
        if rule.name == "newton" and self.settings.delta and not derivatives.final:
            matrix = floor_eigenvalues(matrix, self.settings.delta * (objective.nobs or 1.0))
        self.matrix, factor = convexify(matrix, iterate, working, self.reach)
        wary = len(self.history) < _WARY_ITERATIONS and (factor is None or rule.name != "newton")
        self.direction = find_direction(iterate, self.matrix, factor, self.qp, self.radius, wary)
        if derivatives.hessian is not None:
            self.curvatures.append((derivatives.hessian.diagonal(), self.direction.decrement))
        return iterate, self.direction

    def _merit(self) -> Merit:
        assert self.iterate is not None and self.direction is not None
        # Penalties that fall for ever could let the iterations cycle.
        may_fall = len(self.history) < 20 + 5 * len(self.iterate.x) or not len(self.history) % 200
        penalties = update_penalties(self.penalties, self.iterate, self.direction)
        self.penalties = penalties if may_fall else np.maximum(penalties, self.penalties)
        return Merit(self.objective, self.iterate, self.penalties)

    def _check_limits(self) -> None:
        if len(self.history) >= self.settings.max_iters:
            raise NumericalFailure(Code.MAX_ITERATIONS, "raise max_iters, or start again from these estimates")
        if time.monotonic() >= self.deadline:
            raise NumericalFailure(Code.MAX_TIME, "raise max_time (minutes), or start again from these estimates")
        if len(self.history) > 1:
            change = abs(self.history[-1].loglik - self.history[-2].loglik) / (self.objective.nobs or 1.0)
            if change < self.settings.df_tol:
                raise NumericalFailure(
                    Code.FORCED_EXIT, "the function changed by less than df_tol short of the maximum"
                )

    def _step(self) -> bool:
        """Search along the direction, and move if that finds a better point."""
        self._check_limits()
        assert self.iterate is not None and self.direction is not None
        merit = self._merit()
        if not merit.slope(self.direction.step) < 100 * merit.noise:
            return False
        full_steps = not self.history or self.history[-1].step_length >= 1
        close = full_steps and self.direction.decrement < NEAR * self.iterate.cost_scale
        self.schedule.economise(
            close and self.rule.name == "newton" and not self.stopping.imminent(self.iterate, self.direction, 0.1)
        )
        rate = self.direction.decrement / (self.earlier_decrement or math.inf)
        if close and 0 < rate * self.direction.decrement < self.stopping.wanted(self.iterate) / 30:
            self.schedule.finish()  # the next gradient would only confirm convergence
        line = Line(merit, self.direction, self.schedule.rule.needs if full_steps else None)
        found = step_length(line, self.settings, fall_back=True)
        if found is None:
            return False
        length, search = found
        if length == 1 and self.schedule.automatic and search == "stepbt":
            length = stretch(line, 100 * self.stopping.tolerance(self.iterate))
        negligible = max(20 * merit.noise, 1e-7 * self.iterate.cost_scale if length < 1e-3 else 0.0)
        self.idle = self.idle + 1 if line.value - line(length) <= negligible else 0
        self.reach = min(4 * self.reach, 100.0) if length >= 1 else max(self.reach * max(length, 0.1), 1e-3)
        self._move(line.point(length), search, length)
        return True

    def _move(self, point: Point, search: str, length: float) -> None:
        assert self.point is not None
        self.schedule.observe(abs(point.cost - self.point.cost) / (self.objective.nobs or 1.0), length)
        self.history.append(Iteration(-point.cost, self.rule.name, search, length))
        self.point = point
        if (largest := max(map(abs, point.x.tolist()))) > 1e100 or point.cost < -1e120:
            names = self.problem.names.pick(np.abs(point.x) >= 1e-3 * largest)
            raise NumericalFailure(
                Code.FUNCTION_FAILED, f"no finite estimate for {names}: the likelihood rises without limit"
            )

    def _examine(self, iterate: Iterate, direction: Direction, patient: bool) -> tuple[Verdict, Array]:
        assert iterate.derivatives.hessian is not None
        hessian = iterate.lagrangian_hessian(iterate.derivatives.hessian, direction.multipliers)
        slowly = direction.decrement > 1e-3 * self.earlier_decrement or not self.history
        examination = Examination(self.objective, iterate, direction, hessian, self.stopping.tolerance(iterate))
        return examination.run(slowly, self._is_steady(), patient), hessian

    def _is_steady(self) -> bool:
        """Whether the last two Hessians show that one more step could not change the standard errors."""
        if len(self.curvatures) < 2:
            return False
        (before, long), (now, short) = self.curvatures
        change = float(np.fmax.reduce(np.abs(before / now - 1), initial=0.0))
        return long > short and change * max(change, 3 * math.sqrt(short / long)) < DRIFT

    def _conclude(self, iterate: Iterate, direction: Direction) -> Solution | None:
        """Test a stationary point, and take the last, tiny Newton step."""
        verdict, hessian = self._examine(iterate, direction, patient=self.refinements < 4)
        if verdict.better is not None:
            self._escape(verdict.better, "curvature")
            return None
        point = self._last_step(iterate, direction)
        feasible = iterate.feasible(self.constraints.values(point.x), 1e-11)
        if verdict.unsettled or not (feasible or self.refinements >= 4):
            self._check_limits()
            self.refinements += 1
            self._move(point, "one", 1.0)
            return None
        if not iterate.feasible(self.constraints.values(point.x)):
            return self._rescue(iterate, direction)
        self._audit(iterate)
        self.point = point
        solution = self._stopped(Code.SINGULAR_HESSIAN if verdict.flat else Code.CONVERGED, "")
        assert iterate.derivatives.hessian is not None
        solution.gradient = iterate.gradient + iterate.derivatives.hessian @ (point.x - iterate.x)
        solution.detail = describe_flatness(verdict, self.problem.names)
        solution.verdict, solution.lagrangian_hessian = verdict, hessian
        return solution

    def _last_step(self, iterate: Iterate, direction: Direction) -> Point:
        x, point = iterate.x + direction.step, iterate.point
        inside = not self.constraints.count and ((self.constraints.lower < x) & (x < self.constraints.upper)).all()
        negligible = direction.decrement < (1e-3 if self.rough else 1e-10) * point.magnitude
        if inside and negligible and self.objective.cheap_hessian:
            return Point(x, point.cost - direction.decrement / 2, point.magnitude)  # saves a pass over the data
        line = Line(self._merit(), direction)
        return line.point(1.0) if line.accepts(1.0) else point

    def _escape(self, point: Point, search: str) -> None:
        self._check_limits()
        self._move(point, search, 0.0)
        self.idle = self.refinements = 0
        self.origin = self.iterate
        self.iterate = self.last = self.direction = self.matrix = None

    def _audit(self, iterate: Iterate) -> None:
        """Never let a wrong derivative of the user's pass for an answer."""
        errors = self.problem.jacobian_errors(iterate.x, 1e-4, iterate.sizes)
        if not errors and not self.objective.audit(iterate.point, self.constraints, iterate.derivatives):
            errors = self.problem.derivative_errors(iterate.point, 1e-4, iterate.sizes)
        if errors:
            raise NumericalFailure(Code.BAD_GRADIENT, errors)

    def _rescue(self, iterate: Iterate, direction: Direction) -> Solution | None:
        """No step length helps: look around before giving up."""
        self._audit(iterate)
        self.rescues += 1
        if verdict := find_runaway(self.objective, iterate, self.problem.start):
            solution = self._stopped(Code.SINGULAR_HESSIAN, describe_flatness(verdict, self.problem.names))
            solution.verdict = verdict
            return solution
        if self.rescues <= _MOST_RESCUES:
            self.random = self.random or np.random.default_rng(self.settings.state)
            gain = 100 * self.stopping.tolerance(iterate)
            if found := search_neighbourhood(self._merit(), self.settings, self.random, gain):
                self._escape(*found)
                return None
            if iterate.feasible() and (better := self._examine(iterate, direction, patient=False)[0].better):
                self._escape(better, "curvature")
                return None
        if not iterate.feasible():
            broken = np.flatnonzero(iterate.violations > 1e-9 * iterate.row_scales)
            labels = listing(self.constraints.labels[row] for row in broken)
            detail = f"found no point that satisfies {labels} with the rest; check them, or try other start values"
            return self._stopped(Code.BAD_CONSTRAINTS, detail)
        return self._stopped(
            Code.LINE_SEARCH_FAILED,
            "no step raises the likelihood, yet this is no smooth maximum. The likelihood may have a kink, noise "
            "or an edge here; bound the parameters to where it is defined, or try other start values",
        )

    def _stopped(self, code: Code, detail: str) -> Solution:
        point, iterate, direction = self.point, self.iterate, self.direction
        solution = Solution.failed(
            self.problem.start if point is None else point.x, self.constraints.count, code, detail
        )
        solution.history, solution.iterate = self.history, iterate
        if point is not None:
            solution.cost = point.cost
        if iterate is not None and iterate.point is point:
            solution.gradient = iterate.gradient
        if direction is not None:
            solution.multipliers, solution.bound_multipliers = (
                direction.multipliers,
                direction.bound_multipliers,
            )
        return solution

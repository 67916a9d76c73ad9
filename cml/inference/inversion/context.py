"""What all the profiles of one fit share: the parameters' scales, and a quadratic model that proposes steps."""

import contextlib
import math
from collections.abc import Callable, Sequence

import numpy as np

from cml.arrays import Array
from cml.caching import cached_property
from cml.data.rows import Outcome
from cml.errors import NumericalFailure
from cml.inference.covariance.kinds import Covariance
from cml.inference.fitted import Fitted
from cml.inference.inversion.local import LocalModel, local_model
from cml.inference.inversion.targets import Target
from cml.optimize.direction.modification import factorise
from cml.optimize.direction.program import QuadraticProgram
from cml.optimize.direction.qp import QPSolver
from cml.optimize.feasibility import make_feasible
from cml.optimize.linear_algebra import cholesky
from cml.problem.constraints.canonical import Constraints

_PROBE, _DIRECTIONS = 0.2, 12  # standard errors to each probe, and enough of them to enter a corner
_ROUNDING = 1e-9  # all that a function moves if the constraints hold it
_MISLEADING = 20.0  # the factor by which a slope must miss the probes for it to say nothing
_ADDED_CURVATURE = 1e-2  # the curvature lent to an undetermined parameter, so that it moves about ten of its scales


class ProfileContext:
    """The scales and the quadratic model of one fit, each computed when a profile first needs it."""

    def __init__(self, fitted: Fitted) -> None:
        self.fitted = fitted

    def with_checked_recording(self, compute: Callable[["ProfileContext"], tuple[Outcome, Sequence[Array]]]) -> Outcome:
        """Run ``compute``, and run it again with the user's own function if the recording of that proves wrong.

        ``compute`` returns an outcome and the points that it rests on, which is where the recording is checked.
        """
        outcome, points = compute(self)
        if all(map(self.fitted.problem.objective.matches_original, points)):
            return outcome
        return compute(ProfileContext(self.fitted.unrecorded))[0]

    @cached_property
    def model(self) -> LocalModel | None:
        """The normal approximation from the Hessian, whatever the fit's covariance; None if not positive definite."""
        return local_model(self.fitted, Covariance(self.fitted), curved=True)

    @cached_property
    def scales(self) -> Array:
        """A positive step for each parameter: its standard error without inequalities, where that means something."""
        solution, derivatives = self.fitted.solution, self.fitted.iterate.derivatives
        if self.model is not None:
            errors = self.model.errors
        else:
            bread = Covariance(self.fitted).active_bread[0]
            errors = np.zeros(len(solution.x)) if bread is None else np.sqrt(bread.diagonal())
        scales = np.where(errors > 0, errors, derivatives.lengths / math.sqrt(max(derivatives.magnitude, 1.0)))
        return np.where(solution.undetermined, np.where(solution.x != 0, np.abs(solution.x) / 10, 1.0), scales)

    @cached_property
    def shown_scales(self) -> Array:
        """The ``scales`` of the user's parameters, where those differ from the solver's coordinates."""
        basis, model = self.fitted.problem.basis, self.model
        rough = basis.shown_spread(self.scales)
        if basis.matrix is None or model is None or self.fitted.solution.identification.flat:
            return rough
        errors = model.axes(basis.matrix)[1]
        return np.where(errors > 0, errors, rough)

    @cached_property
    def sizes(self) -> Array:
        """Each parameter's typical size, which sets the steps of finite differences."""
        return np.maximum(np.abs(self.fitted.solution.x), self.scales)

    @cached_property
    def is_regular(self) -> bool:
        """Whether the Hessian is positive definite, and no curved constraint bends the profiles."""
        fitted, constraints = self.fitted, self.fitted.problem.constraints
        if fitted.solution.identification.flat or fitted.active_set.strong.rows[~constraints.is_linear].any():
            return False
        return cholesky(fitted.hessian + np.diag(~constraints.free)) is not None

    @cached_property
    def metric(self) -> Array:
        """The Hessian, or a positive definite matrix that agrees with it along the active constraints."""
        fitted, solution = self.fitted, self.fitted.solution
        if self.is_regular:
            return fitted.hessian + np.diag(~fitted.problem.constraints.free)
        assert solution.lagrangian_hessian is not None
        matrix = solution.lagrangian_hessian + np.diag(solution.undetermined * _ADDED_CURVATURE / self.scales**2)
        return factorise(matrix, fitted.iterate, solution, 1.0).matrix

    def step(self, constraints: Constraints, x: Array, gradient: Array) -> tuple[Array, float]:
        """Minimise the quadratic model from x under these constraints. Raises Infeasible or QPFailure.

        It returns the step, and the change of the cost that the model predicts for it.
        """
        metric, free = self.metric, constraints.free
        if not constraints.count:  # usually only the held parameter binds, and one solve will do
            step = np.where(free, 0.0, constraints.lower - x)
            reduced = np.where(np.outer(free, free), metric, np.diag(~free))
            step -= np.linalg.solve(reduced, np.where(free, gradient + metric @ step, 0.0))
            if (constraints.clip(x + step) == x + step)[free].all():
                return step, float(gradient @ step + step @ metric @ step / 2)
        given, values = self.fitted.problem.constraints, constraints.values(x)
        # A held parameter has yet to move, so its column of the Jacobian counts.
        rows = constraints.with_bounds(given.lower, given.upper).jacobian(x, values, self.sizes)
        program = QuadraticProgram(
            metric, gradient, rows, values, constraints.equality, constraints.lower - x, constraints.upper - x
        )
        step = QPSolver().solve(program, self._factor).step
        return step, float(gradient @ step + step @ metric @ step / 2)

    @cached_property
    def _factor(self) -> Array | None:
        return cholesky(self.metric, 0.0)

    def scale_of(self, target: Target) -> float:
        """About how far a function moves when the parameters move by a standard error; 0 for a constant.

        It is the delta method's standard error, unless the function's values nearby show that its slope misleads.
        """
        x = self.fitted.solution.x
        gradient = target.gradient(x, self.sizes)
        regular = self.model is not None and not gradient[self.fitted.solution.undetermined].any()
        if self.model is not None and regular and target.is_linear:
            return float(self.model.axes(gradient[None])[1][0])
        rough = float(np.linalg.norm(gradient * self.scales))
        if target.is_linear:
            return rough
        error = (float(self.model.axes(gradient[None])[1][0]) if self.model is not None and regular else 0.0) or rough
        spread = max((abs(value - target.value(x)) for value, _ in self.probed(target)), default=0.0) / _PROBE
        constant = spread <= _ROUNDING * rough
        return error if constant or spread / _MISLEADING <= error <= spread * _MISLEADING else spread

    def probed(self, target: Target) -> list[tuple[float, Array]]:
        """A function's values at feasible points near the estimates, where it is defined, and those points."""
        found = []
        for x in self._probes:
            with contextlib.suppress(NumericalFailure):
                found.append((target.value(x), x))
        return [(value, x) for value, x in found if math.isfinite(value)]

    @cached_property
    def _probes(self) -> list[Array]:
        """Random feasible points near the estimates.

        They reveal what no derivative does: a product of two parameters at 0, a square root, a kink.
        """
        solution, constraints = self.fitted.solution, self.fitted.problem.constraints
        regular = self.model is not None and not solution.undetermined.any()
        root = self.model.root if self.model is not None and regular else np.diag(self.scales)
        steps = _PROBE * np.random.default_rng(0).normal(size=(_DIRECTIONS, root.shape[1])) @ root.T
        probes = []
        for x in constraints.clip(solution.x + np.vstack([steps, -steps])):
            with contextlib.suppress(NumericalFailure):
                probes.append(make_feasible(constraints, x, self.scales))
        return [x for x in probes if x is not None]

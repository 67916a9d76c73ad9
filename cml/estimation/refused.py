"""The result of a fit that never began, for the fronts that report misuse through a return code."""

import numpy as np

from cml.arrays import Array
from cml.data.rows import Rows
from cml.errors import Code, InputError
from cml.inference.covariance.choice import chosen_kind
from cml.inference.covariance.kinds import Covariance
from cml.inference.fitted import Fitted
from cml.optimize.solution import Solution
from cml.problem.constraints.canonical import Constraints
from cml.problem.functions.numerical import NumericalObjective
from cml.problem.parameters import Names
from cml.problem.problem import Problem
from cml.settings import Settings


def refused_result(start: Array, names: Names, settings: Settings, error: InputError) -> tuple[Fitted, Covariance]:
    """Make a fit that holds only the start values and the error's return code and message."""
    objective = NumericalObjective(lambda x, block: np.full(1, np.nan), Rows(lambda rows: None, 1), settings)
    objective.nobs = None
    unbounded = np.full(len(start), np.inf)
    problem = Problem(objective, Constraints(-unbounded, unbounded), start, names)
    fitted = Fitted(problem, Solution.at(problem, start, np.nan, Code(error.retcode), str(error)), settings)
    return fitted, Covariance(fitted, chosen_kind(settings))

"""Feasibility restoration: Newton steps on the constraints alone (Nocedal and Wright, section 15.4)."""

import numpy as np

from cml.optimize.feasibility import make_feasible
from cml.optimize.state import Move, QuadraticModel, State, Task
from cml.optimize.step.acceptance import jump

RESTORATION = "restoration"


def restore_feasibility(task: Task, state: State, model: QuadraticModel) -> Move | None:
    """The steps are measured in the constraints' own scales, since a cost near 0 makes every parameter look small."""
    iterate, problem = model.iterate, task.problem
    if iterate.feasible():
        return None
    slopes = np.linalg.norm(iterate.jacobian / iterate.row_scales[:, None], axis=0)
    for sizes in (np.where(slopes > 0, 1 / slopes, iterate.sizes), np.maximum(iterate.sizes, 1.0)):
        for start in (iterate.x, state.history[0].x) if state.history else (iterate.x,):
            x = make_feasible(problem.constraints, start, sizes)
            if x is not None and (move := jump(task, state, model, problem.objective.evaluate(x), RESTORATION, True)):
                return move
    return None

"""The test that every proposed jump must pass. Steps along the direction pass Armijo's, on the same merit function."""

from cml.optimize.state import Move, QuadraticModel, State, Task
from cml.optimize.step.merit import INDISTINCT, merit_of
from cml.problem.objective import Point


def jump(
    task: Task,
    state: State,
    model: QuadraticModel,
    point: Point,
    kind: str,
    resets_scales: bool = False,
    noise: float = 0.0,
) -> Move | None:
    """The move to this point, or None if the merit function refuses it."""
    accepted = merit_of(task, state, model).accepts(
        point, max(task.stopping.visible(model.iterate), INDISTINCT * noise)
    )
    return Move(point, kind, resets_scales=resets_scales) if accepted else None

"""Limits on the size of a model.

A request beyond them is a slip, such as an id taken for a category, and would only exhaust the machine.
"""

from cml.data.memory import require_memory
from cml.errors import InputError

MOST_PARAMETERS = 10_000  # the dense Hessian then takes 800 MB
MOST_LEVELS = 4_000  # of a category; above the number of counties in the United States
MOST_TERMS = 5_000  # of a formula
MOST_PRODUCTS = 50_000  # that a formula's powers and interactions are multiplied out to, before repeats are dropped
MOST_BASIS_COLUMNS = 500  # of a polynomial or a spline
MOST_REPLICATES = 1_000_000  # without max_time
MOST_CHARACTERS = 20_000  # of a formula
_SQUARE_MATRICES = 12  # that a fit holds at once


def check_parameter_count(count: int, cause: str = "") -> None:
    """Raise InputError if there are too many parameters, or their dense Hessian would not fit in memory."""
    subject = f"the model has {count:,} parameters{cause}"
    if count > MOST_PARAMETERS:
        raise InputError(f"{subject}, and the limit is {MOST_PARAMETERS:,}: its Hessian is dense")
    require_memory(_SQUARE_MATRICES * count**2, f"{subject}, so with its dense Hessian a fit")

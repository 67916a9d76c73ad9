"""A procedure's outputs: a tuple, as in GAUSS, with more to look at in its attributes."""

from typing import Any


class Outputs(tuple[Any, ...]):
    """Where there is one, ``result`` is the fit behind them, ``draws`` their draws and ``figure`` their plot."""

    result: Any = None
    draws: Any = None
    figure: Any = None

    @classmethod
    def of(cls, *values: Any, **attributes: Any) -> "Outputs":
        outputs = cls(values)
        outputs.__dict__.update(attributes)
        return outputs

"""What G7 writes around an equation: the lines before it, and the numbers after it."""

import math
from collections.abc import Sequence

from cml.expressions.functions import ONES
from cml.expressions.graph import Term
from cml.expressions.parser import Parser


def regression_line(parser: Parser) -> tuple[dict[str, Term], int]:
    """``y = x1, x2`` after ``r``; "!" drops the constant. Gives its series and its count of coefficients."""
    response = parser.expression()
    parser.expect("=")
    regressors = [] if parser.accept("!") else [parser.graph.symbol(ONES)]
    regressors.append(parser.expression())
    while parser.accept(","):
        regressors.append(parser.expression())
    residual = _residual(response, regressors)
    return {"depvar": response, "predic": response - residual, "resid": residual}, len(regressors)


def _residual(response: Term, regressors: Sequence[Term]) -> Term:
    """By modified Gram-Schmidt, whose steps the graph can differentiate."""
    ones, columns = response.graph.symbol(ONES), [*regressors, response]
    while len(columns) > 1:
        axis, *rest = columns
        length = (axis**2).apply("total", ones)
        columns = [column - axis * ((axis * column).apply("total", ones) / length) for column in rest]
    return columns[0]


def soft_constraint(parser: Parser) -> Term:
    """``count value = expression`` after ``con``: so many observations of it, spread over the rows."""
    count = float(parser.take().text)
    value = parser.expression()
    parser.expect("=")
    ones = parser.graph.symbol(ONES)
    return count * (value - parser.expression()) ** 2 / ones.apply("total", ones)


def starts_and_steps(parser: Parser, parameters: int) -> tuple[list[float], list[float]]:
    """The count of parameters, their start values, and optionally their first steps."""
    position = parser.peek().position
    try:
        count, *numbers = map(float, parser.source.text[position:].rstrip().removesuffix(";").split())
    except ValueError:
        raise parser.unexpected("an operator or the end of the text") from None
    if not numbers:
        raise parser.unexpected("an operator or the end of the text")
    if count != parameters or len(numbers) not in (count, 2 * count) or not math.isfinite(sum(numbers)):
        raise parser.source.error(
            f"numbers after the equation must be its count of parameters ({parameters}), "
            "as many start values, and optionally as many steps",
            position,
        )
    return numbers[:parameters], numbers[parameters:]

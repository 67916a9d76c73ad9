"""Parsing and evaluating the code of one factor, such as ``np.log(x + 1)`` or ``C(k)``.

It is interpreted from a checked syntax tree, and never run as Python.
"""

import ast
import copy
import functools
import operator
import re
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from cml.arrays import EXACT_BELOW, Array
from cml.data.columns import Column, Kind
from cml.data.limits import MOST_BASIS_COLUMNS
from cml.errors import InputError, unknown_name

_NUMPY = "abs arctan ceil clip cos exp exp2 expm1 floor log log10 log1p log2 maximum minimum power sign sin sqrt"
_FUNCTIONS = {
    prefix + name: getattr(np, name) for name in f"{_NUMPY} square tan tanh where".split() for prefix in ("", "np.")
}
_BASES = {"bs", "cc", "cr", "cs", "poly"}
_STATEFUL = _BASES | {"center", "scale", "standardize"}
ACROSS_ROWS = _STATEFUL | {"lag"}
_CODINGS = {"Treatment", "Sum", "Helmert", "Diff", "Poly"}
_CODINGS |= {f"contr.{name}" for name in ("SAS", "diff", "helmert", "poly", "sum", "treatment")}
_CALLS = {"C", "I", *_FUNCTIONS, *ACROSS_ROWS, *_CODINGS}
_ARITHMETIC: dict[type, Callable[..., Any]] = {
    ast.Add: np.add, ast.Sub: np.subtract, ast.Mult: np.multiply, ast.Div: np.divide, ast.FloorDiv: np.floor_divide,
    ast.Mod: np.mod, ast.Pow: operator.pow, ast.USub: np.negative, ast.UAdd: np.positive,
}  # fmt: skip
_LOGIC: dict[type, Callable[..., Any]] = {
    ast.BitAnd: np.logical_and, ast.BitOr: np.logical_or, ast.Invert: np.logical_not, ast.Not: np.logical_not,
}  # fmt: skip
_COMPARISONS: dict[type, Callable[..., Any]] = {
    ast.Eq: operator.eq, ast.NotEq: operator.ne, ast.Lt: operator.lt, ast.LtE: operator.le, ast.Gt: operator.gt,
    ast.GtE: operator.ge,
}  # fmt: skip
_SYNTAX = (
    ast.BinOp, ast.UnaryOp, ast.Compare, ast.Constant, ast.List, ast.Tuple, ast.keyword, ast.Load, *_ARITHMETIC,
    *_LOGIC, *_COMPARISONS,
)  # fmt: skip
_TEXT_OR_QUOTED = re.compile(r"""'[^']*'|"[^"]*"|`([^`]*)`""")


class Code:
    """The parsed code of a factor. In its syntax ``tree``, each name is a column's own, however odd."""

    def __init__(self, text: str, tree: ast.expr | None = None) -> None:
        self.text = text
        self.tree = _parse(text) if tree is None else tree
        self.columns = list(dict.fromkeys(_checked_names(self.tree, text)))

    @classmethod
    def of_column(cls, name: str) -> "Code":
        return cls(name, ast.Name(name))

    @property
    def calls(self) -> set[str]:
        return {called(node) for node in ast.walk(self.tree) if isinstance(node, ast.Call)}

    @property
    def is_category(self) -> bool:
        return isinstance(self.tree, ast.Call) and called(self.tree) == "C"

    @property
    def subject(self) -> ast.expr:
        """What C() or I() is applied to, or else the whole tree."""
        node = self.tree
        while isinstance(node, ast.Call) and called(node) in ("C", "I"):
            node = node.args[0]
        return node


def called(node: ast.Call) -> str:
    """Return the name of the function in a call, such as "np.log"."""
    return ast.unparse(node.func)


def text_of(node: ast.AST) -> str:
    """Return the text of a syntax tree, with odd column names in backticks."""

    class Quoting(ast.NodeTransformer):
        """Puts backticks around the names that are no identifiers."""

        def visit_Name(self, name: ast.Name) -> ast.Name:
            return name if name.id.isidentifier() else ast.Name(f"`{name.id}`")

    return ast.unparse(Quoting().visit(copy.deepcopy(node)))


def _parse(text: str) -> ast.expr:
    """Parse a factor as a Python expression, in which names may stand in backticks."""
    quoted: dict[str, str] = {}

    def placeholder(found: re.Match[str]) -> str:
        if found[1] is None:
            return found[0]
        quoted[name := f"quoted_column_{len(quoted)}_"] = found[1]
        return f" {name} "

    try:
        tree = ast.parse(_TEXT_OR_QUOTED.sub(placeholder, text).strip(), mode="eval").body
    except (SyntaxError, ValueError, RecursionError, MemoryError):
        raise InputError(f"cannot read the formula term {text!r}; put an odd name in backticks") from None
    for node in ast.walk(tree):
        if isinstance(node, ast.Name):
            node.id = quoted.get(node.id, node.id)
    for node in ast.walk(tree):
        if isinstance(node, ast.Call):  # a transform keeps its state when its argument is rewritten
            node.__dict__["key"] = ast.dump(node)
    return tree


def _is_coding(node: ast.AST) -> bool:
    return isinstance(node, ast.Name | ast.Attribute) and ast.unparse(node) in _CODINGS


def _checked_names(tree: ast.expr, term: str) -> Iterator[str]:
    """Yield the columns that the code reads, from left to right. Syntax that is not allowed raises InputError."""
    pending: list[ast.AST] = [tree]
    while pending:
        node = pending.pop()
        if isinstance(node, ast.Call):
            _check_call(node, term)
            options = [*node.args[1:], *(keyword.value for keyword in node.keywords)]
            pending += [*node.args[:1], *(part for part in options if not (called(node) == "C" and _is_coding(part)))][
                ::-1
            ]
        elif isinstance(node, ast.Name):
            yield node.id
        elif isinstance(node, ast.BitXor):
            raise InputError(f"in the formula term {term!r}, write a power with **, as in I(x**2)")
        elif isinstance(node, _SYNTAX):
            pending += list(ast.iter_child_nodes(node))[::-1]
        else:
            raise InputError(f"{ast.unparse(node) or term!r} is not allowed in the formula term {term!r}")


def _check_call(node: ast.Call, term: str) -> None:
    if (name := called(node)) not in _CALLS:
        raise InputError(unknown_name("formula function", name, sorted(_CALLS)))
    if any(not keyword.arg or keyword.arg.startswith("_") or keyword.arg == "out" for keyword in node.keywords):
        raise InputError(f"that keyword is not allowed in the formula term {term!r}")
    # NumPy would write its result into a further argument.
    function = _FUNCTIONS.get(name)
    wanted = 1 if name == "I" else 3 if function is np.where else getattr(function, "nin", None)
    if wanted and (len(node.args) != wanted or node.keywords):
        raise InputError(f"{name} takes {wanted} argument{'s' * (wanted > 1)} in the formula term {term!r}")
    if (function is np.clip and len(node.args) > 3) or (name == "C" and not node.args):
        raise InputError(f"{name} has the wrong number of arguments in the formula term {term!r}")


class Interpreter:
    """Evaluates the syntax tree of a factor on the columns of a table.

    Values by row are Columns, or what a transform returned. ``states`` keeps what transforms such as ``center`` have
    learnt from the first data.
    """

    def __init__(self, column: Callable[[str], Column], states: dict[str, dict[str, Any]]) -> None:
        self._column = column
        self._states = states

    def value(self, node: ast.expr) -> Any:
        """Evaluate a node of the syntax tree."""
        if isinstance(node, ast.Constant):
            return node.value
        if isinstance(node, ast.Name):
            return self._column(node.id)
        if isinstance(node, ast.List | ast.Tuple):
            return [self.value(item) for item in node.elts]
        if isinstance(node, ast.Call):
            return self._call(node)
        if isinstance(node, ast.Compare):
            sides = [self.value(side) for side in (node.left, *node.comparators)]
            found = [_compare(*pair) for pair in zip(node.ops, sides, sides[1:], strict=False)]
            return functools.reduce(
                lambda one, other: _logical(np.logical_and, [_numbers(one), _numbers(other)]), found
            )
        assert isinstance(node, ast.BinOp | ast.UnaryOp)
        parts = (node.left, node.right) if isinstance(node, ast.BinOp) else (node.operand,)
        operands = [_numbers(self.value(part)) for part in parts]
        if type(node.op) in _LOGIC:
            if not all(np.isin(part[~np.isnan(part)], (0, 1)).all() for part in operands):
                raise TypeError("&, | and ~ take comparisons, each in brackets")
            return _logical(_LOGIC[type(node.op)], operands)
        return _wrapped(_ARITHMETIC[type(node.op)](*operands))

    def options(self, node: ast.Call) -> tuple[list[Any], dict[str, Any]]:
        """Evaluate a call's positional arguments after the first, and its keywords."""

        def plain(part: ast.expr) -> Any:
            value = _of_formulaic(ast.unparse(part)) if _is_coding(part) else self.value(part)
            return value.numbers() if isinstance(value, Column) else value

        return [plain(part) for part in node.args[1:]], {str(word.arg): plain(word.value) for word in node.keywords}

    def _call(self, node: ast.Call) -> Any:
        name, (more, keywords) = called(node), self.options(node)
        first = [self.value(part) for part in node.args[:1]]
        if name in _CODINGS:
            return _of_formulaic(name)(*first, *more, **keywords)
        if name == "I":
            return first[0]
        if name == "C":
            raise TypeError("C() must be a whole factor")
        if name in _FUNCTIONS:
            arguments: list[Any] = [None if part is None else _numbers(part) for part in (*first, *more)]
            found = _FUNCTIONS[name](*arguments, **keywords)
            return _wrapped(np.where(np.isnan(arguments[0]), np.nan, found) if name.endswith("where") else found)
        sizes = [*more[:1], *(keywords.get(word) for word in ("degree", "df"))] if name in _BASES else []
        if any(isinstance(size, int | float) and size > MOST_BASIS_COLUMNS for size in sizes):
            raise ValueError(f"a polynomial or spline may have at most {MOST_BASIS_COLUMNS} columns")
        if name in _STATEFUL:
            keywords["_state"] = self._states.setdefault(node.__dict__["key"], {})
        return _of_formulaic(name)(_series(_numbers(first[0])), *more, **keywords)


def _of_formulaic(name: str) -> Any:
    from formulaic.transforms import TRANSFORMS

    owner, _, member = name.partition(".")
    return getattr(TRANSFORMS[owner], member) if member else TRANSFORMS[owner]


def _series(values: Array) -> Any:
    import pandas as pd

    return pd.Series(values, copy=False) if values.ndim == 1 else values


def _numbers(value: Any) -> Array:
    if isinstance(value, Column):
        return value.numbers()
    if isinstance(value, str | bytes | list) or np.iscomplexobj(value):
        raise TypeError(f"{value!r} is not a real number")
    return np.asarray(getattr(value, "__wrapped__", value), dtype=float)


def _wrapped(values: Array) -> Any:
    """Wrap a vector as a Column. A constant stays a Python number, so that it can be a degree or a level."""
    if np.ndim(values):
        return Column(values, "a part of the formula") if values.ndim == 1 else values
    return int(values) if abs(values) < EXACT_BELOW and values % 1 == 0 else float(values)


def _logical(function: Callable[..., Any], operands: list[Any]) -> Any:
    """Apply a comparison or a logical function in three-valued logic, so that a missing value does not become false."""
    found, undefined = function(*operands), functools.reduce(np.logical_or, map(np.isnan, operands))
    if function in (np.logical_and, np.logical_or):  # unless the other side decides the matter
        undefined &= function(*(np.where(np.isnan(one), 0, one) for one in operands)) != found
    return Column(np.ma.array(found, mask=undefined), "a part of the formula") if np.ndim(found) else bool(found)


def _compare(sign: ast.cmpop, left: Any, right: Any) -> Any:
    """Compare numbers at the precision in which they are stored, or text for equality."""
    compare = _COMPARISONS[type(sign)]
    if not any(isinstance(side, str) or _holds_text(side) for side in (left, right)):
        sides = (
            one.as_stored(other) if isinstance(one, Column) else other for one, other in ((right, left), (left, right))
        )
        return _logical(compare, [_numbers(side) for side in sides])
    if not isinstance(sign, ast.Eq | ast.NotEq) or not all(
        isinstance(side, str) or _holds_text(side) for side in (left, right)
    ):
        raise TypeError("text can only be compared with text, by == or !=")
    texts = [side.labels().astype(object) if isinstance(side, Column) else side for side in (left, right)]
    return _logical(np.equal, [1.0 * compare(*texts), 1.0])


def _holds_text(value: Any) -> bool:
    return isinstance(value, Column) and Column(value.labels()[:1], "").kind == Kind.TEXT

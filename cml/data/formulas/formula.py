"""The right side of a formula, as regressors.

formulaic codes categories, interactions and transforms. It runs a term as Python, so each term is first
checked to hold nothing but columns, constants, arithmetic and the functions listed here.
"""

import ast
import re
import unicodedata
import warnings
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np

from cml.data.design import INTERCEPT, Design
from cml.data.tables import Table
from cml.errors import InputError, describe_rows, unknown_name, warn

MAX_FORMULA = 20_000
_PLAIN_NAME = re.compile(r"[^\W\d]\w*")
_NUMPY = "abs arctan ceil clip cos exp exp2 expm1 floor log log10 log1p log2 maximum minimum power sign sin sqrt"
_NUMPY += " square tan tanh where"
_TRANSFORMS = "C I bs cc center cr cs lag poly scale standardize Treatment Sum Helmert Diff Poly"
_CONTRASTS = "SAS diff helmert poly sum treatment"
_CALLS = {
    *_TRANSFORMS.split(),
    *_NUMPY.split(),
    *(f"np.{name}" for name in _NUMPY.split()),
    *(f"contr.{name}" for name in _CONTRASTS.split()),
}
_SYNTAX = (
    ast.Expression, ast.BinOp, ast.UnaryOp, ast.Compare, ast.Constant, ast.List, ast.Tuple, ast.keyword,
    ast.Load, ast.unaryop, ast.cmpop, ast.Add, ast.Sub, ast.Mult, ast.Div, ast.FloorDiv, ast.Mod, ast.Pow,
    ast.BitAnd, ast.BitOr,
)  # fmt: skip


class Formula:
    """A right side such as ``educ + C(region) + np.log(income)``, with a constant unless it says ``- 1``."""

    def __init__(self, text: str, table: Table) -> None:
        if len(text) > MAX_FORMULA:
            raise InputError(f"the formula has {len(text):,} characters, and the limit is {MAX_FORMULA:,}")
        self.text = text
        self._parsed: Any = None
        self._coding: Any = None
        self._factors: dict[str, list[str]] = {}
        names = [name for term in text.split("+") if (name := term.strip()) != "1"] if text.strip() else []
        # A sum of numeric columns needs neither formulaic nor a copy of the data.
        if all(_PLAIN_NAME.fullmatch(name) and table.is_numeric(name) for name in names):
            self.columns = list(dict.fromkeys(names))
        else:
            self._parsed = _parse(text)
            factors = (factor for term in self._parsed for factor in term.factors)
            self._factors = {factor.expr: list(_columns(factor, table)) for factor in factors}
            self.columns = list(dict.fromkeys(name for names in self._factors.values() for name in names))

    @classmethod
    def of_columns(cls, columns: Sequence[str]) -> "Formula":
        """A constant and these numeric columns, whatever their names look like."""
        formula = object.__new__(cls)
        formula.text, formula.columns = " + ".join(columns), list(columns)
        formula._parsed, formula._coding, formula._factors = None, None, {}
        return formula

    @property
    def is_plain(self) -> bool:
        return self._parsed is None

    def categories(self, table: Table) -> list[str]:
        """The columns that may enter as categories."""
        wrapped = (name for term, names in self._factors.items() if "C(" in term for name in names)
        return list(dict.fromkeys([*wrapped, *(name for name in self.columns if not table.is_numeric(name))]))

    def refuse_stateful(self) -> None:
        for term in self._factors:
            if re.search(r"\b(bs|cc|center|cr|cs|lag|poly|scale|standardize)\(", term):
                raise InputError(
                    f"the term {term} depends on all rows, so it needs the data in memory; store it as a column"
                )

    def levels(self, column: str) -> list[Any] | None:
        """The levels of a column that the formula treats as a category, the base first."""
        for expression, (kind, state) in self._coding.encoder_state.items() if self._coding else ():
            whole = re.fullmatch(rf"`?{re.escape(column)}`?|C\(`?{re.escape(column)}`?(,.*)?\)", expression)
            if whole and kind.value == "categorical":
                coded = " ".join(self._coding.column_names)
                return sorted(state["categories"], key=lambda level: f"{expression}[T.{level}]" in coded)
        return None

    def rewritten(self, change: Callable[[str], str]) -> str:
        """The text of a formula with the same terms, in which ``change`` has rewritten the code of each factor."""

        def written(factor: Any) -> str:
            method = factor.eval_method.value
            return (
                factor.expr
                if method == "literal"
                else f"`{factor.expr}`"
                if method == "lookup"
                else f"{{{change(factor.expr)}}}"
            )

        return " + ".join(["0", *(":".join(map(written, term.factors)) for term in self._parsed)])

    def design(self, table: Table) -> Design:
        """The regressors. The first call fixes category levels and the state of transforms for later ones."""
        if self._parsed is None:
            return Design.from_columns(table, self.columns)
        for name in (
            name for term, names in self._factors.items() if "C(" not in term and self._coding is None for name in names
        ):
            table.refuse_stray_words(name)
        matrix = self._materialise(table.frame(self.columns))
        names = tuple(map(str, matrix.model_spec.column_names))
        if not names:
            raise InputError(f"the formula {self.text!r} has no terms")
        if names == (INTERCEPT,):
            return Design(names, constant=True)
        values = np.asarray(matrix, dtype=float)
        for name, column in zip(names, values.T, strict=True):
            if len(rows := np.flatnonzero(~np.isfinite(column))):
                raise InputError(f"the term {name} is not finite in {describe_rows(rows)}")
        return Design(names, (values,))

    def _materialise(self, frame: Any) -> Any:
        from formulaic.errors import DataMismatchWarning, FormulaicError

        functions = {name: getattr(np, name) for name in _NUMPY.split() if name not in frame}
        # formulaic knows only some of pandas' text types as categories.
        frame = frame.astype(
            {name: object for name, kind in frame.dtypes.items() if kind.type is str and kind.name != "category"}
        )
        try:
            with warnings.catch_warnings(), np.errstate(all="ignore"):
                warnings.simplefilter("error", DataMismatchWarning)
                if self._coding is not None:
                    return self._coding.get_model_matrix(frame, context=functions)
                for name in frame.select_dtypes("category"):
                    frame[name] = frame[name].cat.remove_unused_categories()
                matrix = self._parsed.get_model_matrix(frame, context=functions, na_action="ignore", output="numpy")
        except (FormulaicError, DataMismatchWarning, ValueError, TypeError) as error:
            raise InputError(f"cannot build the formula {self.text!r}: {error}") from None
        self._coding = matrix.model_spec
        for term, (_, state) in self._coding.encoder_state.items():
            _warn_of_twins(term, state.get("categories", ()))
        return matrix


def _warn_of_twins(term: str, levels: Sequence[Any]) -> None:
    """Levels that differ only in case, padding or a last full stop are usually one level, mistyped."""
    seen: dict[str, str] = {}
    for level in (level for level in levels if isinstance(level, str) and len(level) > 2):
        first = seen.setdefault(unicodedata.normalize("NFKC", level).casefold().strip().rstrip("."), level)
        if first != level:
            warn(f"{term} has the levels {first!r} and {level!r}, which count as different; spell them alike if not")


def _parse(text: str) -> Any:
    import formulaic

    try:
        parsed = formulaic.Formula(text)
    except Exception as error:  # its parser lets syntax and recursion errors through
        reason = str(error).split("\n")[0]
        raise InputError(f"cannot read the formula {text!r}: {reason}") from None
    if not isinstance(parsed, formulaic.SimpleFormula):
        raise InputError(f"expected the right side of one formula, without '~' or '|', but got {text!r}")
    return parsed


def _columns(factor: Any, table: Table) -> Iterable[str]:
    """The columns that one factor reads, after checking that it does nothing else."""
    method = factor.eval_method.value
    if method == "literal":
        return []
    if method == "lookup":
        table.position(factor.expr)
        return [factor.expr]
    quoted = re.findall(r"`([^`]*)`", factor.expr)
    # A backtick inside a string would make this check and formulaic read different code.
    if quoted and re.search(r"""['"\\#]""", factor.expr):
        raise InputError(f"the formula term {factor.expr!r} may not mix backticks with quotes")
    try:
        tree = ast.parse(re.sub(r"`[^`]*`", " _ ", factor.expr).strip(), mode="eval")
    except (SyntaxError, ValueError, RecursionError, MemoryError):
        raise InputError(f"cannot read the formula term {factor.expr!r}") from None
    names = [name for name in _names(tree, factor.expr) if name != "_"] + quoted
    for name in names:
        table.position(name)
    return names


def _names(tree: ast.AST, term: str) -> Iterable[str]:
    pending = [tree]
    while pending:
        node = pending.pop()
        if isinstance(node, ast.Call):
            if (called := ast.unparse(node.func)) not in _CALLS:
                raise InputError(unknown_name("formula function", called, sorted(_CALLS)))
            pending += [*node.args, *node.keywords]
        elif isinstance(node, ast.Name | ast.Attribute) and ast.unparse(node) in _CODINGS:
            continue
        elif isinstance(node, ast.Name):
            yield node.id
        elif isinstance(node, _SYNTAX) and not _is_unbounded_work(node):
            pending += ast.iter_child_nodes(node)
        else:
            raise InputError(f"{ast.unparse(node) or term!r} is not allowed in the formula term {term!r}")


_CODINGS = {"Treatment", "Sum", "Helmert", "Diff", "Poly", *(f"contr.{name}" for name in _CONTRASTS.split())}


def _is_unbounded_work(node: ast.AST) -> bool:
    """Python computes 9**9**9 or "a" * 10**12 without limit, which it cannot do once a column takes part."""
    if not isinstance(node, ast.BinOp):
        return False
    if any(isinstance(side, ast.List | ast.Tuple) or _is_text(side) for side in (node.left, node.right)):
        return True
    if not isinstance(node.op, ast.Pow) or any(isinstance(part, ast.Name) for part in ast.walk(node)):
        return False
    base, power = node.left, node.right.operand if isinstance(node.right, ast.UnaryOp) else node.right
    return not (isinstance(base, ast.Constant) and isinstance(power, ast.Constant) and len(repr(power.value)) <= 3)


def _is_text(node: ast.AST) -> bool:
    return isinstance(node, ast.Constant) and isinstance(node.value, str | bytes)

"""Separating the steps in a formula, such as ``age >= 65`` or ``np.floor(age / 10)``, which have no derivative."""

import ast
import copy
from collections.abc import Callable, Container
from typing import Any, cast

from cml.data.formulas.code import Code, called, text_of

_JUMPING_CALLS = {"floor", "ceil", "sign"}


def without_steps(code: Code, smooth: Container[str], name_for: Callable[[Code, bool], str]) -> Code:
    """Return the factor with a column in place of each step in a ``smooth`` variable.

    ``name_for(step, alone)`` names that column. A step is not alone if it only picks the piece of a function of its own
    variable, as in ``(age - 65) * (age >= 65)``.
    """

    def variables(node: ast.AST, in_steps: bool) -> set[str]:
        if isinstance(node, ast.Name):
            return {node.id} if node.id in smooth else set()
        children = ast.iter_child_nodes(node) if in_steps or not _is_step(node) else ()
        return set().union(*(variables(child, in_steps) for child in children))

    outside = variables(code.tree, in_steps=False)

    class Replacer(ast.NodeTransformer):
        """Replaces each outermost step in a smooth variable by the name of a column."""

        def visit(self, node: Any) -> ast.AST:
            if _is_step(node) and (inside := variables(node, in_steps=True)):
                return ast.Name(name_for(Code(text_of(node), node), not inside & outside))
            return self.generic_visit(node)

    return Code(code.text, cast(ast.expr, Replacer().visit(copy.deepcopy(code.tree))))


def _is_step(node: ast.AST) -> bool:
    if isinstance(node, ast.Call):
        return called(node).removeprefix("np.") in _JUMPING_CALLS
    if isinstance(node, ast.BinOp | ast.UnaryOp):
        return isinstance(node.op, ast.FloorDiv | ast.Mod | ast.BitAnd | ast.BitOr | ast.Invert | ast.Not)
    return isinstance(node, ast.Compare)

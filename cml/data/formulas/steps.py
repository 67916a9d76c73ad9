"""Steps in a formula, such as ``age >= 65`` or ``np.floor(age / 10)``, which have no derivative."""

import ast
import re
from collections.abc import Callable, Container

_JUMPING_CALLS = {"floor", "ceil", "sign"}
_QUOTED = re.compile(r"`[^`]*`")


def without_steps(factor: str, smooth: Container[str], name_for: Callable[[str, bool], str]) -> str:
    """The code of a factor, with a column in place of each step in a ``smooth`` variable.

    ``name_for(step, alone)`` names that column. A step is not alone if it only picks the piece of a function of its
    own variable, as in ``(age - 65) * (age >= 65)``.
    """
    quoted = {text: f"quoted_{number}_" for number, text in enumerate(dict.fromkeys(_QUOTED.findall(factor)))}
    original = {name: text for text, name in quoted.items()}
    tree = ast.parse(_QUOTED.sub(lambda found: f" {quoted[found[0]]} ", factor).strip(), mode="eval")

    def text_of(node: ast.AST) -> str:
        return re.sub(r"\bquoted_\d+_", lambda found: original.get(found[0], found[0]), ast.unparse(node))

    def variables(node: ast.AST, in_steps: bool) -> set[str]:
        if isinstance(node, ast.Name):
            return {name} if (name := text_of(node).strip("`")) in smooth else set()
        children = ast.iter_child_nodes(node) if in_steps or not _is_step(node) else ()
        return set().union(*(variables(child, in_steps) for child in children))

    outside = variables(tree, in_steps=False)

    class Replacer(ast.NodeTransformer):
        def visit(self, node: ast.AST) -> ast.AST:
            if _is_step(node) and (inside := variables(node, in_steps=True)):
                return ast.Name(name_for(text_of(node), not inside & outside))
            return self.generic_visit(node)

    return text_of(Replacer().visit(tree))


def _is_step(node: ast.AST) -> bool:
    if isinstance(node, ast.Call):
        return ast.unparse(node.func).removeprefix("np.") in _JUMPING_CALLS
    if isinstance(node, ast.BinOp | ast.UnaryOp):
        return isinstance(node.op, ast.FloorDiv | ast.Mod | ast.BitAnd | ast.BitOr | ast.Invert)
    return isinstance(node, ast.Compare)

"""Imports run one way, and importing the package stays light."""

import ast
import subprocess
import sys
from pathlib import Path

import cml

LAYERS = [
    "cli", "gauss", "least_squares", "estimation", "report", "inference", "optimize", "problem", "recording",
    "expressions", "datasets", "data", "settings", "arrays", "caching", "importing", "locks", "streams",
    "errors", "version",
]  # fmt: skip
ROOT = Path(cml.__file__).parent


def imported_modules(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def test_imports_run_down_the_layers():
    for path in ROOT.rglob("*.py"):
        layer = path.relative_to(ROOT).parts[0].removesuffix(".py")
        for module in imported_modules(path) if not layer.startswith("__") else ():
            package, _, rest = module.partition(".")
            assert package != "cmlcount", path
            assert package != "cml" or LAYERS.index(rest.partition(".")[0]) >= LAYERS.index(layer), (
                path,
                module,
            )


def test_importing_loads_nothing_heavy():
    heavy = "{'cvxpy', 'pandas', 'matplotlib', 'formulaic', 'joblib', 'scipy.optimize', 'scipy.stats'}"
    program = f"import sys, cml, cmlcount; print({heavy} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", program], cwd=ROOT.parent, text=True).strip() == "set()"

"""Imports run one way, and importing the package stays light."""

import ast
import graphlib
import subprocess
import sys
from pathlib import Path

import pytest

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


def import_graph():
    """The modules that each one imports, also within functions and for type checking."""
    paths = [path for package in ("cml", "cmlcount") for path in (ROOT.parent / package).rglob("*.py")]
    modules = {".".join(path.relative_to(ROOT.parent).with_suffix("").parts): path for path in paths}

    def home(name):
        parent = name.rpartition(".")[0]
        return next((one for one in (name, f"{name}.__init__", parent, f"{parent}.__init__") if one in modules), None)

    return {name: set(map(home, imported_modules(path))) - {None, name} for name, path in modules.items()}


def assert_no_cycle(graph):
    try:
        graphlib.TopologicalSorter(graph).prepare()
    except graphlib.CycleError as error:
        pytest.fail(" imports ".join(reversed(error.args[1])), pytrace=False)


def test_no_modules_import_each_other():
    assert_no_cycle(import_graph())


def test_no_subpackages_import_each_other():
    """Such as cml.problem.recorded. The modules directly in cml.problem lie both above and below those."""
    graph = {}
    for module, imported in import_graph().items():
        if (package := module.rpartition(".")[0]).count(".") >= 2:
            graph.setdefault(package, set()).update({name.rpartition(".")[0] for name in imported} - {package})
    assert_no_cycle(graph)


def test_importing_loads_nothing_heavy():
    heavy = "{'cvxpy', 'pandas', 'matplotlib', 'formulaic', 'joblib', 'scipy.optimize', 'scipy.stats'}"
    program = f"import sys, cml, cmlcount; print({heavy} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", program], cwd=ROOT.parent, text=True).strip() == "set()"

"""Every public call describes all its arguments in the numpydoc form, and the examples in docstrings run."""

import dataclasses
import doctest
import inspect
import re
import warnings

import numpy as np
import pytest

import cml
import cmlcount
from cml.estimation.combinations import Combinations
from cml.estimation.comparison import Comparison
from cml.estimation.minimize import MinimizeResult
from cml.estimation.predicting import IndexResult
from cml.estimation.profiles import Profiles
from cml.estimation.saved import SavedResult
from cml.inference.inversion import outcome
from cml.inference.inversion.combination import Combination
from cml.least_squares.result import LeastSquaresResult
from cml.optimize.watch.monitor import IterationState

# Users get these from a call, and never make one.
RETURNED = [
    cml.Result, cml.Limits, cml.Draws, cmlcount.CountResult, MinimizeResult, IndexResult, LeastSquaresResult,
    Comparison, Profiles, Combination, Combinations, outcome.Test, SavedResult, IterationState,
]  # fmt: skip
EXPORTED = [getattr(package, name) for package in (cml, cmlcount) for name in package.__all__]
CLASSES = list(dict.fromkeys([*filter(inspect.isclass, EXPORTED), *RETURNED]))


def members(kind):
    return [
        value
        for base in kind.__mro__
        if base.__module__.startswith("cml")
        for name, value in vars(base).items()
        if name[0] != "_"
    ]


METHODS = [getattr(one, "__func__", one) for kind in CLASSES for one in members(kind)]
FUNCTIONS = list(dict.fromkeys(filter(inspect.isfunction, [*EXPORTED, cml.datasets.load, *METHODS])))
CALLS = FUNCTIONS + [kind for kind in CLASSES if kind not in RETURNED and not issubclass(kind, Exception)]


def label(item):
    return f"{item.__module__}.{item.__qualname__}"


def section(item, title):
    found = re.search(rf"(?ms)^{title}\n-+\n(.*?)(?=^\w[\w ]*\n---|\Z)", inspect.getdoc(item) or "")
    return found[1] if found else ""


def entries(item, title):
    """The names that have an entry with a text."""
    heads = re.findall(r"^([\w*][\w*, ]*?)(?: : .*)?\n    \S", section(item, title), re.MULTILINE)
    return [name.strip(" *") for head in heads for name in head.split(",")]


@pytest.mark.parametrize("call", CALLS, ids=label)
def test_a_call_describes_its_arguments_and_no_others(call):
    arguments = [name for name in inspect.signature(call).parameters if name not in ("self", "cls")]
    assert sorted(entries(call, "Parameters")) == sorted(arguments)
    assert re.match(r"\S.{8,}\.(\n\n|\Z)", inspect.getdoc(call) or ""), "one line must first say what it does"
    if inspect.isfunction(call) and call.__annotations__.get("return", "") is not None:
        assert section(call, "Returns")


@pytest.mark.parametrize("kind", CLASSES, ids=label)
def test_a_class_describes_itself_and_its_properties(kind):
    assert kind.__doc__ and not kind.__doc__.startswith(f"{kind.__name__}(")
    listed = {name for base in kind.__mro__ for name in entries(base, "Attributes")}
    properties = {
        name: value
        for name, value in inspect.getmembers(kind)
        if name[0] != "_" and isinstance(value, property | cml.caching.cached_property)
    }
    assert [name for name, value in properties.items() if name not in listed and not inspect.getdoc(value)] == []


@pytest.mark.parametrize("item", [one for one in CLASSES + FUNCTIONS if ">>>" in (one.__doc__ or "")], ids=label)
def test_the_example_in_a_docstring_runs(item, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    example = doctest.DocTestParser().get_doctest(
        item.__doc__, {"np": np, "cml": cml, "cmlcount": cmlcount}, label(item), None, None
    )
    report = []
    runner = doctest.DocTestRunner(optionflags=doctest.NORMALIZE_WHITESPACE | doctest.ELLIPSIS)
    with warnings.catch_warnings():
        warnings.simplefilter("error", cml.CMLWarning)
        assert not runner.run(example, out=report.append).failed, "".join(report)


@pytest.mark.parametrize("kind", [cml.Settings, cmlcount.CountSettings])
def test_settings_show_every_field(kind):
    shown = {name: one.default for name, one in inspect.signature(kind).parameters.items()}
    assert shown == {field.name: field.default for field in dataclasses.fields(kind)}


@pytest.mark.parametrize("call", [cml.fit, *(getattr(cmlcount, name) for name in cmlcount.__all__ if name.islower())])
def test_the_common_options_are_in_the_signature(call):
    assert {"bounds", "constraints", "cov_par", "cluster", "weight"} <= set(inspect.signature(call).parameters)

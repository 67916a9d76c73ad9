"""Every example in the README and the docs runs, and prints what the page says it prints."""

import importlib.util
import re
import runpy
import shlex
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import cml
import cmlcount
from cml.cli.main import main as cml_main
from cmlcount.command import main as count_main
from docs.refresh import EXAMPLE, GENERATED, PAGES, settings_tables

ROOT = Path(__file__).parent.parent


def assert_same_output(printed, shown):
    """Iteration counts, the last decimal and digits beyond the fifth may differ between machines."""
    ours, theirs = (
        re.split(r"(\d+\.\d+)", re.sub(r"(?m)^Iterations.*| +$", "", text.strip())) for text in (printed, shown)
    )
    assert ours[::2] == theirs[::2]
    for found, expected in zip(ours[1::2], theirs[1::2], strict=True):
        last_digit = 10.0 ** -len(expected.partition(".")[2])
        assert float(found) == pytest.approx(float(expected), rel=5e-5, abs=1.01 * last_digit)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_page(page, capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    text, scope = page.read_text(encoding="utf-8"), {}
    for code, output in EXAMPLE.findall(text):
        if "import jax" in code and not importlib.util.find_spec("jax"):
            continue
        exec(compile(code, str(page), "exec"), scope)  # noqa: S102
        printed = capsys.readouterr().out
        if output:
            assert_same_output(printed, output)
    for target in re.findall(r"\]\(([^)#:]+)(?:#[^)]*)?\)", text):
        assert (page.parent / target).exists(), target


@pytest.mark.parametrize("script", sorted((ROOT / "docs" / "examples").glob("*.py")), ids=lambda path: path.name)
def test_example_script(script, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert runpy.run_path(str(script), run_name="__main__")["result"].converged


def test_the_page_of_settings_has_their_current_descriptions():
    assert (ROOT / "docs" / "settings.md").read_text(encoding="utf-8").partition(GENERATED)[2] == settings_tables()


def test_the_api_reference_lists_every_public_name():
    listed = (ROOT / "docs" / "api.rst").read_text(encoding="utf-8").split()
    public = [f"{package.__name__}.{name}" for package in (cml, cmlcount) for name in package.__all__]
    assert [name for name in public if name not in listed] == ["cml.datasets"] and "cml.datasets.load" in listed


def test_the_commands_on_the_data_page(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    random = np.random.default_rng(0)
    x, age, income = random.uniform(0, 9, 150), *random.normal(size=(2, 150))
    pd.DataFrame({"x": x, "y": 2 - 2 * np.exp(-0.3 * x) + age / 20}).to_csv("growth.csv", index=False)
    visits = {"y": random.negative_binomial(3, 0.4, 150), "age": age, "income": income, "region": x.astype(int) % 3}
    pd.DataFrame(visits).to_stata("visits.dta")
    (block,) = re.findall(r"```sh\n(.*?)```", (ROOT / "docs" / "data.md").read_text(encoding="utf-8"), re.DOTALL)
    for program, *arguments in map(shlex.split, block.splitlines()):
        assert {"cml": cml_main, "cmlcount": count_main}[program](arguments) == 0, capsys.readouterr().err
    assert (tmp_path / "fit.png").stat().st_size

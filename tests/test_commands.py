"""The two commands, and the exported tables."""

import io
import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import cml
import cmlcount
from cml.cli.main import main as cml_main
from cmlcount.command import main as count_main

DATA = Path(cml.__file__).parent / "datasets"
ENZYME, LOOMS, MENTEN = str(DATA / "puromycin.csv"), str(DATA / "warpbreaks.csv"), "rate = {top}*conc/({half} + conc)"


@pytest.mark.filterwarnings("ignore:the likelihood ratio is not robust")
def test_nl_with_everything(tmp_path, capsys):
    options = "--start top=100 --start half=1 --bound half=0.08: --cov robust --limits lr --level 90 --format json"
    assert (
        cml_main(["nl", ENZYME, MENTEN, "-c", "top <= 300", "--plot", str(tmp_path / "fit.png"), *options.split()]) == 0
    )
    record = json.loads(capsys.readouterr().out)
    expected = cml.nl(MENTEN, ENZYME, [100, 1], bounds={"half": (0.08, None)}, vce="robust")
    np.testing.assert_allclose([record["x"], record["se"]], [expected.x, expected.se], rtol=1e-6)
    assert record["parameters"][1]["upper"] == pytest.approx(expected.conf_int("lr", 0.1)["half"][1], rel=1e-4)
    assert record["parameters"][1]["lower_status"] == "at a constraint"
    assert (tmp_path / "fit.png").read_bytes().startswith(b"\x89PNG")


def test_counts_as_csv_with_a_bootstrap(capsys):
    assert count_main(["negbin", LOOMS, "breaks ~ wool", "--bootstrap", "30", "--seed", "4", "--format", "csv"]) == 0
    table, expected = pd.read_csv(io.StringIO(capsys.readouterr().out)), cmlcount.negbin("breaks ~ wool", LOOMS)
    np.testing.assert_allclose([table.estimate, table.boot_se], [expected.x, expected.bootstrap(30, state=4).se])


def test_mlexp_as_a_table_from_a_real_process():
    arguments = [sys.executable, "-m", "cml", "mlexp", LOOMS, "breaks*{b} - exp({b})", "--limits", "wald"]
    done = subprocess.run(arguments, capture_output=True, text=True, cwd=DATA.parent.parent, check=True)
    assert f"{np.log(pd.read_csv(LOOMS).breaks.mean()):.4f}" in done.stdout
    assert "95% confidence limits" in done.stdout and not done.stderr


@pytest.mark.parametrize(
    ("main", "arguments", "status", "message"),
    [
        (cml_main, ["nl", "nowhere.csv", MENTEN], 2, "cannot read the data set 'nowhere.csv'"),
        (cml_main, ["nl", ENZYME, "rate = {a} +* conc"], 2, "at character 13"),
        (cml_main, ["nl", ENZYME, MENTEN, "--bound", "top"], 2, "NAME=LOW:HIGH"),
        (cml_main, ["nl", ENZYME, MENTEN, "--plot", "no/such/folder.png"], 2, "folder that exists"),
        (cml_main, ["nl", ENZYME], 2, "EXPRESSION"),
        (cml_main, ["nl", ENZYME, MENTEN, "--max-iters", "1", "--limits", "lr"], 1, "maximum iterations"),
        (count_main, ["poison", LOOMS, "breaks ~ 1"], 2, "invalid choice"),
        (count_main, ["poisson", LOOMS, "breaks ~ wol"], 2, "did you mean 'wool'"),
        (count_main, ["poisson", LOOMS, "breaks ~ 1", "-c", "Intercept >= 1, Intercept <= 0"], 1, "return code 9"),
    ],
)
def test_one_line_and_a_status(main, arguments, status, message, capsys):
    assert main(arguments) == status
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line


def test_reading_options_are_named_as_flags(tmp_path, capsys):
    path = tmp_path / "data.csv"
    path.write_text("y;x\n1;1.200\n3;2.500\n4;2.900\n")
    assert count_main(["poisson", str(path), "y ~ x"]) == 2
    assert '--decimal ","' in capsys.readouterr().err
    assert count_main(["poisson", str(path), "y ~ x", "--decimal", ","]) == 0


@pytest.mark.parametrize(("main", "arguments"), [(cml_main, ["nl"]), (cml_main, []), (count_main, ["expon"])])
def test_help(main, arguments, capsys):
    with pytest.raises(SystemExit, match="0"):
        main([*arguments, "--help"])
    assert "Exit status" in capsys.readouterr().out


def test_exports_escape_users_text():
    from cml.cli.output import render

    result = cml.fit(lambda p, _: -((p + 1) @ (p + 1)), {"=a_1|<b>": 0, r"50%\x": 0}, title="R&D $")
    assert r"=a\_1\textbar{}\textless{}b\textgreater{} & $-$1.0000" in result.to_latex()
    assert r"50\%\textbackslash{}x" in result.to_latex() and r"R\&D \$" in result.to_latex()
    assert r"| =a\_1\|&lt;b&gt; | -1.0000 |" in result.to_markdown()
    assert "<b>" not in result.to_html() + result.conf_int().to_html()
    assert render("csv", result, None, None).splitlines()[1].startswith("'=a_1")

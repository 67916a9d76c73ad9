"""The commands in a shell: odd arguments, pipes, and messages in their own words."""

import io
import json
import os
import subprocess
import sys

import numpy as np
import pytest
from support import firms

import cmlcount
from cml.cli.main import main as cml_main
from cmlcount.command import main as count_main

FIRMS = firms()


@pytest.fixture
def path(tmp_path):
    FIRMS.assign(weight=-1, max_iters="a").to_csv(tmp_path / "firms.csv", index=False)
    return str(tmp_path / "firms.csv")


def record(main, arguments, capsys):
    assert main([*arguments, "--format", "json"]) == 0, capsys.readouterr().err
    return json.loads(capsys.readouterr().out)


@pytest.mark.parametrize("expression", ["-0.5*(y-{m})^2", "-cosh(0)*(y-{m})^2", "-(y-{m})^2"])
def test_text_may_begin_with_a_minus(expression, path, capsys):
    assert record(cml_main, ["mlexp", path, expression], capsys)["x"] == pytest.approx([FIRMS.y.mean()])
    assert record(cml_main, ["mlexp", path, expression, "-c", "-m>=-1", "--where", "-x>0"], capsys)[
        "x"
    ] == pytest.approx([1])
    assert record(cml_main, ["mlexp", path, expression, "-cm<=1"], capsys)["x"] == pytest.approx([1])


def test_where_for_cmlcount(path, capsys):
    found = record(count_main, ["poisson", path, "y ~ x", "--where", "z > 2"], capsys)
    np.testing.assert_allclose(found["x"], cmlcount.poisson("y ~ x", FIRMS[FIRMS.z > 2]).x)


def test_each_of_two_tables_in_a_file(tmp_path, capsys):
    (path := tmp_path / "two.csv").write_text("y,x\n1,0\n3,1\n\nLater\ny,x\n5,0\n7,1\n9,2\n")
    assert cml_main(["nl", str(path), "y = {mean}"]) == 2
    assert "--nrows 2 for the first table, or --skip 4 for the next" in capsys.readouterr().err
    for option, mean in (("--nrows=2", 2), ("--skip=4", 7)):
        assert record(cml_main, ["nl", str(path), "y = {mean}", option], capsys)["x"] == pytest.approx([mean])


def test_standard_input(monkeypatch, capsys):
    def pipe(content):
        monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(content)))

    for content in (FIRMS.to_csv(index=False).encode(), FIRMS.to_parquet()):
        pipe(content)
        np.testing.assert_allclose(
            record(count_main, ["poisson", "-", "y ~ x"], capsys)["x"], cmlcount.poisson("y ~ x", FIRMS).x
        )
    pipe(b"")
    assert count_main(["poisson", "-", "y ~ x"]) == 2
    assert "data set standard input" in capsys.readouterr().err


def test_the_file_of_draws(path, tmp_path, capsys):
    arguments = ["poisson", path, "y ~ x", "--draws", str(tmp_path / "draws"), "--bootstrap"]
    record(count_main, [*arguments, "5"], capsys)
    assert record(count_main, [*arguments, "9"], capsys) == record(
        count_main, [*arguments[:3], "--bootstrap", "9"], capsys
    )
    assert len((tmp_path / "draws").read_text().splitlines()) == 10


def test_a_bootstrap_covariance_is_the_bootstrap_shown(path, capsys):
    found = record(cml_main, ["nl", path, "u = {a} + {b}*x", "--cov", "bootstrap", "--bootstrap", "7"], capsys)
    assert found["se"] == [row["boot_se"] for row in found["parameters"]] and found["bootstrap"]["draws"] == 7


@pytest.mark.parametrize(
    ("options", "status", "words"),
    [
        ("--limits lr --level 0.95", 2, "for 95%, write 95"),
        ("--bootstrap 1000000000000", 2, "--bootstrap asks for 1,000,000,000,000 replicates"),
        ("--bootstrap 0", 2, "--bootstrap must be"),
        ("--draws x.draws", 2, "--draws needs --bootstrap"),
        ("--max-iters -1", 2, "--max-iters must be"),
        ("--lags -1", 2, "--lags must be"),
        ("--bootstrap 2 --seed -1", 2, "--seed must be"),
        ("--weight weight", 2, "--weight is negative"),
        ("--weight max_iters", 2, "column 'max_iters' must be numeric"),
        ("--weight wait", 2, "--weight names a column"),
        ("--exposure time", 2, "--exposure names a column"),
        ("--weight-type sampling", 2, "--weight-type needs --weight"),
        ("--cov cluster", 2, "needs --cluster"),
        ("--cluster id --lags 2", 2, "--cluster and --lags ask for different covariances; choose one with --cov"),
        (
            "--max-iters 1 --limits lr",
            1,
            "raise --max-iters, or start again from these estimates. So --limits gave nothing",
        ),
        ("--seed 1", 0, "--seed has no effect without --bootstrap"),
        ("--level 90", 0, "--level has no effect"),
        ("--cov robust --lags 2", 0, "--lags has no effect"),
        ("--cov opg --cluster id", 0, "takes no account of --cluster"),
    ],
)
def test_messages_name_flags(options, status, words, path, capsys):
    assert count_main(["poisson", path, "y ~ x", *options.split()]) == status
    assert words in capsys.readouterr().err


@pytest.mark.parametrize(("expression", "status"), [("y*{m}", 1), ("y*{m} - exp({m})", 0)])
def test_a_closed_pipe_leaves_the_status_of_the_fit(expression, status, path):
    reading, writing = os.pipe()
    os.close(reading)
    done = subprocess.run(
        [sys.executable, "-m", "cml", "mlexp", path, expression], stdout=writing, stderr=subprocess.PIPE
    )
    os.close(writing)
    assert (done.returncode, b"Traceback" in done.stderr) == (status, False)


@pytest.mark.skipif(not os.path.exists("/dev/full"), reason="no device that is always full")
def test_a_failed_write_is_named(path):
    with open("/dev/full", "w") as full:
        done = subprocess.run(
            [sys.executable, "-m", "cmlcount", "poisson", path, "y ~ x"], stdout=full, stderr=subprocess.PIPE
        )
    assert done.returncode == 2 and b"cannot write to standard output: No space" in done.stderr

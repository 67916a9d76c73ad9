"""The file of a result."""

import json
import os
import reprlib
from pathlib import Path

import numpy as np
import pytest
from support import firms

import cml
import cmlcount

FIXTURE = Path(__file__).parent / "result_v1.json"


def shares(start=None):
    start = {"share": cml.simplex([0.25] * 4)} if start is None else start
    return cml.fit(lambda p, y: np.log(p.share[y]), start, np.repeat([0, 1, 2], [2, 3, 5]))


@pytest.mark.parametrize(
    "make", [shares, lambda: cmlcount.negbin("y ~ x", firms()), lambda: cml.nl("u = {a=1}*exp({b}*x)", firms())]
)
def test_a_saved_result_prints_and_exports_as_it_did(make, tmp_path):
    (result := make()).save(tmp_path / "fit.json")
    saved = cml.load_result(tmp_path / "fit.json")
    assert (str(saved), saved.to_latex(), saved.aic) == (str(result), result.to_latex(), result.aic)
    assert saved.to_frame().equals(result.to_frame()) and np.array_equal(saved.cov, result.cov)
    assert str(cml.compare(saved)) == str(cml.compare(result)) and os.listdir(tmp_path) == ["fit.json"]
    saved.save(tmp_path / "again.json")
    assert (tmp_path / "again.json").read_bytes() == (tmp_path / "fit.json").read_bytes()


def test_version_1_opens_and_serves_as_a_start():
    saved = cml.load_result(FIXTURE)
    np.testing.assert_allclose(saved["share"], [0.2, 0.3, 0.5, 0], atol=1e-5)
    assert saved.se[2] == pytest.approx(np.sqrt(0.025), rel=1e-3) and "share[3]" in str(saved)
    assert shares(saved).loglik == pytest.approx(saved.loglik)
    with pytest.raises(AttributeError, match="no data"):
        saved.conf_int()


def test_a_failed_write_leaves_the_older_file(tmp_path, monkeypatch):
    def full(_):
        raise OSError(28, "No space left on device")

    (path := tmp_path / "fit.json").write_text("older")
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(cml.InputError, match="No space"):
        shares().save(path)
    assert path.read_text() == "older" and os.listdir(tmp_path) == ["fit.json"]


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"version": 2}, "upgrade"),
        ({"format": "other"}, "not a saved result"),
        ({"x": [1]}, "x has shape"),
        ({"names": 3}, "damaged: names must be a list"),
        ({"nobs": -1}, "nobs must be a finite number above 0"),
        ({"blocks": {"share": {"first": 0, "shape": [10**9], "kind": None, "radius": 1}}}, "blocks"),
    ],
)
def test_a_damaged_file_is_refused(change, cause, tmp_path):
    (path := tmp_path / "fit.json").write_text(json.dumps(json.loads(FIXTURE.read_text()) | change))
    with pytest.raises(cml.InputError, match=cause):
        cml.load_result(path)


def damaged(record, value):
    """The record with one part after another replaced by the value, and the path to that part."""
    keys = record if isinstance(record, dict) else range(len(record))[:2] if isinstance(record, list) else ()
    for key in keys:
        for path, part in [((), value), *damaged(record[key], value)]:
            changed = record.copy()
            changed[key] = part
            if part is ...:
                del changed[key]
            yield (key, *path), changed


@pytest.mark.parametrize("value", [..., None, -1, 10**400, float("inf"), "\ud800", [], {}], ids=reprlib.repr)
def test_any_damaged_field_is_named_or_does_no_harm(value, tmp_path):
    for path, record in damaged(json.loads(FIXTURE.read_text()), value):
        (tmp_path / "fit.json").write_text(json.dumps(record))
        try:
            saved = cml.load_result(tmp_path / "fit.json")
        except cml.InputError as error:
            assert path[0] in str(error).partition("fit.json")[2], path
            continue
        assert all((str(saved), saved.to_latex(), saved.to_html(), saved.to_markdown(), str(cml.compare(saved)))), path
        saved.save(tmp_path / "fit.json")


@pytest.mark.parametrize(
    ("block", "cause"),
    [
        ({"kind": "stationary", "radius": 1e200}, "blocks.share.radius"),
        ({"kind": "simplex", "shape": [2, 2]}, "blocks.share.shape"),
        ({"kind": "covariance", "shape": [4, 1]}, "blocks.share.shape must be square"),
    ],
)
def test_a_block_that_could_be_no_start_is_refused(block, cause, tmp_path):
    record = json.loads(FIXTURE.read_text())
    record["blocks"]["share"] |= block
    (tmp_path / "fit.json").write_text(json.dumps(record))
    with pytest.raises(cml.InputError, match=cause):
        cml.load_result(tmp_path / "fit.json")

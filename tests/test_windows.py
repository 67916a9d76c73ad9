"""Imitations of Windows, after Python's documentation of it."""

import builtins
import errno
import importlib.util
import io
import os
import sys
import types

import numpy as np
import pytest

import cml
from cml.cli.main import main
from cml.data import writing

RESULT = cml.fit(lambda p, y: -0.5 * (y - p[0]) ** 2, [0.0], np.arange(25.0))
UP, F9, DELETE = "\xe0H", "\x00C", "\xe0S"


def console(keys, monkeypatch):
    """The module for terminals, as it loads on Windows. kbhit does not see the second half of a special key."""
    keys, halves = list(keys), []

    def getwch():
        halves.extend(() if halves else keys.pop(0))
        return halves.pop(0)

    spec = importlib.util.find_spec("cml.optimize.watch.terminal")
    with monkeypatch.context() as patch:
        patch.setitem(sys.modules, "msvcrt", types.SimpleNamespace(kbhit=lambda: bool(keys), getwch=getwch))
        patch.setattr(sys, "platform", "win32")
        spec.loader.exec_module(terminal := importlib.util.module_from_spec(spec))
    return terminal


@pytest.mark.parametrize(
    ("keys", "commands"), [([F9, "h", UP, DELETE, "c"], "hc"), ([F9], ""), (["à"], ""), (["\x1b", "[", "c"], "\x1b[c")]
)
def test_special_keys_are_no_commands(keys, commands, monkeypatch):
    assert "".join(console(keys, monkeypatch).pressed_keys()) == commands


def test_special_keys_are_no_part_of_an_answer(monkeypatch):
    assert console(["1", UP, "x", "\b", F9, "2", "\r"], monkeypatch).ask("") == "12"
    with pytest.raises(KeyboardInterrupt):
        console(["1", "\x03"], monkeypatch).ask("")


def test_saving_to_a_forbidden_folder_fails_at_once(monkeypatch, tmp_path):
    tries = []

    def forbidden(path, *rest, **more):
        tries.append(path)
        raise PermissionError(errno.EACCES, "Access is denied")

    with monkeypatch.context() as patch, pytest.raises(cml.InputError, match="Access is denied"):
        for module, name in ((builtins, "open"), (os, "open"), (os, "mkdir")):
            patch.setattr(module, name, forbidden)
        RESULT.save(tmp_path / "fit.json")
    assert [os.path.dirname(path) for path in tries] == [str(tmp_path.resolve())]


def test_a_draft_lies_beside_its_file_and_does_not_outlast_a_failure(monkeypatch, tmp_path):
    def refuse(draft, target):  # as when another program has the file open
        moves.append((draft.parent, draft.read_bytes()))
        raise PermissionError(errno.EACCES, "Access is denied")

    moves, path = [], tmp_path / "a"
    path.write_bytes(b"old")
    monkeypatch.setattr(os, "replace", refuse)
    with pytest.raises(PermissionError):
        writing.write_whole(path, b"new")
    assert moves == [(tmp_path.resolve(), b"new")]
    assert list(tmp_path.iterdir()) == [path] and path.read_bytes() == b"old"


def test_a_file_of_draws_is_locked_where_no_reader_looks(monkeypatch, tmp_path):
    locked, path = set(), tmp_path / "a.draws"

    def locking(descriptor, mode, count):
        region = os.lseek(descriptor, 0, os.SEEK_CUR), count
        if (region in locked) == (mode == "lock"):
            raise PermissionError(errno.EACCES, "Permission denied")
        locked.symmetric_difference_update({region})

    def simulate(theta, y, random):
        if locked:
            starts.append(min(locked)[0])
            with pytest.raises(cml.InputError, match="another run is writing"):
                RESULT.bootstrap(2, boot_fname=path)
        return random.normal(size=len(y))

    starts = []
    monkeypatch.setitem(sys.modules, "fcntl", None)
    monkeypatch.setitem(sys.modules, "msvcrt", types.SimpleNamespace(locking=locking, LK_NBLCK="lock", LK_UNLCK="free"))
    assert len(RESULT.bootstrap(2, simulate=simulate, threads=1, boot_fname=path).draws) == 2
    assert min(starts) > path.stat().st_size and not locked


@pytest.fixture
def command(tmp_path):
    (path := tmp_path / "a.csv").write_text("y,płaca\n1,1\n2.1,2\n2.9,3\n4.2,4\n", encoding="utf-8")
    return ["nl", str(path), "y = {b: płaca}"]


@pytest.mark.parametrize(("platform", "status"), [("win32", 0), ("linux", 2)])
def test_a_closed_pipe_keeps_the_status(platform, status, command, monkeypatch):
    class Closed(io.StringIO):
        def write(self, text):
            raise OSError(errno.EINVAL, "Invalid argument")

    assert main(command) == 0  # so that all is imported as on this platform
    with monkeypatch.context() as patch:
        patch.setattr(sys, "stdout", Closed())
        patch.setattr(sys, "platform", platform)
        assert main(command) == status


@pytest.mark.parametrize(("kind", "name"), [("csv", "płaca"), ("markdown", "płaca"), ("table", r"p\u0142aca")])
def test_redirected_formats_are_utf8(kind, name, command, monkeypatch):
    monkeypatch.setattr(sys, "stdout", io.TextIOWrapper(written := io.BytesIO(), "cp1252"))
    assert main([*command, "--format", kind]) == 0
    assert name.encode() in written.getvalue()

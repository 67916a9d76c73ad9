"""Limits, tests and profiles obey max_time and Ctrl-C, keep what they have, and show progress."""

import io

import numpy as np
import pytest
from support import gamma_rows

import cml
from cml.estimation import watching

DAYS = cml.datasets.load("strikes")["duration"].to_numpy()


class Interruptible:
    def __init__(self):
        self.calls, self.last = 0, np.inf
        self.result = cml.fit(self, {"shape": 1, "scale": 10}, DAYS, bounds=(1e-8, None), jit=False)

    def __call__(self, p, days):
        self.calls += 1
        if self.calls == self.last:
            raise KeyboardInterrupt
        return gamma_rows(p, days)

    def interrupt_after(self, share, work):
        """Gives the whole outcome, and arranges for the next such work to be interrupted."""
        work(self.result)
        before, whole = self.calls, work(self.result)
        self.last = self.calls + int(share * (self.calls - before))
        return whole


def test_ctrl_c_keeps_the_limits_so_far():
    model = Interruptible()
    whole = model.interrupt_after(0.9, lambda result: result.conf_int("lr"))
    with pytest.warns(cml.CMLWarning, match="interrupted, so limits of scale are NaN"):
        part = model.result.conf_int("lr")
    np.testing.assert_array_equal(part[0], whole[0])
    assert np.isnan(part.upper[1]) and part.status[1, 1] == "stopped" and "stopped" in str(part)
    np.testing.assert_array_equal(model.result.conf_int("lr"), whole)


def test_ctrl_c_keeps_the_profile_so_far():
    model = Interruptible()
    whole = model.interrupt_after(0.7, lambda result: result.profile(threads=1))
    with pytest.warns(cml.CMLWarning, match="interrupted"):
        part = model.result.profile(threads=1)
    assert part["shape"].equals(whole["shape"]) and len(part["scale"]) < len(whole["scale"])


def test_max_time_ends_tests_and_functions():
    result = Interruptible().result
    with pytest.warns(cml.CMLWarning, match="max_time was reached"):
        test = result.test("shape = 2", max_time=1e-12)
    assert np.isnan(test.pvalue) and "max_time" in str(test).lower()
    for functions in ("shape*scale", ["shape*scale", "1/scale"]):
        with pytest.warns(cml.CMLWarning, match="max_time was reached"):
            found = result.nlcom(functions, method="lr", max_time=1e-12)
        assert np.isnan(found.limits).all() and np.isfinite(found.se).all()


def test_long_inference_shows_a_bar_on_a_terminal(monkeypatch):
    class Terminal(io.StringIO):
        def isatty(self):
            return True

    result = Interruptible().result
    monkeypatch.setattr("sys.stderr", terminal := Terminal())
    result.conf_int("lr")
    assert not terminal.getvalue()
    monkeypatch.setattr(watching, "_DELAY", 0.0)
    result.conf_int("lr")
    assert "limits" in terminal.getvalue() and "/2" in terminal.getvalue()

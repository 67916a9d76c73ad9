"""Result, Settings, and the procedures under their GAUSS names."""

import dataclasses
import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from support import assert_same_fit, normal_rows, poisson_data, poisson_rows

import cml

DATA = poisson_data()
PLAIN = cml.fit(poisson_rows, np.zeros(3), DATA)


def test_result_agrees_with_statsmodels():
    peer = sm.Poisson(DATA[:, 0], DATA[:, 1:]).fit(disp=0)
    x, f, g, cov, retcode = PLAIN
    assert (retcode, PLAIN.nobs, PLAIN.names) == (0, 300, ["P01", "P02", "P03"])
    assert (f, PLAIN.aic, PLAIN.bic) == pytest.approx((peer.llf / 300, peer.aic, peer.bic))
    np.testing.assert_allclose([x, PLAIN.to_frame().t], [peer.params, peer.tvalues], rtol=1e-5)
    np.testing.assert_allclose(np.linalg.inv(PLAIN.final_hess) / 300, cov)
    assert np.abs(g).max() < 1e-9


def test_the_printed_table():
    y = np.array([1.0, 2, 4, 3, 7])
    result = cml.fit(
        normal_rows, {"mean": 0, "sd": 1}, y, bounds={"sd": (2.5, 9)}, constraints="mean <= 9", title="Five"
    )
    assert str(result).replace(f"Iterations      {result.iterations}\n", "") == (
        "Five\n"
        "========================================================================================\n"
        "Return code     0 (normal convergence)\n"
        "Log-likelihood  -10.8721 in total, -2.17443 per observation\n"
        "Observations    5\n"
        "Covariance      inverse Hessian\n"
        "\n"
        "Parameter   Estimate   Std. err.      t    P>|t|   Lower 95%   Upper 95%\n"
        "----------------------------------------------------------------------------------------\n"
        "mean          3.4000      1.1180   3.04   0.0558     -0.1581      6.9508\n"
        "sd            2.5000      0.0000      .        .      2.5000      5.3056  at lower bound\n"
        "\n"
        "Constraint   Multiplier\n"
        "---------------------------------\n"
        "mean <= 9        0.0000  inactive\n"
        "sd >= 2.5        0.1286  active\n"
        "\n"
        "The standard errors treat active inequalities and bounds as equalities; the p-values and\n"
        "limits do not, and so differ from the textbook's in the marked rows.\n"
        "There is no p-value where the constraints rule out 0.\n"
        "t has 3 degrees of freedom. If a row holds several observations, as in a system, set df."
    )


def test_the_notebook_view_escapes_text():
    page = cml.fit(
        poisson_rows, {"<b>": 0, "a&b": 0, "c": 0}, DATA, title="<script>", constraints="c <= 0"
    )._repr_html_()
    assert "<script>" not in page and "<b>" not in page
    assert "&lt;b&gt;" in page and "c &lt;= 0" in page


def test_data_reaches_the_function_as_given(tmp_path):
    class Box:
        z = DATA

    assert_same_fit(cml.fit(lambda p, box: poisson_rows(p, box.z), np.zeros((3, 1)), Box()), PLAIN)
    assert_same_fit(cml.fit(lambda p, none: poisson_rows(p, DATA)[:, None], pd.Series(0.0, list("abc"))), PLAIN)
    pd.DataFrame(DATA, columns=list("yabc")).to_csv(tmp_path / "z.csv", index=False)
    assert_same_fit(cml.fit(lambda p, frame: poisson_rows(p, frame.to_numpy()), [0, 0, 0], tmp_path / "z.csv"), PLAIN)


def test_a_function_may_change_its_argument_and_reuse_its_buffer():
    buffer = np.empty(len(DATA))

    def careless(p, z):
        buffer[:] = poisson_rows(p, z)
        p[:] = 99
        return buffer

    assert_same_fit(
        cml.fit(careless, np.zeros(3), DATA, cov_par="opg"),
        cml.fit(poisson_rows, np.zeros(3), DATA, cov_par=2),
    )


def test_a_total():
    def total(p, data):
        return poisson_rows(p, DATA).sum()

    unknown = cml.fit(total, np.zeros(3))
    assert_same_fit(unknown, PLAIN)
    assert unknown.nobs is None and unknown.f == unknown.loglik
    assert cml.CML(0, 0, total, np.zeros(3), num_obs=300).f == pytest.approx(PLAIN.f)
    assert cml.fit(total, np.zeros(3), DATA).nobs == 300


def test_fewer_observations_than_rows():
    result = cml.fit(lambda p, z: poisson_rows(p, z[1:]), np.zeros(3), DATA, num_obs=299)
    assert_same_fit(result, cml.fit(poisson_rows, np.zeros(3), DATA[1:]))


@pytest.mark.parametrize(
    ("dataset", "columns", "options"),
    [
        (DATA, 0, {}),
        (DATA[:, ::-1], [4, 3, 2, 1], {}),
        (DATA[:, ::-1], ["V4", "v3", "V2", "V1"], {}),
        (np.tile(DATA, 3), ["V01", "V02", "V03", "V12"], {}),
        (np.tile(DATA, 3), ["V1", "V2", "V3", "V12"], {"vpad": 0}),
        (DATA, list("yabc"), {"altnam": list("yabc")}),
        (pd.DataFrame(DATA, columns=list("yabc")), np.array([[1], [2], [3], [4]]), {}),
    ],
)
def test_selecting_columns(dataset, columns, options):
    assert_same_fit(cml.CML(dataset, columns, poisson_rows, np.zeros(3), **options), PLAIN)


@pytest.mark.parametrize(
    ("dataset", "options", "code"),
    [
        (DATA, {"grad_proc": lambda p, z: np.ones(3), "grad_check_tol": 1e-3}, 8),
        (DATA, {"A": [[1, 1]], "B": [0]}, 9),
        (DATA, {"weight": -np.ones(300)}, 12),
        ("no such data set", {}, 34),
        (0, {}, 35),
    ],
)
def test_gauss_procedures_return_codes_for_misuse(dataset, options, code, capsys):
    def loglik(p, z):
        return -p @ p if z is None else poisson_rows(p, z)

    with pytest.warns(cml.ConvergenceWarning):
        x, f, _, _, retcode = cml.CMLPrt(cml.CML(dataset, 0, loglik, [1, 2, 3], **options))
    assert (list(x), retcode) == ([1, 2, 3], code)
    assert np.isnan(f)
    assert f"Return code     {code} (" in capsys.readouterr().out


def test_default_qp_solvers():
    assert cml.CML(DATA, 0, poisson_rows, np.zeros(3)).settings.qp_solver == "cvxpy"
    assert cml.fastCML(DATA, 0, poisson_rows, np.zeros(3)).settings.qp_solver == "daqp"


def test_cmlprt_hands_its_arguments_back(capsys):
    assert cml.CMLPrt(PLAIN) is PLAIN
    assert all(back is given for back, given in zip(cml.CMLPrt(*PLAIN, par_names=list("abc")), PLAIN, strict=True))
    assert capsys.readouterr().out.count(f"{PLAIN.x[1]:.4f}") == 2


def test_settings_are_frozen_values():
    settings = cml.CMLSet()
    changed = settings.replace(algorithm="DFP", max_iters=5)
    assert settings == cml.Settings()
    assert repr(changed) == "Settings(algorithm='dfp', max_iters=5)"
    assert pickle.loads(pickle.dumps(changed)) == changed
    with pytest.raises(dataclasses.FrozenInstanceError):
        settings.max_iters = 3
    assert cml.fit(poisson_rows, np.zeros(3), DATA, changed, max_iters=99).history[0].algorithm == "dfp"


def test_datasets_carry_their_credit():
    assert cml.datasets.load("tobin").shape == (20, 3)
    assert "Tobin" in cml.datasets.load("tobin").attrs["source"]
    with pytest.raises(cml.InputError, match="did you mean 'tobin'"):
        cml.datasets.load("tobit")

"""GAUSS's globals as settings, the header, and the completeness of the porting guide."""

import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from support import poisson_data, poisson_rows

import cml
import cmlcount
from cml import Settings
from cmlcount import CountSettings

GUIDE = (Path(__file__).parent.parent / "docs" / "gauss.md").read_text(encoding="utf-8")
INPUTS = """
_cml_A _cml_Active _cml_Algorithm _cml_Alpha _cml_B _cml_BayesAlpha _cml_BootFname _cml_Bounds _cml_C _cml_Center
_cml_CovPar _cml_D _cml_Delta _cml_DFTol _cml_Diagnostic _cml_DirTol _cml_EndPoints _cml_EqJacobian _cml_EqProc
_cml_Extrap _cml_FeasibleTest _cml_GradCheckTol _cml_GradMethod _cml_GradOrder _cml_GradProc _cml_GradStep
_cml_GridRadius _cml_GridSearch _cml_GridSearchRadius _cml_GridsSearch _cml_HessProc _cml_Increment _cml_IneqJacobian
_cml_IneqProc _cml_Interp _cml_Kernel _cml_Key _cml_Lag _cml_LineSearch _cml_MaxIters _cml_MaxTime _cml_MaxTry
_cml_NumCat _cml_NumObs _cml_NumPoints _cml_NumSample _cml_Options _cml_ParNames _cml_PriorProc _cml_QMLProc
_cml_RandRadius _cml_Select _cml_Smoothing _cml_State _cml_Switch _cml_Truncate _cml_Trust _cml_TrustRadius
_cml_TrustRegion _cml_UserGrad _cml_UserHess _cml_UserNumGrad _cml_UserNumHess _cml_UserSearch _cml_Width
__altnam __header __miss __output __row __rowfac __title __vpad __weight
_Censor _cmlc_Censor _cmlc_Dispersion _cmlc_Fix _cmlc_Inference _cmlc_Precision _cmlc_Start _cmlc_StartValue
_cmlc_ZeroTruncate
"""
OUTPUTS = "_cml_CutPoint _cml_FinalHess _cml_HessCov _cml_IterData _cml_Lagrange _cml_Version _cml_XprodCov"


@pytest.mark.parametrize("name", INPUTS.split())
def test_the_guide_names_the_setting_that_each_global_becomes(name):
    (row,) = [line.split("|") for line in GUIDE.splitlines() if re.match(rf"\|[^|]*`{name}`", line)]
    python = dict(zip(*(re.findall(r"`(\w+)`", cell) for cell in row[1:3]), strict=True))[name]
    for value in (3, 0.3, 1, 0, print, "t", "boot", "dfp", [3, 1, 1, 1]):
        try:
            changed = CountSettings.from_gauss({name: value}).changed()
        except cml.InputError:
            continue
        if changed:
            assert list(changed) == [python]
            assert CountSettings.from_gauss({name.upper(): value}).changed() == changed
            return
    pytest.fail("no value changes a setting")


def test_the_guide_has_every_output_and_procedure():
    for name in OUTPUTS.split():
        with pytest.raises(cml.InputError, match="is an output"):
            Settings.from_gauss({name: 1})
    procedures = [name for name in cml.__all__ + cmlcount.__all__ if re.fullmatch(r"(fast)?CML(?!Warning)\w*", name)]
    assert [name for name in OUTPUTS.split() + procedures if f"`{name}`" not in GUIDE] == []


def test_values_keep_their_gauss_meaning():
    assert Settings.from_gauss(_cml_Options="{ NEWTON half backward hetcon screen }", _cml_Algorithm=1) == Settings(
        algorithm="newton", line_search="half", grad_method="backward", cov_par="robust", output=2
    )
    unset = {"__weight": 1, "_cml_Active": [1], "_cml_A": np.nan, "_cml_ParNames": 0, "_cml_GradProc": 0}
    assert Settings.from_gauss(unset).changed() == {}
    assert Settings.from_gauss(_max_MaxIters=[7], _max_GradTol=0.1, _cml_B=0) == Settings(max_iters=7, dir_tol=0.1, B=0)
    assert CountSettings.from_gauss(_cmlc_ZeroTruncate=0, _cmlc_Inference=["BOOT"]).changed() == {
        "truncated": True,
        "inference": "boot",
    }
    assert not CountSettings.from_gauss(_cmlc_ZeroTruncate=1).truncated
    assert not CountSettings.from_gauss(truncated=False).truncated


@pytest.mark.parametrize(
    ("given", "message"),
    [({"_cml_MaxIter": 1}, "did you mean max_iters"), ({"_cml_Options": "steep"}, "option 'steep'")],
)
def test_unknown_words(given, message):
    with pytest.raises(cml.InputError, match=message):
        Settings.from_gauss(given)


def test_header(tmp_path):
    path = tmp_path / "events.csv"
    pd.DataFrame(poisson_data(), columns=["y", "one", "x", "z"]).to_csv(path, index=False)
    for front in (
        lambda **more: cml.CML(path, 0, poisson_rows, np.zeros(3), **more),
        lambda **more: cml.fit(lambda p, z: poisson_rows(p, z.to_numpy()), np.zeros(3), path, **more),
        lambda **more: cml.mlexp("y*{a} - exp({a})", path, **more),
        lambda **more: cml.nl("y = {a}", path, **more),
        lambda **more: cmlcount.poisson("y ~ x", path, **more),
        lambda **more: cmlcount.CMLPoisson(path, "y", "x", **more).result,
    ):
        full = str(front(title="Mine", header="tldvf"))
        assert re.match(rf"Mine\n=+\nVersion .*\nDate +2\d+-.*\nData set +{re.escape(str(path))}\n", full)
        assert not re.search("Mine|=====|Date|Data set", str(front(title="Mine", header="v")))
        assert "=====" not in str(front(header="t"))
        assert "census" in str(front(header="f", data_name="census"))

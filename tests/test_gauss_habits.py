"""What GAUSS programs take for granted: MAXLIK's numbers, columns, repeated labels and remembered constraints."""

import numpy as np
import pandas as pd
import pytest
from support import poisson_data, poisson_rows

import cml
import cmlcount
from cml import Settings
from cmlcount import CountSettings

DATA, START = poisson_data(100), np.zeros(3)
REPEATED, NUMBERED = ["const", "male", "male"], ["const", "male (1)", "male (2)"]


def fitted(procedure=cml.fastCML, **changes):
    return procedure(DATA, 0, poisson_rows, START, **changes)


def column(values):
    return np.array(values)[:, None]


@pytest.mark.parametrize("spelling", ["_max_Algorithm", "_MAX_ALGORITHM"])
@pytest.mark.parametrize(
    ("number", "meant"),
    [(2, 'means "bfgs"'), (3.0, 'means "dfp"'), ([[4]], 'means "newton"'), (np.int64(5), 'means "bhhh"')]
    + [(other, '2 is "bfgs", 3 is "dfp", 4 is "newton" and 5 is "bhhh"') for other in (1, 6)],
)
def test_a_maxlik_number_keeps_cmls_meaning_and_names_both_rules(spelling, number, meant):
    expected = Settings.from_gauss(_cml_Algorithm=number)
    with pytest.warns(cml.CMLWarning, match=f'{spelling} chooses "{expected.algorithm}".*MAXLIK.*{meant}'):
        assert Settings.from_gauss({spelling: number}) == expected


def test_the_numbers_of_a_maxlik_switch_warn_too():
    table = [[2, "newton"], [3, 3], [4, 4], [0, 0]]
    with pytest.warns(cml.CMLWarning, match='_max_Switch chooses "dfp".*means "bfgs"') as caught:
        assert Settings.from_gauss(_max_Switch=table) == Settings(switch=table)
    assert len(caught) == 1


def test_no_warning_where_no_maxlik_number_chooses_the_rule():
    for given in (
        {"_max_Algorithm": "bfgs", "_max_Switch": 0},
        {"_max_Algorithm": 2, "_max_Options": "bfgs"},
        {"_max_Algorithm": 2, "_cml_Algorithm": 1},
    ):
        assert Settings.from_gauss(given) == Settings(algorithm="bfgs")


def test_trust_is_an_option():
    assert Settings.from_gauss(_cml_options=["TRUST", "bfgs"], _cml_Trust=0) == Settings(trust=True, algorithm="bfgs")


@pytest.mark.parametrize(
    "names",
    [column(list("abc")), [["a"], ["b"], ["c"]], [list("abc")], pd.DataFrame(list("abc")), "{ a, b, c }", '{"a" b c}'],
)
def test_names_may_be_a_column_a_row_or_a_character_vector(names):
    settings = Settings.from_gauss(_cml_ParNames=names, __altnam=names)
    assert settings.par_names == settings.altnam == ("a", "b", "c")


@pytest.mark.parametrize("names", [[["a", "b"], ["c", "d"]], [["a"], ["b", "c"]], column([1, 2]), 3])
def test_other_shapes_are_not_names(names):
    with pytest.raises(cml.InputError, match="par_names must be text or a list of texts"):
        Settings(par_names=names)


def test_other_character_vectors():
    given = CountSettings.from_gauss(
        _cml_Kernel="{ EPAN, normal }", _cml_Select='{ 1, "b 2" }', _cmlc_Inference="{ BOOT }", _cmlc_Fix="{ years }"
    )
    assert given == CountSettings(kernel=["epan", "normal"], select=[1, "b 2"], inference="boot", fix="years")
    assert Settings.from_gauss(_cml_ParNames="a b", __title="{ a }") == Settings(par_names=["a b"], title="{ a }")


def test_every_vector_may_be_a_column():
    vectors = {
        "_cml_B": [0.5, 0.2], "_cml_D": [-1, -2], "_cml_Active": [1, 1, 1], "__weight": np.arange(100) % 3,
        "__altnam": list("yoxz"), "_cml_ParNames": list("abc"), "_cml_Select": list("ca"),
        "_cml_Center": [0.4, 0, -0.1], "_cml_Increment": [0.1, 0.2, 0.3], "_cml_Smoothing": [0.3, 0.2, 0.1],
        "_cml_Kernel": ["epan", "normal", "biwgt"], "_cml_Options": ["bfgs", "none"], "_cml_Switch": [3, 0, 2, 0],
    }  # fmt: skip
    found = []
    for shape in (list, column):
        shaped = {name: shape(value) for name, value in vectors.items()}
        settings = Settings.from_gauss(shaped, _cml_A=[[1, 0, 0], [0, 1, 1]], _cml_C=np.eye(3)[1:])
        result = cml.fastCML(DATA, shape(list("yoxz")), poisson_rows, shape(START), settings)
        draws, settings = DATA[:, [0, 2, 3]], settings.replace(altnam=None)
        start = CountSettings.from_gauss(_cmlc_StartValue=shape([0.1, 0.2, 0.3]))
        count = cmlcount.CMLPoisson(DATA, 1, shape([3, 4]), start, qp_solver="daqp")
        tables = [*cml.CMLHist(draws, 0, settings), *cml.CMLDensity(draws, 0, settings)]
        found.append([result.x, cml.CMLTlimits(result), count[0], *tables])
        assert result.retcode == 0
    for flat, upright in zip(*found, strict=True):
        np.testing.assert_array_equal(flat, upright)


def test_repeated_names_are_numbered_in_every_table(capsys, tmp_path):
    plain, result = fitted(), fitted(par_names=REPEATED)
    assert result.retcode == 0 and result.names == list(result.params.index) == NUMBERED
    assert result["male (2)"] == plain.x[2]
    limits = cml.CMLClimits(result, select=[3])
    np.testing.assert_array_equal(limits["male (2)"], plain.conf_int()[2])
    cml.CMLCLPrt(*result[:3], limits, 0, par_names=REPEATED)
    assert f"{limits[0, 0]:.4f}" in next(row for row in capsys.readouterr().out.splitlines() if "male (2)" in row)
    for outputs, changes in (([result], {}), (result, {"par_names": REPEATED})):
        cml.CMLPrt(*outputs, **changes)
        assert capsys.readouterr().out.count("male (") == 2
    result.save(tmp_path / "fit.json")
    saved = cml.load_result(tmp_path / "fit.json")
    assert saved["male (2)"] == plain.x[2]
    np.testing.assert_allclose(cml.fastCML(DATA, 0, poisson_rows, saved, par_names=REPEATED).x, plain.x, atol=1e-6)
    assert cmlcount.CMLPoisson(DATA, 1, [3, 4], par_names=REPEATED, qp_solver="daqp").result.names == NUMBERED


def test_repeated_names_in_draws(tmp_path):
    path = tmp_path / "draws.jsonl"
    outputs = fitted(cml.fastCMLBoot, par_names=REPEATED, num_sample=40, boot_fname=path, threads=1)
    sample = outputs.draws.sample
    assert list(outputs.draws.to_frame()) == NUMBERED
    for source, changes in (
        (path, {}),
        (sample, {"par_names": REPEATED}),
        (pd.DataFrame(sample, columns=REPEATED), {}),
    ):
        limits = cml.CMLBlimits(source, **changes)
        assert limits.names == NUMBERED
        np.testing.assert_allclose(limits, outputs.draws.conf_int())
        with pytest.raises(cml.InputError, match="ambiguous"):
            cml.CMLHist(source, "male", **changes)


@pytest.mark.parametrize("name", ["male", "MALE"])
def test_a_repeated_name_picks_no_parameter(name):
    result = fitted(par_names=REPEATED)
    for attempt in (
        lambda: cml.fit(poisson_rows, START, DATA, par_names=REPEATED, constraints=f"{name} >= 1"),
        lambda: cml.fit(poisson_rows, START, DATA, par_names=REPEATED, bounds={name: (1, 2)}),
        lambda: cml.fit(poisson_rows, START, DATA, par_names=REPEATED, active={name: False}),
        lambda: cml.fit(poisson_rows, {name: 1}, DATA, par_names=REPEATED),
        lambda: fitted(par_names=["a.male", "a.male", "b.male"])[name],
        lambda: cml.CMLTlimits(result, select=name),
        lambda: cml.CMLTlimits(result)[name],
        lambda: result[name],
    ):
        with pytest.raises(cml.InputError, match=r"ambiguous: it fits .*male \(1\).*male \(2\)"):
            attempt()


def test_a_numbered_name_picks_its_parameter():
    assert fitted(par_names=REPEATED, constraints="`male (2)` = 0.25").x[2] == pytest.approx(0.25)
    assert fitted(par_names=["a", "a", "a (1)"]).names == ["a (1)_", "a (2)", "a (1)"]
    assert cml.fit(poisson_rows, pd.Series(START, REPEATED), DATA).names == NUMBERED


def test_climits_on_bare_arrays_says_that_it_knows_no_constraints():
    bounds = [[0.5, 10], [-10, 10], [-10, 10]]
    x, _, _, cov, _ = result = fitted(bounds=bounds)
    with pytest.warns(cml.CMLWarning, match="knows no constraints"):
        assert cml.CMLClimits(x, cov, num_obs=100)[0, 0] < 0.5
    assert cml.CMLClimits(result)[0, 0] >= 0.5
    for given in ({"bounds": bounds}, {"C": [[1, 0, 0]], "D": 0.5}, {"ineq_proc": lambda b: b[0] - 0.5}):
        assert cml.CMLClimits(x, cov, num_obs=100, **given)[0, 0] >= 0.5 - 1e-9

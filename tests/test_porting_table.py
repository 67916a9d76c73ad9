"""The Python in the porting guide's table runs, and gives the value that its GAUSS has by definition."""

import ast
import math
import re
from pathlib import Path

import numpy as np
import pytest
from scipy.special import gammaln, log_ndtr, ndtr

import cml

GUIDE = (Path(__file__).parent.parent / "docs" / "gauss.md").read_text(encoding="utf-8")
TABLE = GUIDE.partition("| In GAUSS | In Python |")[2].partition("\n\n")[0]
PYTHON = {gauss.replace("\\|", "|"): python for gauss, python in re.findall(r"(?m)^\| `(.+?)` \| `(.+?)` \|", TABLE)}
A, Z = [[1, 2], [3, 4]], [[1, 2, 3, 4, 5], [6, 7, 8, 9, 10]]
GIVEN = {"a": A, "b": [[5, 6], [7, 8]], "z": Z, "u": [1, 3], "v": [2, 5], "x": [10, 20, 30, 40], "s": 0}
# The value of an expression; or, after a statement, that of s or c.
MEANINGS = {
    "z[.,1]": [1, 6],
    "u - a*v": [-11, -23],
    "u.*a": [[1, 2], [9, 12]],
    "u*v'": [[2, 5], [6, 15]],
    "u'v": 17,
    "x[1]": 10,
    "x[1:3]": [10, 20, 30],
    "z[.,2:4]": [[2, 3, 4], [7, 8, 9]],
    "{ 1 2, 3 4 }": A,
    "a*b": [[19, 22], [43, 50]],
    "a.*b": [[5, 12], [21, 32]],
    "a^2": [[1, 4], [9, 16]],
    "a'b": [[26, 30], [38, 44]],
    "a./b": [[1 / 5, 2 / 6], [3 / 7, 4 / 8]],
    "u/a": [1, 0],
    "a~u": [[1, 2, 1], [3, 4, 3]],
    "a|b": [[1, 2], [3, 4], [5, 6], [7, 8]],
    "u|v|1": [1, 3, 2, 5, 1],
    "a.*.b": [[5, 6, 10, 12], [7, 8, 14, 16], [15, 18, 20, 24], [21, 24, 28, 32]],
    "u.*.a": [[1, 2], [3, 4], [3, 6], [9, 12]],
    "a*~b": [[5, 6, 10, 12], [21, 24, 28, 32]],
    "ln(u)": [0, 1.0986123],
    "log(u)": [0, 0.4771213],
    "lnfact(u)": [0, math.log(6)],
    "cdfn(u)": [0.8413447, 0.9986501],
    "lncdfnc(u)": [math.log(0.15865525), math.log(0.001349898)],
    "zeros(3,1)": [0, 0, 0],
    "zeros(3,2)": [[0, 0]] * 3,
    "rows(z)": 2,
    "cols(z)": 5,
    "sumc(a)": [4, 6],
    "meanc(a)": [2, 3],
    "selif(a, e)": [[3, 4]],
    "reshape(x, 2, 3)": [[10, 20, 30], [40, 10, 20]],
    "for i (1, 3, 1); s = s + x[i]; endfor;": 60,
    "do until s > 5; s = s + 2; endo;": 6,
    "if u > 1; s = 1; endif;": 0,
    "u .> 1": [0, 1],
    "c = a; c[1,1] = 0;": [[0, 2], [3, 4]],
    "c = {}; c = c|u;": [1, 3],
    "c = {}; c = c~u;": [[1], [3]],
}
OTHER_VALUES = [
    ("u/a", {"a": [[1, 0], [1, 1], [1, 2]], "u": [0, 0, 3]}, [-0.5, 1.5]),
    ("reshape(x, 2, 3)", {"x": [[1, 2, 3, 4], [5, 6, 7, 8]]}, [[1, 2, 3], [4, 5, 6]]),
    ("if u > 1; s = 1; endif;", {"u": [2, 3]}, 1),
]
MOMENTS = {"rndseed 46; c = rndn(500,2);": (0, 1), "rndseed 46; c = rndu(500,2);": (1 / 2, 1 / 12)}
NO_NUMBERS = {"{ age, party }": ["age", "party"], "&lpr": print}


def run(gauss, **other):
    given = {name: np.array(value, dtype=float) for name, value in (GIVEN | other).items()}
    scope = given | {"e": np.array([0, 1]), "lpr": print, "np": np}
    scope |= {"gammaln": gammaln, "ndtr": ndtr, "log_ndtr": log_ndtr}
    code = PYTHON[gauss]
    exec(f"c = {code}" if isinstance(ast.parse(code).body[0], ast.Expr) else code, scope)  # noqa: S102
    assert {name: value.tolist() for name, value in given.items()} == GIVEN | other, "an operand has changed"
    return scope.get("c", scope["s"])


def test_every_row_has_a_test_and_the_column_comes_first():
    assert set(PYTHON) == {*MEANINGS, *MOMENTS, *NO_NUMBERS}
    assert len(PYTHON) == len(TABLE.splitlines()) - 2
    assert next(iter(PYTHON)) == "z[.,1]"


@pytest.mark.parametrize(
    ("gauss", "other", "expected"), [(gauss, {}, value) for gauss, value in MEANINGS.items()] + OTHER_VALUES
)
def test_a_row_gives_the_value_of_its_gauss(gauss, other, expected):
    found = np.asarray(run(gauss, **other))
    assert found.shape == np.shape(expected) and found.dtype != bool
    np.testing.assert_allclose(found, expected, rtol=0, atol=1e-7)


@pytest.mark.parametrize("gauss", NO_NUMBERS)
def test_a_row_without_numbers(gauss):
    assert run(gauss) == NO_NUMBERS[gauss]


@pytest.mark.parametrize("gauss", MOMENTS)
def test_seeded_draws_repeat(gauss):
    draws, (mean, variance) = run(gauss), MOMENTS[gauss]
    assert draws.shape == (500, 2) and (draws == run(gauss)).all()
    assert draws.mean() == pytest.approx(mean, abs=0.15 * variance**0.5)
    assert draws.var() == pytest.approx(variance, rel=0.2)


def test_a_square_slip_is_refused_unless_it_is_summed():
    z = np.c_[[1, 3, 4, 9, 15], range(5)]
    with pytest.raises(cml.InputError, match=r"\(5, 5\)"):
        cml.fastCML(z, 0, lambda b, z: -((z[:, :1] - b[0] * z[:, 1]) ** 2), [0])

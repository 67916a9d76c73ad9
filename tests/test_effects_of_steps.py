"""A step in a formula has a contrast, and no derivative crosses it."""

import numpy as np
import pytest
from support import published

import cml
import cmlcount


@pytest.fixture(scope="module")
def patients():
    frame = published("AER", "NMES1988").iloc[:900]
    return frame.assign(age=(10 * frame.age).round(), **{"years in school": frame.school})


def test_two_means():
    effects = cmlcount.poisson(
        "y ~ I(kids > 0)", {"kids": [0, 0, 0, 1, 2, 3], "y": [1, 2, 3, 3, 4, 5]}
    ).marginal_effects()
    assert list(effects.index) == ["kids > 0"]
    assert effects.iloc[0, :2].tolist() == pytest.approx([2, np.sqrt(2 / 3 + 4 / 3)])


@pytest.mark.parametrize(
    ("terms", "stored", "column"),
    [
        ("age + I(age >= 75)", "age + step", lambda d: d.age >= 75),
        ("age*C(age >= 75) + gender", "age*C(step) + gender", lambda d: d.age >= 75),
        ("age + np.where(age == 70, 1, 0):income", "age + step:income", lambda d: d.age == 70),
        ("age + I((age > 70) & (age < 80))", "age + step", lambda d: (d.age > 70) & (d.age < 80)),
        ("age + I(`years in school` > 11) - 1", "age + step - 1", lambda d: d.school > 11),
        ("income + C(age // 10)", "income + C(step)", lambda d: (d.age // 10).astype(int)),
        ("income + np.floor(age / 10)", "income + step", lambda d: d.age // 10),
        ("age + I(health == 'poor')", "age + step", lambda d: d.health == "poor"),
        ("age | I(age >= 75)", "age | step", lambda d: d.age >= 75),
    ],
)
def test_a_step_has_the_effect_of_the_same_column(patients, terms, stored, column):
    data = patients[patients.age < 100].assign(step=column)
    found, expected = (cmlcount.negbin(f"visits ~ {side}", data).marginal_effects() for side in (terms, stored))
    np.testing.assert_allclose(found.sort_values("se"), expected.sort_values("se"), rtol=1e-4, atol=1e-8)


def test_a_hinge_has_only_its_derivative(patients):
    result = cmlcount.poisson("visits ~ I((age - 75) * (age >= 75))", patients)
    effects = result.marginal_effects()
    assert list(effects.index) == ["age"]
    assert effects.effect.iloc[0] == pytest.approx(result.x[1] * (result.predict() * (patients.age >= 75)).mean())


def test_a_root_at_zero_has_no_effect(patients):
    with pytest.warns(cml.CMLWarning, match="no derivative in chronic"):
        effects = cmlcount.poisson("visits ~ np.sqrt(chronic) + age", patients).marginal_effects()
    assert list(effects.effect.isna()) == [True, False]

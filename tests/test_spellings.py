"""A constraint means the same however it is written."""

import warnings

import numpy as np
import pytest

import cml

NAMES = list("abcde")


def normal_rows(p, data):
    return -0.5 * (data[:, 0] - data[:, 1:] @ p) ** 2


class Case:
    """Linear equalities and inequalities, and in some a curved one, on a regression with a known variance."""

    def __init__(self, seed):
        random = self.random = np.random.default_rng(seed)
        self.regressors = random.normal(size=(60, 5)) + 0.5 * random.normal(size=(60, 1))
        truth = random.uniform(0.1, 0.6, 5)
        self.y = self.regressors @ truth + random.normal(size=60)
        rows = np.zeros((4, 5))
        while np.linalg.matrix_rank(rows) < 4:
            rows = random.integers(-2, 3, (4, 5)) * (random.random((4, 5)) < 0.6)
        count = random.integers(1, 3)
        self.equal = [(row, round(row @ truth, 2)) for row in rows[:count]]
        self.unequal = [(row, round(row @ truth + random.normal(0, 0.2), 2)) for row in rows[count:]]
        self.curved = [None, "=", ">="][seed % 3] if count == 1 else None
        self.product = round(truth[0] * truth[1] + truth[2], 2)
        self.unequal = self.unequal[: 2 if self.curved else 3]

    def fit(self, form="text", twist=None, units=None):
        units, random = np.ones(5) if units is None else units, np.random.default_rng(1)
        equal, unequal = ([(row * units, target) for row, target in rows] for rows in (self.equal, self.unequal))
        if twist == "scaled":
            equal, unequal = (
                [
                    (row * by, target * by)
                    for (row, target), by in zip(rows, 10.0 ** random.integers(-8, 9, 4), strict=False)
                ]
                for rows in (equal, unequal)
            )
        if twist == "chained" and len(equal) == 2:
            equal = [(equal[0][0] - equal[1][0], equal[0][1] - equal[1][1]), equal[1]]
        if twist == "repeated":
            equal = [*equal, (sum(row for row, _ in equal) / 3, sum(target for _, target in equal) / 3)]
            unequal = [*unequal, *((0.7 * row, 0.7 * target) for row, target in unequal)]
        if twist == "opposed":
            equal, unequal = [], [*equal, *unequal, *((-3 * row, -3 * target) for row, target in equal)]
        if twist == "distant":
            unequal = [*unequal, *((row * units, -200.0) for row in random.normal(size=(20, 5)))]
        options = self._written(form, equal, unequal, units, twist)
        data = np.column_stack([self.y, self.regressors * units])
        return cml.fit(normal_rows, dict(zip(NAMES, 0.3 / units, strict=True)), data, **options)

    def _written(self, form, equal, unequal, units, twist):
        ways = {None: [], "=": [("=", 1)], ">=": [(">=", 1)]}[self.curved]
        if self.curved and twist in ("opposed", "repeated"):
            ways = [(">=", 1), (">=", -2)] if (twist, self.curved) == ("opposed", "=") else [*ways, (self.curved, 2)]
        if form == "function":

            def function(rows, sign):
                def values(p):
                    curved = (p * units)[0] * (p * units)[1] + (p * units)[2] - self.product
                    return [row @ p - target for row, target in rows] + [by * curved for one, by in ways if one == sign]

                return values if len(values(np.ones(5))) else None

            return {"eq_proc": function(equal, "="), "ineq_proc": function(unequal, ">=")}
        curved = f"({units[0]:.17g}*a * {units[1]:.17g}*b + {units[2]:.17g}*c - {self.product})"
        options = {"constraints": [f"{by} * {curved} {sign} 0" for sign, by in ways]}
        for letters, sign, rows in (("AB", "=", equal), ("CD", ">=", unequal)):
            if form == "text":
                options["constraints"] += [f"{as_text(row)} {sign} {target:.17g}" for row, target in rows]
            elif rows:
                options |= dict(zip(letters, map(np.array, zip(*rows, strict=True)), strict=True))
        return options


def as_text(row):
    return " + ".join(f"({factor:.17g})*{name}" for factor, name in zip(row, NAMES, strict=True) if factor)


def numbers(result, units):
    assert result.converged, result.message
    free = int(np.argmax(result.se * units * np.linspace(1, 1.1, 5)))  # equalities make ties
    claim = f"{units[free]:.17g} * {NAMES[free]} = {result.x[free] * units[free] + 0.1:.3f}"
    return {
        "x": result.x * units,
        "se": result.se * units,
        "aic": result.aic,
        "table": result.to_frame().pvalue.to_numpy(),
        "wald": result.conf_int().values * units[:, None],
        "lr": result.conf_int("lr", params=NAMES[free]).values * units[free],
        "score": result.test(claim, "score").pvalue,
        "own": result.test().pvalue,
    }


def compare_spellings(seed):
    case = Case(seed)
    expected = numbers(case.fit(), np.ones(5))
    for at, twist in enumerate(["scaled", "chained", "repeated", "opposed", "distant", None]):
        form = ["text", "matrix", "function"][(at + seed // 3) % 3]
        units = 10.0 ** case.random.integers(-12, 13, 5) if (at + seed) % 2 else np.ones(5)
        for name, found in numbers(case.fit(form, twist, units), units).items():
            np.testing.assert_allclose(found, expected[name], 2e-3, 2e-4, err_msg=f"{name}: {form}, {twist}, {units}")


@pytest.mark.parametrize("seed", [1, 2, 4, 5, 6])
def test_random_constraints_in_every_spelling(seed):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        compare_spellings(seed)

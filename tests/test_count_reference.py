"""The count and duration models against fits made with R and statsmodels."""

import numpy as np
import pytest
from support import assert_matches_case, case_constraints, case_frame, count_cases, fit_case

import cmlcount

CASES = [name for name, case in count_cases().items() if case["model"] != "tobit"]


def test_there_are_36_cases():
    assert len(CASES) == 36


@pytest.mark.parametrize("name", CASES)
def test_formula_front(name):
    case = count_cases()[name]
    result = fit_case(case)
    assert_matches_case(result, case)
    for kind in ("robust", "opg"):
        if f"se_{kind}" in case:
            np.testing.assert_allclose(np.sqrt(np.diag(result.covariance(kind))), case[f"se_{kind}"], rtol=1e-4)


@pytest.mark.parametrize("name", CASES)
def test_gauss_front_on_a_matrix(name):
    case = count_cases()[name]
    used = list(dict.fromkeys([*case["dep"], *(name for names in case["ind"] for name in names)]))
    used += [case[key] for key in ("censor", "exposure") if case[key]]

    def numbers(names):
        return [used.index(name) + 1 for name in names if name] or 0

    outputs = getattr(cmlcount, "CML" + case["model"].capitalize())(
        case_frame(case)[used].to_numpy(float),
        *(numbers([name])[0] for name in case["dep"]),
        *map(numbers, case["ind"]),
        censor=numbers([case["censor"]]),
        fix=numbers([case["exposure"]]),
        truncated=case["zero_truncated"],
        **case_constraints(case),
    )
    b, vc, llik = outputs
    assert_matches_case(outputs.result, case)
    assert (b is outputs.result.x, vc is outputs.result.cov, llik) == (True, True, outputs.result.loglik)


@pytest.mark.parametrize("start", ["zeros", "random"])
@pytest.mark.parametrize(
    "name",
    ["poisson_biochemists", "negbin_variance_function", "hurdlep_nmes", "supreme_nmes", "expgam_veteran_censored"],
)
def test_other_starts(name, start):
    assert_matches_case(fit_case(count_cases()[name], start=start), count_cases()[name])


@pytest.mark.parametrize("algorithm", ["bfgs", "bhhh"])
@pytest.mark.parametrize("name", ["negbin_equality_and_bounds", "supreme2_scalar_common", "pareto_active_inequality"])
def test_other_algorithms(name, algorithm):
    assert_matches_case(fit_case(count_cases()[name], algorithm=algorithm), count_cases()[name])

"""The NIST StRD problems beside lmfit (needs CML_REFERENCE_DIR), and a large logistic curve beside SciPy and lmfit."""

import json
import os
import warnings
from pathlib import Path

import numpy as np

import cml
from benchmarks.timing import best_times, race
from cml.data.tables import Table
from cml.expressions.evaluation import column_values, evaluate
from cml.expressions.model import ModelText
from cml.expressions.program import Program


def load_runs():
    problems = json.loads((Path(os.environ["CML_REFERENCE_DIR"]) / "nist_strd.json").read_text())
    for problem in problems:
        problem["data"] = {name: np.array(values, dtype=float) for name, values in problem["data"].items()}
    return [(problem, problem[start]) for problem in problems for start in ("start1", "start2")]


def digits(found, certified):
    errors = [abs(found[name] / value - 1) for name, value in certified.items()]
    return float(-np.log10(np.nan_to_num(np.max(errors), nan=1.0) + 1e-16))


def ours(problem, start):
    """The digits of the estimates and of the errors, and whether success was claimed."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", cml.CMLWarning)
        result = cml.nl(problem["expression"], problem["data"], start)
    estimates, errors = (dict(zip(result.names, values, strict=True)) for values in (result.x, result.se))
    return digits(estimates, problem["certified"]), digits(errors, problem["certified_sd"]), result.converged


def prepare_lmfit(problem, start):
    """lmfit gets a ready NumPy function, so only our time includes reading the text."""
    import lmfit

    table = Table(problem["data"])
    text = ModelText(table)
    _, left, right = text.equation(problem["expression"])
    program, y, columns = (
        Program(text.graph, [right]),
        evaluate(left, table),
        column_values(text.graph.symbols([right]), table),
    )

    def run():
        try:
            with np.errstate(all="ignore"), warnings.catch_warnings():
                warnings.simplefilter("ignore")
                found = lmfit.minimize(lambda p: program(columns | p.valuesdict())[0] - y, lmfit.create_params(**start))
        except ValueError:
            return 0.0, 0.0, False
        errors = {name: parameter.stderr or np.nan for name, parameter in found.params.items()}
        return (
            digits(found.params.valuesdict(), problem["certified"]),
            digits(errors, problem["certified_sd"]),
            found.success,
        )

    return run


def nist():
    runs = load_runs()
    peers = [prepare_lmfit(*run) for run in runs]
    print("\nNIST StRD, 54 runs with default settings")
    timed = best_times([lambda: [ours(*run) for run in runs], lambda: [peer() for peer in peers]])
    for name, (seconds, scores) in zip(("cml", "lmfit"), timed, strict=True):
        right = sum(
            b >= 6 and (se >= 4 or problem["name"] == "Lanczos1")
            for (b, se, _), (problem, _) in zip(scores, runs, strict=True)
        )
        false = sum(success and b < 4 for b, _, success in scores)
        print(f"  {name:6} {seconds * 1000:6.0f} ms, {right} with certified digits, {false} false successes")
    random = np.random.default_rng(0)
    moved = [
        ours(problem, {name: value * random.uniform(0.95, 1.05) for name, value in start.items()})
        for problem, start in runs * 5
    ]
    print(
        f"  with starts moved by up to 5%: {sum(b >= 6 for b, _, _ in moved)} of {len(moved)} "
        "reach the certified estimates"
    )


def logistic(rows=1_000_000):
    import lmfit
    from scipy.optimize import curve_fit

    def curve(x, b0, b1, b2, b3):
        return b0 + b1 / (1 + np.exp(-b2 * (x - b3)))

    random, start = np.random.default_rng(0), {"b0": 0.0, "b1": 3.0, "b2": 1.0, "b3": 4.0}
    x = random.uniform(0, 10, rows)
    y = curve(x, 1, 4, 1.5, 5) + random.normal(0, 0.5, rows)

    def with_cml():
        result = cml.nl("y = {b0} + {b1}/(1 + exp(-{b2}*(x - {b3})))", {"x": x, "y": y}, start)
        return result.x, result.se

    def with_scipy():
        estimates, covariance = curve_fit(curve, x, y, list(start.values()))
        return estimates, np.sqrt(np.diag(covariance))

    def with_lmfit():
        found = lmfit.minimize(lambda p: curve(x, **p.valuesdict()) - y, lmfit.create_params(**start)).params.values()
        return [one.value for one in found], [one.stderr for one in found]

    race(f"Four-parameter logistic, N = {rows:,}", {"cml": with_cml}, {"curve_fit": with_scipy, "lmfit": with_lmfit})


def main():
    nist()
    logistic()


if __name__ == "__main__":
    main()

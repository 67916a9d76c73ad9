"""The 113 Hock-Schittkowski problems, from function values only.

Needs CML_REFERENCE_DIR. Arguments: Hessian rules to score (default: all), or problem names to show.
"""

import ast
import json
import math
import operator
import os
import sys
import time
import warnings
from pathlib import Path

import numpy as np

import cml

OPERATORS = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.Pow: math.pow,
}
FUNCTIONS = {name: getattr(math, name) for name in ("exp", "log", "sqrt", "sin", "cos", "erf")}


def compiled(node):
    """A Python expression as nested functions of a dict of variables."""
    match node:
        case ast.Constant(value):
            return lambda scope: value
        case ast.Name(name):
            return lambda scope: scope[name]
        case ast.Subscript(ast.Name(name), ast.Constant(position)):
            return lambda scope: scope[name][position]
        case ast.UnaryOp(sign, operand):
            inner = compiled(operand)
            return (lambda scope: -inner(scope)) if isinstance(sign, ast.USub) else inner
        case ast.Call(ast.Name(name), [argument]):
            function, inner = FUNCTIONS[name], compiled(argument)
            return lambda scope: function(inner(scope))
        case ast.BinOp(left, sign, right):
            apply, first, second = OPERATORS[type(sign)], compiled(left), compiled(right)
            return lambda scope: apply(first(scope), second(scope))
    raise ValueError(f"unexpected syntax: {ast.dump(node)}")


def vector_function(texts, definitions=(), variable="x"):
    trees = [ast.parse(text, mode="eval").body for text in texts]
    needed = {node.id for tree in trees for node in ast.walk(tree) if isinstance(node, ast.Name)}
    steps = []
    for name, text in reversed(definitions):
        if name in needed:
            tree = ast.parse(text, mode="eval").body
            needed |= {node.id for node in ast.walk(tree) if isinstance(node, ast.Name)}
            steps.insert(0, (name, compiled(tree)))
    outputs = [compiled(tree) for tree in trees]

    def function(x):
        scope = {variable: x.tolist()}
        for name, step in steps:
            scope[name] = step(scope)
        return np.array([output(scope) for output in outputs], dtype=float)

    return function


def load_problems():
    return json.loads((Path(os.environ["CML_REFERENCE_DIR"]) / "hock_schittkowski.json").read_text())


def run(problem, **changes):
    """The result, and where it lies: "best", "local" or "elsewhere"."""
    objective, equal, unequal = (
        vector_function(texts, problem["let"]) for texts in ([problem["objective"]], problem["eq"], problem["ineq"])
    )
    linear = {key: np.array(value, dtype=float) for key, value in problem["linear"].items() if value}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", cml.CMLWarning)
        result = cml.fit(
            lambda x, data: -objective(x)[0],
            problem["start"],
            bounds=list(zip(problem["lower"], problem["upper"], strict=True)),
            eq_proc=equal if problem["eq"] else None,
            ineq_proc=unequal if problem["ineq"] else None,
            **linear,
            **changes,
        )
    x = result.x
    gaps = [0.0, *np.abs(equal(x)), *-unequal(x)]
    gaps += list(np.abs(linear["A"] @ x - linear["B"])) if "A" in linear else []
    gaps += list(linear["D"] - linear["C"] @ x) if "C" in linear else []

    def reaches(value):
        return max(gaps) <= 1e-6 and objective(x)[0] <= value + 1e-6 * max(1, abs(value))

    return result, "best" if reaches(problem["best"]) else "local" if any(
        map(reaches, problem["also"])
    ) else "elsewhere"


def score(problems, label, **changes):
    began = time.perf_counter()
    runs = {problem["name"]: run(problem, **changes) for problem in problems}
    missed = {name: result.retcode for name, (result, place) in runs.items() if place == "elsewhere"}
    flagged = {
        name: result.retcode for name, (result, place) in runs.items() if place != "elsewhere" and result.retcode
    }
    print(
        f"{label:12} best {sum(place == 'best' for _, place in runs.values())}, "
        f"best or local {len(runs) - len(missed)} of {len(runs)}, "
        f"false successes {sum(code == 0 for code in missed.values())}, "
        f"median calls {np.median([result.evaluations for result, _ in runs.values()]):.0f}, "
        f"{time.perf_counter() - began:.0f} s\n"
        f"        missed (return code): {missed}\n        reached, with a code other than 0: {flagged}"
    )


def moved(problem, seed):
    """With each start value changed by about a tenth of its size, or of 1."""
    start = np.array(problem["start"], dtype=float)
    return problem | {
        "start": start + 0.1 * np.maximum(np.abs(start), 1) * np.random.default_rng(seed).normal(size=len(start))
    }


def main(arguments=()):
    problems = load_problems()
    shown = [problem for problem in problems if problem["name"] in arguments]
    for problem in shown:
        print(problem["name"], "best:", problem["best"], *run(problem), sep="\n")
    # BHHH needs values by observation, which these problems do not have.
    for rule in () if shown else arguments or ("auto", "newton", "bfgs", "dfp", "scaled-bfgs", "scaled-dfp"):
        score(problems, rule, algorithm=rule)
    if not arguments:
        score(problems, "num_obs", num_obs=1)
        score(problems, "recorded", jit=True)
        score(problems, "both", num_obs=1, jit=True)
        for seed in range(3):
            score([moved(problem, seed) for problem in problems], f"moved {seed}")


if __name__ == "__main__":
    main(sys.argv[1:])

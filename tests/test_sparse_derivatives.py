"""Sparse derivatives of recorded likelihoods and constraints, against finite differences."""

import numpy as np
import pytest
from scipy import sparse, special

import cml
from cml.data.sparse import as_dense
from cml.problem.differences.stencil import Region
from cml.problem.recorded.vector import RecordedVector
from cml.recording.subject import Subject
from cml.recording.tape.making import make_tape

STEP = 1e-5


def random_program(seed, size):
    """A chain of the operations that large models are made of. Each takes two vectors, of any lengths."""
    random = np.random.default_rng(seed)

    def indexing(a, b):
        i, j = random.integers(a, size=60), random.integers(b, size=60)
        return lambda u, v: u[i] * np.exp(v[j] / 4) - np.r_[0, v][j]

    def outer(a, b):
        return lambda u, v: np.tanh(np.outer(u[:7], v[-5:]) + u[:7, None] - v[-5:]).ravel()

    def by_group(a, b):
        codes = random.integers(9, size=a)
        return lambda u, v: np.log1p(np.bincount(codes, u**2))[codes] * v[0]

    def by_sparse_matrix(a, b):
        form = (sparse.csr_array, sparse.csc_matrix, sparse.coo_array)[random.integers(3)]
        left, right = (form(random.normal(size=(30, n)) * (random.random((30, n)) < 0.1)) for n in (a, b))
        return lambda u, v: np.sin(left @ u) + (v @ right.T) * left.dot(u)

    def by_dense_matrix(a, b):
        matrix = random.normal(size=(12, a)) / a
        return lambda u, v: special.expit(matrix @ u) / (2 + np.cos(v[-1]))

    def centred(a, b):
        return lambda u, v: np.sqrt(1 + (u - u.mean()) ** 2) * special.logsumexp(v) / 4

    def running(a, b):
        return lambda u, v: np.arctan(np.cumsum(u) / 4) * np.where(u > v[1], 1 + (u - v[1]) ** 3, 1.0)

    makers, steps = [indexing, outer, by_group, by_sparse_matrix, by_dense_matrix, centred, running], []
    values = [np.ones(size)]
    for _ in range(random.integers(1, 6)):
        first, second = len(values) - 1, random.integers(len(values))
        step = makers[random.integers(len(makers))](len(values[first]), len(values[second]))
        steps.append((step, first, int(second)))
        values.append(step(values[first], values[second]))

    def program(p):
        values = [p]
        for step, first, second in steps:
            values.append(step(values[first], values[second]))
        return np.concatenate([values[-1], values[1][:3], p[:1], [2.0]])

    return program, random.uniform(-1, 1, size), random


def differences(function, x):
    return np.array([function(x + step) - function(x - step) for step in STEP * np.eye(len(x))]) / (2 * STEP)


@pytest.mark.parametrize("seed", range(60))
def test_random_programs(seed):
    program, x, random = random_program(seed, (9, 20, 45, 130)[seed % 4])
    tape = make_tape(Subject(program, [()]), x + 0.01)
    weights, jacobian = random.normal(size=len(tape)), differences(program, x)
    hessian = differences(lambda p: tape.expand(p, weights, False, False).gradient, x)
    tolerance = 1e-6 * (1 + np.abs(jacobian).max())
    for scores in (False, True):
        found = tape.expand(x, weights, True, scores)
        np.testing.assert_allclose(found.gradient, jacobian @ weights, atol=tolerance)
        np.testing.assert_allclose(found.hessian, hessian, atol=1e-6 * (1 + np.abs(hessian).max()))
    np.testing.assert_allclose(found.values, program(x), atol=1e-12)
    np.testing.assert_allclose(as_dense(found.scores), jacobian, atol=tolerance)
    anywhere = Region(np.full(len(x), -np.inf), np.full(len(x), np.inf))
    rows = RecordedVector.of(program, x, program(x), anywhere, cml.Settings(jit=True), 1)
    np.testing.assert_allclose(rows.jacobian(x, program(x), np.ones(len(x))), jacobian.T, atol=tolerance)
    np.testing.assert_allclose(rows.curvature(x, program(x), np.ones(len(x)), weights), found.hessian, atol=1e-9)


def test_rows_hold_only_their_nonzeros_even_after_a_mean_is_taken_off():
    i, j = np.random.default_rng(0).integers(500, size=(2, 4000))
    tape = make_tape(Subject(lambda p: np.exp((p - p.mean())[i] * p[j]), [()]), np.linspace(0, 1, 500))
    tape.expand(np.linspace(0, 1, 500), None, True, False)
    (plan,) = tape._plans.values()
    assert plan.intermediates == 1 and plan.rows[:, 2].sum() < 5 * len(i)

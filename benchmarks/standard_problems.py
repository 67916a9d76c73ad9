"""Standard constrained problems that are not among those of Hock and Schittkowski, from four starts each.

Each is a minimum, so the "log-likelihood" is minus its cost: a total without data, run as it is and with num_obs=1.
Arguments: columns or problems to run (default: all). With --references, the peers remake the problems' references.
"""

import sys

import numpy as np

from benchmarks.constrained import scoring
from benchmarks.constrained.model import Model

FREE, POSITIVE = (None, None), (0, None)
PROBLEMS = {}


def minimum(cost, start, equal=None, above=None, **options):
    """The least ``cost(x)`` with ``equal(x) = 0`` and ``above(x) >= 0``."""
    rows = {key: function for key, function in (("eq_proc", equal), ("ineq_proc", above)) if function}
    return Model(lambda x, _: -cost(x), start, **rows, **options)


def problem(build):
    PROBLEMS[build.__name__] = build
    return build


def small(name, cost, start, equal=None, above=None, **options):
    """A problem whose functions take the variables one by one."""
    cost, equal, above = (f and (lambda x, f=f: f(*x)) for f in (cost, equal, above))
    PROBLEMS[name] = lambda: minimum(cost, start, equal, above, **options)


def scattered(*shape):
    return np.random.default_rng(0).uniform(-1, 1, shape)


def squared_distances(points):
    i, j = np.triu_indices(len(points), 1)
    return ((points[i] - points[j]) ** 2).sum(axis=1)


# fmt: off
# Traps for sequential quadratic programming and for interior points.
small("maratos", lambda x, y: 2 * (x**2 + y**2 - 1) - x, [0.8, 0.6], lambda x, y: [x**2 + y**2 - 1])
small("steep_circle", lambda x, y: 100 * (x**2 + y**2 - 1) - x, [0.08, 0.06], lambda x, y: [x**2 + y**2 - 1])
small("waechter_biegler", lambda x, y, z: x, [-2, 1, 1], lambda x, y, z: [x**2 - y - 1, x - z - 0.5],
      bounds=[FREE, POSITIVE, POSITIVE])
small("start_without_slope", lambda x, y: x + 2 * y, [0, 0], lambda x, y: [x**2 + y**2 - 1])
small("inconsistent_linearisation", lambda x, y: (x - 1) ** 2 + y**2, [0.1, 1],
      above=lambda x, y: [x**2 - 4, 3 - x, x + 3])
small("repeated_equality", lambda x, y: (y - 1) ** 2, [1, 0], lambda x, y: [x**2, x**3])
small("tangent_discs", lambda x, y: x + y**2, [-1, 1],
      above=lambda x, y: [4 - (x - 2) ** 2 - y**2, 16 - (x - 4) ** 2 - y**2])
small("complementarity", lambda x, y: (x - 1) ** 2 + (y - 2) ** 2, [1, 1], lambda x, y: [x * y], bounds=POSITIVE)
small("corner_complementarity", lambda x, y, z: x + y - z, [1, 1, 1],
      above=lambda x, y, z: [4 * x - z, 4 * y - z, -x * y], bounds=[POSITIVE, POSITIVE, FREE])
small("rosenbrock_in_disc", lambda x, y: 100 * (y - x**2) ** 2 + (1 - x) ** 2, [-1.2, 1],
      above=lambda x, y: [1 - x**2 - y**2])
small("dependent_equalities", lambda x, y, z, w: x + (z - y) ** 2 + w**2, [2, 1, 1, 1],
      lambda x, y, z, w: [x**2 + y**2 - 25, x * y - 12, (x + y) ** 2 - 49])

# Members of the CEC 2006 set.
small("g08", lambda x, y: -np.sin(2 * np.pi * x) ** 3 * np.sin(2 * np.pi * y) / (x**3 * (x + y)), [1.3, 3.3],
      above=lambda x, y: [y - x**2 - 1, x - 1 - (y - 4) ** 2], bounds=(0, 10), tolerance=1e-5)
small("g11", lambda x, y: x**2 + (y - 1) ** 2, [0.5, -0.5], lambda x, y: [y - x**2], bounds=(-1, 1))
small("g24", lambda x, y: -x - y, [2.5, 3.5], bounds=[(0, 3), (0, 4)], above=lambda x, y: [
    2 * x**4 - 8 * x**3 + 8 * x**2 + 2 - y, 4 * x**4 - 32 * x**3 + 88 * x**2 - 96 * x + 36 - y])

# Engineering design, with all variables continuous.
small("spring", lambda d, w, n: (n + 2) * w * d**2, [0.1, 0.5, 10], bounds=[(0.05, 2), (0.25, 1.3), (2, 15)],
      tolerance=1e-6, above=lambda d, w, n: [
    w**3 * n / (71785 * d**4) - 1, 1 - (4 * w**2 - d * w) / (12566 * (w * d**3 - d**4)) - 1 / (5108 * d**2),
    140.45 * d / (w**2 * n) - 1, 1 - (d + w) / 1.5])
small("pressure_vessel",
      lambda s, h, r, n: 0.6224 * s * r * n + 1.7781 * h * r**2 + 3.1661 * s**2 * n + 19.84 * s**2 * r,
      [1, 1, 50, 50], bounds=[(0, 99)] * 2 + [(10, 200)] * 2, above=lambda s, h, r, n: [
    s - 0.0193 * r, h - 0.00954 * r, np.pi * r**2 * (n + 4 * r / 3) / 1296000 - 1])
small("three_bar_truss", lambda a, b: 100 * (8**0.5 * a + b), [0.5, 0.5], bounds=(0, 1), above=lambda a, b: [
    2 - 2 * (2**0.5 * a + b) / (2**0.5 * a**2 + 2 * a * b), 2 - 2 * b / (2**0.5 * a**2 + 2 * a * b),
    2 - 2 / (a + 2**0.5 * b)])
small("tubular_column", lambda d, t: 9.82 * d * t + 2 * d, [3, 0.3], bounds=[(2, 14), (0.2, 0.8)], above=lambda d, t: [
    1 - 2500 / (np.pi * d * t * 500), 1 - 8 * 2500 * 250**2 / (np.pi**3 * 0.85e6 * d * t * (d**2 + t**2))])
small("haverly_pooling",
      lambda a, b, px, py, cx, cy, q: 6 * a + 16 * b + 10 * (cx + cy) - 9 * (px + cx) - 15 * (py + cy),
      [50, 50, 20, 20, 20, 20, 1.5], lambda a, b, px, py, cx, cy, q: [a + b - px - py, q * (px + py) - 3 * a - b],
      lambda a, b, px, py, cx, cy, q: [
    100 - px - cx, 200 - py - cy, (2.5 - q) * px + 0.5 * cx, (1.5 - q) * py - 0.5 * cy],
      bounds=[POSITIVE] * 6 + [(1, 3)])
# fmt: on


@problem
def g01():
    def above(x):
        i, j, big = [0, 0, 1], [1, 2, 2], x[9:12]
        return np.concatenate(
            [10 - 2 * (x[i] + x[j]) - big[i] - big[j], 8 * x[:3] - big, 2 * x[3:9:2] + x[4:9:2] - big]
        )

    bounds = [(0, 1)] * 9 + [(0, 100)] * 3 + [(0, 1)]
    start = [0.6] * 9 + [10] * 3 + [0.6]
    return minimum(lambda x: 5 * x[:4] @ (1 - x[:4]) - x[4:].sum(), start, above=above, bounds=bounds)


@problem
def g03():
    return minimum(lambda x: -np.prod(10**0.5 * x), np.full(10, 0.5), lambda x: [x @ x - 1], bounds=(0, 1))


@problem
def cantilever():
    loads = np.array([61, 37, 19, 7, 1])
    return minimum(lambda x: 0.0624 * x.sum(), np.ones(5), above=lambda x: [1 - loads @ x**-3], bounds=(0.01, 100))


@problem
def welded_beam():
    def cost(x):
        return 1.10471 * x[0] ** 2 * x[1] + 0.04811 * x[2] * x[3] * (14 + x[1])

    def above(x):
        weld, length, height, width = x
        radius = np.sqrt(length**2 + (weld + height) ** 2) / 2
        inertia = 8**0.5 * weld * length * (length**2 / 12 + (weld + height) ** 2 / 4)
        direct, twist = 6000 / (2**0.5 * weld * length), 6000 * (14 + length / 2) * radius / inertia
        shear = np.sqrt(direct**2 + direct * twist * length / radius + twist**2)
        buckling = 4.013 * 30e6 * height * width**3 / 6 / 14**2 * (1 - height / 28 * (30 / 48) ** 0.5)
        bending, sag = 504000 / (width * height**2), 2.1952 / (height**3 * width)
        return [1 - shear / 13600, 1 - bending / 30000, width - weld, weld - 0.125, 0.25 - sag, buckling / 6000 - 1]

    return minimum(cost, np.ones(4), above=above, bounds=[(0.1, 2), (0.1, 10), (0.1, 10), (0.1, 2)])


@problem
def speed_reducer():
    def cost(x):
        gears = 0.7854 * x[0] * x[1] ** 2 * (3.3333 * x[2] ** 2 + 14.9334 * x[2] - 43.0934)
        return gears + x[5:] ** 2 @ (7.4777 * x[5:] + 0.7854 * x[3:5] - 1.508 * x[0])

    def above(x):
        (face, module, teeth), lengths, shafts = x[:3], x[3:5], x[5:]
        stresses = np.sqrt((745 * lengths / (module * teeth)) ** 2 + np.array([16.9e6, 157.5e6])) / shafts**3
        gears = [27 / (face * module**2 * teeth), 397.5 / (face * module**2 * teeth**2), module * teeth / 40]
        ratios = [5 * module / face, face / (12 * module)]
        sags, room = 1.93 * lengths**3 / (module * teeth * shafts**4), (shafts * [1.5, 1.1] + 1.9) / lengths
        return 1 - np.concatenate([gears, ratios, stresses / [110, 85], sags, room])

    bounds = [(2.6, 3.6), (0.7, 0.8), (17, 28), (7.3, 8.3), (7.3, 8.3), (2.9, 3.9), (5, 5.5)]
    return minimum(cost, np.mean(bounds, axis=1), above=above, bounds=bounds)


@problem
def largest_small_octagon():
    """In polar coordinates about the eighth vertex."""
    i, j = np.triu_indices(7, 1)

    def above(x):
        r, angle = x[:7], x[7:]
        return np.r_[1 - r[i] ** 2 - r[j] ** 2 + 2 * r[i] * r[j] * np.cos(angle[i] - angle[j]), np.diff(angle)]

    start, bounds = np.r_[np.full(7, 0.9), np.linspace(0.3, 2.8, 7)], [(0, 1)] * 7 + [(0, np.pi)] * 7
    return minimum(lambda x: -(x[:6] * x[1:7]) @ np.sin(np.diff(x[7:])) / 2, start, above=above, bounds=bounds)


@problem
def electrons_on_a_sphere():
    def energy(x):
        return (squared_distances(x.reshape(12, 3)) ** -0.5).sum()

    return minimum(energy, scattered(36), lambda x: (x.reshape(12, 3) ** 2).sum(axis=1) - 1)


@problem
def points_apart_on_a_sphere():
    def above(x):
        return squared_distances(x[1:].reshape(8, 3)) - x[0]

    return minimum(
        lambda x: -x[0], np.r_[1, scattered(24)], lambda x: (x[1:].reshape(8, 3) ** 2).sum(axis=1) - 1, above
    )


@problem
def points_apart_in_a_square():
    def above(x):
        return squared_distances(x[1:].reshape(6, 2)) - x[0]

    return minimum(lambda x: -x[0], np.r_[0.5, 0.5 + scattered(12) / 2], above=above, bounds=(0, 1))


@problem
def hanging_chain():
    """Twelve links of length 1 between (0, 0) and (8, 0), from a straight line."""

    def links(x):
        return np.diff(np.r_[0, x[:11], 8]) ** 2 + np.diff(np.r_[0, x[11:], 0]) ** 2 - 1

    return minimum(lambda x: x[11:].sum(), np.r_[np.linspace(0, 8, 13)[1:-1], np.zeros(11)], links)


@problem
def isoperimetric_polygon():
    """The largest area under a line of length 1.4 over the unit interval."""

    def length(y):
        return [np.sqrt(np.diff(np.r_[0, y, 0]) ** 2 + 1 / 400).sum() - 1.4]

    return minimum(lambda y: -y.sum() / 20, np.full(19, 0.1), length, tolerance=1e-5)


@problem
def smallest_enclosing_ball():
    points = scattered(60, 5)
    return minimum(lambda x: x[0], np.zeros(6), above=lambda x: x[0] - ((points - x[1:]) ** 2).sum(axis=1))


@problem
def minimax_polynomial():
    """Runge's function by a polynomial of degree 8, at 101 points."""
    t = np.linspace(-1, 1, 101)
    powers, target = np.vander(t, 9), 1 / (1 + 25 * t**2)

    def above(x):
        errors = powers @ x[1:] - target
        return np.r_[x[0] - errors, x[0] + errors]

    return minimum(lambda x: x[0], np.zeros(10), above=above, tolerance=1e-5)


@problem
def minimax_rational():
    """The exponential by a quadratic over a cubic, at 21 points."""
    t = np.linspace(-1, 1, 21)

    def above(x):
        errors = np.vander(t, 3) @ x[1:4] / (1 + np.vander(t, 4)[:, :3] @ x[4:]) - np.exp(t)
        return np.r_[x[0] - errors, x[0] + errors]

    return minimum(lambda x: 1000 * x[0], [0, 0, 0, 1, 0, 0, 0], above=above, spread=0.1, tolerance=1e-4)


@problem
def smallest_eigenvalue():
    matrix = 2 * np.eye(20) - np.eye(20, k=1) - np.eye(20, k=-1)
    return minimum(lambda x: x @ matrix @ x, scattered(20), lambda x: [x @ x - 1], tolerance=1e-5)


@problem
def orthogonal_procrustes():
    target, upper = scattered(4, 4).ravel(), np.triu_indices(4)

    def orthonormal(x):
        return (x.reshape(4, 4).T @ x.reshape(4, 4) - np.eye(4))[upper]

    return minimum(lambda x: ((x - target) ** 2).sum(), target + 0.1, orthonormal)


@problem
def nearest_low_rank_correlation():
    target = 0.5 + 0.5 * np.exp(-0.3 * np.abs(np.subtract.outer(np.arange(8), np.arange(8))))

    def cost(x):
        return ((x.reshape(8, 2) @ x.reshape(8, 2).T - target) ** 2).sum()

    return minimum(cost, scattered(16), lambda x: (x.reshape(8, 2) ** 2).sum(axis=1) - 1)


@problem
def loaded_die():
    """The most entropy with a mean of 4.5."""
    rows = {"A": [np.ones(6), np.arange(1, 7)], "B": [1, 4.5]}
    return minimum(lambda p: p @ np.log(p), np.full(6, 0.5), bounds=(1e-12, 1), **rows)


@problem
def klee_minty():
    i = np.arange(6)
    rows = np.tril(2.0 ** (i[:, None] - i + 1), -1) + np.eye(6)
    return minimum(lambda x: -(2.0 ** i[::-1]) @ x, np.full(6, 10), bounds=POSITIVE, C=-rows, D=-(5.0 ** (i + 1)))


@problem
def beale_cycling():
    """A degenerate linear programme on which the simplex method can cycle."""
    rows = -np.array([[0.25, -60, -0.04, 9], [0.5, -90, -0.02, 3], [0, 0, 1, 0]])
    costs = np.array([-0.75, 150, -0.02, 6])
    return minimum(lambda x: costs @ x, [2, 0, 2, 0], bounds=POSITIVE, C=rows, D=[0, 0, -1], tolerance=1e-5)


@problem
def van_der_pol_control():
    """Fifteen Euler steps, with both states and a bounded control as variables."""

    def dynamics(x):
        position, speed = np.r_[0, x[:15]], np.r_[1, x[15:30]]
        force = (1 - position[:-1] ** 2) * speed[:-1] - position[:-1] + x[30:]
        return np.r_[np.diff(position) - 0.2 * speed[:-1], np.diff(speed) - 0.2 * force]

    return minimum(lambda x: 0.2 * x @ x, np.zeros(45), dynamics, bounds=[FREE] * 30 + [(-0.75, 0.75)] * 15)


def run_case(name, start=0, column="auto", **changes):
    """The ``Run`` of one problem from start 0 to 3. ``changes`` are further arguments of ``cml.fit``."""
    return scoring.score(name, PROBLEMS[name](), start, column, **changes)


def main(arguments=()):
    problems, columns = scoring.chosen(PROBLEMS, arguments)
    if "--references" in arguments:
        scoring.remake_references(problems)
        return
    scoring.report(scoring.run_all(problems, columns))
    if ours := [one for one in columns if one in scoring.OURS]:
        print("\nWith num_obs=1")
        scoring.report(scoring.run_all(problems, ours, num_obs=1))


if __name__ == "__main__":
    main(sys.argv[1:])

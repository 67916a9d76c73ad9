"""Whether a thousand fits leave memory, open files and threads flat: python -m benchmarks.long_jobs [FITS]."""

import gc
import sys
import time
import warnings

import numpy as np
import psutil

import cml
import cmlcount

ROWS = 60
WARM_UP = 0.2  # of the fits, in which libraries load and their caches fill
MOST_GROWTH = 8.0  # MB, which is the allocator's noise; the data that 800 fits might keep weigh 64 MB
COLLECT_EVERY = 50  # fits
BALLAST = 10_000  # numbers that travel with each data set, so that keeping it would show


def normal(p, d):
    return -0.5 * ((d["u"] - p[0]) ** 2 * np.exp(-p[1]) + p[1])


def simulated(seed):
    random = np.random.default_rng(seed)
    x = random.normal(size=ROWS)
    return {"x": x, "u": 1 + x / 2 + random.normal(size=ROWS), "y": random.poisson(np.exp(1 + x / 2))}


def laden(data):
    """The likelihood, holding on to memory of its own."""
    ballast = np.ones(BALLAST)
    return lambda p, _: normal(p, data) * ballast[0]


KINDS = {
    "differences": lambda d: cml.fit(laden(d), [1, 0], d, jit=False),
    "differences, workers=2": lambda d: cml.fit(laden(d), [1, 0], d, jit=False, workers=2),
    "recorded": lambda d: cml.fit(laden(d), [1, 0], d, jit=True),
    "blocks, threads=2": lambda d: cml.fit(normal, [1, 0], d, separable=True, jit=False, row=ROWS // 2, threads=2),
    "CML with a bound": lambda d: cml.CML(d["u"], 0, lambda b, z: -((z - b[0]) ** 2).ravel(), [0], bounds=(0, 0.5)),
    "mlexp": lambda d: cml.mlexp("y*{b: x _cons} - exp({b:})", d),
    "nl": lambda d: cml.nl("u = {a} + {b}*x", d),
    "count": lambda d: cmlcount.poisson("y ~ x", d),
    "bootstrap": lambda d: cml.fit(laden(d), [1, 0], d, jit=False).bootstrap(2, threads=1),
    "bootstrap, threads=2": lambda d: cml.fit(laden(d), [1, 0], d, jit=False).bootstrap(2, threads=2),
}


def held(process):
    """MB, open files and threads."""
    gc.collect()
    files = process.num_handles() if sys.platform == "win32" else process.num_fds()
    return np.array([process.memory_info().rss / 1e6, files, process.num_threads()])


def run(fit, seeds):
    """Garbage in cycles waits for Python's rare full collections, and would pass for growth without these."""
    for seed in seeds:
        fit(simulated(seed))
        if seed % COLLECT_EVERY == 0:
            gc.collect()


def growth(fit, count):
    """After the warm-up, in this process and its workers. One that has ended from idleness does not count."""
    first, me = int(WARM_UP * count), psutil.Process()
    run(fit, range(first))
    before = {one: held(one) for one in (me, *me.children())}
    run(fit, range(first, count))
    return sum(held(one) - before.get(one, 0) for one in (me, *me.children()))


def main(count=1000):
    print(f"\nGrowth over the last {1 - WARM_UP:.0%} of {count:,} fits, workers included")
    print(f"  {'':24}{'ms a fit':>9}{'MB':>7}{'files':>7}{'threads':>9}")
    warnings.simplefilter("ignore", cml.CMLWarning)
    growing = []
    for name, fit in KINDS.items():
        began = time.perf_counter()
        memory, files, threads = growth(fit, count)
        each = 1000 * (time.perf_counter() - began) / count
        print(f"  {name:24}{each:9.1f}{memory:7.1f}{files:7.0f}{threads:9.0f}", flush=True)
        growing += [name] * bool(memory > MOST_GROWTH or files > 0 or threads > 0)
    sys.exit(f"not flat: {', '.join(growing)}" if growing else 0)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))

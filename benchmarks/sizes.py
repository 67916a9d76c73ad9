"""The time and the memory of a two-way Poisson model with an equality, as its parameters grow."""

import time

import numpy as np

import cml
from benchmarks.timing import peak_memory

ROWS_PER_PARAMETER = 40


def two_way(size):
    random, half = np.random.default_rng(0), size // 2
    (i, j), effects = random.integers(half, size=(2, ROWS_PER_PARAMETER * size)), random.normal(0, 0.3, (2, half))
    counts = random.poisson(np.exp(1 + effects[0, i] + effects[1, j]))

    def loglik(p, y):
        index = p.row[i] + p.column[j]
        return y * index - np.exp(index)

    return lambda: cml.fit(
        loglik, {"row": np.zeros(half), "column": np.zeros(half)}, counts, eq_proc=lambda p: p.row.sum()
    )


def main():
    two_way(100)()
    print(f"{'Parameters':>10} {'seconds':>8} {'MB':>6}")
    for size in (300, 1000, 2000, 4000):
        fit, began = two_way(size), time.perf_counter()
        if not fit().converged:
            raise SystemExit(f"the fit of {size} parameters failed")
        print(f"{size:10,} {time.perf_counter() - began:8.2f} {peak_memory(fit) / 1e6:6.0f}", flush=True)


if __name__ == "__main__":
    main()

"""A Poisson fit streamed from files, beside the same fit in memory: python -m benchmarks.large_files [ROWS]."""

import sys
import tempfile
from functools import partial
from pathlib import Path

import numpy as np
import pyarrow
from pyarrow import parquet

import cmlcount
from benchmarks.gauss_files import write_gauss
from benchmarks.timing import best_times, peak_memory

NAMES = [f"V{column:02d}" for column in range(1, 11)]
FORMULA = f"{NAMES[0]} ~ {' + '.join(NAMES[1:])}"


def simulate(rows):
    random = np.random.default_rng(1)
    values = random.standard_normal((rows, len(NAMES)))
    values[:, 0] = random.poisson(np.exp(0.5 + values[:, 1:] @ np.linspace(-0.2, 0.2, len(NAMES) - 1)))
    return values


def write_parquet(path, values):
    with parquet.ParquetWriter(path, pyarrow.schema([(name, "float64") for name in NAMES])) as writer:
        for first in range(0, len(values), 250_000):
            writer.write_table(pyarrow.table(dict(zip(NAMES, values[first : first + 250_000].T, strict=True))))


WRITERS = {
    "dat": lambda path, values: write_gauss(path, values, NAMES),
    "npy": np.save,
    "parquet": write_parquet,
}


def compare(rows, folder):
    values = simulate(rows)
    fits = {ending: partial(cmlcount.poisson, FORMULA, Path(folder, f"data.{ending}")) for ending in WRITERS}
    for ending, write in WRITERS.items():
        write(Path(folder, f"data.{ending}"), values)
    (base, expected), *runs = best_times([partial(cmlcount.poisson, FORMULA, values), *fits.values()], budget=15)
    print(f"\nPoisson, {rows:,} rows of {len(NAMES)} columns\n  in memory {base:7.2f} s")
    for (ending, streamed), (seconds, found) in zip(fits.items(), runs, strict=True):
        if not (found.converged and np.allclose(found.x, expected.x, rtol=0, atol=1e-8)):
            raise SystemExit(f"the {ending} file gave another answer")
        # tracemalloc cannot see Arrow's memory, so its own high-water mark is added.
        arrow = pyarrow.default_memory_pool().max_memory() if ending == "parquet" else 0
        peak = (peak_memory(streamed) + arrow) / 1e6
        print(f"  .{ending:8} {seconds:7.2f} s {seconds / base:5.1f} x the time in memory {peak:6.0f} MB at the peak")


def main(rows=20_000_000):
    with tempfile.TemporaryDirectory() as folder:
        for count in (rows // 10, rows):
            compare(count, folder)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))

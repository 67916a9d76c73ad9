"""read_table beside pandas.read_csv, on a CSV file with a text column and empty cells. Argument: megabytes."""

import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

import cml
from benchmarks.timing import best_times

BYTES_PER_ROW = 83
# In a new process, since parsers hold memory that tracemalloc does not see. The first, small read loads the libraries.
MEMORY = """
import re, sys, pandas, cml
def status(name):
    return int(re.search(name + r":\\s*(\\d+)", open("/proc/self/status").read())[1])
{reader}(sys.argv[1], nrows=10)
before = status("VmRSS")
{reader}(sys.argv[1])
print(status("VmHWM") - before)
"""


def write(path, rows):
    random = np.random.default_rng(0)
    frame = pd.DataFrame(random.normal(size=(rows, 8)).round(6)).add_prefix("x")
    frame = frame.mask(random.random(frame.shape) < 0.02)
    frame.assign(y=random.poisson(2, rows), area=random.choice(["north", "south", "west", ""], rows)).to_csv(
        path, index=False
    )


def megabytes_used(reader, path):
    return int(subprocess.check_output([sys.executable, "-c", MEMORY.format(reader=reader), path])) / 1024


def main(megabytes=100):
    rows = int(float(megabytes) * 1e6 / BYTES_PER_ROW)
    with tempfile.TemporaryDirectory() as folder:
        large, small = Path(folder, "large.csv"), Path(folder, "small.csv")
        write(large, rows)
        write(small, rows // 10)
        readings = [lambda: cml.read_table(large), lambda: pd.read_csv(large), lambda: cml.read_table(small)]
        (ours, found), (theirs, expected), (tenth, _) = best_times(readings)
        pd.testing.assert_frame_equal(found, expected, rtol=1e-15, atol=0)
        print(f"{large.stat().st_size / 1e6:.0f} MB, {rows:,} rows, pandas {pd.__version__}: the frames are equal")
        print(f"  time    {ours:6.2f} s  beside {theirs:6.2f} s : {ours / theirs:.2f} x pandas.read_csv")
        if sys.platform == "linux":
            used, least = megabytes_used("cml.read_table", large), megabytes_used("pandas.read_csv", large)
            print(f"  memory  {used:6.0f} MB beside {least:6.0f} MB: {used / least:.2f} x pandas.read_csv")
        print(f"  ten times the rows take {ours / tenth:.1f} x the time")


if __name__ == "__main__":
    main(*sys.argv[1:])

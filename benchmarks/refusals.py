"""How soon each stated limit refuses, in a process of its own with 2 GB of memory. POSIX only."""

import os
import subprocess
import sys

MEMORY, SECONDS = 2 << 30, 2.0
FRAME = f"""
import resource, time, gzip, tempfile, numpy as np, pandas as pd, openpyxl, formulaic, cml, cmlcount
folder = tempfile.TemporaryDirectory()
random, count = np.random.default_rng(0), 100_000
data = pd.DataFrame({{name: random.normal(size=count) for name in "abc"}}).assign(y=random.poisson(2, count))
rows = np.arange(count)
data = data.assign(person=[f"p{{row}}" for row in rows], firm=rows % 3000, town=rows % 2999)
{{setup}}
resource.setrlimit(resource.RLIMIT_AS, ({MEMORY}, {MEMORY}))
began = time.perf_counter()
try:
    {{call}}
except cml.InputError as error:
    print(time.perf_counter() - began, error)
"""
FAR_CELL = """
book = openpyxl.Workbook()
for row in [["y", "x"], [1, 2], [3, 4]]:
    book.active.append(row)
book.active["XFD1000000"] = "note"
book.save(path := folder.name + "/far.xlsx")
"""
BOMB = """
member = gzip.compress(b"0,0\\n" * 2**24)
with open(path := folder.name + "/zeros.csv.gz", "wb") as stream:
    stream.write(member * 400)
"""
CASES = {
    "a power of terms": ("", "cmlcount.poisson('y ~ (a + b + c)**20', data)"),
    "a product of terms": ("", "cmlcount.poisson('y ~ ' + '*'.join(f'I(a + {k})' for k in range(13)), data)"),
    "levels": ("", "cmlcount.poisson('y ~ a + person', data)"),
    "an interaction": ("", "cmlcount.poisson('y ~ C(firm):C(town)', data)"),
    "a polynomial": ("", "cmlcount.poisson('y ~ poly(a, 100000)', data)"),
    "parameters": ("", "cml.fit(lambda p, _: -p @ p, np.ones(20_000))"),
    "replicates": ("", "cmlcount.poisson('y ~ a', data).bootstrap(10**12)"),
    "a far-off cell": (FAR_CELL, "cml.read_table(path)"),
    "an archive": (BOMB, "cml.read_table(path)"),
}


def main():
    print(f"\nRefusals with {MEMORY >> 30} GB of memory")
    slow = []
    for name, (setup, call) in CASES.items():
        program = FRAME.replace("{setup}", setup).replace("{call}", call)
        # Each BLAS thread reserves address space that it never uses.
        environment = os.environ | {"OPENBLAS_NUM_THREADS": "1", "ARROW_DEFAULT_MEMORY_POOL": "system"}
        done = subprocess.run(
            [sys.executable, "-c", program], capture_output=True, text=True, timeout=120, env=environment
        )
        seconds, _, message = (done.stdout or f"inf no refusal: {done.stderr[-200:]}").partition(" ")
        print(f"  {name:20} {float(seconds):5.2f} s  {message.strip()[:150]}")
        slow += [name] * (float(seconds) > SECONDS)
    sys.exit(f"too slow: {', '.join(slow)}" if slow else 0)


if __name__ == "__main__":
    main()

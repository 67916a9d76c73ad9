"""Mutated files and expressions: each must be read, or refused with an InputError. Arguments: rounds, seed."""

import random
import sys
import tempfile
import warnings
from pathlib import Path

import numpy as np

import cml
from benchmarks.gauss_files import gauss_header

FILES = [
    gauss_header(3, ["y", "x"], numeric=False) + np.arange(6.0).tobytes(),
    b'Title;;\n\ny;x;kind\n1.234,5;2;"a;b"\n.;3;c\n7;NA;c\n',
    b"y  x\n1.5 2e3\n-3  .\n4 5\n",
    'sep=,\ny,x\n"1,000.5",2\n3,4\n'.encode("utf-16"),
]
EXPRESSIONS = [
    "y = {a=1}*exp(-{xb: x z _cons})/(1 + _b[/a]^2) + cond(x > 0 & !z, {xb:}, 0)",
    "f s = @cum(s, x, a0); zero = @sq(y - a1*s) + @sum(@pos(-a1))",
    "log4: y x",
]
CONSTRAINTS = ["0 <= a^2 + ln(b) <= 2*`b`, a = b", "sqrt(a*b) >= .5e0; a/b = 1"]
PIECES = [
    *'(){}[]`@:;=<>!&|^*/+-.,_ \t\r\n"#%0123456789e',
    "**",
    "\0",
    "é",
    "1e999",
    "x",
    "a",
    "exp(",
    "\xff\xff\xff\x7f",
]
DATA = {"y": [1.0, 2, 4, 3], "x": [0.0, 1, 2, 3], "z": [1.0, 0, 0, 1]}


def mutate(content, chance):
    for _ in range(chance.randint(1, 4)):
        at, piece = chance.randint(0, len(content)), chance.choice(PIECES)
        piece = piece.encode("latin-1") if isinstance(content, bytes) else piece
        content = chance.choice(
            [
                content[:at] + piece + content[at:],
                content[:at] + piece + content[at + len(piece) :],
                content[:at] + content[at + chance.randint(1, 6) :],
                content[:at] + content[chance.randint(0, len(content)) :],
            ]
        )
    return content


def run(folder, rounds, seed):
    """The inputs that raised anything else."""
    chance, path, crashes = random.Random(seed), folder / "fuzzed", []

    def read(content):
        path.write_bytes(content)
        cml.read_table(path)

    targets = [
        (FILES, read),
        (EXPRESSIONS, lambda text: cml.nl(text, DATA, max_iters=2)),
        (CONSTRAINTS, lambda text: cml.fit(lambda p, _: -p @ p, {"a": 1, "b": 1}, constraints=text, max_iters=2)),
    ]
    for _ in range(rounds):
        for seeds, use in targets:
            mutated = mutate(chance.choice(seeds), chance)
            try:
                use(mutated)
            except cml.InputError:
                pass
            except Exception as error:
                crashes.append((mutated, repr(error)))
    return crashes


def main(rounds=5000, seed=1):
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings():
        warnings.simplefilter("ignore")
        crashes = run(Path(folder), int(rounds), int(seed))
    print(f"{len(crashes)} crashes in {3 * int(rounds):,} inputs", *crashes[:20], sep="\n")


if __name__ == "__main__":
    main(*sys.argv[1:])

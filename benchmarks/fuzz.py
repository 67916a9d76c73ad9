"""Mutated files and expressions: each must be read, or refused with an InputError, in time. Arguments: rounds, seed."""

import faulthandler
import gzip
import io
import random
import sys
import tempfile
import time
import warnings
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd

import cml
from benchmarks.gauss_files import gauss_header

FILES = [
    gauss_header(3, ["y", "x"], numeric=False) + np.arange(6.0).tobytes(),
    b'Title;;\n\ny;x;kind\n1.234,5;2;"a;b"\n.;3;c\n7;NA;c\n',
    b"y  x\n1.5 2e3\n-3  .\n4 5\n",
    'sep=,\ny,x\n"1,000.5",2\n3,4\n'.encode("utf-16"),
    b"# made by a script\n# y x\n1.0e+00 2.5e+00\n3.0e+00 4.5e+00\n# end\n",
    b"# A title\n#      mean  unc. of\n# year   of x  mean\n  2001  11.8   0.4\n  2002  12.1   0.5\n",
    b"y,x,x\n11.8 b,72%,1\n12.5,<5,2\n13,7 kg,3\n",
    b'"y" "x"\n"1" 4 2\n"2" 4 10\n"3" NA 4\n',
    b"A study\nData: 1 Response\n\nData:   y      x\n   10.07E0   77.6E0\n   14.73E0  114.9E0\n",
    b"country,2019,2020\r\nAruba,1.5,2.5\r\nBenin,,4.5\r\n\r\nSource: ours\r\n",
    b"Title\n\n,a,b\n192601, 2.9, -2.3\n192602, 1.5, 0.2\n\n Annual\n,a,b\n1927, 29.4, -2.4\n",
    b'id,x,note\n100000000000000001,"12,34,567","two\nlines"\n,"1,23,456",NA\n',
]
OPTIONS = [{}] * 8 + [
    {"skip": 1},
    {"nrows": 2},
    {"header": 0},
    {"header": 2},
    {"sep": " "},
    {"decimal": ","},
    {"missing": ["2", "?"]},
    {"text": "x"},
]
PATIENCE = 10  # seconds for one input, which takes milliseconds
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


def zipped(members):
    content = io.BytesIO()
    with zipfile.ZipFile(content, "w") as archive:
        for name, member in members.items():
            archive.writestr(zipfile.ZipInfo(name), member)
    return content.getvalue()


def binary_files(folder):
    """A small file of each packed or binary kind, and the members of a workbook."""
    import pyreadstat

    frame, path = pd.DataFrame(DATA).assign(kind=list("abab")), folder / "seed.xlsx"
    files = [gzip.compress(FILES[1], mtime=0), zipped({"data.csv": FILES[1]}), frame.set_index("x").to_parquet()]
    for write in (pyreadstat.write_sav, pyreadstat.write_por, pyreadstat.write_xport):
        write(frame.rename(columns=str.upper), str(path))
        files.append(path.read_bytes())
    frame.assign(day=pd.date_range("2020", periods=4), twice="=A2*2").to_excel(path, index=False)
    with zipfile.ZipFile(path) as book:
        return files, {name: book.read(name) for name in book.namelist()}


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


def run(folder, rounds, seed, before_each=lambda: None):
    """The inputs that raised anything else, or took too long."""
    chance, path, crashes = random.Random(seed), folder / "fuzzed", []

    binaries, workbook = binary_files(folder)
    sheet = "xl/worksheets/sheet1.xml"

    def read(content, **options):
        path.write_bytes(content)
        cml.read_table(path, **options)

    targets = [
        (FILES, lambda content: read(content, **chance.choice(OPTIONS))),
        (binaries, read),
        ([workbook[sheet]], lambda content: read(zipped(workbook | {sheet: content}))),
        (EXPRESSIONS, lambda text: cml.nl(text, DATA, max_iters=2)),
        (CONSTRAINTS, lambda text: cml.fit(lambda p, _: -p @ p, {"a": 1, "b": 1}, constraints=text, max_iters=2)),
    ]
    for _ in range(rounds):
        for seeds, use in targets:
            mutated = mutate(chance.choice(seeds), chance)
            before_each()
            began = time.process_time()
            try:
                use(mutated)
            except cml.InputError:
                pass
            except Exception as error:
                crashes.append((mutated, repr(error)))
            if time.process_time() - began > PATIENCE:
                crashes.append((mutated, "too slow"))
    return crashes


def main(rounds=5000, seed=1):
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings():
        warnings.simplefilter("ignore")
        # An input that never ends stops the run with a traceback.
        crashes = run(
            Path(folder), int(rounds), int(seed), lambda: faulthandler.dump_traceback_later(6 * PATIENCE, exit=True)
        )
        faulthandler.cancel_dump_traceback_later()
    print(f"{len(crashes)} crashes in {5 * int(rounds):,} inputs", *crashes[:20], sep="\n")


if __name__ == "__main__":
    main(*sys.argv[1:])

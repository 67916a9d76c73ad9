"""Writing GAUSS v96 data sets, for tests and benchmarks."""

import struct

import numpy as np


def gauss_header(rows, names, numeric=True):
    described = b"".join(name.encode().ljust(32, b"\0") for name in names) + bytes([numeric]) * len(names)
    described += bytes(-len(described) % 8)
    words = [0xFFFFFFFF, 0, 0xFFFFFFFF, 0, 0xFFFFFFFF, 0, 0, 0xABCDEF02, 1, 0, 1, 1008, 8, 0, 2, 2, 1, 0]
    return struct.pack("<32I", *words, 128 + len(described), 0, rows, len(names), *[0] * 10) + described


def write_gauss(path, values, names, numeric=True):
    path.write_bytes(gauss_header(len(values), names, numeric) + np.ascontiguousarray(values, "<f8").tobytes())

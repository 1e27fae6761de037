"""Fuzz the file readers: only SpatialPanelError may come out.

Usage: python fuzz/readers.py text|binary [libFuzzer options such as -max_total_time=60]

Needs atheris and the extras excel and r. An input's first byte picks the kind of file, its second
the options, and the rest is the file. A slow input or a large allocation counts as a failure.
"""

import gzip
import struct
import sys
import tempfile
import warnings
from contextlib import suppress
from pathlib import Path

import atheris
import numpy as np
import pandas as pd
import scipy.io
from scipy import sparse

with atheris.instrument_imports(include=["spatialpanel", "rdata"]):
    import rdata.parser  # noqa: F401

    from spatialpanel.errors import SpatialPanelError, SpatialPanelWarning
    from spatialpanel.files import read_table
    from spatialpanel.weights import Weights, read_weights

SUFFIXES = {
    "text": [".gal", ".gwt", ".csv", ".txt", ".mtx"],
    "binary": [".mat", ".rds", ".dta", ".xlsx", ".swm", ".dbf", ".wk1"],
}
OPTIONS = [
    {},
    {"header": True},
    {"header": False},
    {"ids": ["a", "b", "c", "d"]},
    {"directed": False, "drop_diagonal": True},
    {"decimal": ","},
    {"format": "matrix"},
    {"format": "edges"},
    {"format": "spmatrix"},
]
MATRIX = np.array([[0, 1, 0.5, 0], [2, 0, 0, 0], [1, 3, 0, 0], [0, 0, 0, 0]])


def write_samples(folder: Path) -> None:
    frame = pd.DataFrame(MATRIX, list("abcd"), list("abcd"))
    Weights(frame != 0).write(folder / "a.gal")
    Weights(MATRIX).write(folder / "a.gwt")
    Weights(frame).write(folder / "edges.csv", format="edges")
    frame.to_csv(folder / "a.csv", sep=";", decimal=",")
    pd.DataFrame(MATRIX).add_prefix("V").to_csv(folder / "numbered.csv")
    (folder / "full.txt").write_text("4\n" + frame.to_csv(sep=" ", header=False))
    (folder / "list.txt").write_text("Title\n3\n1 2\n2 1 3\n3 2\n")
    frame.to_stata(folder / "a.dta", version=114)
    frame.to_stata(folder / "b.dta", version=118)
    frame.to_excel(folder / "a.xlsx")
    for i, matrix in enumerate([MATRIX, sparse.csc_array(MATRIX + MATRIX.T)]):
        scipy.io.mmwrite(folder / f"{i}.mtx", matrix)
        scipy.io.savemat(folder / f"{i}.mat", {"W": matrix})
        scipy.io.savemat(folder / f"old{i}.mat", {"W": matrix}, format="4")
    for path in (Path(__file__).parents[1] / "tests/weights/data").glob("*.[rR][dD]*"):
        with suppress(gzip.BadGzipFile):
            (folder / f"{path.stem}.rds").write_bytes(gzip.decompress(path.read_bytes()))
    units = [struct.pack("<iiidd", i, 1, 1 - i, 1, 1) for i in (0, 1)]
    (folder / "a.swm").write_bytes(b"id;x\n" + struct.pack("<ii", 2, 0) + b"".join(units))
    cells = [struct.pack("<HHxHHd", 14, 13, i, 1 - i, 1) for i in (0, 1)]
    (folder / "a.wk1").write_bytes(b"\0\0\2\0\6\4" + b"".join(cells) + b"\1\0\0\0")
    fields = b"".join(struct.pack("11sc4xB15x", name, b"N", 2) for name in (b"ID", b"NID"))
    head = struct.pack("<4xIHH20x", 2, 97, 5)
    (folder / "a.dbf").write_bytes(head + fields + b"\r  1 2  2 1")


def attempt(reader, path: Path, options: dict) -> None:
    try:
        reader(path, **options)
    except SpatialPanelError as error:
        if isinstance(error.__cause__, MemoryError):
            raise


def main(group: str, arguments: list[str]) -> None:
    folder, suffixes = Path(tempfile.mkdtemp()), SUFFIXES[group]
    (corpus := folder / "corpus").mkdir()
    write_samples(folder)
    for path in folder.glob("*.*"):
        if path.suffix in suffixes:
            (corpus / path.name).write_bytes(
                bytes([suffixes.index(path.suffix), 0]) + path.read_bytes()
            )

    def read(data: bytes) -> None:
        if len(data) < 2:
            return
        path = folder / f"input{suffixes[data[0] % len(suffixes)]}"
        path.write_bytes(data[2:])
        attempt(read_weights, path, OPTIONS[data[1] % len(OPTIONS)])
        if path.suffix in (".csv", ".dta", ".xlsx"):
            attempt(read_table, path, {})

    warnings.simplefilter("error", RuntimeWarning)
    warnings.simplefilter("ignore", SpatialPanelWarning)
    limits = ["-timeout=20", "-rss_limit_mb=1500", "-max_len=6000", "-len_control=0"]
    atheris.Setup([sys.argv[0], *limits, *arguments, str(corpus)], read)
    atheris.Fuzz()


if __name__ == "__main__":
    main(sys.argv[1], sys.argv[2:])

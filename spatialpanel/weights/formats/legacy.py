"""Small binary formats of GIS programs: ArcGIS ``.swm``, dBASE ``.dbf`` and Lotus ``.wk1``."""

from __future__ import annotations

import struct

import numpy as np
import pandas as pd

from spatialpanel.errors import WeightsError
from spatialpanel.files.source import decode, parsing
from spatialpanel.files.table import Table
from spatialpanel.weights.formats.content import Content
from spatialpanel.weights.limits import check_units
from spatialpanel.weights.matrices import from_links

_LOTUS_VALUES = {13: "<h", 14: "<d", 16: "<d"}  # integer, number, result of a formula
_LOTUS_END, _LOTUS_TEXT = 1, 15


def read_swm(content: bytes) -> Content:
    """A line of settings, n, then for each unit its id, neighbours, weights and their sum."""
    with parsing("an ArcGIS weights file"):
        at = content.index(b"\n") + 1
        fixed = b"FIXEDWEIGHTS@TRUE" in content[:at].upper()
        n, _ = struct.unpack_from("<II", content, at)
        check_units(n, "The header declares")
        at += 8
        ids, neighbours, weights = [], [], []
        for _ in range(n):
            unit, count = struct.unpack_from("<iI", content, at)
            stored = min(count, 1) if fixed else count
            ids.append(unit)
            neighbours.append(np.frombuffer(content, "<i4", count, at + 8))
            at += 8 + 4 * count
            weights.append(np.broadcast_to(np.frombuffer(content, "<f8", stored, at), count))
            at += 8 * (stored + bool(count))
        labels = pd.Index(ids)
        rows = np.repeat(np.arange(n), list(map(len, neighbours)))
        columns = labels.get_indexer(np.concatenate(neighbours))
        return Content(from_links(n, rows, columns, np.concatenate(weights)), labels)


def read_dbf(content: bytes, encoding: str | None) -> Table:
    """The records of a dBASE table under its field names, without empty fields."""
    with parsing("a dBASE table"):
        count, start, size = struct.unpack_from("<IHH", content, 4)
        fields = [content[at : at + 32] for at in range(32, start - 32, 32)]
        fields = fields[: next((k for k, f in enumerate(fields) if f[0] == 0x0D), len(fields))]
        layout = np.dtype([("", "S1")] + [("", f"S{field[16] or 1}") for field in fields])
        if layout.itemsize != size or not fields:
            raise ValueError("the fields do not add up to a record")
        records = np.frombuffer(content, layout, count, start).tolist()
        rows = [[field[:11].partition(b"\0")[0] for field in fields]]
        rows += [record[1:] for record in records if record[0] != b"*"]  # * marks a deleted one
        texts = [[decode(cell, encoding).strip(" *") for cell in row] for row in rows]
    cells = np.array(texts, dtype=object)
    keep = (cells[1:] != "").any(axis=0)
    if keep.sum() < 2:
        raise WeightsError("The table lists no links.")
    # ArcGIS puts a field of its own before the id, the neighbour's id and the weight.
    keep[0] &= not (cells[0, 0] == "Field1" and keep.sum() == 4)
    return Table(cells[:, keep], np.arange(len(cells)))


def read_wk1(content: bytes) -> Content:
    """A worksheet that holds the bare matrix."""
    cells = {}
    with parsing("a Lotus worksheet"):
        if content[:4] != b"\0\0\2\0":
            raise ValueError("its first record is wrong")
        at = 0
        while (record := struct.unpack_from("<HH", content, at))[0] != _LOTUS_END:
            if record[0] == _LOTUS_TEXT:
                raise WeightsError("The worksheet holds text. Save it as CSV or .xlsx.")
            if record[0] in _LOTUS_VALUES:
                column, row = struct.unpack_from("<HH", content, at + 5)
                (cells[row, column],) = struct.unpack_from(
                    _LOTUS_VALUES[record[0]], content, at + 9
                )
            at += 4 + record[1]
        rows, columns = zip(*cells, strict=True)
    if max(rows) != max(columns):
        raise WeightsError(
            f"The worksheet has {max(rows) + 1} rows and {max(columns) + 1} columns."
        )
    return Content(from_links(max(rows) + 1, rows, columns, list(cells.values())))

"""Tables in binary files: Excel, Stata and Parquet."""

from __future__ import annotations

import datetime
import io
import unicodedata
import zipfile
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
import pandas as pd

from spatialpanel._extras import require
from spatialpanel.errors import DataError
from spatialpanel.files.rows import Rows, check_cells, collect
from spatialpanel.files.source import check_size, choose, parsing
from spatialpanel.files.table import Table

EXCEL_SUFFIXES = (".xlsx", ".xlsm", ".xls")
_EXCEL_ROWS = 2**20


def read_sheet(content: bytes, name: str | None) -> Rows:
    """The rows of the sheet ``name``, or of the only sheet that holds a table."""
    with parsing("an Excel workbook"):
        sheets = _xls_sheets(content) if content[:2] == b"\xd0\xcf" else _xlsx_sheets(content)
        filled = {title: rows for title, sheet in sheets if (rows := _sheet_rows(sheet))}
    if name is None:  # A sheet of notes has one column.
        tables = {k: v for k, v in filled.items() if any(len(r) - r.count("") > 1 for _, r in v)}
        filled = tables or filled
    rows = filled[choose(filled, name, "sheet with data")]
    width = max(len(row) for _, row in rows)
    check_cells(width * len(rows))
    return collect((line, row + [""] * (width - len(row))) for line, row in rows)


def read_stata(content: bytes, *, value_labels: bool) -> pd.DataFrame:
    """A Stata data set, in double precision."""
    with parsing("a Stata data set"), pd.read_stata(io.BytesIO(content), iterator=True) as reader:
        # pandas allocates for the declared number of rows, and each takes at least a byte.
        try:
            frame = reader.read(
                len(content), convert_categoricals=value_labels, preserve_dtypes=False
            )
        except StopIteration:
            frame = pd.DataFrame()
    if frame.empty:
        raise DataError("The data set is empty.")
    return frame


def read_parquet(content: bytes) -> pd.DataFrame:
    """A Parquet file, with any named index as ordinary columns."""
    require("pyarrow", "parquet", "Reading a Parquet file")
    with parsing("a Parquet file"):
        frame = pd.read_parquet(io.BytesIO(content))
        return frame.reset_index(drop=not any(frame.index.names) or frame.index.names[0] in frame)


def frame_table(frame: pd.DataFrame) -> Table:
    """A frame as texts under a header, which is line 0 so that a row's line is its number."""
    check_cells(frame.size)
    cells = np.empty((len(frame) + 1, frame.shape[1]), dtype=object)
    for j, (name, column) in enumerate(frame.items()):
        codes, values = pd.factorize(column)
        cells[0, j] = _text(name)
        cells[1:, j] = np.array([*map(_text, values.tolist()), ""], dtype=object)[codes]
    return Table(cells, np.arange(len(cells)))


def _xlsx_sheets(content: bytes) -> Iterator[tuple[str, Iterable[Any]]]:
    openpyxl = require("openpyxl", "excel", "Reading an Excel file")
    check_size(sum(part.file_size for part in zipfile.ZipFile(io.BytesIO(content)).infolist()))
    for sheet in openpyxl.load_workbook(io.BytesIO(content), True, data_only=True).worksheets:
        sheet.reset_dimensions()  # Some programs declare the wrong ones.
        yield sheet.title, sheet.iter_rows(values_only=True)


def _xls_sheets(content: bytes) -> Iterator[tuple[str, Iterable[Any]]]:
    require("xlrd", "excel", "Reading an .xls file")
    book = pd.read_excel(io.BytesIO(content), None, header=None, dtype=object, na_filter=False)
    return ((title, frame.to_numpy()) for title, frame in book.items())


def _sheet_rows(sheet: Iterable[Any]) -> list[tuple[int, list[str]]]:
    rows, count = [], 0
    for line, values in enumerate(sheet, 1):
        check_cells(count := count + len(values))
        if line > _EXCEL_ROWS:
            raise DataError(f"A sheet has more than the {_EXCEL_ROWS:,} rows that Excel allows.")
        if any(row := list(map(_text, values))):
            rows.append((line, row))
    return rows


def _text(value: Any) -> str:
    if value is None:
        return ""
    if isinstance(value, float) and value.is_integer():
        return str(int(value))
    if isinstance(value, datetime.datetime):
        return str(value).removesuffix(" 00:00:00")
    return unicodedata.normalize("NFC", str(value).strip())

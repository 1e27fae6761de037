"""A data file as a DataFrame."""

from __future__ import annotations

import os
import re
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from spatialpanel.errors import DataError, listing
from spatialpanel.files import binary
from spatialpanel.files.numbers import decimal_mark, is_number, to_numbers
from spatialpanel.files.rows import split
from spatialpanel.files.source import decode, opened
from spatialpanel.files.table import Table, find_table

#: How R, Stata, Excel, databases and statistical offices write a missing value.
_MISSING = ["", "NA", "N/A", "n/a", "#N/A", "NaN", "nan", "NULL", "null", "<NA>", ".", ".."]
_TRUTH = {"TRUE": True, "True": True, "true": True, "FALSE": False, "False": False, "false": False}
_CODE = re.compile("[A-Z]{2}")


def read_table(
    path: str | os.PathLike[str],
    *,
    name: str | None = None,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
) -> pd.DataFrame:
    """Read delimited text, or by its extension an Excel, Stata or Parquet file.

    ``name`` chooses a sheet. ``encoding``, ``delimiter`` and ``decimal`` are detected unless
    given. A column becomes numeric only if all its values are numbers or marks for missing.
    """
    with opened(path, DataError) as content:
        suffix = Path(path).suffix.lower()
        if suffix == ".dta":
            return binary.read_stata(content, value_labels=True)
        if suffix in (".parquet", ".pq"):
            return binary.read_parquet(content)
        if suffix in binary.EXCEL_SUFFIXES:
            return _frame(find_table(binary.read_sheet(content, name)), decimal)
        return _frame(find_table(split(decode(content, encoding), delimiter)), decimal)


def _frame(table: Table, decimal: str | None) -> pd.DataFrame:
    names, body = _names(table), table.below(1)
    mark = decimal_mark(body.cells, body.lines, body.delimiter, decimal)
    columns = {name: _column(body.cells[:, j], mark) for j, name in enumerate(names)}
    if table.cells[0, 0] == "" and _counts_rows(columns[names[0]]):
        del columns[names[0]]
    return pd.DataFrame(columns)


def _names(table: Table) -> list[str]:
    header, line = table.cells[0], table.lines[0]
    if len(table.cells) == 1:
        raise DataError(f"There are no data below the header on line {line}.")
    if 2 * sum(map(is_number, header)) >= len(header):
        raise DataError(
            f"Line {line} should name the columns, but holds {listing(header, 4)}. "
            "Put a header above the data, with one name for each column."
        )
    names = pd.Index([name or f"column{j}" for j, name in enumerate(header, 1)])
    if not names.is_unique:
        raise DataError(
            f"Line {line} has more than one column called {listing(names[names.duplicated()])}. "
            "Give each its own name."
        )
    again = (table.cells[1:] == header).all(axis=1)
    again[0] |= (
        len(again) > 1 and _is_all_words(table.cells[1]) and not _is_all_words(table.cells[2])
    )
    if again.any():
        raise DataError(
            f"Lines {line} and {table.lines[1 + again.argmax()]} both look like a header. "
            "Keep only the one that names the columns."
        )
    return names.tolist()


def _is_all_words(row: Any) -> bool:
    return not any(map(is_number, row)) and not set(row) & set(_MISSING[1:])


def _counts_rows(column: Any) -> bool:
    """Whether this is the row number that pandas or R adds to a file."""
    return column.dtype.kind == "i" and column[0] in (0, 1) and bool((np.diff(column) == 1).all())


def _column(cells: Any, decimal: str) -> Any:
    codes, texts = pd.factorize(cells)
    missing = pd.Index(texts, dtype=object).isin(_MISSING)
    present = texts[~missing]
    numbers = np.full(len(texts), np.nan)
    numbers[~missing] = to_numbers(present, decimal)
    if not np.isnan(numbers[~missing]).any() and not _would_merge(present, numbers[~missing]):
        whole = np.all((numbers == numbers.round()) & (np.abs(numbers) < 2**53))
        return (numbers.astype(np.int64) if whole else numbers)[codes]
    if all(text in _TRUTH for text in present):
        truth = pd.array([_TRUTH.get(text) for text in texts], dtype="boolean")[codes]
        return truth if missing.any() else truth.to_numpy(dtype=bool)
    if all(map(_CODE.fullmatch, present)):
        missing &= texts != "NA"  # Namibia, or Naples
    return np.where(missing, None, texts)[codes]


def _would_merge(texts: Any, numbers: Any) -> bool:
    """Whether distinct codes would become one number, as "01" and "1" or very long ones do."""
    return "".join(texts).isdigit() and len(np.unique(numbers)) < len(texts)

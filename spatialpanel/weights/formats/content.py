"""What a weights file holds, and the steps that its readers share."""

from __future__ import annotations

import re
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from spatialpanel._typing import Floats, Integers, Sparse
from spatialpanel.errors import WeightsError
from spatialpanel.files.numbers import decimal_mark, to_numbers
from spatialpanel.files.rows import Rows, unprotect
from spatialpanel.files.table import Table
from spatialpanel.weights.labels import labels_from_text, locate, near_matches
from spatialpanel.weights.limits import check_units
from spatialpanel.weights.matrices import from_links

_COUNT = re.compile(r"([0-9]{1,30})(?:\.0*)?")
#: How many rows a title may take, above a format's own header.
TITLE_ROWS = 30


@dataclass(frozen=True, eq=False)
class Content:
    """A square sparse matrix, not yet checked, with its labels."""

    matrix: Sparse
    ids: pd.Index | None = None
    #: A list of links does not mention units without any, so there may be more.
    links_only: bool = False
    #: The number of units that such a list says it has.
    declared: int | None = None


def as_count(text: str) -> int | None:
    """``text`` as a non-negative integer, if it is one."""
    match = _COUNT.fullmatch(text)
    return int(match[1]) if match else None


def declared_units(text: str, line: int) -> int:
    """The number of units in a header, within the limit."""
    n = as_count(text)
    if not n:
        raise WeightsError(f"Line {line} should give the number of units, but has {text!r}.")
    check_units(n, f"Line {line} declares")
    return n


def geoda_header(rows: Rows) -> tuple[int, int] | None:
    """The row of a header ``n`` or ``0 n source key``, and n."""
    for i in range(min(len(rows), TITLE_ROWS)):
        row = rows[i]
        counts = [as_count(cell) is not None for cell in row[:4]]
        if counts == [True]:
            return i, declared_units(row[0], rows.lines[i])
        if counts[:2] == [True, True]:
            is_header = row[0] in ("0", "1") and len(row) != 3
            is_header |= row[0] == "0" and len(row) == 3 and row[2][:1].isalpha()
            return (i, declared_units(row[1], rows.lines[i])) if is_header else None
    return None


def read_labels(texts: Any) -> pd.Index:
    """Labels from their cells."""
    return labels_from_text(map(unprotect, texts))


def read_numbers(table: Table, decimal: str | None) -> Floats:
    """A table's cells as finite numbers."""
    mark = decimal_mark(table.cells, table.lines, table.delimiter, decimal)
    values = to_numbers(table.cells, mark)
    if not np.isfinite(values).all():
        i, j = np.argwhere(~np.isfinite(values))[0]
        found = repr(table.cells[i, j][:60]) if table.cells[i, j] else "an empty cell"
        raise WeightsError(
            f"Line {table.lines[i]} has {found} where a finite number belongs. "
            "Write 0 where two units are not neighbours."
        )
    return values


def number_rows(rows: Rows, width: int, layout: str) -> Table:
    """``rows`` as a table, provided that each has ``width`` cells."""
    if len(wrong := np.flatnonzero(rows.widths != width)):
        raise WeightsError(
            f"Line {rows.lines[wrong[0]]} has {rows.widths[wrong[0]]} values, but should have "
            f"{width}: {layout}."
        )
    return Table(rows.cells.reshape(len(rows), width), rows.lines, rows.delimiter)


def neighbour_lists(rows: Rows, units: Integers, owners: Integers, links: Integers) -> Content:
    """Binary weights from ``rows.cells``: unit ``owners[k]`` has the neighbour in ``links[k]``."""
    names = pd.Index(rows.cells[units], dtype=object)
    if not names.is_unique:
        again = int(np.argmax(names.duplicated()))
        raise WeightsError(f"Line {rows.line_of(units[again])} repeats the unit {names[again]!r}.")
    codes, texts = pd.factorize(rows.cells[links])
    places = names.get_indexer(texts)
    # Here two spellings may well be one neighbour, so the exact ones stay out of the matching.
    places[places < 0] = locate(names, pd.Index(texts[places < 0], dtype=object))
    columns = places[codes]
    if (columns < 0).any():
        cell = links[np.argmax(columns < 0)]
        raise WeightsError(
            f"Line {rows.line_of(cell)} names the neighbour {rows.cells[cell]!r}, which has no "
            "record of its own." + near_matches(pd.Index([rows.cells[cell]]), names)
        )
    matrix = from_links(len(names), owners, columns)
    matrix.data[:] = 1.0  # A neighbour listed twice is still one neighbour.
    return Content(matrix, read_labels(names))


def distinct_links(n: int, rows: Any, columns: Any, values: Floats, lines: Integers) -> Sparse:
    """The matrix of these links. One that is repeated counts once, and must keep its weight."""
    codes, pairs = pd.factorize(np.asarray(rows, dtype=np.int64) * n + columns)
    first = np.flatnonzero(~pd.Index(codes).duplicated())
    if len(clash := np.flatnonzero(values != values[first][codes])):
        raise WeightsError(
            f"Lines {lines[first[codes[clash[0]]]]} and {lines[clash[0]]} give one link different "
            "weights. Keep one of them, or add them up."
        )
    return from_links(n, pairs // n, pairs % n, values[first])

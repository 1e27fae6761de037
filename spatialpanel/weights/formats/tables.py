"""Square matrices written out as tables, and telling them from edge lists."""

from __future__ import annotations

import re
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from spatialpanel._typing import Sparse
from spatialpanel.errors import SpatialPanelError, WeightsError
from spatialpanel.files.numbers import is_number
from spatialpanel.files.rows import Rows
from spatialpanel.files.table import Table
from spatialpanel.weights.convert import align_columns
from spatialpanel.weights.formats.content import (
    Content,
    as_count,
    declared_units,
    neighbour_lists,
    number_rows,
    read_labels,
    read_numbers,
)
from spatialpanel.weights.formats.edges import names_edges, read_edges
from spatialpanel.weights.labels import as_labels, label_key, labels_from_text
from spatialpanel.weights.matrices import canonical

_NUMBERED = re.compile(r"([^0-9]*)([0-9]{1,18})")
#: What R, Stata, MATLAB and Excel call columns that have no names.
_AUTOMATIC = re.compile(r"v|x|var|col|column_?|\.\.\.", re.IGNORECASE)


def read_either(table: Table, header: bool | None, decimal: str | None) -> Content:
    """A matrix or an edge list, whichever ``table`` is."""
    height, width = table.cells.shape
    if header is not False and width <= 30 and names_edges(table):
        return read_edges(table, True, decimal)
    if width == 4 and height > 5 and table.cells[0, 0] == "":
        return read_edges(table, header, decimal)
    if width > 3:
        return read_matrix(table, header, decimal)
    # A tiny table may be either. A matrix has a zero diagonal; a link joins two units.
    if height <= 4:
        with suppress(SpatialPanelError):
            content = read_matrix(table, header, decimal)
            has_loops = (table.cells[:, 0] == table.cells[:, 1]).any()
            has_fractions = any(_is_fraction(cell) for cell in table.cells[:, :2].flat)
            if has_loops or has_fractions or not content.matrix.diagonal().any():
                return content
    return read_edges(table, header, decimal)


def read_matrix(table: Table, header: bool | None, decimal: str | None) -> Content:
    """A square matrix, with labels above it, beside it, both or neither."""
    height, width = table.cells.shape
    if header is None:
        header = height == width + 1 or (height == width and _has_both_labels(table))
    body = table.below(int(header))
    n = len(body.cells)
    if width - n not in (0, 1) or not n:
        raise WeightsError(
            f"Lines {table.lines[0]} to {table.lines[-1]} hold {height:,} rows of {width:,} cells. "
            "That is neither a square matrix, with at most one row and one column of labels, nor "
            "an edge list with columns 'from' and 'to'."
        )
    cells = body.cells[:, width - n :].copy()
    blank = np.flatnonzero(np.isin(cells.diagonal(), ["", "-"]))
    cells[blank, blank] = "0"
    matrix = canonical(read_numbers(replace(body, cells=cells), decimal))
    rows = _labels(body.cells[:, 0], body.lines) if width > n else None
    if not header:
        return Content(matrix, rows)
    names = table.cells[0, width - n :]
    columns = _labels(names, np.full(n, table.lines[0]))
    if rows is None:
        return Content(matrix, _labels_from_header(names, columns, table.lines[0] == 0))
    return match_axes(matrix, rows, columns)


def read_stata_text(rows: Rows, top: int, decimal: str | None) -> Content:
    """``spmatrix export`` and ``spmat export``: n, then a line for each unit.

    The line is an id and n weights, n weights alone (``noid``) or an id and its neighbours'
    (``nlist``).
    """
    n, body = declared_units(rows[top][0], rows.lines[top]), rows.after(top)
    if len(body) != n:
        raise WeightsError(
            f"Line {rows.lines[top]} declares {n:,} units, but {len(body):,} follow."
        )
    units = body.starts[:-1]
    width = int(np.median(body.widths))
    # A list of neighbours has n values only if it names every unit once.
    if width > n or (width == n and any(len(set(body[i])) < n or n < 3 for i in range(n))):
        width = min(width, n + 1)
        return read_matrix(number_rows(body, width, "a row of the matrix"), False, decimal)
    links = np.delete(np.arange(len(body.cells)), units)
    return neighbour_lists(body, units, np.repeat(np.arange(n), body.widths - 1), links)


def _is_fraction(text: str) -> bool:
    return is_number(text) and labels_from_text([text]).dtype.kind != "i" and not text.isdigit()


def _has_both_labels(table: Table) -> bool:
    corner, above, beside = table.cells[0, 0], table.cells[0, 1:], table.cells[1:, 0]
    if not is_number(corner):
        return True
    if not any(map(is_number, above)) and len(above):
        return True
    codes = {as_count(text) if text.isdigit() else None for text in above}
    if len(codes) == len(above) > 2 and None not in codes and codes == set(map(as_count, beside)):
        raise WeightsError(
            f"Line {table.lines[0]} and the first column may be labels or weights. "
            "Say which with header=True or header=False."
        )
    return False


def _labels(texts: Any, lines: Any) -> pd.Index:
    bad = (texts == "") | pd.Index(texts, dtype=object).duplicated()
    if bad.any():
        i = int(bad.argmax())
        raise WeightsError(
            f"Line {lines[i]} "
            + (f"repeats the label {texts[i]!r}." if texts[i] else "lacks a label.")
            + " If the matrix has no labels, it has a row or a column too many."
        )
    return as_labels(read_labels(texts))


def _numbered(names: Any) -> tuple[str, list[str]] | None:
    """The common prefix and the numbers of names such as V1, V2 or X1001, X1003."""
    parts = [match for name in names if (match := _NUMBERED.fullmatch(str(name)))]
    if len(parts) < len(names) or len({match[1] for match in parts}) > 1:
        return None
    return parts[0][1], [match[2] for match in parts]


def _counts(numbers: Any) -> bool:
    """Whether these are 0, 1, 2, ... or 1, 2, 3, ..."""
    return any(
        [as_count(str(number)) for number in numbers] == list(range(base, base + len(numbers)))
        for base in (0, 1)
    )


def _labels_from_header(names: Any, labels: pd.Index, must_be_named: bool) -> pd.Index | None:
    prefix, numbers = _numbered(names) or ("", [])
    if prefix and _counts(numbers) and (must_be_named or _AUTOMATIC.fullmatch(prefix)):
        return None
    # R and Stata put these before a name that starts with a digit.
    return read_labels(numbers) if prefix in ("X", "_") else labels


def match_axes(matrix: Sparse, rows: pd.Index, columns: pd.Index) -> Content:
    """Columns put in the order of the rows, also where a program has renamed them."""
    try:
        return Content(align_columns(matrix, rows, columns), rows)
    except WeightsError:
        readings = list(_other_readings(matrix, rows, columns))
        if not readings:
            raise
    valid = [content for content in readings if not content.matrix.diagonal().any()]
    if len(valid) > 1 and (valid[0].matrix != valid[1].matrix).nnz:
        raise WeightsError(
            f"The columns {columns[0]!r}, ... may be numbered by position or by the rows' labels. "
            "Give them exactly the labels of the rows."
        )
    return (valid or readings)[0]


def _other_readings(matrix: Sparse, rows: pd.Index, columns: pd.Index) -> Iterator[Content]:
    """What a header can mean when it does not repeat the rows' labels."""
    numbered = _numbered(columns)
    if numbered and len(set(numbered[1])) == len(rows):
        with suppress(WeightsError):
            yield Content(align_columns(matrix, rows, pd.Index(numbered[1])), rows)
    # The same range of numbers on both axes, one of them shifted, is a mistake, not a layout.
    if numbered and _counts(numbered[1]) and (numbered[0] or not _overlap(rows, columns)):
        yield Content(matrix, rows)
    elif _counts(rows) and not numbered:
        yield Content(matrix, columns)
    elif list(map(_letters, rows)) == list(map(_letters, columns)):
        yield Content(matrix, rows)


def _overlap(rows: pd.Index, columns: pd.Index) -> bool:
    return bool(set(map(label_key, rows)) & set(map(label_key, columns)))


def _letters(label: object) -> str:
    """A label without the marks that R and Stata change in a column's name."""
    return re.sub(r"[\W_]", "", str(label)).casefold()

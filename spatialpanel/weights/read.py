"""Reading a weights file: choosing its reader, and applying the options."""

from __future__ import annotations

import os
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import pandas as pd

from spatialpanel._typing import Sparse
from spatialpanel.errors import SpatialPanelWarning, WeightsError, check_option, warn
from spatialpanel.files import binary
from spatialpanel.files.numbers import is_number
from spatialpanel.files.rows import Rows, split
from spatialpanel.files.source import decode, opened
from spatialpanel.files.table import Table, find_table
from spatialpanel.weights.core import Weights
from spatialpanel.weights.formats import edges, gal, legacy, market, matlab, r, tables
from spatialpanel.weights.formats.content import Content, as_count, geoda_header
from spatialpanel.weights.formats.units import with_units
from spatialpanel.weights.labels import as_labels
from spatialpanel.weights.matrices import canonical, without_diagonal

_FORMATS = ("gal", "gwt", "mtx", "matrix", "edges", "spmatrix", "mat", "r", "swm", "wk1")
_BY_SUFFIX = {name: name for name in ("gal", "gwt", "mtx", "mat", "swm", "wk1")} | {
    "kwt": "gwt",
    "rds": "r",
    "rda": "r",
    "rdata": "r",
}


@dataclass(frozen=True)
class _Request:
    suffix: str
    format: str | None
    name: str | None
    header: bool | None
    encoding: str | None
    delimiter: str | None
    decimal: str | None


def read_weights(
    path: str | os.PathLike[str],
    *,
    format: str | None = None,
    ids: Any = None,
    name: str | None = None,
    header: bool | None = None,
    directed: bool | None = None,
    drop_diagonal: bool = False,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
) -> Weights:
    """Read spatial weights from a file, exactly as they are stored.

    It reads GAL, GWT, matrices and edge lists (text, Excel, Stata, Parquet, dBASE), Stata's
    ``spmatrix`` and ``spmat`` exports, Matrix Market, MATLAB, R, ArcGIS and Lotus files. Where a
    file is ambiguous, the error names the option that settles it.

    Parameters
    ----------
    format
        ``"gal"``, ``"gwt"``, ``"matrix"``, ``"edges"``, ``"spmatrix"``, ``"mtx"``, ``"mat"``,
        ``"r"``, ``"swm"`` or ``"wk1"``. By default the extension and the content decide.
    ids
        The labels of all units, in the order wanted. They name the rows of a file that has no
        labels or only row numbers, and supply the islands that a list of links leaves out.
    name
        The sheet, MATLAB variable or R object, if there are several.
    header
        Whether the first row of a matrix or edge list holds names.
    directed
        ``False`` makes each link of a list run both ways. ``True`` keeps links as listed, as the
        default does, but without its warning when no link has a reverse.
    drop_diagonal
        Remove links from a unit to itself, which are otherwise an error.
    encoding, delimiter, decimal
        How text is written. By default they are detected.
    """
    with opened(path, WeightsError) as data:
        if format is not None:
            check_option("format", format, _FORMATS)
        suffix = Path(path).suffix.lower()
        format = format or _BY_SUFFIX.get(suffix[1:])
        content = _read(data, _Request(suffix, format, name, header, encoding, delimiter, decimal))
        content = with_units(content, None if ids is None else as_labels(ids))
        matrix = without_diagonal(content.matrix) if drop_diagonal else canonical(content.matrix)
        try:
            weights = Weights(_both_ways(matrix) if directed is False else matrix, content.ids)
        except WeightsError as error:
            if not matrix.diagonal().any():
                raise
            raise WeightsError(f"{error} drop_diagonal=True removes such links.") from None
    if content.links_only and directed is None and matrix.nnz and not _mutual(matrix).nnz:
        warn(
            f"{os.fspath(path)}: no link has its reverse, so influence runs one way only. If each "
            "pair is listed once, pass directed=False; if this is meant, directed=True.",
            SpatialPanelWarning,
        )
    return weights


def _read(data: bytes, request: _Request) -> Content:
    match request.format, request.suffix:
        case "mat", _:
            return matlab.read_matlab(data, request.name)
        case "swm", _:
            return legacy.read_swm(data)
        case "wk1", _:
            return legacy.read_wk1(data)
        case ("r", _) | (_, ".rds" | ".rda" | ".rdata"):
            found = r.read_r(data, request.name)
            return found if isinstance(found, Content) else _read_frame(found, request)
        case _, ".dta":
            return _read_frame(binary.read_stata(data, value_labels=False), request)
        case _, ".parquet" | ".pq":
            return _read_frame(binary.read_parquet(data), request)
        case _, ".dbf":
            return edges.read_edges(legacy.read_dbf(data, request.encoding), True, request.decimal)
        case _, suffix if suffix in binary.EXCEL_SUFFIXES:
            return _read_table(find_table(binary.read_sheet(data, request.name)), request)
    return _read_text(decode(data, request.encoding), request)


def _read_text(text: str, request: _Request) -> Content:
    if request.format == "mtx" or "%%matrixmarket" in text[:1000].lower():
        return market.read_market(text, request.decimal)
    blanks_only = request.format in ("gal", "gwt", "spmatrix")
    rows = split(text, request.delimiter or (" " if blanks_only else None))
    format = request.format or _recognise(rows)
    if format == "gal":
        return gal.read_gal(rows)
    if format == "gwt":
        return edges.read_gwt(rows, request.decimal)
    if format == "spmatrix":
        return tables.read_stata_text(rows, (geoda_header(rows) or (0, 0))[0], request.decimal)
    return _read_table(find_table(rows), request)


def _recognise(rows: Rows) -> str | None:
    """The format of a text that starts with the number of its units."""
    top = next((i for i in range(min(len(rows), 30)) if as_count(rows[i][0]) is not None), None)
    if top is None or top + 1 == len(rows):
        return None
    row = rows[top]
    geoda = row[0] == "0" and len(row) >= 4 and not is_number(row[2]) and rows.widths[top + 1] < 4
    if len(row) > 1 and not geoda:
        return None
    if not geoda and as_count(row[0]) == len(rows) - top - 1:
        return "spmatrix"
    if rows.delimiter not in (" ", "\t"):
        return None
    return {2: "gal", 3: "gwt"}.get(int(rows.widths[top + 1]), None if geoda else "spmatrix")


def _read_frame(frame: pd.DataFrame, request: _Request) -> Content:
    return _read_table(binary.frame_table(frame), replace(request, header=True))


def _read_table(table: Table, request: _Request) -> Content:
    readers = {"matrix": tables.read_matrix, "edges": edges.read_edges}
    reader = readers.get(request.format or "", tables.read_either)
    return reader(table, request.header, request.decimal)


def _mutual(matrix: Sparse) -> Sparse:
    """The entries whose reverse link exists."""
    return canonical(matrix.multiply(matrix.T != 0))


def _both_ways(matrix: Sparse) -> Sparse:
    mutual = _mutual(matrix)
    if (mutual != mutual.T).nnz:
        raise WeightsError(
            "Some links have different weights in their two directions, so directed=False cannot "
            "hold. Leave it out."
        )
    return matrix + (matrix - mutual).T

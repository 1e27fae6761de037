"""Lists of links, ``origin destination [weight]``: GWT files and edge lists."""

from __future__ import annotations

import re
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from spatialpanel.errors import WeightsError, listing
from spatialpanel.files.numbers import is_number
from spatialpanel.files.rows import Rows
from spatialpanel.files.table import Table
from spatialpanel.weights.formats.content import (
    Content,
    distinct_links,
    geoda_header,
    number_rows,
    read_labels,
    read_numbers,
)
from spatialpanel.weights.labels import label_key

_SUFFIX = r"(?:[ _.]?(?:id|code|name))?"
_ORIGIN = re.compile(rf"(?:from|source|src|origin|orig|focal|i|row){_SUFFIX}", re.IGNORECASE)
_TARGET = re.compile(
    rf"(?:to|target|dst|dest|destination|neighbou?r|nbr|nid|j|col|column){_SUFFIX}", re.IGNORECASE
)
_WEIGHT = re.compile(r"weights?|w|wij|value", re.IGNORECASE)


def read_gwt(rows: Rows, decimal: str | None) -> Content:
    """A GeoDa header, which may be missing, then three values on each line."""
    header = geoda_header(rows)
    body = rows.after(header[0]) if header else rows
    table = number_rows(body, 3, "origin, destination and weight")
    return replace(_links(table, decimal), declared=header[1] if header else None)


def read_edges(table: Table, header: bool | None, decimal: str | None) -> Content:
    """An edge list. Its columns go by their names where those are usual ones, else by position."""
    if header is None:
        header = _has_header(table)
    if header:
        table = replace(table, cells=table.cells[:, _columns(table)]).below(1)
    elif table.cells.shape[1] > 3:
        raise WeightsError(
            f"Line {table.lines[0]} has {table.cells.shape[1]} cells, but an edge list has two or "
            "three: origin, destination and weight."
        )
    for line, cells in table.titles:
        if len(cells) > 1 and set(cells[:2]) <= set(table.cells[:, :2].ravel()):
            raise WeightsError(f"Line {line} is a link, but has not the cells of the other lines.")
    return _links(table, decimal)


def names_edges(table: Table) -> bool:
    """Whether the header names an origin and a destination, as ``from,to`` does."""
    names = table.cells[0]
    found = _find(_ORIGIN, names) + _find(_TARGET, names)
    # Units may be called "i" and "j" too.
    return len(found) == 2 and not set(names[found]) & set(table.cells[1:, 0])


def _find(pattern: re.Pattern[str], names: Any) -> list[int]:
    return [j for j, name in enumerate(names) if pattern.fullmatch(name)]


def _columns(table: Table) -> list[int]:
    """The columns of the origin, the destination and, if there is one, the weight."""
    names = table.cells[0]
    columns = list(range(len(names)))
    # pandas and R put row numbers in a first column without a name.
    if names[0] == "" and len(names) > 2:
        numbers = table.cells[1:, 0]
        if len(set(numbers)) < len(numbers) or not all(map(str.isdigit, numbers)):
            raise WeightsError(f"Line {table.lines[0]} has one cell fewer than the other lines.")
        del columns[0]
    origin, target, weight = (_find(pattern, names) for pattern in (_ORIGIN, _TARGET, _WEIGHT))
    if len(origin) == len(target) == 1:
        rest = weight or [j for j in columns if j not in origin + target]
        columns = origin + target + rest
    elif len(weight) == 1 and len(columns) == 3:
        columns = [j for j in columns if j not in weight] + weight
    if len(columns) > 3:
        raise WeightsError(
            f"Line {table.lines[0]} has the columns {listing(names)}. Call three of them 'from', "
            "'to' and 'weight', or remove the others."
        )
    return columns


def _has_header(table: Table) -> bool:
    first, rest = table.cells[0], table.cells[1:, :2].ravel()
    if len(first) > 2:
        return names_edges(table) or not any(map(is_number, first[2:]))
    if set(first) & set(rest) or any(map(is_number, first)):
        return False
    if names_edges(table) or (len(rest) and all(map(is_number, rest))):
        return True
    pairs = set(map(tuple, table.cells[1:].tolist()))
    # If every other link comes with its reverse, a lone pair of new names is not a link.
    if pairs and all(pair[::-1] in pairs for pair in pairs):
        return True
    raise WeightsError(
        f"Line {table.lines[0]} ({listing(first)}) may be a header or a link. "
        "Say which with header=True or header=False."
    )


def _links(table: Table, decimal: str | None) -> Content:
    if not len(table.cells) or table.cells.shape[1] < 2:
        raise WeightsError("The file lists no links.")
    ends = table.cells[:, :2]
    if len(blank := np.flatnonzero((ends == "").any(axis=1))):
        raise WeightsError(
            f"Line {table.lines[blank[0]]} lacks a label. A unit without neighbours is written "
            "as a link to itself of weight 0, or is named in ids=."
        )
    values = np.ones(len(ends))
    if table.cells.shape[1] > 2:
        values = read_numbers(replace(table, cells=table.cells[:, 2:]), decimal)[:, 0]
    codes, ids = _units(ends)
    return Content(distinct_links(len(ids), codes[0], codes[1], values, table.lines), ids, True)


def _units(ends: Any) -> tuple[Any, pd.Index]:
    """Each end's unit, numbered as units first appear: among origins, then among destinations."""
    codes, texts = pd.factorize(ends.ravel(order="F"))
    codes = codes.reshape(2, -1)
    ids = read_labels(texts)
    if ids.dtype.kind == "i":
        return codes, ids
    # A destination may be an origin spelt another way, as 1.0 is 1 and LYON is Lyon.
    origins = codes[0].max() + 1
    keys = pd.Index(list(map(label_key, texts)), dtype=object)
    single = np.flatnonzero(~keys[:origins].duplicated(keep=False))
    same = np.append(np.full(origins, -1), keys[single].get_indexer(keys[origins:]))
    units = np.cumsum(same < 0) - 1
    units[same >= 0] = single[same[same >= 0]]
    return units[codes], read_labels(texts[same < 0])

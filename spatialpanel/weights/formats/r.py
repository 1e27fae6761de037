"""R's ``.rds`` and ``.rda`` files, through rdata's parser.

The parsed tree is read directly, so that the rest of a saved workspace is never converted.
"""

from __future__ import annotations

import bz2
import gzip
import io
import lzma
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from spatialpanel._extras import require
from spatialpanel._typing import Sparse
from spatialpanel.errors import WeightsError
from spatialpanel.files.rows import check_cells
from spatialpanel.files.source import check_size, choose, decode, parsing
from spatialpanel.weights.convert import matrix_and_labels
from spatialpanel.weights.formats.content import Content
from spatialpanel.weights.formats.tables import match_axes
from spatialpanel.weights.labels import as_labels, labels_from_text
from spatialpanel.weights.limits import check_units
from spatialpanel.weights.matrices import from_links

_PACKED: dict[bytes, Callable[..., Any]] = {
    b"\x1f\x8b": gzip.open,
    b"BZ": bz2.open,
    b"\xfd7": lzma.open,
}
_SPARSE = ("dgCMatrix", "dsCMatrix", "ngCMatrix", "nsCMatrix")
_KINDS = "matrix, nb, listw or data frame"


def read_r(content: bytes, name: str | None) -> Content | pd.DataFrame:
    """The weights called ``name``, or the only ones. A data frame is left to the table readers."""
    parser = require("rdata.parser", "r", "Reading an R file")
    with parsing("an R data file"):
        root = parser.parse_data(_unpack(content), altrep_constructor_dict=_bounded(parser)).object
        objects = _pairs(root) if root.info.type.name == "LIST" else {name or "": root}
        usable = {key: item for key, item in objects.items() if _reader(item)}
        if name is None:
            usable = {k: v for k, v in usable.items() if _reader(v) is not _frame} or usable
        item = usable[choose(usable, name, f"square {_KINDS}")]
        return _reader(item)(item)


def _unpack(content: bytes) -> bytes:
    if content[:2] not in _PACKED:
        return content
    out = bytearray()
    with _PACKED[content[:2]](io.BytesIO(content)) as stream:
        while chunk := stream.read(2**20):
            out += chunk
            check_size(len(out))
    if bytes(out[:2]) in _PACKED:
        raise ValueError("it is compressed twice")
    return bytes(out)


def _bounded(parser: Any) -> dict[bytes, Any]:
    """rdata's expanders, refusing long sequences: R stores ``1:1e9`` in a few bytes."""
    total = 0

    def expand(constructor: Any, state: Any) -> Any:
        nonlocal total
        check_cells(10 * (total := total + abs(int(state.value[0]))))
        return constructor(state)

    return {
        key: partial(expand, constructor) if key.startswith(b"compact") else constructor
        for key, constructor in parser.DEFAULT_ALTREP_MAP.items()
    }


def _reader(item: Any) -> Any:
    attributes = _pairs(item.attributes)
    classes = _values(attributes["class"]) if "class" in attributes else []
    if "listw" in classes:
        return _listw
    if "nb" in classes:
        return _nb
    if "data.frame" in classes:
        return _frame
    if set(classes) & set(_SPARSE):
        return _sparse
    shape = _values(attributes["dim"]) if "dim" in attributes else []
    return _dense if len(shape) == 2 and shape[0] == shape[1] else None


def _pairs(node: Any) -> dict[str, Any]:
    """A pair list, which is how R holds attributes and workspaces."""
    items = {}
    while node is not None and node.info.type.name == "LIST":
        symbol = node.tag.referenced_object or node.tag
        items[_text(symbol.value)], node = node.value
    return items


def _text(node: Any) -> Any:
    return None if node.value is None else decode(node.value)


def _values(node: Any) -> Any:
    """An atomic vector, with a factor's levels in place of its codes."""
    if node.info.type.name == "STR":
        return [_text(item) for item in node.value]
    values = np.ma.filled(node.value.astype(np.float64), np.nan)
    if levels := _pairs(node.attributes).get("levels"):
        names = [_text(item) for item in levels.value]
        return [None if np.isnan(code) else names[int(code) - 1] for code in values]
    return values


def _labels(node: Any) -> pd.Index | None:
    if node is None or node.value is None:
        return None
    labels = as_labels(_values(node))
    return labels_from_text(str(label).removesuffix(".0") for label in labels)


def _elements(item: Any) -> dict[str, Any]:
    return dict(zip(_values(_pairs(item.attributes)["names"]), item.value, strict=True))


def _nb(item: Any, weights: Any = None) -> Content:
    # An island is the single neighbour 0.
    lists = [np.asarray(part.value)[np.asarray(part.value) != 0] for part in item.value]
    n, counts, values = len(lists), list(map(len, lists)), None
    if weights is not None:
        parts: list[Any]
        parts = [_values(w) if k else [] for w, k in zip(weights.value, counts, strict=True)]
        if list(map(len, parts)) != counts:
            raise ValueError("the weights do not match the neighbours")
        values = np.concatenate(parts)
    matrix = from_links(n, np.repeat(np.arange(n), counts), np.concatenate(lists) - 1, values)
    return Content(matrix, _labels(_pairs(item.attributes).get("region.id")))


def _listw(item: Any) -> Content:
    parts = _elements(item)
    return _nb(parts["neighbours"], parts["weights"])


def _dense(item: Any) -> Content:
    attributes = _pairs(item.attributes)
    n = int(_values(attributes["dim"])[0])
    matrix, _ = matrix_and_labels(np.reshape(_values(item), (n, n), order="F"))
    return _named(matrix, attributes.get("dimnames"))


def _sparse(item: Any) -> Content:
    slots = _pairs(item.attributes)
    shape = tuple(map(int, slots["Dim"].value))
    check_units(max(shape), "The matrix has")
    rows = np.asarray(slots["i"].value)
    values = _values(slots["x"]) if "x" in slots else np.ones(len(rows))
    matrix = sparse.csc_array((values, rows, np.asarray(slots["p"].value)), shape=shape)
    matrix, _ = matrix_and_labels(matrix)
    if "uplo" in slots:  # A symmetric matrix stores one triangle.
        matrix = matrix + matrix.T - sparse.diags_array(matrix.diagonal())
    return _named(matrix, slots["Dimnames"])


def _named(matrix: Sparse, dimnames: Any) -> Content:
    rows, columns = map(_labels, dimnames.value) if dimnames else (None, None)
    if any(axis is not None and len(axis) != matrix.shape[0] for axis in (rows, columns)):
        raise ValueError("the names do not fit the matrix")
    if rows is None or columns is None:
        return Content(matrix, columns if rows is None else rows)
    return match_axes(matrix, rows, columns)


def _frame(item: Any) -> pd.DataFrame:
    columns = _elements(item)
    if any(column.info.type.name == "VEC" for column in columns.values()):
        raise WeightsError(f"The data frame has a list column. Save a {_KINDS} of weights.")
    frame = pd.DataFrame({key: _values(column) for key, column in columns.items()})
    names = _pairs(item.attributes)["row.names"]
    # Automatic row names are stored as the two integers NA and -n.
    if frame.shape[0] == frame.shape[1] and not np.ma.is_masked(names.value):
        frame.insert(0, "", _values(names))
    return frame

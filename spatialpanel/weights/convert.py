"""Other libraries' objects as a sparse matrix and its labels, and back."""

from __future__ import annotations

import os
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from spatialpanel._extras import require
from spatialpanel._typing import Floats, Sparse
from spatialpanel.errors import WeightsError, listing
from spatialpanel.linalg.entries import check_indices
from spatialpanel.weights.labels import as_labels, locate, near_matches, unmatched
from spatialpanel.weights.limits import check_units
from spatialpanel.weights.matrices import canonical, from_links, link_rows


def matrix_and_labels(source: Any) -> tuple[Sparse, pd.Index | None]:
    """A square canonical copy of ``source``, with its labels if it has any."""
    libraries = {kind.__module__.partition(".")[0] for kind in type(source).__mro__}
    if "libpysal" in libraries and hasattr(source, "sparse"):
        return _from_libpysal(source)
    if "geopandas" in libraries:
        raise WeightsError(
            "W is a map, not a matrix. Build weights from it, as in "
            "sp.weights.queen(map).standardize('row')."
        )
    if isinstance(source, pd.DataFrame):
        return _from_frame(source)
    if libraries & {"polars", "pyarrow"} and hasattr(source, "schema"):
        columns = source.to_pydict() if "pyarrow" in libraries else source.to_dict(as_series=False)
        return _from_frame(pd.DataFrame(columns))
    if isinstance(source, str | os.PathLike):
        raise WeightsError(f"W is the file name {str(source)!r}. Read it with read_weights(path).")
    if source is None or (isinstance(source, Mapping) and not sparse.issparse(source)):
        raise _not_a_matrix(source)
    return _square(source if sparse.issparse(source) else _numbers(source)), None


def _not_a_matrix(source: Any) -> WeightsError:
    return WeightsError(
        "Expected one weights matrix (an array, a sparse matrix, a labelled DataFrame, or a "
        f"libpysal W or Graph), not {type(source).__name__}."
    )


def to_libpysal(matrix: Sparse, ids: pd.Index, graph: bool) -> Any:
    """A libpysal ``Graph`` or ``W`` with the same order, labels and islands."""
    libpysal = require("libpysal", "pysal", "Converting weights to libpysal")
    if graph:
        # A Graph holds an island as a link of weight zero to itself.
        islands = np.flatnonzero(np.diff(matrix.indptr) == 0)
        rows = np.concatenate([link_rows(matrix), islands])
        order = np.argsort(rows, kind="stable")
        columns = np.concatenate([matrix.indices, islands])
        values = np.concatenate([matrix.data, np.zeros(len(islands))])
        links = pd.MultiIndex(
            [ids, ids], [rows[order], columns[order]], names=["focal", "neighbor"]
        )
        return libpysal.graph.Graph(pd.Series(values[order], links, name="weight"), is_sorted=True)
    labels, targets, weights = ids.tolist(), ids[matrix.indices].tolist(), matrix.data.tolist()
    spans = dict(zip(labels, map(slice, matrix.indptr[:-1], matrix.indptr[1:]), strict=True))
    return libpysal.weights.W(
        {label: targets[span] for label, span in spans.items()},
        {label: weights[span] for label, span in spans.items()},
        id_order=labels,
        silence_warnings=True,
    )


def _from_libpysal(source: Any) -> tuple[Sparse, pd.Index | None]:
    if hasattr(source, "unique_ids"):
        # Going by the labels of the links does not rely on the order of Graph.sparse.
        ids, links = as_labels(source.unique_ids), source.adjacency
        rows, columns = (ids.get_indexer(links.index.get_level_values(k)) for k in (0, 1))
        return _square(from_links(len(ids), rows, columns, links.to_numpy())), ids
    order = source.id_order
    return _square(source.sparse), None if order is None else as_labels(order)


def _from_frame(frame: pd.DataFrame) -> tuple[Sparse, pd.Index | None]:
    if frame.shape[1] == len(frame) + 1:
        raise WeightsError(
            f"W must be square, but has {len(frame)} rows and {frame.shape[1]} columns. If the "
            f"column {frame.columns[0]!r} holds the labels, make it the index with set_index."
        )
    _check_shape(frame.shape)
    if all(isinstance(dtype, pd.SparseDtype) and dtype.fill_value == 0 for dtype in frame.dtypes):
        matrix = _square(frame.sparse.to_coo())
    else:
        matrix = _square(_numbers(frame))
    named = [axis for axis in (frame.index, frame.columns) if not _is_default(axis)]
    if not named:
        return matrix, None
    if len(named) == 1 and set(named[0]) != set(range(len(frame))):
        return matrix, as_labels(named[0])
    rows = as_labels(frame.index)
    return align_columns(matrix, rows, as_labels(frame.columns)), rows


def align_columns(matrix: Sparse, rows: pd.Index, columns: pd.Index) -> Sparse:
    """``matrix`` with its columns in the order of its rows, going by their labels."""
    positions = locate(columns, rows)
    if (positions < 0).any():
        only_rows, only_columns = unmatched(columns, rows, positions)
        raise WeightsError(
            f"W's rows and columns must have the same labels. Only in the rows: "
            f"{listing(only_rows)}. Only in the columns: {listing(only_columns)}."
            + near_matches(only_rows, only_columns)
        )
    return canonical(matrix[:, positions])


def _is_default(axis: pd.Index) -> bool:
    return isinstance(axis, pd.RangeIndex) and axis.start == 0 and axis.step == 1


def _numbers(source: Any) -> Floats:
    if isinstance(source, np.ma.MaskedArray):
        source = np.ma.filled(source.astype(np.float64), np.nan)
    try:
        values = np.asarray(source)
        if values.dtype.kind in "OUS":
            return np.where(pd.isna(values), np.nan, values.astype(object)).astype(np.float64)
    except (TypeError, ValueError, OverflowError) as error:
        if np.iterable(source):
            raise WeightsError(f"W must be a square table of numbers: {error}.") from None
        raise _not_a_matrix(source) from None
    return values


def _square(matrix: Any) -> Sparse:
    _check_shape(matrix.shape)
    if matrix.dtype.kind not in "biuf":
        raise WeightsError(f"W must hold real numbers, not {matrix.dtype}.")
    check_indices(matrix)
    return canonical(matrix)


def _check_shape(shape: tuple[int, ...]) -> None:
    if len(shape) != 2 or shape[0] != shape[1]:
        raise WeightsError(f"W must be a square matrix, but its shape is {shape}.")
    if shape[0] == 0:
        raise WeightsError("W has no units.")
    check_units(shape[0], "W has")

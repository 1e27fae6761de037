"""pandas' columns, indexes and tables, and sparse matrices, as NumPy arrays and plain values.

Nothing here depends on how a version of pandas holds them.
"""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from spatialpanel._typing import Booleans, Integers, Sparse
from spatialpanel.storage.kind import Kind
from spatialpanel.storage.plain import zone_name


def _values(column: pd.Series | pd.Index) -> Any:
    return column.to_numpy() if isinstance(column.dtype, np.dtype) else column.array


def _object_parts(values: np.ndarray) -> dict[str, Any]:
    """Text is stored once for each distinct value. Other objects are not: 1 equals True."""
    flat = values.ravel()
    if pd.api.types.infer_dtype(flat, skipna=True) != "string":
        return {"shape": values.shape, "items": tuple(flat), "codes": None}
    codes, items = pd.factorize(flat)
    missing = tuple(flat[codes < 0][:1])
    return {"shape": values.shape, "items": (*items, *missing), "codes": codes}


def _objects(shape: tuple[int, ...], items: tuple[Any, ...], codes: Integers | None) -> np.ndarray:
    values = np.fromiter(items, dtype=object, count=len(items))
    return (values if codes is None else values[codes]).reshape(shape)


def _nullable_parts(array: Any) -> dict[str, Any]:
    plain = getattr(array.dtype, "numpy_dtype", None) if array.dtype.kind in "iufb" else None
    if plain is None:
        values = array.to_numpy(dtype=object, na_value=None)
    else:
        values = array.to_numpy(dtype=plain, na_value=plain.type(0))
    return {"dtype": str(array.dtype), "values": values, "missing": np.asarray(array.isna())}


def _nullable(dtype: str, values: np.ndarray, missing: Booleans) -> Any:
    if dtype == "str" and pd.Series(["text"]).dtype == object:  # pandas before 3
        return values
    try:
        array = pd.array(values, dtype=dtype)
    except (ImportError, NameError, NotImplementedError, TypeError):  # a type that needs pyarrow
        array = pd.array(values)
    if missing.any():
        array[missing] = None
    return array


def _moments_parts(array: Any) -> dict[str, Any]:
    utc = array if array.tz is None else array.tz_convert(None)
    return {"utc": utc.to_numpy(), "zone": zone_name(array.tz)}


def _moments(utc: np.ndarray, zone: str | None) -> Any:
    moments = pd.DatetimeIndex(utc)
    return (moments if zone is None else moments.tz_localize("UTC").tz_convert(zone)).array


def _frame(index: pd.Index, columns: pd.Index, values: tuple[Any, ...]) -> pd.DataFrame:
    series = {j: pd.Series(column, dtype=column.dtype) for j, column in enumerate(values)}
    frame = pd.DataFrame(series, index=pd.RangeIndex(len(index)))
    return frame.set_axis(index).set_axis(columns, axis="columns")


def _sparse(shape: tuple[int, int], data: Any, indices: Integers, indptr: Integers) -> Sparse:
    matrix = sparse.csr_array((data, indices, indptr), shape=shape)
    matrix.check_format()  # The kernels trust the indices.
    return matrix


KINDS: dict[type, Kind] = {
    np.ndarray: Kind("objects", _object_parts, _objects),  # Other arrays are members of the file.
    pd.api.extensions.ExtensionArray: Kind("nullable", _nullable_parts, _nullable),
    pd.Categorical: Kind(
        "categorical",
        lambda c: {"codes": c.codes, "categories": c.categories, "ordered": bool(c.ordered)},
        pd.Categorical.from_codes,
    ),
    pd.arrays.DatetimeArray: Kind("timestamps", _moments_parts, _moments),
    pd.arrays.TimedeltaArray: Kind(
        "durations", lambda a: {"values": a.to_numpy()}, lambda values: pd.array(values)
    ),
    pd.arrays.PeriodArray: Kind(
        "periods",
        lambda a: {"ordinals": a.asi8, "freq": a.freqstr},
        lambda ordinals, freq: pd.PeriodIndex.from_ordinals(ordinals, freq=freq).array,
    ),
    pd.arrays.IntervalArray: Kind(
        "intervals",
        lambda a: {"left": a.left, "right": a.right, "closed": a.closed},
        pd.arrays.IntervalArray.from_arrays,
    ),
    pd.Index: Kind(
        "index",
        lambda index: {"values": _values(index), "name": index.name},
        lambda values, name: pd.Index(values, values.dtype, name=name, tupleize_cols=False),
    ),
    pd.RangeIndex: Kind(
        "range index",
        lambda r: {"start": r.start, "stop": r.stop, "step": r.step, "name": r.name},
        pd.RangeIndex,
    ),
    pd.MultiIndex: Kind(
        "multi-index",
        lambda m: {"levels": tuple(m.levels), "codes": tuple(m.codes), "names": tuple(m.names)},
        pd.MultiIndex,
    ),
    pd.Series: Kind(
        "series",
        lambda series: {"values": _values(series), "index": series.index, "name": series.name},
        lambda values, index, name: pd.Series(values, index, values.dtype, name),
    ),
    pd.DataFrame: Kind(
        "frame",
        lambda frame: {
            "index": frame.index,
            "columns": frame.columns,
            "values": tuple(_values(column) for _, column in frame.items()),
        },
        _frame,
    ),
    sparse.csr_array: Kind(
        "sparse",
        lambda m: {"shape": m.shape, "data": m.data, "indices": m.indices, "indptr": m.indptr},
        _sparse,
    ),
}

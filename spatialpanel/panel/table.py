"""The caller's table, read one column at a time and never changed."""

from __future__ import annotations

import os
from typing import Any

import numpy as np
import pandas as pd

from spatialpanel.errors import DataError, listing, suggestion
from spatialpanel.weights.labels import widened


class Table:
    """Named columns of a pandas, polars or pyarrow table. Named index levels count as columns."""

    def __init__(self, data: Any) -> None:
        library = type(data).__module__.partition(".")[0]
        if isinstance(data, pd.DataFrame):
            labels, self.row_index = data.columns.tolist(), data.index
        elif library == "polars" and hasattr(data, "get_column"):
            labels, self.row_index = data.columns, pd.RangeIndex(data.height)
        elif library == "pyarrow" and hasattr(data, "num_rows"):
            labels, self.row_index = data.schema.names, pd.RangeIndex(data.num_rows)
        else:
            advice = " Call .collect() first." if hasattr(data, "collect") else ""
            if isinstance(data, str | os.PathLike):
                advice = " Read the file first, as with pandas.read_csv(path)."
            raise DataError(
                "data must be a pandas DataFrame, or a polars or pyarrow table, with one row for "
                f"each unit and period; got {type(data).__name__}.{advice}"
            )
        self.n_rows = len(self.row_index)
        if not self.n_rows:
            raise DataError("The data have no rows.")
        self._data = data
        self._arrays: dict[str, Any] = {}
        #: the columns proper, in the table's order
        self.columns = [str(label) for label in labels]
        self._labels = dict(zip(self.columns, labels, strict=True))
        names = self.row_index.names
        self._levels = {str(name): k for k, name in enumerate(names) if name is not None}
        #: the names of the two levels of a MultiIndex, else nothing
        self.index_pair: tuple[str, ...] = ()
        if len(names) == 2:
            self.index_pair = tuple(self._name_level(k, names[k]) for k in (0, 1))

    def _name_level(self, k: int, name: object) -> str:
        if name is None:
            name = ("unit", "time")[k]
            while name in self:
                name += "_"
            self._levels[name] = k
        return str(name)

    def __contains__(self, name: str) -> bool:
        return name in self._labels or name in self._levels

    def names(self) -> list[str]:
        return list({**self._labels, **self._levels})

    def require(self, name: object, role: str) -> str:
        """``name`` as the table spells it, or an error that says what it was wanted for."""
        if str(name) not in self:
            raise DataError(
                f"{role} names {name!r}, which is not a column of the data."
                + (suggestion(name, self.names()) or f" The columns are {listing(self.names())}.")
            )
        return str(name)

    def read(self, name: str) -> Any:
        """A column as a NumPy or pandas array, which may share memory with the caller's."""
        if name not in self._arrays:
            self._arrays[name] = self._read(name)
        return self._arrays[name]

    def _read(self, name: str) -> Any:
        if name not in self._labels:
            return as_array(self.row_index.get_level_values(self._levels[name]))
        if len(self._labels) < len(self.columns) and self.columns.count(name) > 1:
            raise DataError(f"The data have more than one column called {name!r}. Rename them.")
        return as_array(self._data[self._labels[name]])

    def outside(self, values: Any, name: str) -> Any:
        """A vector from outside the table, in the table's row order; a Series goes by its index."""
        indexed = isinstance(values, pd.Series) and isinstance(self._data, pd.DataFrame)
        if indexed and not values.index.equals(self.row_index):
            unique = values.index.is_unique and self.row_index.is_unique
            positions = values.index.get_indexer(self.row_index) if unique else None
            if positions is None or (positions < 0).any():
                raise DataError(
                    f"The Series {name} does not have the data's row index. Make it a column "
                    "of the data, or pass an array in the order of the data's rows."
                )
            values = values.iloc[positions]
        if np.shape(values) != (self.n_rows,):
            raise DataError(
                f"{name} must have one value for each of the data's {self.n_rows:,} rows, but "
                f"has the shape {np.shape(values)}."
            )
        return as_array(values)


def as_array(values: Any) -> Any:
    """Any library's vector as a NumPy array, or a pandas array where NumPy has no such type."""
    library = type(values).__module__.partition(".")[0]
    if library == "polars":
        values = _from_polars(values)
    elif library == "pyarrow":
        values = values.to_pandas()
    elif not isinstance(values, pd.Series | pd.Index):
        values = pd.Series(values)
    dtype = values.dtype
    if isinstance(dtype, pd.SparseDtype):
        return widened(np.asarray(values))
    if isinstance(dtype, np.dtype) and dtype.kind not in "mM":
        return widened(np.asarray(values.values))
    if isinstance(dtype, pd.ArrowDtype) and str(dtype).startswith(("dict", "date", "timestamp")):
        return as_array(values.array.__arrow_array__())
    return values.array


def _from_polars(column: Any) -> pd.Series:
    """Without pyarrow, which polars' own conversion needs."""
    kind = type(column.dtype).__name__
    if kind == "Enum":
        levels = column.dtype.categories.to_list()
        return pd.Series(pd.Categorical(column.to_numpy(), levels, ordered=True))
    if kind in ("List", "Array", "Struct"):
        return pd.Series(column.to_list(), dtype=object)
    values = pd.Series(column.to_numpy())
    zone = getattr(column.dtype, "time_zone", None)
    return values.dt.tz_localize("UTC").dt.tz_convert(zone) if zone else values


def take(values: Any, positions: Any) -> Any:
    """The values at ``positions``; −1 gives a missing value."""
    if not isinstance(values, np.ndarray):
        return values.take(positions, allow_fill=True)
    return pd.api.extensions.take(values, positions, allow_fill=True)

"""What an expression can be worth on each row, beyond a vector of floats."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from spatialpanel._typing import Booleans, Floats, Integers
from spatialpanel.errors import DataError, listing, suggestion
from spatialpanel.panel.codes import encode, plain_index
from spatialpanel.panel.numbers import as_numbers, refuse_numbers_as_text
from spatialpanel.panel.table import take


@dataclass(frozen=True, eq=False)
class Labels:
    """Text, dates or categories."""

    codes: Integers  #: positions in ``levels``; −1 is missing
    levels: pd.Index
    name: str
    declared: bool = False  #: it has a categorical type
    chosen: bool = False  #: the formula says that it is categorical, with ``C()``
    ordered: bool = False
    contrasts: Any = None  #: one of formulaic's, or None for treatment coding

    def refuse_as_number(self) -> DataError:
        if not self.chosen:
            refuse_numbers_as_text(self.levels, self.name, self.declared)
        return DataError(
            f"{self.name!r} holds text, dates or categories, where the formula needs numbers."
        )


@dataclass(frozen=True, eq=False)
class Basis:
    """Several columns from one expression, as from ``poly(x, 2)``."""

    values: Floats  #: rows × columns
    suffixes: tuple[str, ...]


def from_array(values: Any, name: str) -> Floats | Labels:
    """A data column as floats, with NaN for missing values, or else as labels."""
    numbers = as_numbers(values, name)
    return labels_of(values, name) if numbers is None else numbers


def labels_of(values: Any, name: str) -> Labels:
    """Any column as labels. Whole numbers are spelt without a decimal point."""
    if isinstance(values, pd.Categorical):
        codes, levels = values.codes.astype(np.int64), plain_index(values.categories, name)
        return Labels(codes, levels, name, declared=True, ordered=bool(values.ordered))
    codes, levels = encode(values, name)
    if levels.dtype.kind == "f" and (abs(levels) < 2**53).all() and (levels % 1 == 0).all():
        levels = levels.astype(np.int64)
    return Labels(codes, levels, name)


def with_levels(labels: Labels, levels: pd.Index, term: str) -> Labels:
    """The same labels under the levels given, which match by value or as text."""
    places = levels.get_indexer(labels.levels)
    places = np.where(places < 0, levels.astype(str).get_indexer(labels.levels.astype(str)), places)
    codes = np.append(places, -1)[labels.codes]
    left_out = np.unique(labels.codes[(codes < 0) & (labels.codes >= 0)])
    if len(left_out):
        raise DataError(
            f"{labels.name!r} has values that are not among the levels in {term}: "
            f"{listing(labels.levels[left_out])}."
        )
    return replace(labels, codes=codes, levels=levels)


def with_first(labels: Labels, reference: Any, required: bool) -> Labels:
    """The same labels with ``reference`` as the first level."""
    names = [str(level) for level in labels.levels]
    if required and str(reference) not in names:
        raise DataError(
            f"{reference!r} is not a level of {labels.name!r}, which has {listing(names)}."
            + suggestion(reference, names)
        )
    order = np.argsort([name != str(reference) for name in names], kind="stable")
    codes = np.append(np.argsort(order), -1)[labels.codes]
    return replace(labels, codes=codes, levels=labels.levels[order], ordered=False)


def to_array(value: Any) -> Any:
    """Labels as the array that a caller's function would expect; anything else as it is."""
    if isinstance(value, Labels):
        if value.declared or value.chosen:
            return pd.Categorical.from_codes(value.codes, value.levels, ordered=value.ordered)
        return take(value.levels.array, value.codes)
    return value.values if isinstance(value, Basis) else value


def is_rows(value: Any, n: int) -> bool:
    """Whether this has a value for each of ``n`` rows, as opposed to being one constant."""
    vector = isinstance(value, np.ndarray) and value.shape == (n,) and value.dtype.kind in "fb"
    return vector or isinstance(value, Labels | Basis)


def holes(value: Any) -> Booleans:
    """The rows on which a value is missing."""
    if isinstance(value, Labels):
        return value.codes < 0
    if isinstance(value, Basis):
        return np.asarray(np.isnan(value.values).any(axis=1))
    return np.isnan(value)


def gather(value: Any, rows: Integers) -> Any:
    """The value on ``rows``, where −1 gives a missing value."""
    if isinstance(value, Labels):
        return replace(value, codes=np.where(rows < 0, -1, value.codes[rows]))
    if isinstance(value, Basis):
        return replace(value, values=gather(value.values, rows))
    out = value[rows].astype(np.float64, copy=False)
    out[rows < 0] = np.nan
    return out

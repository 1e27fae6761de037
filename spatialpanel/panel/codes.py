"""Labels as integer codes."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from spatialpanel._typing import Integers
from spatialpanel.errors import DataError


def encode(values: Any, name: str | None) -> tuple[Integers, pd.Index]:
    """Each value's position among the sorted distinct values (−1 if missing), and those values.

    A categorical keeps the order of its categories, as R's factors do.
    """
    if isinstance(values, pd.Categorical):
        return compress(values.codes.astype(np.int64), plain_index(values.categories, name))
    if isinstance(values, np.ndarray) and values.dtype.kind == "i" and len(values):
        low, high = int(values.min()), int(values.max())
        if high - low < 4 * len(values):  # A table of the range is much faster than hashing.
            codes, levels = compress(
                np.subtract(values, low, dtype=np.int64), low + np.arange(high - low + 1)
            )
            return codes, pd.Index(levels, name=name)
    try:
        if isinstance(values.dtype, pd.StringDtype):
            return _encode_text(values, name)
        codes, levels = pd.factorize(values, sort=True)
    except (TypeError, NotImplementedError):
        raise DataError(
            f"The column {name!r} holds values that cannot be sorted, such as lists or "
            "geometries. It must hold numbers, text or dates."
        ) from None
    return codes.astype(np.int64, copy=False), plain_index(levels, name)


def _encode_text(values: Any, name: str | None) -> tuple[Integers, pd.Index]:
    """Labels usually first appear in sorted order, and then need no sorting."""
    codes, levels = values.factorize()
    codes, labels = codes.astype(np.int64, copy=False), np.asarray(levels).tolist()
    if labels != sorted(labels):
        order = np.array(sorted(range(len(labels)), key=labels.__getitem__))
        codes, levels = np.append(np.argsort(order), -1)[codes], levels.take(order)
    return codes, pd.Index(levels, name=name)


def plain_index(labels: Any, name: str | None) -> pd.Index:
    """Labels of a nullable, Arrow or object type as the ordinary index of their values."""
    if not isinstance(labels.dtype, np.dtype | pd.StringDtype) or labels.dtype == object:
        labels = labels.tolist()
    return pd.Index(labels, name=name, tupleize_cols=False)


def compress(codes: Integers, levels: Any) -> tuple[Integers, Any]:
    """The same codes, without the levels that do not occur. −1 stays."""
    used = np.zeros(len(levels) + 1, dtype=bool)
    used[codes] = True
    if used[:-1].all():
        return codes, levels
    renumbered = np.cumsum(used) - 1
    renumbered[-1] = -1
    return renumbered[codes], levels[used[:-1]]


def nested(inner: Integers, outer: Integers) -> bool:
    """Whether each group of ``inner`` lies within one group of ``outer``."""
    home = np.empty(int(inner.max()) + 1, dtype=outer.dtype)
    home[inner] = outer
    return bool((home[inner] == outer).all())


def cross(factors: list[tuple[Integers, pd.Index]]) -> tuple[Integers, pd.Index]:
    """Codes for the combinations that occur of several complete factors, and their labels."""
    codes, levels = factors[0]
    if len(factors) == 1:
        return codes, levels
    parts = [np.arange(len(levels))]
    for inner, levels in factors[1:]:
        codes, pairs = encode(codes * len(levels) + inner, None)
        left, right = np.divmod(pairs.to_numpy(), len(levels))
        parts = [*(part[left] for part in parts), right]
    labels = [levels for _, levels in factors]
    return codes, pd.MultiIndex(labels, parts, names=[levels.name for levels in labels])

"""Telling numbers from labels, and numbers that arrived as text from both."""

from __future__ import annotations

import re
from typing import Any

import numpy as np
import pandas as pd

from spatialpanel._typing import Floats
from spatialpanel.errors import DataError, listing

_NUMERIC = {"integer", "floating", "mixed-integer-float", "decimal", "boolean", "empty"}
_CLEAN = re.compile(r"\s*[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?\s*")
# Thousands separators, decimal commas, currencies, percentages and accountants' brackets.
_DRESSED = re.compile(r"\s*\(?[-+−]?[$€£¥]?\s?[.,]?\d[\d.,'\s]*([eE][-+]?\d+)?[%$€£]?\)?\s*")
_PLACEHOLDERS = {"", ".", "..", "...", "-", "--", "—", ":", "?", "*", "na", "n/a", "n.a.", "#n/a"}
_PLACEHOLDERS |= {"nan", "null", "none", "missing", "(d)", "(na)", "(x)"}


def as_numbers(values: Any, name: str) -> Floats | None:
    """A column as floats with NaN for missing values; None if it does not hold numbers."""
    if isinstance(values, pd.Categorical):
        return None
    kind = values.dtype.kind
    if kind == "c":
        raise DataError(f"{name!r} holds complex numbers. Use their real part or modulus.")
    if kind in "fiub":
        if isinstance(values, np.ndarray):
            return values.astype(np.float64, copy=False)
        return values.to_numpy(dtype=np.float64, na_value=np.nan)
    if kind != "O" or isinstance(values.dtype, pd.StringDtype | pd.PeriodDtype):
        return None
    objects = np.asarray(values, dtype=object)
    present = ~pd.isna(objects)
    if pd.api.types.infer_dtype(objects[present]) not in _NUMERIC:
        return None
    out = np.full(len(objects), np.nan)
    out[present] = objects[present]
    return out


def refuse_numbers_as_text(levels: pd.Index, name: str, declared: bool = False) -> None:
    """Refuse a column whose distinct values are mostly numbers in writing.

    A column ``declared`` categorical is believed, unless it looks like measurements that a file
    reader turned into a factor: many levels, and a placeholder or separator among them.
    """
    if levels.dtype.kind != "O" or isinstance(levels, pd.PeriodIndex | pd.IntervalIndex):
        return
    texts = [str(level) for level in levels[:: len(levels) // 2000 + 1]]
    texts = [text for text in texts if text.strip().lower() not in _PLACEHOLDERS]
    numeric = sum(len(text) < 50 and _DRESSED.fullmatch(text) is not None for text in texts)
    if not numeric or 2 * numeric <= len(texts):
        return
    offending = [str(v)[:50] for v in levels if not _CLEAN.fullmatch(str(v)[:50])]
    if declared and (len(levels) <= 50 or not offending):
        return
    problem = (
        f"These values are not plain numbers: {listing(offending)}. Correct them or make them "
        "missing, then convert the column"
        if offending
        else f"Its values include {listing([str(v) for v in levels[:3]])}. Convert it"
    )
    raise DataError(
        f"The column {name!r} looks numeric but is stored as text. {problem} with "
        f"pandas.to_numeric. If the values are categories, write C({name})."
    )


def require_numbers(values: Any, name: str, role: str) -> Floats:
    """`as_numbers` for a column that can be nothing else."""
    numbers = as_numbers(values, name)
    if numbers is None:
        refuse_numbers_as_text(pd.Index(values).dropna().unique(), name)
        raise DataError(f"{role} must be numbers, but {name!r} has the type {values.dtype}.")
    return numbers

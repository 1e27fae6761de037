"""Unit labels: checking them, and matching one set to another."""

from __future__ import annotations

import difflib
import re
import unicodedata
from collections.abc import Iterable, Mapping, Set
from typing import Any

import numpy as np
import pandas as pd

from spatialpanel._typing import Integers
from spatialpanel.errors import WeightsError, listing

_WHOLE = re.compile(r"([+-]?)([0-9]+)(?:\.0*)?")
# R turns the code 100000 into the text "1e+05".
_SCIENTIFIC = re.compile(r"[0-9](?:\.[0-9]{1,14})?e\+[01][0-9]")
# Programs that print every number alike write the label 2 as 2.0000 or 2.000e+00.
_WHOLE_FLOAT = re.compile(r"(?:0|-?[1-9][0-9]{0,14})\.0+|[0-9](?:\.[0-9]+)?e\+[01][0-9]")
_PLAIN_INTEGER = re.compile(r"0|-?[1-9][0-9]{0,17}")


def as_labels(ids: Any) -> pd.Index:
    """A flat, unnamed index of distinct labels that shares no memory with ``ids``."""
    if isinstance(ids, str | bytes | Set | Mapping) or not isinstance(ids, Iterable):
        raise WeightsError(f"ids must be a list of labels in row order, not {type(ids).__name__}.")
    if getattr(ids, "ndim", 1) != 1:
        raise WeightsError("ids must be one list or column of labels, not a table.")
    if isinstance(ids, pd.MultiIndex) or not isinstance(ids, pd.Index | pd.Series | np.ndarray):
        ids = ids.to_pylist() if hasattr(ids, "to_pylist") else list(ids)
    labels = _plain(pd.Index(widened(ids), tupleize_cols=False, copy=True)).rename(None)
    if labels.hasnans:
        rows = (np.flatnonzero(labels.isna()) + 1).tolist()
        raise WeightsError(f"Units have no label in rows {listing(rows)} of W (counting from 1).")
    try:
        repeated = labels[labels.duplicated()].unique() if not labels.is_unique else []
    except TypeError:
        raise WeightsError("Labels must be text or numbers, not lists.") from None
    if len(repeated):
        raise WeightsError(
            f"W has duplicate labels: {listing(repeated)}. Give each unit one row and one label."
        )
    return labels


def widened(values: Any) -> Any:
    """Half-precision numbers in single precision, since pandas makes no index of them."""
    if isinstance(values, list):
        return [float(value) if isinstance(value, np.float16) else value for value in values]
    return values.astype(np.float32) if values.dtype == np.float16 else values


def labels_from_text(texts: Iterable[str]) -> pd.Index:
    """Integers if all labels are whole numbers, else text; "01001" is text and keeps its 0."""
    texts = list(texts)
    if all(map(_PLAIN_INTEGER.fullmatch, texts)):
        return pd.Index(np.array(list(map(int, texts)), dtype=np.int64))
    if all(_PLAIN_INTEGER.fullmatch(text) or _WHOLE_FLOAT.fullmatch(text) for text in texts):
        numbers = pd.Index(list(map(float, texts)))
        if numbers.is_unique and (numbers == np.round(numbers)).all() and max(abs(numbers)) < 2**53:
            return numbers.astype(np.int64)
    return pd.Index(texts)


def label_key(label: object) -> str:
    """What is left of a label without its type, case, padding, leading zeros and underscores."""
    if type(label) is int:
        return str(label)
    if isinstance(label, float | np.floating) and float(label).is_integer():
        return str(int(label))
    text = label.decode("utf-8", "replace") if isinstance(label, bytes) else str(label)
    if not text.isascii():
        text = unicodedata.normalize("NFC", text)
    elif text.isdigit():
        return text.lstrip("0") or "0"
    text = " ".join(text.replace("_", " ").split()).casefold()
    if whole := _WHOLE.fullmatch(text):
        return whole[1].strip("+") + (whole[2].lstrip("0") or "0")
    if _SCIENTIFIC.fullmatch(text) and float(text).is_integer():
        return str(int(float(text)))
    return text


def locate(ids: pd.Index, wanted: pd.Index) -> Integers:
    """The position in ``ids`` of each of the distinct labels ``wanted``; −1 where there is none.

    An exact match wins. The rest match by `label_key`, unless that would merge two units.
    """
    ids, wanted = _plain(ids), _plain(wanted)
    if ids.dtype == wanted.dtype and ids.equals(wanted):
        return np.arange(len(ids), dtype=np.int64)
    positions = np.array(ids.get_indexer(wanted), dtype=np.int64)
    open_rows = np.flatnonzero(positions < 0)
    if not len(open_rows) or (ids.dtype.kind in "iu" and wanted.dtype.kind in "iu"):
        return positions
    keys = _keys(ids)
    first = np.flatnonzero(~keys.duplicated())
    found = keys[first].get_indexer(_keys(wanted[open_rows]))
    open_rows, found = open_rows[found >= 0], first[found[found >= 0]]
    ambiguous = keys.duplicated(keep=False)[found]
    if ambiguous.any():
        at = np.argmax(ambiguous)
        raise WeightsError(
            f"The label {listing(wanted[open_rows[[at]]])} could mean any of "
            f"{listing(ids[keys == keys[found[at]]])} in W. Spell it exactly as W does."
        )
    positions[open_rows] = found
    merged = found[np.bincount(positions[positions >= 0], minlength=len(ids))[found] > 1]
    if len(merged):
        raise WeightsError(
            f"The labels {listing(wanted[positions == merged[0]])} would all match "
            f"{listing(ids[merged[:1]])} in W. If they are one unit, spell them the same way; "
            "if not, give each its own label in W."
        )
    return positions


def match_labels(ids: pd.Index, units: pd.Index) -> Integers:
    """For each of the data's distinct ``units``, its position in W's ``ids``.

    Units that W lacks are an error. Units that the data lack are the caller's to report.
    """
    positions = locate(ids, units)
    if (positions < 0).any():
        absent, unused = unmatched(ids, units, positions)
        message = f"{len(absent):,} of the data's {len(units):,} units are not in W: "
        message += f"{listing(absent)}."
        if len(unused):
            message += f" In W but not in the data: {listing(unused)}."
        raise WeightsError(message + near_matches(absent, unused) + _advice(ids))
    return positions


def unmatched(ids: pd.Index, wanted: pd.Index, positions: Integers) -> tuple[pd.Index, pd.Index]:
    """The labels of ``wanted`` and of ``ids`` that `locate` left without a partner."""
    return wanted[positions < 0], ids.delete(positions[positions >= 0])


def near_matches(absent: pd.Index, unused: pd.Index) -> str:
    """A sentence that pairs the first absent labels with similar unused ones, or nothing."""
    candidates = {label_key(label)[:80]: label for label in unused[:5000]}
    pairs = [
        f"{listing([label])} and {listing([candidates[near]])}"
        for label in absent[:5]
        for near in difflib.get_close_matches(label_key(label)[:80], candidates, n=1, cutoff=0.7)
    ]
    return f" Near matches: {'; '.join(pairs)}." if pairs else ""


def _advice(ids: pd.Index) -> str:
    if ids.dtype.kind in "iu" and ids.min() in (0, 1) and ids.max() - ids.min() == len(ids) - 1:
        return (
            " If W's labels are only row numbers, name its rows in order with "
            "Weights(W, ids=labels); otherwise correct the labels or drop those units."
        )
    return " Correct the labels, or drop those units from the data."


def _keys(labels: pd.Index) -> pd.Index:
    return pd.Index(list(map(label_key, labels.tolist())), dtype=object)


def _plain(labels: pd.Index) -> pd.Index:
    """Categorical, nullable and Arrow labels as the ordinary index of their values."""
    if isinstance(labels.dtype, np.dtype | pd.StringDtype):
        return labels
    return pd.Index(labels.tolist(), tupleize_cols=False)

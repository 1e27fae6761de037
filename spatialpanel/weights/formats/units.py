"""Settling a file's units: its labels, the number that it declares, and the caller's ``ids``."""

from __future__ import annotations

from dataclasses import replace

import pandas as pd

from spatialpanel._typing import Integers
from spatialpanel.errors import WeightsError, listing
from spatialpanel.weights.formats.content import Content
from spatialpanel.weights.labels import as_labels, locate, near_matches, unmatched
from spatialpanel.weights.matrices import from_links


def with_units(content: Content, ids: pd.Index | None) -> Content:
    """``content`` over the units ``ids``, or over as many as its header declares."""
    labels, found = content.ids, content.matrix.shape[0]
    if labels is not None and len(labels) != found:
        raise WeightsError(f"The file has {found:,} units but {len(labels):,} labels.")
    n = content.declared or (len(ids) if content.links_only and ids is not None else found)
    if content.declared and found > n:
        raise WeightsError(f"The header declares {n:,} units, but the links name {found:,}.")
    if ids is not None and len(ids) != n:
        raise WeightsError(f"The file has {n:,} units, but ids has {len(ids):,} labels.")
    if labels is None:
        return replace(content, ids=ids)
    if ids is None and found == n:
        return content
    if ids is None:
        ids = _row_numbers(labels, n)
        if ids is None:
            raise WeightsError(
                f"The header declares {n:,} units, but the links name {found:,}. If the others "
                "have no neighbours, give the labels of all units with ids=."
            )
    places, links = _places(as_labels(labels), ids), content.matrix.tocoo()
    matrix = from_links(n, places[links.row], places[links.col], links.data)
    return replace(content, matrix=matrix, ids=ids)


def _row_numbers(labels: pd.Index, n: int) -> pd.Index | None:
    """0, ..., n − 1 or 1, ..., n, if ``labels`` fit one of them only."""
    if labels.dtype.kind != "i":
        return None
    bases = [base for base in (0, 1) if base <= labels.min() and labels.max() < base + n]
    return pd.RangeIndex(bases[0], bases[0] + n) if len(bases) == 1 else None


def _places(labels: pd.Index, ids: pd.Index) -> Integers:
    places = locate(ids, labels)
    if (places >= 0).all():
        return places
    if (numbers := _row_numbers(labels, len(ids))) is not None:
        return locate(numbers, labels)
    absent, unused = unmatched(ids, labels, places)
    raise WeightsError(
        f"The file has labels that are not in ids: {listing(absent)}.{near_matches(absent, unused)}"
        " To rename units, read the file without ids and use Weights(W, ids=labels)."
    )

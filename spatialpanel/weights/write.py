"""Writing weights as GAL, GWT and CSV."""

from __future__ import annotations

import csv
import io
import os
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from spatialpanel._typing import Sparse
from spatialpanel.errors import DroppedWarning, WeightsError, check_option, listing, warn
from spatialpanel.files.rows import protect
from spatialpanel.weights.limits import check_dense

_BY_SUFFIX = {".gal": "gal", ".gwt": "gwt", ".csv": "matrix"}


def write(matrix: Sparse, ids: pd.Index | None, path: Any, format: str | None) -> None:
    """See `Weights.write`. Nothing is written unless all of it can be."""
    if not isinstance(path, str | os.PathLike):
        raise WeightsError(f"Expected the path of a file, not {type(path).__name__}.")
    format = format or _BY_SUFFIX.get(Path(path).suffix.lower())
    if format is None:
        raise WeightsError(f"Name the file .gal, .gwt or .csv, or give format=: {str(path)!r}.")
    check_option("format", format, ("gal", "gwt", "matrix", "edges"))
    labels = list(range(matrix.shape[0])) if ids is None else _labels(ids)
    if format == "matrix":
        text = _csv(_matrix_rows(matrix, None if ids is None else labels))
    elif format == "edges":
        text = _csv([("from", "to", "weight"), *_links(matrix, labels)])
    else:
        words = _words(labels, format)
        lines = _gal(matrix, words) if format == "gal" else _gwt(matrix, words)
        text = "\n".join([f"0 {len(words)} weights id", *lines, ""])
    try:
        Path(os.path.expanduser(path)).write_bytes(text.encode("utf-8"))
    except OSError as error:
        raise WeightsError(f"{os.fspath(path)} cannot be written: {error.strerror}.") from error


def _labels(ids: pd.Index) -> list[Any]:
    """Integers as they are, anything else as text."""
    if ids.dtype.kind in "iu":
        return ids.tolist()
    texts = pd.Index([str(label).strip() for label in ids], dtype=object)
    if len(bad := ids[texts.duplicated(keep=False) | (texts == "")]):
        raise WeightsError(
            f"The labels {listing(bad)} would be blank or the same in a file. "
            "Rename them with Weights(W, ids=labels)."
        )
    return texts.tolist()


def _words(labels: list[Any], format: str) -> list[str]:
    words = list(map(str, labels))
    if bad := [word for word in words if len(word.split()) != 1 or '"' in word]:
        raise WeightsError(
            f"A {format.upper()} file cannot hold labels with spaces or quote marks: "
            f"{listing(bad)}. Write a CSV file, or rename them with Weights(W, ids=labels); "
            "an underscore matches a space."
        )
    return [protect(word) if word[0] == "'" else word for word in words]  # Readers unprotect.


def _gal(matrix: Sparse, words: list[str]) -> Iterator[str]:
    if (matrix.data != 1).any():
        warn(
            "A GAL file holds neighbours but not their weights, so these will read back as ones. "
            "Write a .gwt or .csv file to keep them.",
            DroppedWarning,
        )
    starts, columns = matrix.indptr.tolist(), matrix.indices.tolist()
    for word, start, end in zip(words, starts, starts[1:], strict=False):
        yield f"{word} {end - start}"
        yield " ".join([words[j] for j in columns[start:end]])


def _gwt(matrix: Sparse, words: list[str]) -> Iterator[str]:
    return (f"{origin} {target} {weight}" for origin, target, weight in _links(matrix, words))


def _links(matrix: Sparse, labels: list[Any]) -> Iterator[tuple[Any, Any, float]]:
    """Each link; an island is a link to itself of weight 0, so that it is not lost."""
    starts, columns, values = matrix.indptr.tolist(), matrix.indices.tolist(), _short(matrix.data)
    for label, start, end in zip(labels, starts, starts[1:], strict=False):
        if start == end:
            yield label, label, 0
        for k in range(start, end):
            yield label, labels[columns[k]], values[k]


def _matrix_rows(matrix: Sparse, labels: list[Any] | None) -> Iterator[list[Any]]:
    check_dense(matrix.shape[0], "Write format='edges', or a .gwt file.")
    if labels is None:
        # With a decimal point, the first row cannot be mistaken for labels.
        yield from (row.tolist() for row in matrix.toarray())
        return
    yield ["", *labels]
    for label, row in zip(labels, matrix.toarray(), strict=True):
        yield [label, *_short(row)]


def _short(values: np.ndarray) -> list[float]:
    return [int(v) if v.is_integer() and abs(v) < 1e15 else v for v in values.tolist()]


def _csv(rows: Iterable[Iterable[Any]]) -> str:
    out = io.StringIO()
    writer = csv.writer(out, quoting=csv.QUOTE_NONNUMERIC, lineterminator="\n")
    writer.writerows([protect(c) if isinstance(c, str) else c for c in row] for row in rows)
    return out.getvalue()

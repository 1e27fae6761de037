"""Matrix Market: real, integer and pattern matrices, as coordinates or as an array."""

from __future__ import annotations

import re

import numpy as np
from scipy import sparse

from spatialpanel.errors import WeightsError
from spatialpanel.files.rows import split
from spatialpanel.weights.formats.content import (
    Content,
    as_count,
    declared_units,
    distinct_links,
    number_rows,
    read_numbers,
)

# SciPy's reader allocates whatever size a header declares, and knows one encoding.
_BANNER = re.compile(
    r"%%MatrixMarket\s+matrix\s+(coordinate|array)\s+(real|double|integer|pattern)\s+"
    r"(general|symmetric)\b",
    re.IGNORECASE,
)


def read_market(text: str, decimal: str | None) -> Content:
    """Weights without labels."""
    banner = _BANNER.search(text)
    if not banner:
        raise WeightsError(
            "Line 1 should be a banner such as '%%MatrixMarket matrix coordinate real general'. "
            "Complex and skew-symmetric matrices are not weights."
        )
    layout, field, symmetry = (word.lower() for word in banner.groups())
    text = "\n" * text.count("\n", 0, banner.start()) + text[banner.start() :]
    rows = split(re.sub(r"%.*", "", text), " ")
    size, line, body = rows[0], rows.lines[0], rows.after(0)
    if len(size) != (2 if layout == "array" else 3) or size[0] != size[1]:
        raise WeightsError(f"Line {line} should give the size of a square matrix.")
    n = declared_units(size[0], line)
    entries = n * n if symmetry == "general" else n * (n + 1) // 2
    if len(body) != (expected := entries if layout == "array" else as_count(size[2])):
        raise WeightsError(f"Line {line} declares {expected} entries, but {len(body)} follow.")
    width = 1 if layout == "array" else 2 if field == "pattern" else 3
    numbers = read_numbers(number_rows(body, width, "one entry"), decimal)
    if layout == "array":
        j, i = np.divmod(np.arange(n * n), n) if symmetry == "general" else np.triu_indices(n)
    else:
        places = numbers[:, :2]
        if len(bad := np.argwhere((places < 1) | (places > n) | (places != places.round()))):
            raise WeightsError(f"Line {body.lines[bad[0, 0]]} has an index that is not 1 to {n}.")
        i, j = places.T.astype(np.int64) - 1
    values = np.ones(len(body)) if width == 2 else numbers[:, -1]
    if symmetry == "general":
        return Content(distinct_links(n, i, j, values, body.lines))
    lower = distinct_links(n, np.maximum(i, j), np.minimum(i, j), values, body.lines)
    return Content(lower + sparse.tril(lower, -1).T)

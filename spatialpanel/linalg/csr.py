"""Small operations on canonical CSR matrices: sorted columns, no duplicates."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from scipy import sparse

from spatialpanel._typing import Floats, Integers, Sparse


def canonical(matrix: Any) -> Sparse:
    """``matrix`` as a canonical float CSR array, copied only if it has to change."""
    if not (isinstance(matrix, sparse.csr_array) and matrix.dtype == np.float64):
        matrix = sparse.csr_array(matrix, dtype=np.float64)
    if not matrix.has_canonical_format:
        matrix = matrix.copy()
        matrix.sum_duplicates()
    return matrix


def structure(matrix: Sparse) -> tuple[Integers, Any]:
    """``indptr`` and ``indices`` in the kernels' types: 64-bit offsets, 32-bit units."""
    return (
        np.ascontiguousarray(matrix.indptr, np.int64),
        np.ascontiguousarray(matrix.indices, np.int32),
    )


def arrays(matrix: Sparse) -> tuple[Integers, Any, Floats]:
    """The structure and the values, as the kernels take them."""
    return *structure(matrix), np.ascontiguousarray(matrix.data)


def with_values(pattern: Sparse, values: Any) -> Sparse:
    """The matrix with these values on that pattern."""
    return sparse.csr_array((values, pattern.indices, pattern.indptr), shape=pattern.shape)


def by_row(pattern: Sparse, values: Any) -> Any:
    """For each stored entry, the value that belongs to its row."""
    return np.repeat(values, np.diff(pattern.indptr))


def ones(pattern: Sparse) -> Sparse:
    """The pattern itself, in which stored zeros count and nothing can cancel."""
    return with_values(pattern, np.ones(len(pattern.indices), bool))


def same_pattern(A: Sparse, B: Sparse) -> bool:
    """Whether the two store the same cells."""
    return np.array_equal(A.indptr, B.indptr) and np.array_equal(A.indices, B.indices)


def union(matrices: Sequence[Sparse], symmetric: bool) -> Sparse:
    """The pattern that holds every one of ``matrices`` and, if asked, their transposes."""
    total = sum((ones(matrix) for matrix in matrices[1:]), ones(matrices[0]))
    if symmetric:
        total = total + total.T
    return canonical(total)


def positions(matrix: Sparse, pattern: Sparse) -> Integers:
    """Where each entry of ``matrix`` is stored in ``pattern``, which must contain it."""
    count = len(pattern.indices)
    if len(matrix.indices) == count:
        return np.arange(count)
    return with_values(pattern, np.arange(1, count + 1)).multiply(ones(matrix)).data - 1


def two_step_paths(W: Sparse) -> float:
    """The multiplications in W², which also bound its entries."""
    return float(np.diff(W.indptr).astype(float) @ np.bincount(W.indices, minlength=W.shape[0]))


def column_blocks(n: int) -> Iterator[slice]:
    """Ranges of columns so narrow that n rows of one take about 16 MB."""
    width = max(8, 2_000_000 // max(n, 1))
    return (slice(start, min(start + width, n)) for start in range(0, n, width))

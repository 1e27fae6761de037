"""Operations on bare sparse weights matrices."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import sparse

from spatialpanel._typing import Floats, Integers, Sparse


def canonical(matrix: Any) -> Sparse:
    """A float64 CSR copy with sorted indices, no duplicates and no stored zeros."""
    out = sparse.csr_array(matrix.astype(np.float64, copy=False), copy=True)
    out.sum_duplicates()
    out.eliminate_zeros()
    if max(out.nnz, *out.shape) < 2**31:
        out.indices = out.indices.astype(np.int32, copy=False)
        out.indptr = out.indptr.astype(np.int32, copy=False)
    return out


def from_links(n: int, rows: Any, columns: Any, values: Any = None) -> Sparse:
    """The n × n matrix with these entries, which are ones unless given."""
    values = np.ones(len(rows)) if values is None else np.asarray(values, dtype=np.float64)
    places = (np.asarray(rows, dtype=np.int32), np.asarray(columns, dtype=np.int32))
    return sparse.csr_array((values, places), shape=(n, n))


def link_rows(matrix: Sparse) -> Integers:
    """The row of each stored entry."""
    return np.repeat(np.arange(matrix.shape[0]), np.diff(matrix.indptr))


def without_diagonal(matrix: Sparse) -> Sparse:
    """A canonical copy in which no unit is its own neighbour."""
    out = canonical(matrix)
    out.data[link_rows(out) == out.indices] = 0.0
    out.eliminate_zeros()
    return out


def row_sums(matrix: Sparse) -> Floats:
    """W 1."""
    return matrix @ np.ones(matrix.shape[1])


def divide_rows(matrix: Sparse) -> Sparse:
    """A copy whose rows sum to 1. Rows that sum to 0, as islands do, are left alone."""
    sums = row_sums(matrix)
    out = matrix.copy()
    out.data /= np.repeat(np.where(sums == 0, 1.0, sums), np.diff(matrix.indptr))
    return out


def submatrix(matrix: Sparse, keep: Any, restandardize: bool) -> Sparse:
    """Rows and columns ``keep``, in that order; with ``restandardize``, rows sum to 1 again."""
    keep = np.asarray(keep)
    out = canonical(matrix[keep][:, keep])
    return divide_rows(out) if restandardize else out


def is_row_standardized(matrix: Sparse) -> bool:
    """Whether there are links and each non-empty row sums to 1, as far as rounding can tell.

    Single precision and six significant digits miss by under 1e-5. A file rounded to d decimals
    (3 to 8) misses by up to half a unit of the last place for each neighbour: 6 × 0.167 = 1.002.
    That allowance is given only if every entry is so rounded, and never exceeds 2%.
    """
    counts = np.diff(matrix.indptr)
    miss = np.abs(row_sums(matrix) - 1.0)[counts > 0]
    if not len(miss) or not miss.max() <= 0.02:
        return False
    if miss.max() <= 1e-5:
        return True
    for decimals in range(3, 9):
        if np.allclose(matrix.data, matrix.data.round(decimals), rtol=1e-7, atol=0):
            return bool(np.all(miss <= counts[counts > 0] * 0.5 * 10.0**-decimals + 1e-7))
    return False


def is_symmetric(matrix: Sparse) -> bool:
    """Whether W = W′ up to floating-point error."""
    return matrix.nnz == 0 or bool(abs(matrix - matrix.T).max() <= 1e-12 * abs(matrix.data).max())

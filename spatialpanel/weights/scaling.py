"""Row, spectral and min-max standardisation."""

from __future__ import annotations

import numpy as np
import pandas as pd

from spatialpanel._typing import Sparse
from spatialpanel.errors import WeightsError, check_option, listing
from spatialpanel.weights.matrices import divide_rows, is_symmetric, row_sums


def standardize(matrix: Sparse, ids: pd.Index, method: str) -> Sparse:
    """``matrix`` scaled by ``method``; see `Weights.standardize`."""
    method = "minmax" if isinstance(method, str) and method == "min-max" else method
    check_option("method", method, ("row", "spectral", "minmax"))
    if matrix.nnz == 0:
        return matrix
    if method == "row":
        _check_positive_rows(matrix, ids)
        return divide_rows(matrix)
    out = matrix.copy()
    out.data /= _spectral_radius(matrix) if method == "spectral" else _minmax(matrix)
    return out


def lambda_range(matrix: Sparse) -> tuple[float, float]:
    """(1/ω_min, 1/ω_max), from the extreme real eigenvalues of ``matrix``."""
    from spatialpanel.linalg import SpatialFilter

    lower, upper = SpatialFilter(matrix).bounds
    return float(lower), float(upper)


def _check_positive_rows(matrix: Sparse, ids: pd.Index) -> None:
    bad = (np.diff(matrix.indptr) > 0) & ~(row_sums(matrix) > 1e-12 * row_sums(abs(matrix)))
    if bad.any():
        raise WeightsError(
            f"The weights of {listing(ids[bad])} do not have a positive sum, so their rows cannot "
            "be scaled to sum to 1. Use standardize('minmax')."
        )


def _minmax(matrix: Sparse) -> float:
    """min(‖W‖∞, ‖W‖₁), a bound on the spectral radius (Kelejian and Prucha 2010)."""
    sizes = abs(matrix)
    return float(min(row_sums(sizes).max(), row_sums(sizes.T).max()))


def _spectral_radius(matrix: Sparse) -> float:
    from scipy.sparse.csgraph import connected_components

    signed = matrix.data.min() < 0
    # Only for non-negative (Perron) or symmetric W is the largest eigenvalue sure to be real.
    if signed and not is_symmetric(matrix):
        raise WeightsError(
            "Spectral standardisation needs weights that are non-negative or symmetric. "
            "Use standardize('minmax')."
        )
    if connected_components(matrix, connection="strong")[0] == matrix.shape[0]:
        raise WeightsError(
            "No chain of links in W returns to its start, so all its eigenvalues are 0 and it "
            "cannot be divided by the largest. Use standardize('minmax')."
        )
    lower, upper = lambda_range(matrix)
    return 1.0 / (min(upper, -lower) if signed else upper)

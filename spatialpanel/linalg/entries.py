"""What every weights matrix must satisfy before a kernel sees it."""

from __future__ import annotations

from typing import Any

import numpy as np

from spatialpanel._typing import Sparse
from spatialpanel.errors import WeightsError, listing
from spatialpanel.linalg import csr


def check_indices(matrix: Any) -> None:
    """SciPy's kernels crash on wild indices, and its own check skips a matrix that seems empty."""
    if getattr(matrix, "format", None) not in ("csr", "csc"):
        return
    starts, indices = matrix.indptr, matrix.indices
    if (starts[1:] < starts[:-1]).any() or ((indices < 0) | (indices >= matrix.shape[0])).any():
        raise WeightsError("The sparse matrix is damaged: its indices are out of order or range.")


def check_entries(matrix: Sparse, ids: Any) -> None:
    """Refuse weights that are not finite, and a unit that is its own neighbour."""
    bad = ~np.isfinite(matrix.data)
    if bad.any():
        rows = np.unique(csr.by_row(matrix, np.arange(matrix.shape[0]))[bad])
        raise WeightsError(
            f"W has missing or infinite weights in the rows of {listing(ids[rows])}. Weights must "
            "be finite: put 0 on the diagonal and where two units are not neighbours."
        )
    own = np.flatnonzero(matrix.diagonal())
    if len(own):
        raise WeightsError(
            f"W has a non-zero diagonal at {listing(ids[own])}. A unit cannot be its own "
            "neighbour: set the diagonal to 0, and check that rows and columns are in one order."
        )

"""``logdet``: the log-determinant as a function for users."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import sparse

from spatialpanel._typing import Floats, Sparse
from spatialpanel.errors import ModelError, WeightsError
from spatialpanel.linalg import csr
from spatialpanel.linalg.curve import each
from spatialpanel.linalg.entries import check_entries, check_indices
from spatialpanel.linalg.filter import SpatialFilter


class LogDeterminant:
    """The function λ ↦ log|I − λW|, as `logdet` returns it."""

    def __init__(self, source: SpatialFilter) -> None:
        self._source = source

    @property
    def method(self) -> str:
        """The method in use; what ``"auto"`` chose, if that was asked for."""
        return self._source.method

    @property
    def bounds(self) -> tuple[float, float]:
        """The open range of λ: (1/ω_min, 1/ω_max) over the real eigenvalues of W."""
        return self._source.bounds

    def __call__(self, lam: Any) -> Any:
        """log|I − λW|: a float for a number, and an array for an array."""
        return self._source(self._checked(lam))

    def error(self, lam: Any) -> Any:
        """A bound on the error at ``lam``, at the 99.9% level; zero for the exact methods."""
        errors = each(self._source.error, self._checked(lam))
        return errors if errors.ndim else float(errors)

    def _checked(self, lam: Any) -> Floats:
        lams = _real(lam)
        if lams is None or not np.isfinite(lams).all():
            raise ModelError(f"lambda must be a finite number, or an array of them, not {lam!r}.")
        if lams.size:
            self._source.check(float(lams.min()))
            self._source.check(float(lams.max()))
        return lams

    def __repr__(self) -> str:
        return f"<log|I - lambda W| for {self._source.n:,} units, method {self.method!r}>"


def logdet(W: Any, method: str = "auto", seed: int = 0) -> LogDeterminant:
    """The function λ ↦ log|I − λW|.

    Parameters
    ----------
    W
        Weights, an array or a SciPy sparse matrix, with a zero diagonal. It is used as given.
    method
        ``"eigen"``, ``"cholesky"`` and ``"lu"`` are exact. ``"chebyshev"`` and ``"mc"``
        (Barry–Pace) approximate, and report their error. ``"auto"`` is exact wherever the
        factor fits in memory.
    seed
        Fixes the approximations' random probes.
    """
    return LogDeterminant(SpatialFilter(_matrix(W), method, seed))


def _real(values: Any) -> Floats | None:
    try:
        array = np.asarray(values)
        return array.astype(np.float64) if array.dtype.kind in "biufO" else None
    except (TypeError, ValueError):
        return None


def _matrix(W: Any) -> Sparse:
    """A checked copy of the matrix in ``W``."""
    if hasattr(W, "columns") and hasattr(W, "loc"):
        # A labelled frame's columns need not be in the order of its rows.
        same = W.columns.is_unique and set(W.columns) == set(W.index)
        W = W.loc[:, W.index] if same else W
    elif sparse.issparse(getattr(W, "sparse", None)):
        W = W.sparse
    matrix = W if sparse.issparse(W) and W.dtype.kind in "biuf" else _real(W)
    if matrix is None or matrix.ndim != 2:
        raise WeightsError(
            "W must be Weights, or an array or sparse matrix of real numbers with two dimensions."
        )
    if matrix.shape[0] != matrix.shape[1] or not matrix.shape[0]:
        raise WeightsError(f"W must be square and not empty, but its shape is {matrix.shape}.")
    check_indices(matrix)
    matrix = csr.canonical(sparse.csr_array(matrix, dtype=np.float64, copy=True))
    check_entries(matrix, np.arange(matrix.shape[0]))
    return matrix

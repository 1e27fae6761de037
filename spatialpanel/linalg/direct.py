"""The linear-algebra interface on eigenvalues and SuperLU, for moderate sizes."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from spatialpanel._typing import Floats, Sparse
from spatialpanel.errors import ModelError, check_option

METHODS = ("auto", "eigen", "cholesky", "lu", "chebyshev", "mc")


class Singular(ArithmeticError):
    """The matrix has no inverse."""


class NotPositiveDefinite(Singular):
    """The matrix has no Cholesky factor."""


class Factor:
    """A factorised matrix."""

    def __init__(self, matrix: Sparse, definite: bool) -> None:
        from scipy.sparse.linalg import splu

        self._matrix = matrix
        options = {"diag_pivot_thresh": 0.0, "permc_spec": "MMD_AT_PLUS_A"} if definite else {}
        try:
            self._lu = splu(sparse.csc_array(matrix), **options)
        except RuntimeError as error:
            raise (NotPositiveDefinite if definite else Singular) from error
        pivots = self._lu.U.diagonal()
        if definite and not (pivots > 0).all():
            raise NotPositiveDefinite
        self.logdet = float(np.log(np.abs(pivots)).sum())

    def solve(self, B: Floats, transpose: bool = False) -> Floats:
        return self._lu.solve(np.asarray(B, dtype=float), "T" if transpose else "N")

    def inverse_entries(self) -> Floats:
        entries = self._matrix.tocoo()
        return self.solve(np.eye(self._matrix.shape[0]))[entries.row, entries.col]


class LU:
    """One pattern, many factorisations."""

    definite = False

    def __init__(self, pattern: Sparse) -> None:
        self.pattern = pattern

    def factor(self, values: Floats) -> Factor:
        P = self.pattern
        return Factor(sparse.csr_array((values, P.indices, P.indptr), P.shape), self.definite)


class Cholesky(LU):
    """One symmetric pattern, many factorisations."""

    definite = True


class Pencil:
    """Factorisations of Σ cᵢMᵢ."""

    def __init__(self, matrices: Sequence[Sparse], symmetric: bool = True) -> None:
        self._matrices = [sparse.csr_array(M) for M in matrices]
        self._symmetric = symmetric

    def factor(self, coefficients: Sequence[float]) -> Factor:
        total = sum(c * M for c, M in zip(coefficients, self._matrices, strict=True))
        return Factor(total, self._symmetric)


class SpatialFilter:
    """Everything about I − λW."""

    def __init__(self, matrix: Sparse, method: str = "auto", seed: int = 0) -> None:
        check_option("logdet", method, METHODS)
        self.matrix, self.n = matrix, matrix.shape[0]
        self.method, self.exact = "eigen", True
        sums = matrix @ np.ones(self.n)
        self.row_sum = float(sums[0]) if np.allclose(sums, sums[0], 1e-12, 0) else None

    @cached_property
    def _omega(self) -> Any:
        return np.linalg.eigvals(self.matrix.toarray())

    @cached_property
    def bounds(self) -> tuple[float, float]:
        radius = np.abs(self._omega).max() or 1.0
        real = self._omega.real[np.abs(self._omega.imag) < 1e-8 * radius]
        low, high = real.min(initial=0), real.max(initial=0)
        tiny = 1e-8 * radius
        return 1 / (low if low < -tiny else -radius), 1 / (high if high > tiny else radius)

    @property
    def inner_bounds(self) -> tuple[float, float]:
        return self.bounds

    def __call__(self, lam: Any) -> Any:
        return np.log(np.abs(1 - np.multiply.outer(lam, self._omega))).sum(axis=-1)

    rough = __call__

    def error(self, lam: float) -> float:
        return 0.0

    def derivatives(self, lam: float) -> tuple[float, float, float]:
        g = self._omega / (1 - lam * self._omega)
        return float(self(lam)), float(-g.sum().real), float(-(g * g).sum().real)

    def slopes(self, lams: Floats) -> Floats:
        return -(self._omega / (1 - np.multiply.outer(lams, self._omega))).sum(axis=-1).real

    def solve(self, lam: float, B: Floats, transpose: bool = False) -> Floats:
        return Factor(sparse.eye_array(self.n) - lam * self.matrix, False).solve(B, transpose)

    def gram_trace(self, lam: float) -> float:
        return float((self.solve(lam, self.matrix.toarray()) ** 2).sum())

    def diagonal(self, lam: float) -> Floats:
        return self.solve(lam, self.matrix.toarray()).diagonal().copy()

    def trace_with(self, lam: float, M: Sparse) -> float:
        return float(self.solve(lam, M.toarray()).trace())


class LogDeterminant:
    """λ ↦ log|I − λW|."""

    def __init__(self, source: SpatialFilter) -> None:
        self._source = source
        self.method, self.bounds, self.error = source.method, source.bounds, source.error

    def __call__(self, lam: Any) -> Any:
        if not np.all((self.bounds[0] < lam) & (lam < self.bounds[1])):
            raise ModelError(f"lambda must lie inside {self.bounds}.")
        return self._source(lam)


def logdet(W: Any, method: str = "auto", seed: int = 0) -> LogDeterminant:
    """The function λ ↦ log|I − λW|."""
    matrix = sparse.csr_array(getattr(W, "sparse", W), dtype=float)
    return LogDeterminant(SpatialFilter(matrix, method, seed))

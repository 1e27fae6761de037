"""Factorised matrices: a log-determinant, solves and entries of the inverse."""

from __future__ import annotations

from abc import ABC, abstractmethod

import numpy as np
from scipy import sparse

from spatialpanel._core.fronts import Fronts
from spatialpanel._core.threads import serial_blas
from spatialpanel._typing import Floats, Integers, Sparse
from spatialpanel.linalg import csr


class Singular(ArithmeticError):
    """The matrix has no inverse."""


class NotPositiveDefinite(Singular):
    """The matrix has no Cholesky factor."""


class Factor(ABC):
    """A factorised square matrix A; ``logdet`` is log|det A|."""

    def __init__(self, pattern: Sparse, logdet: float) -> None:
        self.pattern = pattern
        self.logdet = float(logdet)

    def solve(self, B: Floats, transpose: bool = False) -> Floats:
        """A⁻¹B, or A′⁻¹B, for a vector or a matrix B."""
        B = np.asarray(B, dtype=np.float64)
        if B.ndim not in (1, 2) or B.shape[0] != self.pattern.shape[0]:
            raise ValueError(f"B has shape {B.shape}, but the matrix {self.pattern.shape}")
        if B.size == 0:
            return B.copy()
        return self._solve(B.reshape(len(B), -1), transpose).reshape(B.shape)

    @abstractmethod
    def _solve(self, B: Floats, transpose: bool) -> Floats: ...

    def inverse_entries(self) -> Floats:
        """The entries of A⁻¹ on ``pattern``, aligned with ``pattern.data``."""
        n, indptr = self.pattern.shape[0], self.pattern.indptr
        rows = csr.by_row(self.pattern, np.arange(n))
        entries = np.empty(len(rows))
        for block in csr.column_blocks(n):
            inverse_rows = self._solve(np.eye(n, block.stop - block.start, -block.start), True)
            at = slice(indptr[block.start], indptr[block.stop])
            entries[at] = inverse_rows[self.pattern.indices[at], rows[at] - block.start]
        return entries


class SupernodalFactor(Factor):
    """The built-in sparse factor. ``places`` finds the pattern in its symmetrised form."""

    def __init__(
        self,
        pattern: Sparse,
        logdet: float,
        fronts: Fronts,
        panels: tuple[Floats, Floats],
        entries: int,
        places: Integers | slice,
    ) -> None:
        super().__init__(pattern, logdet)
        self._fronts, self._panels, self._entries, self._places = fronts, panels, entries, places

    def _solve(self, B: Floats, transpose: bool) -> Floats:
        out = np.empty_like(B)
        first, second = self._panels[::-1] if transpose else self._panels
        with serial_blas():
            self._fronts.solve(first, second, B, out)
        return out

    def inverse_entries(self) -> Floats:
        entries = np.empty(self._entries)
        with serial_blas():
            self._fronts.invert(*self._panels, entries)
        return entries[self._places]


class PivotedFactor(Factor):
    """SuperLU with row exchanges, for matrices that a fixed order cannot factorise stably."""

    def __init__(self, pattern: Sparse, matrix: Sparse) -> None:
        from scipy.sparse.linalg import splu

        try:
            self._lu = splu(sparse.csc_array((matrix.data, *_narrow(matrix)), matrix.shape))
        except RuntimeError as error:
            raise Singular(str(error)) from error
        super().__init__(pattern, _log_product(self._lu.U.diagonal(), Singular))

    def _solve(self, B: Floats, transpose: bool) -> Floats:
        # The CSR arrays were read as CSC, so it is the transpose that was factorised.
        return self._lu.solve(B, "N" if transpose else "T")


class DenseFactor(Factor):
    """LAPACK's factor of a small or full matrix, which it may overwrite."""

    def __init__(self, pattern: Sparse, matrix: Floats, symmetric: bool) -> None:
        from scipy.linalg import lapack

        # LAPACK reads the C-ordered matrix as its transpose.
        self._lapack, self._exchanges = lapack, None
        if symmetric:
            self._factor, info = lapack.dpotrf(matrix.T, lower=True, overwrite_a=True, clean=False)
            if info:
                raise NotPositiveDefinite
            logdet = 2 * _log_product(self._factor.diagonal(), NotPositiveDefinite)
        else:
            self._factor, self._exchanges, _ = lapack.dgetrf(matrix.T, overwrite_a=True)
            logdet = _log_product(self._factor.diagonal(), Singular)
        super().__init__(pattern, logdet)

    def _solve(self, B: Floats, transpose: bool) -> Floats:
        if self._exchanges is None:
            return self._lapack.dpotrs(self._factor, B, lower=True)[0]
        return self._lapack.dgetrs(self._factor, self._exchanges, B, trans=int(not transpose))[0]


def _narrow(matrix: Sparse) -> tuple[Integers, Integers]:
    """SuperLU takes 32-bit indices only."""
    return matrix.indices.astype(np.int32), matrix.indptr.astype(np.int32)


def _log_product(pivots: Floats, failure: type[Singular]) -> float:
    if not (pivots.all() and np.isfinite(pivots).all()):
        raise failure
    return float(np.log(np.abs(pivots)).sum())

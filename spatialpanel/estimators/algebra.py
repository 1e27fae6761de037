"""Matrices that are dense when small and sparse otherwise, behind one set of operations."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, Protocol, TypeAlias

import numpy as np
from scipy import linalg, sparse

from spatialpanel._typing import Floats, Integers, Sparse
from spatialpanel.linalg import LU, Cholesky, Singular

#: A NumPy array or a SciPy sparse array.
Matrix: TypeAlias = Any

#: Up to this many rows, the overhead of a sparse operation exceeds the dense arithmetic.
DENSE_ROWS = 150


def stored(matrix: Matrix, dense: bool) -> Matrix:
    if dense:
        return matrix.toarray() if sparse.issparse(matrix) else matrix
    return sparse.csr_array(matrix)


def diagonal(values: Floats, dense: bool) -> Matrix:
    return np.diag(values) if dense else sparse.diags_array(values, format="csr")


def identity(size: int, dense: bool) -> Matrix:
    return diagonal(np.ones(size), dense)


def indicators(codes: Integers, count: int, values: Floats | None = None) -> Sparse:
    """The dummy matrix of ``codes``, with ``values`` in place of its ones."""
    size = len(codes)
    data = np.ones(size) if values is None else values
    return sparse.csr_array((data, codes, np.arange(size + 1)), shape=(size, count))


def side_by_side(parts: Sequence[Matrix]) -> Matrix:
    if len(parts) == 1:
        return parts[0]
    return sparse.hstack(parts, format="csr") if sparse.issparse(parts[0]) else np.hstack(parts)


def along_diagonal(parts: Sequence[Matrix]) -> Matrix:
    if len(parts) == 1:
        return parts[0]
    if sparse.issparse(parts[0]):
        return sparse.csr_array(sparse.block_diag(parts))
    return linalg.block_diag(*parts)


def bordered(corner: Matrix, border: Matrix, opposite: Matrix) -> Matrix:
    """[[corner, border], [border′, opposite]]."""
    blocks = [[corner, border], [border.T, opposite]]
    return sparse.block_array(blocks, format="csr") if sparse.issparse(corner) else np.block(blocks)


class Factored(Protocol):
    """A symmetric matrix ready for solves."""

    logdet: float

    def solve(self, values: Floats) -> Floats: ...

    def inverse_diagonal(self) -> Floats: ...


class _Dense:
    def __init__(self, matrix: Floats, definite: bool) -> None:
        self._pivots = None
        if definite:
            self._factor, info = linalg.lapack.dpotrf(matrix)
        else:
            self._factor, self._pivots, info = linalg.lapack.dgetrf(matrix)
        if info:
            raise Singular
        self.logdet = (1 + definite) * float(np.log(np.abs(self._factor.diagonal())).sum())

    def solve(self, values: Floats) -> Floats:
        if self._pivots is None:
            return linalg.lapack.dpotrs(self._factor, values)[0]
        return linalg.lapack.dgetrs(self._factor, self._pivots, values)[0]

    def inverse_diagonal(self) -> Floats:
        return self.solve(np.eye(len(self._factor))).diagonal()


class _Sparse:
    def __init__(self, factor: Any, on_diagonal: Integers) -> None:
        self._factor, self._on_diagonal = factor, on_diagonal
        self.logdet = factor.logdet

    def solve(self, values: Floats) -> Floats:
        return self._factor.solve(values)

    def inverse_diagonal(self) -> Floats:
        return self._factor.inverse_entries()[self._on_diagonal]


class Factoriser:
    """Factorises a run of symmetric matrices, analysing their common pattern once.

    Sparse products drop the entries that cancel, so a matrix may cover only part of the
    pattern (at ρ = 0, say). The pattern grows when a matrix reaches beyond it.
    """

    def __init__(self, definite: bool = True) -> None:
        self._definite = definite
        self._keys: Integers = np.empty(0, dtype=np.int64)

    def __reduce__(self) -> tuple[type[Factoriser], tuple[bool]]:
        return Factoriser, (self._definite,)

    def __call__(self, matrix: Matrix) -> Factored:
        size = matrix.shape[0]
        if not sparse.issparse(matrix) or size <= DENSE_ROWS or matrix.nnz > size * size // 4:
            return _Dense(stored(matrix, True), self._definite)
        matrix = sparse.csr_array(matrix)
        matrix.sum_duplicates()
        rows = np.repeat(np.arange(size, dtype=np.int64), np.diff(matrix.indptr))
        keys, values = rows * size + matrix.indices, matrix.data
        if not np.array_equal(keys, self._keys):
            places = np.searchsorted(self._keys, keys)
            if places[-1] >= len(self._keys) or (self._keys[places] != keys).any():
                self._analyse(keys, size)
                places = np.searchsorted(self._keys, keys)
            values = np.zeros(len(self._keys))
            values[places] = matrix.data
        return _Sparse(self._analysis.factor(values), self._on_diagonal)

    def _analyse(self, keys: Integers, size: int) -> None:
        own = np.arange(size, dtype=np.int64) * (size + 1)
        rows, columns = np.divmod(np.concatenate([self._keys, keys, own]), size)
        pattern = sparse.csr_array((np.ones(len(rows)), (rows, columns)), shape=(size, size))
        pattern = sparse.csr_array(pattern + pattern.T)
        pattern.sum_duplicates()
        rows = np.repeat(np.arange(size, dtype=np.int64), np.diff(pattern.indptr))
        self._keys = rows * size + pattern.indices
        self._on_diagonal = np.searchsorted(self._keys, own)
        self._analysis = (Cholesky if self._definite else LU)(pattern)

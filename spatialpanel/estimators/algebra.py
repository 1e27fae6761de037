"""Matrices that are dense when small and sparse otherwise, behind one set of operations."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from functools import cached_property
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


def independent(r: Floats, candidates: Iterable[int], floor: Floats) -> list[int]:
    """The columns that add more than their ``floor`` to the span of those before them."""
    basis, kept = np.empty((len(r), len(r)), order="F"), list[int]()
    for j in candidates:
        rest, known = r[:, j], basis[:, : len(kept)]
        for _ in range(2):  # the second pass restores the orthogonality that rounding loses
            rest = rest - known @ (known.T @ rest)
        length = np.linalg.norm(rest)
        if length > floor[j] and len(kept) < len(r):
            basis[:, len(kept)] = rest / length
            kept.append(j)
    return kept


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


def _is_dense(matrix: Matrix) -> bool:
    size = matrix.shape[0]
    return not sparse.issparse(matrix) or size <= DENSE_ROWS or matrix.nnz > size * size // 4


def _entries(matrix: Sparse) -> tuple[Integers, Floats]:
    """The sorted places row · size + column of the entries, and their values."""
    matrix = sparse.csr_array(matrix)
    matrix.sum_duplicates()
    rows = np.repeat(np.arange(matrix.shape[0], dtype=np.int64), np.diff(matrix.indptr))
    return rows * matrix.shape[0] + matrix.indices, matrix.data


class _Pattern:
    """An analysed symmetric pattern that holds the diagonal and the given places."""

    def __init__(self, places: Sequence[Integers], size: int, definite: bool) -> None:
        own = np.arange(size, dtype=np.int64) * (size + 1)
        rows, columns = np.divmod(np.concatenate([*places, own]), size)
        pattern = sparse.csr_array((np.ones(len(rows)), (rows, columns)), shape=(size, size))
        pattern = sparse.csr_array(pattern + pattern.T)
        pattern.sum_duplicates()
        self.places = _entries(pattern)[0]
        self._on_diagonal = np.searchsorted(self.places, own)
        self._analysis = (Cholesky if definite else LU)(pattern)

    def embed(self, places: Integers, values: Floats) -> Floats | None:
        """The values on this pattern, or None if they reach beyond it."""
        if np.array_equal(places, self.places):
            return values
        at = np.searchsorted(self.places, places).clip(max=len(self.places) - 1)
        if (self.places[at] != places).any():
            return None
        out = np.zeros(len(self.places))
        out[at] = values
        return out

    def factor(self, values: Floats) -> Factored:
        return _Sparse(self._analysis.factor(values), self._on_diagonal)


class Factoriser:
    """Factorises a run of symmetric matrices, analysing their common pattern once.

    Sparse products drop the entries that cancel, so a matrix may cover only part of the
    pattern (at ρ = 0, say). The pattern grows when a matrix reaches beyond it.
    """

    def __init__(self, definite: bool = True) -> None:
        self._definite = definite
        self._pattern: _Pattern | None = None

    def __reduce__(self) -> tuple[type[Factoriser], tuple[bool]]:
        return Factoriser, (self._definite,)

    def __call__(self, matrix: Matrix) -> Factored:
        if _is_dense(matrix):
            return _Dense(stored(matrix, True), self._definite)
        (places, values), pattern = _entries(matrix), self._pattern
        while pattern is None or (embedded := pattern.embed(places, values)) is None:
            known = [] if pattern is None else [pattern.places]
            self._pattern = pattern = _Pattern([places, *known], matrix.shape[0], self._definite)
        return pattern.factor(embedded)


class Combination:
    """Factorises P + diag(s) (Σ c_i M_i) diag(s), for fixed symmetric P and M_i."""

    def __init__(self, matrices: Sequence[Matrix]) -> None:
        self._matrices = matrices

    def __reduce__(self) -> tuple[type[Combination], tuple[Sequence[Matrix]]]:
        return Combination, (self._matrices,)

    @cached_property
    def _stack(self) -> tuple[_Pattern | None, Floats, Integers, Integers]:
        """The common pattern, each matrix's values on it, and the values' rows and columns."""
        size = self._matrices[0].shape[0]
        if any(map(_is_dense, self._matrices)):
            values = np.array([stored(matrix, True).ravel() for matrix in self._matrices])
            return None, values, *np.divmod(np.arange(size * size), size)
        entries = [_entries(matrix) for matrix in self._matrices]
        pattern = _Pattern([places for places, _ in entries], size, definite=True)
        values = np.array([pattern.embed(*pair) for pair in entries])
        return pattern, values, *np.divmod(pattern.places, size)

    def factor(self, coefficients: Sequence[float], scale: Floats) -> Factored:
        pattern, stack, rows, columns = self._stack
        if (scale == scale[0]).all():
            values = np.array([1.0, *(scale[0] ** 2 * c for c in coefficients)]) @ stack
        else:
            values = np.asarray(coefficients) @ stack[1:]
            values *= scale[rows] * scale[columns]
            values += stack[0]
        if pattern is None:
            return _Dense(values.reshape(len(scale), -1), definite=True)
        return pattern.factor(values)

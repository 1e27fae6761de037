"""Linear combinations of fixed sparse matrices, analysed once."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from spatialpanel._typing import Floats, Sparse
from spatialpanel.linalg import csr
from spatialpanel.linalg.analysis import LU, Analysis, Cholesky
from spatialpanel.linalg.factor import DenseFactor, Factor

#: Up to this size LAPACK is as quick as the sparse kernel, and needs no analysis.
SMALL = 100


class Pencil:
    """Factors of Σ cᵢMᵢ, which must be positive definite if ``symmetric``.

    ``pattern`` is the union of the matrices' patterns; ``inverse_entries`` is aligned with it.
    """

    def __init__(
        self, matrices: Sequence[Sparse], symmetric: bool = True, most_flops: float = np.inf
    ) -> None:
        parts = [csr.canonical(matrix) for matrix in matrices]
        self.symmetric = symmetric
        self.pattern = csr.union(parts, symmetric)
        self._terms = [(csr.positions(part, self.pattern), part.data) for part in parts]
        n = self.pattern.shape[0]
        self._analysis: Analysis | None = None
        if n <= SMALL or self.pattern.nnz > 0.25 * n * n:
            self._cells = csr.by_row(self.pattern, n * np.arange(n)) + self.pattern.indices
        else:
            self._analysis = (Cholesky if symmetric else LU)(self.pattern, most_flops)

    def values(self, coefficients: Sequence[float]) -> Floats:
        """The entries of Σ cᵢMᵢ, aligned with ``pattern.data``."""
        total = np.zeros(self.pattern.nnz)
        for coefficient, (places, data) in zip(coefficients, self._terms, strict=True):
            if len(places) == len(total):
                total += coefficient * data
            elif coefficient:
                total[places] += coefficient * data
        return total

    def factor(self, coefficients: Sequence[float]) -> Factor:
        """Factorise Σ cᵢMᵢ."""
        if self._analysis is not None:
            return self._analysis.factor(self.values(coefficients))
        matrix = np.zeros(self.pattern.shape)
        matrix.ravel()[self._cells] = self.values(coefficients)
        return DenseFactor(self.pattern, matrix, self.symmetric)

    def logdet(self, coefficients: Sequence[float]) -> float:
        """log|Σ cᵢMᵢ|, which is quicker and takes less memory than the factor."""
        if self._analysis is None:
            return self.factor(coefficients).logdet
        return self._analysis.logdet(self.values(coefficients))

    def logdets(self, combinations: Sequence[Sequence[float]]) -> list[float]:
        """log|I + Σ cᵢMᵢ| for each set of coefficients; NaN where there is no factor."""
        if self._analysis is not None:
            return self._analysis.logdets(self.values, combinations)
        eye = np.eye(self.pattern.shape[0])
        sums = (csr.with_values(self.pattern, self.values(c)).toarray() for c in combinations)
        return [
            log if sign > 0 else np.nan for sign, log in (np.linalg.slogdet(eye + M) for M in sums)
        ]

    def trace(self, coefficients: Sequence[float], other: Sequence[float]) -> float:
        """tr (Σ cᵢMᵢ)⁻¹(Σ oᵢMᵢ)′, from the selected inverse."""
        if self._analysis is None:
            factor = self.factor(coefficients)
        else:
            factor = self._analysis.built_in(self.values(coefficients))
        return float((factor.inverse_entries() * self.values(other)).sum())

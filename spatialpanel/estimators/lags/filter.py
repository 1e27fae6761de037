"""A = I − Σ λ_j W_j over the rows of a panel: its log-determinant, and where λ may lie.

λ is admissible if I − tB, with B = Σ λ_j W_j, is nonsingular for all t in [0, 1]: if B has no
real eigenvalue of 1 or more. With one matrix that is the usual (1/ω_min, 1/ω_max). Where one
scaling makes all W_j symmetric, the region is convex and is the whole connected set around zero
on which A is nonsingular. Otherwise it is the part of that set which can be seen from zero.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property, reduce
from operator import add

import numpy as np
from scipy import sparse

from spatialpanel._typing import Floats, Integers, Sparse
from spatialpanel.estimators.algebra import DENSE_ROWS
from spatialpanel.linalg import Factor, Pencil, Singular, SpatialFilter, csr
from spatialpanel.linalg.factor import DenseFactor
from spatialpanel.panel.spatial import PanelWeights

#: An eigenvalue moves by at most the norm of a change in a symmetric matrix. Others get this
#: many times as much room, and an estimate is checked afresh.
_SENSITIVITY = 4.0


def distinct_blocks(weights: Sequence[PanelWeights]) -> tuple[list[list[Sparse]], Integers]:
    """The distinct sets of blocks, one from each matrix, and which set each period has."""
    found: dict[tuple[int, ...], int] = {}
    keys = zip(*(w.block_of.tolist() for w in weights), strict=True)
    block_of = np.array([found.setdefault(key, len(found)) for key in keys], dtype=np.int64)
    return [[w.blocks[b] for w, b in zip(weights, key, strict=True)] for key in found], block_of


def combine(
    weights: Sequence[PanelWeights], coefficients: Sequence[float] | Floats
) -> PanelWeights:
    """Σ c_j W_j."""
    sets, block_of = distinct_blocks(weights)
    blocks = tuple(_total(matrices, coefficients) for matrices in sets)
    whole = blocks[0] if len(blocks) == 1 and weights[0].whole is not None else None
    return PanelWeights(blocks, block_of, weights[0].starts, whole)


def _total(matrices: Sequence[Sparse], coefficients: Sequence[float] | Floats) -> Sparse:
    terms = [c * matrix for c, matrix in zip(coefficients, matrices, strict=True) if matrix.nnz]
    return csr.canonical(reduce(add, terms or matrices[:1]))


class Block:
    """The filter of the periods that share their matrices. It knows only those with links."""

    def __init__(self, matrices: Sequence[Sparse], periods: int) -> None:
        self.active = np.flatnonzero([matrix.nnz for matrix in matrices])
        self.matrices, self.periods = [matrices[j] for j in self.active.tolist()], periods
        self.n: int = matrices[0].shape[0]
        links = sum(matrix.nnz for matrix in matrices)
        self._dense = self.n <= DENSE_ROWS or links > self.n**2 / 4
        self._signed = any(matrix.data.min() < 0 for matrix in self.matrices)
        self._sizes = [abs(matrix) if self._signed else matrix for matrix in self.matrices]
        self._growth = self._ratios(np.ones(self.n))
        self.norms = self._growth.max(axis=1)
        self._logdets: dict[bytes, float] = {}
        self._examined: tuple[Floats, float] | None = None

    @cached_property
    def _stack(self) -> Floats:
        return np.array([matrix.toarray().ravel() for matrix in self.matrices])

    @cached_property
    def _pencil(self) -> Pencil:
        return Pencil([sparse.eye_array(self.n, format="csr"), *self.matrices], symmetric=False)

    def _factor(self, lam: Floats) -> Factor:
        if not self._dense:
            return self._pencil.factor([1.0, *-lam])
        matrix = -lam @ self._stack
        matrix[:: self.n + 1] += 1.0
        return DenseFactor(self.matrices[0], matrix.reshape(self.n, self.n), symmetric=False)

    def logdet(self, lam: Floats) -> float:
        """log|A|, and −∞ outside the region."""
        key = lam.tobytes()
        if key not in self._logdets:
            try:
                self._logdets[key] = self._logdet(lam) if self.admissible(lam) else -np.inf
            except Singular:
                self._logdets[key] = -np.inf
        return self._logdets[key]

    def _logdet(self, lam: Floats) -> float:
        return self._factor(lam).logdet if self._dense else self._pencil.logdet([1.0, *-lam])

    def admissible(self, lam: Floats, afresh: bool = False) -> bool:
        """Eigenvalues are the last resort. Any x > 0 with Σ|λ_j||W_j|x < x proves that the
        spectral radius is below 1 (Collatz 1942), and one x serves for many λ."""
        sizes = np.abs(lam)
        if (sizes @ self._growth).max() < 1:
            return True
        if self._examined is not None and not afresh:
            known, root = self._examined
            if root + _SENSITIVITY * np.abs(lam - known) @ self.norms < 1:
                return True
        if not self._signed:
            if self._certify(sizes):
                return True
            if (lam >= 0).all():
                return False  # The radius is then itself an eigenvalue.
        root = 1.0 / SpatialFilter(_total(self.matrices, lam)).bounds[1]
        if root < 1:
            self._examined = lam, root
        return root < 1

    def _certify(self, sizes: Floats) -> bool:
        """x = (I − Σ|λ_j|W_j)⁻¹1 is positive just when that sum's spectral radius is below 1."""
        try:
            x = self._factor(sizes).solve(np.ones(self.n))
        except Singular:
            return False
        if not 0 < x.min() <= x.max() < 1e12:
            return False
        self._growth = self._ratios(x)
        return True

    def _ratios(self, x: Floats) -> Floats:
        return np.array([matrix @ x / x for matrix in self._sizes])

    def curvature(self) -> Floats:
        """tr S_i S_j for the symmetric parts S. It is near minus the Hessian of log|A| at zero,
        tr W_i W_j, and unlike that is never indefinite."""
        if self._dense:
            cube = self._stack.reshape(-1, self.n, self.n)
            return (self._stack @ (cube + cube.swapaxes(1, 2)).reshape(len(cube), -1).T) / 2
        halves = [(matrix + matrix.T) / 2 for matrix in self.matrices]
        return np.array([[a.multiply(b).sum() for b in halves] for a in halves])


class Filter:
    """The determinant separates by period, and each distinct block is factorised once."""

    def __init__(self, weights: Sequence[PanelWeights]) -> None:
        self.count = len(weights)
        sets, block_of = distinct_blocks(weights)
        self._blocks = [
            Block(matrices, int(periods))
            for matrices, periods in zip(sets, np.bincount(block_of), strict=True)
            if any(matrix.nnz for matrix in matrices)
        ]

    def logdet(self, lam: Floats) -> float:
        """log|A| over all rows, and −∞ outside the region."""
        return sum(block.periods * block.logdet(lam[block.active]) for block in self._blocks)

    def admissible(self, lam: Floats, afresh: bool = False) -> bool:
        """With ``afresh``, nearness to a λ that was examined before does not count."""
        return all(block.admissible(lam[block.active], afresh) for block in self._blocks)

    @cached_property
    def norms(self) -> Floats:
        """Each matrix's largest absolute row sum."""
        out = np.zeros(self.count)
        for block in self._blocks:
            out[block.active] = np.maximum(out[block.active], block.norms)
        return out

    @cached_property
    def curvature(self) -> Floats:
        """C with log|A| ≈ −½ λ′Cλ near zero."""
        out = np.zeros((self.count, self.count))
        for block in self._blocks:
            out[np.ix_(block.active, block.active)] += block.periods * block.curvature()
        return out

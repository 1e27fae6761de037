"""Exact traces of sparse matrices between the projections that remove fixed effects."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import linalg

from spatialpanel._typing import Floats
from spatialpanel.estimators.absorb import FixedEffects
from spatialpanel.estimators.algebra import Matrix, diagonal, stored


@dataclass(frozen=True, eq=False)
class Projection:
    """Q = I − P with P = DK⁻¹D′ and K = D′D. The first ``swept`` columns of D are orthonormal.

    Then K⁻¹ = diag(I, 0) + FF′, where F has a column for each of the few other effects.
    """

    D: Matrix | None = None
    swept: int = 0

    @classmethod
    def centring(cls, size: int, active: bool) -> Projection:
        """Deviations from the mean, or if not ``active`` the identity."""
        return cls(np.full((size, 1), size**-0.5), 1) if active else cls()

    @classmethod
    def of(cls, fixed: FixedEffects, dense: bool) -> Projection:
        """For rows that are scaled by the roots of their weights."""
        if not fixed:
            return cls()
        D = stored(fixed.matrix, dense)
        if fixed.weights is not None:
            D = diagonal(np.sqrt(fixed.weights), dense) @ D
        D = D @ diagonal((D * D).sum(axis=0) ** -0.5, dense)
        first = fixed.dummies[0].grouping.name
        pairs = zip(fixed.dummies, fixed.kept, strict=True)
        return cls(D, sum(int(kept.sum()) for d, kept in pairs if d.grouping.name == first))

    def trace(self, A: Matrix) -> float:
        """tr(QA)."""
        soaked = 0.0 if self.D is None else self._inside(self.D.T @ (A @ self.D))
        return float(A.diagonal().sum() - soaked)

    def once(self, A: Matrix, B: Matrix) -> float:
        """tr(QAB)."""
        return _product(A, B) - self._through(A, B)

    def twice(self, A: Matrix, B: Matrix) -> float:
        """tr(QAQB)."""
        if self.D is None:
            return _product(A, B)
        a, b, u, F = self.D.T @ (A @ self.D), self.D.T @ (B @ self.D), self.swept, self._F
        both = _product(a[:u, :u], b[:u, :u])
        if F.size:
            aF, bF = a @ F, b @ F
            both += np.vdot((a.T @ F)[:u], bF[:u]) + np.vdot((b.T @ F)[:u], aF[:u])
            both += _product(F.T @ aF, F.T @ bF)
        return self.once(A, B) - self._through(B, A) + both

    def _through(self, A: Matrix, B: Matrix) -> float:
        """tr(PAB)."""
        if self.D is None:
            return 0.0
        left, right, u, F = A.T @ self.D, B @ self.D, self.swept, self._F
        total = float((left[:, :u] * right[:, :u]).sum())
        return total + float(np.vdot(F, left.T @ (right @ F))) if F.size else total

    def _inside(self, M: Matrix) -> float:
        """tr(K⁻¹M)."""
        return float(M.diagonal()[: self.swept].sum() + np.vdot(self._F, M @ self._F))

    @cached_property
    def _F(self) -> Floats:
        assert self.D is not None
        if self.D.shape[1] == self.swept:
            return np.empty((self.swept, 0))
        K = stored(self.D.T @ self.D[:, self.swept :], dense=True)
        cross = K[: self.swept]
        root = np.linalg.cholesky(K[self.swept :] - cross.T @ cross)
        return linalg.solve_triangular(root, np.hstack([-cross.T, np.eye(len(root))]), lower=True).T


def _product(A: Matrix, B: Matrix) -> float:
    """tr(AB)."""
    return float((A * B.T).sum())

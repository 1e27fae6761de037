"""Solves with I − λW by products with W alone, for when no factor is to be had."""

from __future__ import annotations

import numpy as np

from spatialpanel._typing import Floats, Sparse
from spatialpanel.linalg.factor import Singular
from spatialpanel.linalg.spectrum import Spectrum
from spatialpanel.linalg.system import System

#: Relative residuals: of a solve, and of a probe, whose sampling error is far larger.
_SOLVED, _PROBED = 1e-12, 1e-5


class IterativeSystem(System):
    """Conjugate gradients if W has a symmetric form, else the Neumann series or a Krylov method."""

    def __init__(self, spectrum: Spectrum, seed: int) -> None:
        super().__init__(spectrum.W, seed)
        self._spectrum = spectrum

    def _can_solve_every_column(self) -> bool:
        return False

    def solve(self, lam: float, B: Floats, transpose: bool = False) -> Floats:
        X = np.empty_like(B)
        for start in range(0, B.shape[1], 16):
            block = slice(start, start + 16)
            X[:, block] = self._iterate(lam, np.ascontiguousarray(B[:, block]), transpose, _SOLVED)
        return X

    def _solve_block(self, lam: float, Z: Floats, transpose: bool = False) -> Floats:
        return self._iterate(lam, Z, transpose, _PROBED)

    def _iterate(self, lam: float, B: Floats, transpose: bool, tolerance: float) -> Floats:
        similarity, X = self._spectrum.similarity, None
        W = self.W.T if transpose else self.W
        # With very uneven scales, a small residual in S's coordinates says little about W's.
        if similarity is not None and similarity.spread < 1e8:
            root = similarity.root(transpose)
            X = _conjugate_gradients(similarity.matrix, lam, root * B, tolerance)
            X = None if X is None else X / root
        elif abs(lam) * self._spectrum.radius <= 0.9:
            X = _neumann(W, lam, B, tolerance)
        return _krylov(W, lam, B, tolerance) if X is None else X


def _squares(X: Floats) -> Floats:
    return np.einsum("ij,ij->j", X, X)


def _conjugate_gradients(S: Sparse, lam: float, R: Floats, tolerance: float) -> Floats | None:
    """(I − λS)⁻¹R for all columns at once, overwriting R; None if that is not positive definite."""
    X, P, size = np.zeros_like(R), R.copy(), _squares(R)
    enough = tolerance**2 * size
    for _ in range(10 * len(R) + 100):
        busy = size > enough
        if not busy.any():
            return X
        Q = S @ P
        Q *= -lam
        Q += P
        curvature = np.einsum("ij,ij->j", P, Q)
        if (curvature[busy] <= 0).any():
            return None
        step = np.divide(size, curvature, out=np.zeros_like(size), where=busy)
        R -= np.multiply(Q, step, out=Q)
        X += np.multiply(P, step, out=Q)
        before, size = size, _squares(R)
        P *= np.divide(size, before, out=np.zeros_like(size), where=busy)
        P += R
    return None


def _neumann(W: Sparse, lam: float, B: Floats, tolerance: float) -> Floats | None:
    """Σ(λW)ᵏB, in which the next term is the residual."""
    X, term, enough = B.copy(), B, tolerance**2 * _squares(B)
    for _ in range(1000):
        term = W @ term
        term *= lam
        X += term
        if (_squares(term) <= enough).all():
            return X
    return None


def _krylov(W: Sparse, lam: float, B: Floats, tolerance: float) -> Floats:
    """All columns as one long system, by BiCGSTAB or, where that breaks down, by GCROT."""
    from scipy.sparse.linalg import LinearOperator, bicgstab, gcrotmk

    sizes = np.sqrt(_squares(B))
    b = (B / np.where(sizes > 0, sizes, 1)).ravel()
    A = LinearOperator(
        (B.size, B.size), lambda x: x - lam * (W @ x.reshape(B.shape)).ravel(), dtype=np.float64
    )
    for method, steps in ((bicgstab, 3000), (gcrotmk, 1000)):
        with np.errstate(all="ignore"):
            x = method(A, b, rtol=tolerance, atol=0.0, maxiter=steps)[0]
            # Near a singularity x is large, and rounding alone leaves a residual in proportion.
            allowed = 100 * tolerance + min(1e-13 * np.linalg.norm(x), 1e-6)
            if np.linalg.norm(A @ x - b) <= allowed:
                return sizes * x.reshape(B.shape)
    raise Singular("the iteration did not converge")

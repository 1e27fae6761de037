"""Extreme eigenvalues of large sparse matrices."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from spatialpanel._typing import Floats, Sparse

#: An eigenvalue is real, or zero, within this share of the spectral radius.
NEGLIGIBLE = 1e-6
_CONVERGED = 1e-10


def _start(n: int) -> Floats:
    # A fixed vector: the range of λ must not depend on the caller's seed.
    return np.random.default_rng(n).standard_normal(n)


def affordable_steps(matrix: Sparse, least: int, most: int, work: float) -> int:
    """The number of products with ``matrix`` that about ``work`` operations pay for."""
    return int(np.clip(work / (matrix.nnz + 5 * matrix.shape[0]), least, most))


def largest(apply: Callable[[Floats], Floats], n: int, steps: int) -> tuple[float, bool]:
    """A symmetric operator's largest eigenvalue, from above, and whether it has converged.

    Lanczos's Ritz value approaches from below, so its residual is added. Without
    reorthogonalisation copies of converged values appear, which does not move the largest.
    """
    from scipy.linalg import eigh_tridiagonal

    current, previous = _start(n), np.zeros(n)
    current /= np.linalg.norm(current)
    alpha: list[float] = []
    beta, size, check = [0.0], 0.0, 12
    value, residual = -np.inf, np.inf
    for step in range(1, steps + 1):
        following = apply(current) - beta[-1] * previous
        alpha.append(float(following @ current))
        following -= alpha[-1] * current
        beta.append(float(np.linalg.norm(following)))
        size = max(size, abs(alpha[-1]), beta[-1])
        if step >= min(check, steps) or beta[-1] <= _CONVERGED * size:
            check = step + 1 + step // 8
            ritz, vector = eigh_tridiagonal(
                alpha, beta[1:-1], select="i", select_range=(step - 1, step - 1)
            )
            latest = beta[-1] * abs(vector[-1, 0])
            if latest < residual or ritz[0] > value + residual:
                value, residual = ritz[0], latest
            if latest <= _CONVERGED * size:
                return float(value + residual), True
        current, previous = following / beta[-1], current
    return float(value + residual), False


def radius_bound(W: Sparse) -> float:
    """A certain upper bound on the spectral radius: max (|W|x)ᵢ/xᵢ, for any x > 0.

    The bound (Collatz 1942) falls towards |W|'s radius as x is multiplied by |W|.
    """
    W = abs(W)
    x = np.ones(W.shape[0])
    bound = float((x @ W).max())
    for _ in range(affordable_steps(W, 25, 100, 3e6)):
        image = W @ x
        bound = min(bound, float((image / x).max()))
        x = 0.8 / bound * image + 0.2 * x  # the share of x keeps it positive and damps cycles
    return bound


def largest_real(W: Sparse, radius: float, counts: tuple[int, ...], work: float) -> float | None:
    """The largest real eigenvalue, if Arnoldi's method finds it among the ``counts`` rightmost."""
    from scipy.sparse.linalg import ArpackError, eigs

    n = W.shape[0]
    for wanted in counts:
        basis = 2 * wanted + 16
        restarts = affordable_steps(W, 150, 3000, work) // (basis - wanted)
        try:
            found: Any = eigs(
                W,
                wanted,
                which="LR",
                v0=_start(n),
                ncv=basis,
                tol=_CONVERGED,
                maxiter=restarts,
                return_eigenvectors=False,
            )
        except ArpackError:
            # Those that did converge need not be the rightmost.
            continue
        real = found.real[np.abs(found.imag) <= NEGLIGIBLE * radius]
        if len(real):
            return float(real.max() + _CONVERGED * radius)
    return None

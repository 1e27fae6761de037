"""Moran eigenvectors: uncorrelated map patterns, from the most autocorrelated down."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import linalg, sparse

from spatialpanel._typing import Floats, Sparse
from spatialpanel.errors import ModelError, WeightsError, check_flag, check_whole
from spatialpanel.linalg import Cholesky, Singular
from spatialpanel.linalg.analysis import TooLarge
from spatialpanel.linalg.extremes import largest, radius_bound
from spatialpanel.linalg.memory import memory_limit
from spatialpanel.weights import as_weights
from spatialpanel.weights.limits import MAX_DENSE_UNITS
from spatialpanel.weights.matrices import canonical

#: By default, the vectors with at least this share of the first one's Moran's I, up to this many.
SHARE, MOST = 0.25, 200
#: Up to this many units, the dense decomposition is the faster.
DENSE_UNITS = 1000
#: The work, for each unit, past which a factorisation costs more than it saves.
_FLOPS_PER_UNIT = 1e6


@dataclass(frozen=True, eq=False)
class MoranEigenvectors:
    """``vectors`` is units × ``ev1``, ``ev2``, ...; ``moran`` is Moran's I of each."""

    vectors: pd.DataFrame
    moran: pd.Series


def moran_eigenvectors(
    W: Any, count: int | None = None, *, negative: bool = False
) -> MoranEigenvectors:
    """The leading eigenvectors of M(W + W′)M/2, where M centres (Formánek, eq. 3.28).

    They have mean 0 and length 1. By default they are those whose Moran's I is at least a quarter
    of the first's, 200 at most. ``negative`` starts from the most negative autocorrelation.
    """
    check_flag("negative", negative)
    weights = as_weights(W)
    values, vectors = leading(weights.sparse, count, negative)
    if not len(values) or len(values) < (count or 0):
        raise ModelError(
            f"W has {len(values)} eigenvectors with {'negative' if negative else 'positive'} "
            "autocorrelation. Ask for no more, or check the weights."
        )
    names = pd.Index([f"ev{k + 1}" for k in range(len(values))])
    moran = pd.Series(values * weights.n / total_weight(weights.sparse), names, name="moran")
    return MoranEigenvectors(pd.DataFrame(vectors, weights.ids, names), moran)


def total_weight(W: Sparse) -> float:
    if not (total := float(W.sum())) > 0:
        raise WeightsError("Moran eigenvectors need links, with weights whose sum is positive.")
    return total


def leading(W: Sparse, count: int | None, negative: bool) -> tuple[Floats, Floats]:
    """Up to ``count`` eigenvalues of the wanted sign, the furthest from 0 first, and vectors."""
    if count is not None:
        check_whole("The number of eigenvectors, count", count, 1)
    n, sign = W.shape[0], -1.0 if negative else 1.0
    S, k = canonical(sign / 2 * (W + W.T)), min(count or MOST, n)
    if not S.nnz:
        return np.empty(0), np.empty((n, 0))
    dense = n <= DENSE_UNITS or (n <= MAX_DENSE_UNITS and 8 * k > n)
    values, vectors = _dense(S, k) if dense else _iterative(S, k)
    order = np.argsort(-values, kind="stable")
    least = max(1e-10 * np.abs(S.data).max(), 0 if count else (SHARE - 1e-10) * values.max())
    order = order[values[order] > least]
    vectors = vectors[:, order]
    # An eigenvector has no sign of its own: make its largest entry positive.
    vectors *= np.sign(vectors[np.abs(vectors).argmax(axis=0), np.arange(len(order))])
    return sign * values[order], vectors


def _dense(S: Sparse, k: int) -> tuple[Floats, Floats]:
    centred = S.toarray()
    centred -= centred.mean(axis=0)
    centred -= centred.mean(axis=1, keepdims=True)
    values, vectors = linalg.eigh(centred, overwrite_a=True, driver="evd")
    return values[-k:], vectors[:, -k:]


def _iterative(S: Sparse, k: int) -> tuple[Floats, Floats]:
    """Lanczos's method, from a fixed start. Memory grows as units × vectors."""
    from scipy.sparse.linalg import ArpackError, LinearOperator, eigsh

    n = S.shape[0]
    if 2 * k >= n or 8 * n * 5 * k > memory_limit():
        raise ModelError(f"{k:,} eigenvectors of {n:,} units are too many. Ask for fewer.")
    apply = _shifted_inverse(S) or (lambda x: _centred(S @ _centred(x)))
    start = _centred(np.random.default_rng(n).standard_normal(n))
    try:
        _, vectors = eigsh(LinearOperator((n, n), apply, dtype=float), k, which="LA", v0=start)
    except ArpackError:
        raise ModelError(
            f"The {k:,} leading eigenvectors of W were not found, as may happen when many "
            "eigenvalues are equal. Ask for another number."
        ) from None
    vectors -= vectors.mean(axis=0)
    return np.einsum("ik,ik->k", vectors, S @ vectors), vectors


def _centred(x: Floats) -> Floats:
    return x - x.mean()


def _shifted_inverse(S: Sparse) -> Callable[[Floats], Floats] | None:
    """(σI − MSM)⁻¹ on centred vectors, with σ just above S; None if its factor is too costly.

    A large map's leading eigenvalues crowd together, and this draws them apart. With
    K = σI − S, it is K⁻¹ − K⁻¹11′K⁻¹/1′K⁻¹1.
    """
    n = S.shape[0]
    top = largest(lambda x: S @ x, n, 300)[0] + 1e-4 * radius_bound(S)
    K = canonical(top * sparse.eye_array(n) - S)
    try:
        factor = Cholesky(K, _FLOPS_PER_UNIT * n).factor(K.data)
    except (TooLarge, Singular):
        return None
    ones = factor.solve(np.ones(n))
    ones /= ones.sum()

    def apply(x: Floats) -> Floats:
        solved = factor.solve(_centred(x.ravel()))
        return solved - solved.sum() * ones

    return apply

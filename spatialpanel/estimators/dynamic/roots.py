"""The roots of the level equation: for each eigenvalue ω of W, the x with

    (1 − δω) x^p = Σ_k (τ_k + η_k ω) x^(p−k).

In a first-order model that is (τ + ηω)/(1 − δω) (Elhorst 2012, section 2.1).
"""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np

from spatialpanel._typing import Floats
from spatialpanel.estimators.dynamic.terms import Dynamics, Level
from spatialpanel.estimators.lag import SpatialLag
from spatialpanel.estimators.model import Model
from spatialpanel.formula.design import MAIN
from spatialpanel.linalg import SpatialFilter
from spatialpanel.linalg.similarity import Similarity, symmetrise

#: Up to this many units, all eigenvalues are computed where the extreme ones do not suffice.
_DENSE = 1_500
_GRID = 65


def main_lag(model: Model, terms: Dynamics) -> SpatialLag | None:
    """W as the level equation uses it; None if it does not."""
    if model.lag is not None or not terms.spatial.any():
        return model.lag
    weights, shared = model.design.weights[MAIN], model.errors.weights
    if shared is not None and shared.weights is weights:
        return shared
    return SpatialLag.build(weights, "auto", model.seed)


def moduli(level: Level, omega: Any) -> Floats:
    """The largest |x| at each ω."""
    omega = np.asarray(omega)[:, None]
    with np.errstate(divide="ignore", invalid="ignore"):
        first = (level.tau + level.eta * omega) / (1.0 - level.delta * omega)
    finite, p = np.isfinite(first).all(axis=1), len(level.tau)
    if p == 1:
        return np.where(finite, np.abs(first[:, 0]), np.inf)
    companion = np.tile(np.eye(p, k=-1, dtype=first.dtype), (len(omega), 1, 1))
    companion[finite, 0] = first[finite]
    return np.where(finite, np.abs(np.linalg.eigvals(companion)).max(axis=1), np.inf)


class Roots:
    """The roots under one W, from as few of its eigenvalues as will do."""

    def __init__(self, single: SpatialFilter) -> None:
        self._filter = single
        self._nonnegative = bool(single.matrix.data.min(initial=0.0) >= 0)

    @cached_property
    def top(self) -> float:
        """ω_max."""
        if self._nonnegative and self._filter.row_sum is not None:
            return self._filter.row_sum
        return 1.0 / self._filter.bounds[1]

    def largest(self, level: Level) -> tuple[float, bool]:
        """The largest modulus, and whether it is exact rather than an upper bound."""
        bound = np.inf
        radius = self.top if self._nonnegative else 1.0 / self._filter.inner_bounds[1]
        if abs(level.delta) * radius < 1:
            # The modulus is subharmonic in ω, so the rim of the disc |ω| ≤ radius bounds it.
            rim = moduli(level, radius * np.exp(1j * np.linspace(0.0, np.pi, _GRID)))
            bound = float(rim.max())
            if self._has_top and rim[0] >= bound * (1 - 1e-12):
                return bound, True
        elif not self._filter.bounds[0] < level.delta < self._filter.bounds[1]:
            return np.inf, True
        small = self._filter.n <= _DENSE
        if self._similarity is not None and (len(level.tau) == 1 or not small):
            lower, upper = self._filter.bounds
            line = moduli(level, np.linspace(1.0 / lower, 1.0 / upper, 4 * _GRID))
            return float(line.max()), bool(max(line[0], line[-1]) >= line.max() * (1 - 1e-12))
        if small:
            return float(moduli(level, self._eigenvalues).max()), True
        found = self._arnoldi(level)
        return (bound, False) if found is None else (found, True)

    def differenced(self, level: Level) -> float | None:
        """The largest modulus once I − W has removed the eigenvalues at 1, if that is cheap."""
        if self._filter.n > _DENSE or self._filter.row_sum != 1:
            return None
        rest = self._eigenvalues[np.abs(self._eigenvalues - 1.0) > 1e-9]
        return float(moduli(level, rest).max())

    @cached_property
    def _has_top(self) -> bool:
        """Whether the spectral radius is a positive eigenvalue: W ≥ 0, and some links circle."""
        if not self._nonnegative or self._filter.row_sum is not None:
            return self._nonnegative
        from scipy.sparse.csgraph import connected_components

        strong = connected_components(self._filter.matrix, connection="strong")[0]
        return bool(strong < self._filter.n)

    @cached_property
    def _similarity(self) -> Similarity | None:
        return symmetrise(self._filter.matrix) if self._filter.matrix.nnz else None

    @cached_property
    def _eigenvalues(self) -> Any:
        if self._similarity is not None:
            return np.linalg.eigvalsh(self._similarity.matrix.toarray())
        return np.linalg.eigvals(self._filter.matrix.toarray())

    def _arnoldi(self, level: Level) -> float | None:
        from scipy.sparse.linalg import ArpackError, LinearOperator, eigs

        single, size = self._filter, self._filter.n * len(level.tau)

        def advance(state: Floats) -> Floats:
            past = state.reshape(len(level.tau), -1)
            now = single.solve(level.delta, level.tau @ past + single.matrix @ (level.eta @ past))
            return np.concatenate([now, past[:-1].ravel()])

        operator = LinearOperator((size, size), advance, dtype=np.float64)
        start = np.random.default_rng(size).standard_normal(size)
        try:
            found = eigs(operator, 2, v0=start, tol=1e-5, maxiter=40, return_eigenvectors=False)
        except ArpackError:
            return None
        return float(np.abs(found).max())


def largest_root(level: Level, roots: list[Roots]) -> tuple[float, bool]:
    """The largest modulus under any of the matrices, and whether it is exact."""
    return max((r.largest(level) for r in roots), default=(float(moduli(level, [0.0])[0]), True))

"""A = I − ΛW, where Λ holds a λ for each unit."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from spatialpanel._typing import Floats, Integers, Sparse
from spatialpanel.estimators.lag import SpatialLag
from spatialpanel.linalg import LU, Factor, SpatialFilter, csr
from spatialpanel.linalg.factor import DenseFactor
from spatialpanel.linalg.pencil import SMALL
from spatialpanel.panel.layout import Panel

#: The share of the range, on either side, that the search may use (Aquaro, Bailey and Pesaran).
REACH = 0.995


@dataclass(frozen=True, eq=False)
class UnitFilter:
    """For the periods that share their units and W."""

    W: Sparse
    units: Integers  #: the positions of those units in the panel
    periods: Integers

    @cached_property
    def _pattern(self) -> Sparse:
        return csr.canonical(self.W + sparse.eye_array(len(self.units), format="csr"))

    @cached_property
    def _analysis(self) -> LU | None:
        n = len(self.units)
        return None if n <= SMALL or self.W.nnz > 0.25 * n * n else LU(self._pattern)

    @cached_property
    def _transposed(self) -> Floats:
        return np.asarray(self.W.T.toarray())

    def factor(self, lams: Floats) -> Factor:
        """At a λ for each of the panel's units."""
        pattern, own = self._pattern, lams[self.units]
        if self._analysis is None:
            A = np.eye(len(own)) - own[:, None] * self._transposed.T
            return DenseFactor(pattern, np.ascontiguousarray(A), symmetric=False)
        rows = csr.by_row(pattern, np.arange(len(own)))
        values = np.where(rows == pattern.indices, 1.0, -own[rows] * pattern.data)
        return self._analysis.factor(values)

    def multiplier(self, lams: Floats) -> Floats:
        """G = WA⁻¹. The derivatives of log|A| are −G_ii and −G_ij G_ji."""
        return self.factor(lams).solve(self._transposed, transpose=True).T


def unit_filters(lag: SpatialLag, panel: Panel) -> list[UnitFilter]:
    found = []
    for b, W in enumerate(lag.weights.blocks):
        periods = np.flatnonzero(lag.weights.block_of == b)
        found.append(UnitFilter(W, panel.unit[panel.span(periods[0])], periods))
    return found


def limit(lag: SpatialLag) -> float:
    """1/(the spectral radius of |W|). With every |λ_i| below it, A has an inverse."""
    linked = (f for f in lag.filters if f.matrix.nnz)
    sizes = (f if f.matrix.data.min() > 0 else SpatialFilter(abs(f.matrix)) for f in linked)
    return min(1 / f.row_sum if f.row_sum else f.bounds[1] for f in sizes)

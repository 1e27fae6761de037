"""I − λW over all rows of a panel, where W = diag(W_1, ..., W_T)."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property

import numpy as np
from scipy import sparse

from spatialpanel._typing import Floats, Sparse
from spatialpanel.estimators.algebra import DENSE_ROWS
from spatialpanel.estimators.axes import Interval
from spatialpanel.linalg import SpatialFilter
from spatialpanel.panel.spatial import PanelWeights

_NODES = 121
_BLOCK = 1_000_000


def by_period(function: Callable[[Floats], Floats], values: Floats, size: int) -> Floats:
    """Apply a linear map on ``size`` units to every period of every column at once."""
    return function(values.reshape(size, -1, order="F")).reshape(values.shape, order="F")


class SpatialLag:
    """Sums of one ``SpatialFilter`` for each distinct block. G stands for W(I − λW)⁻¹."""

    def __init__(self, weights: PanelWeights, filters: tuple[SpatialFilter, ...]) -> None:
        self.weights = weights
        self.filters = filters
        self.size = int(weights.starts[-1])
        self.counts = np.bincount(weights.block_of, minlength=len(filters)).tolist()
        self._tables: dict[Interval, tuple[Floats, Floats]] = {}

    @classmethod
    def build(cls, weights: PanelWeights, method: str = "auto", seed: int = 0) -> SpatialLag:
        return cls(weights, tuple(SpatialFilter(block, method, seed) for block in weights.blocks))

    @classmethod
    def of(cls, single: SpatialFilter) -> SpatialLag:
        """The lag of one cross-section."""
        block_of, starts = np.zeros(1, dtype=np.int64), np.array([0, single.n], dtype=np.int64)
        return cls(PanelWeights((single.matrix,), block_of, starts, single.matrix), (single,))

    @cached_property
    def period(self) -> SpatialLag:
        """One period of a panel whose periods all share a block."""
        (single,) = self.filters
        return SpatialLag.of(single)

    @cached_property
    def matrix(self) -> Sparse:
        blocks = [self.weights.blocks[b] for b in self.weights.block_of]
        return blocks[0] if len(blocks) == 1 else sparse.csr_array(sparse.block_diag(blocks))

    @property
    def exact(self) -> bool:
        return all(f.exact for f in self.filters)

    @cached_property
    def row_sum(self) -> float | None:
        """c where W1 = c1 in every period."""
        sums = [f.row_sum for f in self.filters]
        if any(c is None or abs(c - (sums[0] or 0.0)) > 1e-12 * abs(c) for c in sums):
            return None
        return sums[0]

    def bounds(self, wide: bool = True) -> tuple[float, float]:
        """The range of λ; or, unless ``wide``, a part of it that needs no eigenvalues."""
        linked = [f for f in self.filters if f.matrix.nnz] or self.filters
        ends = [f.bounds if wide else f.inner_bounds for f in linked]
        return max(end[0] for end in ends), min(end[1] for end in ends)

    def bounds_around(self, values: Floats) -> tuple[float, float]:
        """The cheap part of the range if it holds all ``values``, and else the whole range."""
        lower, upper = self.bounds(wide=False)
        return (lower, upper) if lower < values.min() and values.max() < upper else self.bounds()

    def room(self, lam: float) -> float:
        """A distance that λ can move either way and stay in range."""
        lower, upper = self.bounds_around(np.array([lam]))
        return min(lam - lower, upper - lam)

    def total(self, measure: Callable[[SpatialFilter], object]) -> Floats:
        """Σ_t measure(filter of period t)."""
        if len(self.filters) == 1:
            return self.counts[0] * np.asarray(measure(self.filters[0]), dtype=float)
        terms = zip(self.counts, self.filters, strict=True)
        return np.asarray(sum(count * np.asarray(measure(f), dtype=float) for count, f in terms))

    def table(self, axis: Interval) -> tuple[Floats, Floats]:
        """The nodes of a ``Curve`` over ``axis``, and the rough log-determinant at them."""
        if axis not in self._tables:
            x = np.linspace(-1.0, 1.0, _NODES + 4) * axis.reach * (_NODES + 3) / (_NODES - 1)
            values = axis.lower + (axis.upper - axis.lower) / (1.0 + np.exp(-x))
            self._tables[axis] = values, self.total(lambda f: f.rough(values))
        return self._tables[axis]

    def logdet(self, lam: float) -> float:
        return float(self.total(lambda f: f(lam)))

    def derivatives(self, lam: float) -> Floats:
        """log|I − λW|, −tr G and −tr G²."""
        return self.total(lambda f: f.derivatives(lam))

    def lag(self, values: Floats, transpose: bool = False) -> Floats:
        if self._small is None:
            return self.weights.lag(values, transpose)
        W = self._small.T if transpose else self._small
        # As (x′W′)′, the product comes out column-major, and needs no copy to be reshaped.
        return by_period(lambda block: (block.T @ W.T).T, values, len(W))

    @cached_property
    def _small(self) -> Floats | None:
        single = len(self.filters) == 1 and self.filters[0].n <= DENSE_ROWS
        return self.filters[0].matrix.toarray() if single else None

    def solve(self, lam: float, values: Floats, transpose: bool = False) -> Floats:
        """(I − λW)⁻¹ values, or the same with W′."""
        if len(self.filters) == 1:
            (f,) = self.filters
            return by_period(lambda block: f.solve(lam, block, transpose), values, f.n)
        out = np.empty_like(values, dtype=float)
        starts = self.weights.starts
        for t, b in enumerate(self.weights.block_of):
            rows = slice(starts[t], starts[t + 1])
            out[rows] = self.filters[b].solve(lam, values[rows], transpose)
        return out

    def multiply(self, lam: float, values: Floats, transpose: bool = False) -> Floats:
        """G values, or G′ values."""
        out = self.lag(values, transpose)
        if len(self.filters) > 1 or out.size <= _BLOCK or not out.flags.f_contiguous:
            return self.solve(lam, out, transpose)
        # In place, a few periods at a time: a solve holds several copies of its right side.
        (f,), periods = self.filters, out.reshape(self.filters[0].n, -1, order="F")
        step = max(16, _BLOCK // f.n)
        for start in range(0, periods.shape[1], step):
            block = periods[:, start : start + step]
            block[:] = f.solve(lam, block, transpose)
        return out

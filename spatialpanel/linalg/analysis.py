"""Analyse a sparse pattern once, then factorise any number of matrices that have it."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
from scipy import sparse

from spatialpanel._core import ordering, patterns, symbolic, threads
from spatialpanel._core.fronts import AT_ONCE, Fronts
from spatialpanel._typing import Floats, Integers, Sparse
from spatialpanel.errors import ModelError
from spatialpanel.linalg import cholmod, csr
from spatialpanel.linalg.factor import (
    Factor,
    NotPositiveDefinite,
    PivotedFactor,
    Singular,
    SupernodalFactor,
)
from spatialpanel.linalg.memory import memory_limit

#: An LU factor whose entries grow beyond this is computed again, with pivoting.
_MOST_GROWTH = 1e4
#: Operations for each entry of the factor, which is the height of a typical column. Below the
#: first, fronts are too small for BLAS; above the second, BLAS does nearly all the work.
_SHORT_COLUMNS, _LONG_COLUMNS = 70, 1000
#: Entries of a factor whose computation repays the start of a thread.
_WORTH_A_THREAD = 200_000


class TooLarge(ModelError):
    """A factor that would not fit in memory, or would take more work than was allowed."""


def gram_matrix(W: Sparse) -> Sparse:
    """W′W, unless rows with very many links would make it too large."""
    n = W.shape[0]
    entries = min(float(n) * n, np.square(np.diff(W.indptr), dtype=float).sum())
    if 100 * entries > memory_limit():
        raise TooLarge(
            f"W'W would have up to {entries:,.0f} entries, too many for this machine's memory. "
            "Use sparser weights, or logdet='lu'."
        )
    if W.nnz > 0.1 * n * n:
        dense = W.toarray()
        return csr.canonical(dense.T @ dense)
    return csr.canonical(W.T.tocsr() @ W)


class Analysis(ABC):
    """The order, the supernodes and the cost of a pattern's factor.

    ``fill`` (entries of L), ``flops`` and ``memory`` (bytes) are known before any number is
    stored. ``TooLarge`` is raised as soon as the factor is seen to need more than ``most_flops``
    or the machine's memory.

    With ``unit=True`` the methods factorise I plus the given values. The built-in kernel then
    keeps the log-determinant's relative accuracy however small those values are.
    """

    #: Triangles that the factor stores.
    triangles: ClassVar[int]

    def __init__(self, pattern: Sparse, most_flops: float = np.inf) -> None:
        if pattern.shape[0] != pattern.shape[1] or not pattern.has_canonical_format:
            raise ValueError("the pattern must be a square CSR matrix in canonical form")
        self.pattern = pattern
        self._places: Integers | slice = slice(None)
        self._graph = csr.structure(pattern)
        mirror = patterns.mirror(*self._graph)
        if mirror is None and self.triangles == 2:
            closed = csr.union([pattern], symmetric=True)
            self._graph, self._places = csr.structure(closed), csr.positions(pattern, closed)
            mirror = patterns.mirror(*self._graph)
        if mirror is None:
            raise ValueError("a Cholesky factor needs a symmetric pattern")
        self._mirror = mirror
        self._analyse(most_flops)

    def _analyse(self, most_flops: float) -> None:
        room, entry = 0.6 * memory_limit(), 8 * self.triangles
        # A clique of d units alone needs d³/3 operations and a panel of d² numbers.
        clique = min((3 * most_flops / self.triangles) ** (1 / 3), (room / entry) ** 0.5)
        order = ordering.minimum_degree(*self._graph, clique)
        if order is None:
            raise self._too_large(f"more than {entry * clique**2 / 1e9:,.1f}")
        order, parent = symbolic.elimination_tree(*self._graph, order)
        counts = symbolic.column_counts(*self._graph, order, parent)
        shuffle, self._first, self._above, self._height = symbolic.supernodes(parent, counts)
        self.order = order[shuffle]
        self._stack = symbolic.stack_offsets(self._above, self._height)
        width = np.diff(self._first).astype(float)
        self.fill = int(counts.sum())
        self.flops = self.triangles * float(np.square(counts, dtype=float).sum())
        self.memory = entry * float((width * (width + self._height)).sum()) + 8 * self._stack[1]
        if self.memory > room or self.flops > most_flops:
            raise self._too_large(f"{self.memory / 1e9:,.1f}")

    @property
    def by_cholmod(self) -> bool:
        """Whether `factor` is CHOLMOD's work."""
        return False

    def _too_large(self, gigabytes: str) -> TooLarge:
        return TooLarge(
            f"An exact factorisation for these {self.pattern.shape[0]:,} units would need "
            f"{gigabytes} GB, of {memory_limit() / 1e9:,.1f} GB in all, because the factor fills "
            "in. Use sparser weights or, where the model allows it, logdet='chebyshev'."
        )

    @cached_property
    def _fronts(self) -> Fronts:
        starts = np.concatenate([[0], np.cumsum(self._height, dtype=np.int64)])
        layout = symbolic.front_rows(*self._graph, self.order, self._first, self._above, starts)
        return Fronts(
            self.order, self._first, self._above, starts, layout, self._mirror, *self._stack
        )

    def __getstate__(self) -> dict[str, Any]:
        return {k: v for k, v in vars(self).items() if k not in ("_fronts", "_cholmod")}

    def _checked(self, values: Floats) -> Floats:
        values = np.ascontiguousarray(values, dtype=np.float64)
        if values.shape != self.pattern.indices.shape:
            raise ValueError(f"{values.shape} values for {len(self.pattern.indices)} entries")
        return values

    def _eliminate(self, values: Floats, unit: bool, keep: bool) -> Factor | None:
        """The built-in factor, which can solve only if ``keep``; None if it is not sound."""
        spread = values
        if not isinstance(self._places, slice):
            spread = np.zeros(len(self._mirror))
            spread[self._places] = values
        with threads.serial_blas():
            result = self._fronts.factor(spread, self.triangles == 1, unit, keep)
        if result is None:
            return None
        logdet, growth, lower, upper = result
        if growth > 0 and growth > _MOST_GROWTH * np.abs(values).max(initial=float(unit)):
            return None
        return SupernodalFactor(
            self.pattern, logdet, self._fronts, (lower, upper), len(spread), self._places
        )

    @abstractmethod
    def _rescue(self, values: Floats, unit: bool) -> Factor:
        """What to do when elimination in the fixed order fails."""

    def built_in(self, values: Floats, unit: bool = False) -> Factor:
        """The factor from the library's own kernel, which also gives the selected inverse."""
        values = self._checked(values)
        return self._eliminate(values, unit, keep=True) or self._rescue(values, unit)

    def factor(self, values: Floats, unit: bool = False) -> Factor:
        """Factorise the matrix whose ``values`` are aligned with ``pattern.data``."""
        return self.built_in(values, unit)

    def logdet(self, values: Floats, unit: bool = False) -> float:
        """The log-determinant alone, from the built-in kernel, without storing the factor."""
        values = self._checked(values)
        return (self._eliminate(values, unit, keep=False) or self._rescue(values, unit)).logdet

    def logdets(self, values: Callable[[Any], Floats], points: Sequence[Any]) -> list[float]:
        """log|I + M| where M has ``values(point)``, for each point; NaN where there is no factor.

        The matrices are factorised side by side, and no answer depends on the other points.
        """
        return self._each(lambda point: self._logdet_or_nan(values(point)), points)

    def _logdet_or_nan(self, values: Floats) -> float:
        try:
            return self.logdet(values, unit=True)
        except Singular:
            return np.nan

    def _each(self, function: Callable[[Any], Any], items: Sequence[Any]) -> list[Any]:
        assert self._fronts is not None  # built once, before the threads share it
        most = 0.3 * memory_limit() / (self.memory + 1) if self.fill > _WORTH_A_THREAD else 1
        return threads.each(function, items, most)


class Cholesky(Analysis):
    """A = LL′ for positive definite matrices on one symmetric pattern (both triangles stored)."""

    triangles = 1

    @property
    def by_cholmod(self) -> bool:
        return self._cholmod is not None

    @cached_property
    def _cholmod(self) -> cholmod.Cholmod | None:
        # On shorter columns CHOLMOD takes two to ten times as long as the built-in kernel.
        module = cholmod.find(worthwhile=self.flops > _LONG_COLUMNS * self.fill)
        if module is None:
            return None
        return cholmod.Cholmod(module, self.pattern, self.order, self.fill)

    def factor(self, values: Floats, unit: bool = False) -> Factor:
        if self._cholmod is None:
            return self.built_in(values, unit)
        kept = self._checked(values).copy()
        return self._cholmod.factor(kept, unit, lambda: self.built_in(kept, unit))

    def logdets(self, values: Callable[[Any], Floats], points: Sequence[Any]) -> list[float]:
        if self.flops > _SHORT_COLUMNS * self.fill:
            return super().logdets(values, points)

        def together(start: int) -> list[float]:
            rows = [self._checked(values(point)) for point in points[start : start + AT_ONCE]]
            spare = rows[:1] * (AT_ONCE - len(rows))
            return self._fronts.logdets(np.array(rows + spare))[: len(rows)]

        groups = self._each(together, range(0, len(points), AT_ONCE))
        return [value if np.isfinite(value) else np.nan for group in groups for value in group]

    def _rescue(self, values: Floats, unit: bool) -> Factor:
        raise NotPositiveDefinite


class LU(Analysis):
    """A = LU for square matrices on one pattern, in the order that suits A + A′.

    I − λW needs no pivoting while |λ| is below the reciprocal of |W|'s spectral radius, for it
    is then an H-matrix. Other matrices are watched for growth and, if need be, pivoted.
    """

    triangles = 2

    def _rescue(self, values: Floats, unit: bool) -> Factor:
        matrix = csr.with_values(self.pattern, values)
        if unit:
            matrix = matrix + sparse.eye_array(matrix.shape[0], format="csr")
        return PivotedFactor(self.pattern, matrix)

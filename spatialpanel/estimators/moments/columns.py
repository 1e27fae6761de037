"""Combinations of columns that are reduced to a triangle once, and never copied side by side.

Filtering, quasi-demeaning and splitting by stratum only recombine the same columns, so all the
regressions of a fit can share one pass over the rows.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import linalg

from spatialpanel._core.demean import split_periods
from spatialpanel._core.likelihood import triangle
from spatialpanel._typing import Floats
from spatialpanel.estimators.absorb import FixedEffects
from spatialpanel.estimators.moments.rows import Rows
from spatialpanel.estimators.sample import stack

#: So many rows of a regular panel are demeaned at a time, while they are in the cache.
_CHUNK_ROWS = 10_000


def lengths(values: Floats) -> Floats:
    return np.sqrt(np.einsum("ij,ij->j", values, values))


@dataclass(frozen=True, eq=False)
class Table:
    """PV, for the matrices ``blocks`` side by side as V and a projection P."""

    rows: Rows
    blocks: list[Floats]
    project: Callable[[Floats], None]  #: in place, on a column-major matrix
    r: Floats  #: r′r = V′PV

    @classmethod
    def of(
        cls, rows: Rows, blocks: Sequence[Floats], off: FixedEffects | Callable[[Floats], None]
    ) -> Table:
        """``off`` is the projection or the effects it removes. A repeated block is held once."""
        distinct = list({id(block): block for block in blocks if block.size}.values())
        project = rows.projector(off) if isinstance(off, FixedEffects) else off
        if isinstance(off, FixedEffects) and off.regular and off.panel.n_rows > _CHUNK_ROWS:
            return cls(rows, distinct, project, _reduce_in_chunks(distinct, off))
        values = stack(distinct)
        project(values)
        return cls(rows, distinct, project, triangle(values))

    @cached_property
    def spans(self) -> dict[int, slice]:
        """The columns of each block, by its identity."""
        found, start = {}, 0
        for block in self.blocks:
            found[id(block)] = slice(start, start := start + block.shape[1])
        return found

    @cached_property
    def lengths(self) -> Floats:
        return np.concatenate([lengths(block) for block in self.blocks])

    @cached_property
    def between(self) -> Floats:
        return stack([self.rows.between(block) for block in self.blocks])

    def pick(self, blocks: Sequence[Floats]) -> Floats:
        """The weights on V's columns that make these blocks."""
        eye = np.eye(len(self.r))
        return np.hstack([eye[:, :0], *(eye[:, self.spans[id(b)]] for b in blocks if b.size)])

    def within(self, weights: Floats) -> Columns:
        """PV · weights."""
        return Columns(self, weights, None, self.lengths @ np.abs(weights))

    def whole(self, weights: Floats) -> Columns:
        """V · weights, where P removes the unit means."""
        return replace(self.within(weights), outer=(weights.T @ self.between.T).T)

    def combine(self, weights: Floats) -> Floats:
        """PV · weights, on the rows."""
        out = np.zeros((len(self.blocks[0]), weights.shape[1]), order="F")
        for block in self.blocks:
            if (part := weights[self.spans[id(block)]]).any():
                linalg.blas.dgemm(1.0, block, part, 1.0, out, overwrite_c=True)
        if weights.any():
            self.project(out)
        return out

    def cross(self, vectors: Floats) -> Floats:
        """V′P vectors."""
        projected = stack([vectors])
        self.project(projected)
        return np.vstack([block.T @ projected for block in self.blocks])


def _reduce_in_chunks(blocks: Sequence[Floats], fixed: FixedEffects) -> Floats:
    """The triangle of a regular panel's demeaned columns, a few units at a time."""
    units, periods = fixed.panel.n_units, fixed.panel.n_periods
    grids = [block.T.reshape(-1, periods, units) for block in blocks]
    if by_period := "time" in fixed.roles:
        centres = np.concatenate([grid.mean(axis=2, keepdims=True) for grid in grids])
    step, parts = max(1, _CHUNK_ROWS // periods), []
    for start in range(0, units, step):
        chunk = np.concatenate([grid[..., start : start + step] for grid in grids])
        if by_period:
            chunk -= centres
        values = np.asfortranarray(chunk.reshape(len(chunk), -1).T)
        if "unit" in fixed.roles:
            split_periods(values, np.full(periods, periods**-0.5))
        parts.append(triangle(values))
    return triangle(np.asfortranarray(np.concatenate(parts)))


@dataclass(frozen=True, eq=False)
class Columns:
    """PV · ``inner``, plus the unit-constant columns whose ``Rows.between`` is ``outer``."""

    table: Table
    inner: Floats
    outer: Floats | None
    before: Floats  #: the lengths of what each column was made from, which its rounding scales with

    @classmethod
    def join(cls, parts: Sequence[Columns]) -> Columns:
        outer = [part.outer for part in parts if part.outer is not None]
        inner, before = np.hstack([p.inner for p in parts]), np.hstack([p.before for p in parts])
        return cls(parts[0].table, inner, stack(outer) if outer else None, before)

    def __len__(self) -> int:
        return self.inner.shape[1]

    def means(self) -> Columns:
        """The unit means."""
        return replace(self, inner=np.zeros_like(self.inner))

    def triangle(self) -> Floats:
        parts = [self.table.r @ self.inner]
        if self.outer is not None:
            used = np.flatnonzero(self.outer.any(axis=0))
            parts.append(np.zeros((len(used), len(self))))
            parts[1][:, used] = triangle(np.asfortranarray(self.outer[:, used]))
        return triangle(np.asfortranarray(np.vstack(parts)))

    def __matmul__(self, weights: Floats) -> Floats:
        matrix = weights.reshape(len(weights), 1) if weights.ndim == 1 else weights
        out = self.table.combine(self.inner @ matrix)
        if self.outer is not None:
            self.table.rows.add_between(out, (matrix.T @ self.outer.T).T)
        return out[:, 0] if weights.ndim == 1 else out

    def cross(self, vectors: Floats) -> Floats:
        """The columns' inner products with those of a matrix."""
        out = np.zeros((len(self), vectors.shape[1]))
        if self.inner.any():
            out += self.inner.T @ self.table.cross(vectors)
        if self.outer is not None:
            out += self.outer.T @ self.table.rows.between(vectors)
        return out

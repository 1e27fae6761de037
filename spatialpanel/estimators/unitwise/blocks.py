"""Symmetric matrices over the coefficients of all units, with a block for each linked pair."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from spatialpanel._typing import Floats, Integers
from spatialpanel.linalg import Cholesky, Factor


def transposed(blocks: Floats) -> Floats:
    return blocks.swapaxes(-1, -2)


def summed(left: Floats, right: Floats) -> Floats:
    """Σ_i left_i′ right_i."""
    return np.tensordot(left, right, ((0, 1), (0, 1)))


@dataclass(frozen=True, eq=False)
class Links:
    """Pairs of units in sorted order. Each comes both ways, and each unit is paired with itself."""

    rows: Integers
    columns: Integers
    _analyses: dict[int, tuple[Cholesky, Integers]] = field(default_factory=dict, init=False)

    def __reduce__(self) -> tuple[type[Links], tuple[Integers, Integers]]:
        return Links, (self.rows, self.columns)

    def matrix(self, blocks: Floats) -> sparse.bsr_array:
        starts = np.append(0, np.cumsum(np.bincount(self.rows)))
        return sparse.bsr_array((blocks, self.columns, starts))

    def analysis(self, size: int) -> tuple[Cholesky, Integers]:
        """For blocks of this size; and where each entry of its pattern is among the blocks'."""
        if size not in self._analyses:
            numbers = np.arange(1.0, len(self.rows) * size**2 + 1).reshape(-1, size, size)
            pattern = sparse.csr_array(self.matrix(numbers))
            pattern.sum_duplicates()
            self._analyses[size] = Cholesky(pattern), pattern.data.astype(np.int64) - 1
        return self._analyses[size]


@dataclass(frozen=True, eq=False)
class BlockMatrix:
    """Positive definite. It acts on arrays of units × coefficients × columns."""

    blocks: Floats
    links: Links | None = None  #: None if it is block-diagonal

    def __reduce__(self) -> tuple[type[BlockMatrix], tuple[Floats, Links | None]]:
        return BlockMatrix, (self.blocks, self.links)

    def times(self, values: Floats) -> Floats:
        if self.links is None:
            return self.blocks @ values
        product = self.links.matrix(self.blocks) @ values.reshape(-1, values.shape[2])
        return np.asarray(product).reshape(values.shape)

    def solve(self, values: Floats) -> Floats:
        if self.links is None:
            return self.inverse @ values
        return self._factor.solve(values.reshape(-1, values.shape[2])).reshape(values.shape)

    @cached_property
    def inverse(self) -> Floats:
        """The blocks of the inverse at the same pairs."""
        if self.links is None:
            return np.asarray(np.linalg.inv(self.blocks), dtype=float)
        entries = np.empty(self.blocks.size)
        entries[self.links.analysis(self.blocks.shape[1])[1]] = self._factor.inverse_entries()
        return entries.reshape(self.blocks.shape)

    @property
    def own_inverse(self) -> Floats:
        """Its diagonal blocks."""
        return self.inverse[self._diagonal]

    def plus(self, own: Floats) -> BlockMatrix:
        """With these added to the diagonal blocks."""
        blocks = self.blocks.copy()
        blocks[self._diagonal] += own
        return replace(self, blocks=blocks)

    def between(self, bases: Floats) -> BlockMatrix:
        """F′HF, where F has ``bases`` along its diagonal."""
        links = self.links
        left, right = (bases, bases) if links is None else (bases[links.rows], bases[links.columns])
        return replace(self, blocks=transposed(left) @ self.blocks @ right)

    @property
    def _diagonal(self) -> slice | Integers:
        links = self.links
        return slice(None) if links is None else np.flatnonzero(links.rows == links.columns)

    @cached_property
    def _factor(self) -> Factor:
        assert self.links is not None
        analysis, places = self.links.analysis(self.blocks.shape[1])
        return analysis.built_in(self.blocks.ravel()[places])

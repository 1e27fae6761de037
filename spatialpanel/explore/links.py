"""The sums of spatial weights that the moments of autocorrelation statistics need."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from spatialpanel._typing import Floats, Integers, Sparse
from spatialpanel.weights.matrices import link_rows, row_sums


@dataclass(frozen=True, eq=False)
class Links:
    """Distinct weights matrices over one list of units, each with the units that it covers."""

    blocks: tuple[Sparse, ...]
    present: Floats  #: units × blocks, ones and zeros

    @cached_property
    def shared(self) -> Floats:
        """For each two blocks, the number of units in both."""
        return self.present.T @ self.present

    @cached_property
    def sums(self) -> Floats:
        """Row sums, units × blocks."""
        return np.column_stack([row_sums(block) for block in self.blocks])

    @cached_property
    def totals(self) -> Floats:
        """S₀ of each block."""
        return self.sums.sum(axis=0)

    @cached_property
    def margins(self) -> Floats:
        """Row sums plus column sums, less their mean; units × blocks."""
        both = self.sums + np.column_stack([row_sums(block.T) for block in self.blocks])
        return (both - 2 * self.totals / self.shared.diagonal()) * self.present

    @cached_property
    def products(self) -> Floats:
        """Σ s_ij s*_ij for each two blocks, with s = (W + W′)/2. The diagonal is S₁/2."""
        _, entries = on_union([sparse.csr_array(block + block.T) for block in self.blocks])
        return (entries.T @ entries).toarray() / 4

    @cached_property
    def linked(self) -> Floats:
        """The number of links of each unit in all blocks."""
        return np.sum([np.diff(block.indptr) for block in self.blocks], axis=0)

    def lag(self, values: Floats, block_of: Integers) -> Floats:
        """Each column of ``values`` times its own block."""
        if len(self.blocks) == 1:
            return self.blocks[0] @ values
        out = np.empty(values.shape)
        for b, block in enumerate(self.blocks):
            out[:, block_of == b] = block @ values[:, block_of == b]
        return out


def on_union(blocks: Sequence[Sparse]) -> tuple[Integers, Sparse]:
    """The row pointers of the links that any block has, and the weights as links × blocks."""
    height, width = blocks[0].shape
    if len(blocks) == 1:
        places, indptr = np.arange(blocks[0].nnz), blocks[0].indptr.astype(np.int64)
    else:
        keys = np.concatenate([link_rows(block) * width + block.indices for block in blocks])
        union, places = np.unique(keys, return_inverse=True)
        indptr = np.searchsorted(union, np.arange(height + 1) * width).astype(np.int64)
    ends = np.cumsum([0, *(block.nnz for block in blocks)])
    data = np.concatenate([block.data for block in blocks])
    return indptr, sparse.csc_array((data, places, ends), shape=(indptr[-1], len(blocks)))


def embedded(block: Sparse, units: Integers, size: int) -> Sparse:
    """A matrix over the sorted ``units`` as one over all ``size`` units."""
    if len(units) == size:
        return block
    counts = np.zeros(size + 1, dtype=np.int64)
    counts[units + 1] = np.diff(block.indptr)
    return sparse.csr_array((block.data, units[block.indices], counts.cumsum()), (size, size))

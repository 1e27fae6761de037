"""Spatial weights laid over the rows of a panel."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from spatialpanel._typing import Floats, Integers, Sparse

#: From this many units on, a product for each period and column beats gathering them into one.
_LARGE = 2_000
#: The most rows that are gathered into one product, which copies them twice.
_GATHERED = 200_000


@dataclass(frozen=True, eq=False)
class PanelWeights:
    """The block-diagonal matrix diag(W_1, ..., W_T), each distinct block stored once.

    Block ``t`` is square over the units present in period ``t``, in the panel's row order.
    A balanced panel with one W has a single block.
    """

    blocks: tuple[Sparse, ...]  #: canonical CSR, zero diagonal, no stored zeros
    block_of: Integers  #: for each period, its position in ``blocks``
    starts: Integers  #: as ``Panel.starts``
    whole: Sparse | None = None  #: the matrix over all of ``Panel.units``; None if W varies

    @cached_property
    def islands(self) -> int:
        """The number of units without neighbours, in the period that has most."""
        return max(int((np.diff(block.indptr) == 0).sum()) for block in self.blocks)

    @cached_property
    def components(self) -> int:
        """The number of unconnected groups, islands included, in the period that has most."""
        from scipy.sparse.csgraph import connected_components

        return max(int(connected_components(block, directed=False)[0]) for block in self.blocks)

    def lag(self, x: Floats, transpose: bool = False) -> Floats:
        """W x (or W′x) for a vector, or each column of a matrix, over the panel's rows."""
        series = np.asarray(x, dtype=np.float64).reshape(len(x), -1).T
        out = np.empty(series.shape)
        for b, block in enumerate(self.blocks):
            matrix, n = block.T if transpose else block, block.shape[0]
            firsts = self.starts[:-1][self.block_of == b]
            if n >= _LARGE:
                for column, result in zip(series, out, strict=True):
                    for first in firsts:
                        result[first : first + n] = matrix @ column[first : first + n]
                continue
            step = _GATHERED // n
            for some in (firsts[k : k + step] for k in range(0, len(firsts), step)):
                rows: slice | Integers = slice(some[0], some[-1] + n)
                if len(self.blocks) > 1:
                    rows = (some[:, None] + np.arange(n)).ravel()
                product = matrix @ series[:, rows].reshape(-1, n).T
                out[:, rows] = product.T.reshape(len(series), len(some) * n)
        return out.T.reshape(np.shape(x))

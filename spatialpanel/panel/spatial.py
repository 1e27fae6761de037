"""Spatial weights laid over the rows of a panel."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from spatialpanel._typing import Floats, Integers, Sparse


@dataclass(frozen=True, eq=False)
class PanelWeights:
    """The block-diagonal matrix diag(W_1, ..., W_T), each distinct block stored once.

    Block ``t`` is square over the units present in period ``t``, in the panel's row order.
    A balanced panel with one W has a single block.
    """

    blocks: tuple[Sparse, ...]  #: canonical CSR, zero diagonal, no stored zeros
    block_of: Integers  #: for each period, its position in ``blocks``
    starts: Integers  #: as ``Panel.starts``

    def lag(self, x: Floats, transpose: bool = False) -> Floats:
        """W x (or W′x) for a vector, or each column of a matrix, over the panel's rows."""
        out = np.empty_like(x, dtype=np.float64)
        for t, b in enumerate(self.block_of):
            rows = slice(self.starts[t], self.starts[t + 1])
            out[rows] = (self.blocks[b].T if transpose else self.blocks[b]) @ x[rows]
        return out

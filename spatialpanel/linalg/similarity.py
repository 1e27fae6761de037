"""Weights that a diagonal scaling makes symmetric, such as row-standardised contiguity."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from spatialpanel._core import patterns
from spatialpanel._typing import Floats, Sparse
from spatialpanel.linalg import csr


@dataclass(frozen=True)
class Similarity:
    """The symmetric ``matrix`` S = D^½ W D^-½ (Ord 1975), where D has the diagonal ``scale``."""

    matrix: Sparse
    scale: Floats
    #: Whether some, and whether all, of the components with links are bipartite.
    partly_bipartite: bool
    bipartite: bool

    @property
    def spread(self) -> float:
        """The largest scale over the smallest: 1 if W is itself symmetric."""
        return float(self.scale.max() / self.scale.min())

    def root(self, transpose: bool) -> Floats:
        """The column r with h(W)B = h(S)(rB)/r, or the same for h(W′)."""
        root = np.sqrt(self.scale)[:, None]
        return 1 / root if transpose else root


def symmetrise(W: Sparse) -> Similarity | None:
    """W's symmetric form, if it has one. W must store no zeros."""
    indptr, indices, data = csr.arrays(W)
    mirror = patterns.mirror(indptr, indices)
    found = None if mirror is None else patterns.symmetrise(indptr, indices, data, mirror)
    if found is None:
        return None
    scale, values, some, every = found
    return Similarity(csr.with_values(W, values), scale, some, every)

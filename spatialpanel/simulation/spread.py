"""The simultaneous part of a model: from the right-hand side to the response."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from spatialpanel._typing import Floats
from spatialpanel.estimators.lag import SpatialLag


@dataclass(frozen=True, eq=False)
class Spread:
    """(I − λW)⁻¹. Several lags, or a λ for each row, come as one matrix with λ = 1."""

    lag: SpatialLag | None
    lam: float

    @classmethod
    def by_row(cls, lag: SpatialLag, lams: Floats) -> Spread:
        """(I − ΛW)⁻¹, where periods that share a block of W share their λ's too."""
        weights = lag.weights
        firsts = weights.starts[np.unique(weights.block_of, return_index=True)[1]]
        blocks = tuple(
            sparse.csr_array(sparse.diags_array(lams[first : first + block.shape[0]]) @ block)
            for first, block in zip(firsts, weights.blocks, strict=True)
        )
        return cls(SpatialLag.build(replace(weights, blocks=blocks, whole=None)), 1.0)

    def __call__(self, values: Floats) -> Floats:
        return values if self.lag is None else self.lag.solve(self.lam, values)

    def in_period(self, t: int, values: Floats) -> Floats:
        if self.lag is None:
            return values
        return self.lag.filters[self.lag.weights.block_of[t]].solve(self.lam, values)

"""The simultaneous part of a model: from the right-hand side to the response."""

from __future__ import annotations

from dataclasses import dataclass

from spatialpanel._typing import Floats
from spatialpanel.estimators.lag import SpatialLag


@dataclass(frozen=True, eq=False)
class Spread:
    """(I − λW)⁻¹. Several lags, or a λ for each row, come as one matrix with λ = 1."""

    lag: SpatialLag | None
    lam: float

    def __call__(self, values: Floats) -> Floats:
        return values if self.lag is None else self.lag.solve(self.lam, values)

    def in_period(self, t: int, values: Floats) -> Floats:
        if self.lag is None:
            return values
        return self.lag.filters[self.lag.weights.block_of[t]].solve(self.lam, values)

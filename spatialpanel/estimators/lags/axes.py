"""Search coordinates for the parameters that the standard model lacks."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from spatialpanel._typing import Floats
from spatialpanel.estimators.axes import Length


@dataclass(frozen=True)
class Free:
    """One of several spatial lags, whose range depends on the others.

    ``reach`` is the size at which it would be near a pole if it were alone. Poles repel the
    search by themselves. An end that is none must be given as ``lowest`` or ``highest``, so that
    the search can move along it.
    """

    reach: float
    lowest: float = -np.inf
    highest: float = np.inf
    neutral = 0.0

    @property
    def limits(self) -> tuple[float, float]:
        return self.coordinate(0.9999 * self.lowest), self.coordinate(0.9999 * self.highest)

    def value(self, x: float) -> float:
        return x * self.slope(x)

    def coordinate(self, value: float) -> float:
        return value / self.slope(0.0)

    def slope(self, x: float) -> float:
        # A fifth keeps the search's stencil fine enough near a pole, and its steps short.
        return self.reach / 5

    def grid(self, density: int) -> Floats:
        return np.linspace(-4.0, 4.5, 6 * density + 1)


@dataclass(frozen=True)
class Positive(Length):
    """A decay or a ratio of variances, on the log scale; peaks are sought across ``likely``."""

    likely: tuple[float, float]

    def grid(self, density: int) -> Floats:
        low, high = np.log(self.likely)
        return np.linspace(low, high, 4 * density + 1)

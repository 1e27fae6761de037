"""The ranges of covariance parameters, each mapped to a coordinate x that suits a search."""

from __future__ import annotations

from dataclasses import dataclass
from math import exp, expm1, log, log1p
from typing import Protocol

import numpy as np

from spatialpanel._typing import Floats


class Axis(Protocol):
    @property
    def limits(self) -> tuple[float, float]:
        """The range of x; an estimate at either end is on the boundary."""

    @property
    def neutral(self) -> float:
        """The x at which a search starts."""

    def value(self, x: float) -> float: ...

    def coordinate(self, value: float) -> float: ...

    def slope(self, x: float) -> float:
        """The derivative of ``value``."""

    def grid(self, density: int) -> Floats:
        """Values of x at which to look for peaks; ``density`` 1 is the coarsest."""


@dataclass(frozen=True)
class Interval:
    """A parameter strictly between two poles, on the logit scale."""

    lower: float
    upper: float
    reach: float = 12.0

    @property
    def limits(self) -> tuple[float, float]:
        return -self.reach, self.reach

    @property
    def neutral(self) -> float:
        return float(np.clip(self.coordinate(0.0), *self.limits))

    def value(self, x: float) -> float:
        return self.lower + (self.upper - self.lower) / (1.0 + exp(-x))

    def coordinate(self, value: float) -> float:
        return log((value - self.lower) / (self.upper - value))

    def slope(self, x: float) -> float:
        return (self.upper - self.lower) / (2.0 + exp(x) + exp(-x))

    def grid(self, density: int) -> Floats:
        # Stretched towards the poles, and shifted off zero, where sparse patterns collapse.
        steps = np.linspace(-1.0, 1.0, 6 * density + 1) + 0.01
        return np.clip(self.neutral + 2.5 * steps + 2.5 * steps**3, *self.limits)


@dataclass(frozen=True)
class Ratio:
    """A ratio of variances, zero included, as x = log(1 + size · ratio)."""

    size: float  #: the rows that share one draw, which sets the scale on which it matters
    limits = (0.0, 20.0)
    neutral = 1.0

    def value(self, x: float) -> float:
        return expm1(x) / self.size

    def coordinate(self, value: float) -> float:
        return log1p(value * self.size)

    def slope(self, x: float) -> float:
        return exp(x) / self.size

    def grid(self, density: int) -> Floats:
        return 0.05 + 10.0 * np.linspace(0.0, 1.0, 5 * min(density, 3) + 1) ** 1.5


@dataclass(frozen=True)
class Length:
    """A distance between two positive limits, on the log scale."""

    shortest: float
    typical: float
    longest: float

    @property
    def limits(self) -> tuple[float, float]:
        return log(self.shortest), log(self.longest)

    @property
    def neutral(self) -> float:
        return log(self.typical)

    def value(self, x: float) -> float:
        return exp(x)

    def coordinate(self, value: float) -> float:
        return log(value)

    def slope(self, x: float) -> float:
        return exp(x)

    def grid(self, density: int) -> Floats:
        return np.linspace(self.neutral - 2.0, self.limits[1] - 3.0, 6 * density + 1)

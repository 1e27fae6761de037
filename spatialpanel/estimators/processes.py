"""Spatial error processes. Each is written L u = ξ, where ξ has covariance S.

An autoregression has a sparse filter L and leaves S = V; the others have L = I and a sparse
or small S. That is all that the likelihood, the information and the forecasts need to know.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import reduce
from operator import add
from typing import ClassVar

import numpy as np

from spatialpanel._typing import Floats
from spatialpanel.estimators.algebra import Matrix, side_by_side
from spatialpanel.estimators.axes import Axis, Interval, Length, Ratio
from spatialpanel.estimators.space import Space


class Process:
    """No spatial dependence; the base of the real processes."""

    title: ClassVar[str] = ""  #: as in "... model with {title} errors"
    meaning: ClassVar[str] = ""  #: what the parameter is, for the summary
    dense: ClassVar[bool] = False
    #: ``filter`` and ``unmix`` together turn the errors into V's.
    invertible: ClassVar[bool] = True

    def axis(self, space: Space, wide: bool) -> Axis:
        """The parameter's range; unless ``wide``, it may be a part that is cheaper to find."""
        raise NotImplementedError

    def filter(self, space: Space, rho: float) -> Matrix | None:
        """L = I − ρW, or None for the identity."""
        return None

    def mixes(self, space: Space, rho: float) -> list[Matrix]:
        """The M_c of ξ = Σ M_c ν_c, for independent ν_c with covariance V; none if ξ = ν."""
        return []

    def unmix(self, space: Space, rho: float, values: Floats, transpose: bool) -> Floats:
        """M⁻¹ values, where there is just one M."""
        return values

    def covariance(self, space: Space, rho: float, psi: float) -> Matrix | None:
        """S, or None where it is V."""
        mixes = self.mixes(space, rho)
        if not mixes:
            return None
        own = space.covariance(psi)
        return reduce(add, (mix @ own @ mix.T for mix in mixes))

    def carry(self, space: Space, rho: float, dummies: Matrix) -> Matrix:
        """The loadings in ξ of unit effects that pass through the process."""
        return side_by_side([mix @ dummies for mix in self.mixes(space, rho)] or [dummies])


class Autoregressive(Process):
    """u = ρWu + ε (Anselin 1988)."""

    title = "spatially autoregressive"
    meaning = "spatial autoregression of the errors, u = rho W u + e"

    def axis(self, space: Space, wide: bool) -> Axis:
        return Interval(*space.lag.bounds(wide))

    def filter(self, space: Space, rho: float) -> Matrix:
        return space.eye - rho * space.W


class MovingAverage(Process):
    """u = (I + ρW)ε."""

    title = "spatial moving-average"
    meaning = "spatial moving average of the errors, u = e + rho W e"

    def axis(self, space: Space, wide: bool) -> Axis:
        lower, upper = space.lag.bounds(wide)
        # S is the square of a matrix that is singular at the ends, so stay further from them.
        return Interval(-upper, -lower, reach=9.0)

    def mixes(self, space: Space, rho: float) -> list[Matrix]:
        return [space.eye + rho * space.W]

    def unmix(self, space: Space, rho: float, values: Floats, transpose: bool) -> Floats:
        return space.lag.solve(-rho, values, transpose)


class ErrorComponents(Process):
    """u = Wη + ε with ρ = σ²_η/σ² (Kelejian and Robinson 1995)."""

    title = "spatial error-components"
    meaning = "variance of the spillover component s in u = W s + e, relative to that of e"
    invertible = False

    def axis(self, space: Space, wide: bool) -> Axis:
        return Ratio(float(space.lag.total(lambda f: (f.matrix.data**2).sum())) / space.size)

    def mixes(self, space: Space, rho: float) -> list[Matrix]:
        return [space.eye, np.sqrt(rho) * space.W]


@dataclass(frozen=True, eq=False)
class ExponentialDecay(Process):
    """Corr(u_i, u_j) = exp(−d_ij/ρ)."""

    title = "distance-decay"
    meaning = "range of the errors' correlation exp(-distance / rho)"
    dense = True
    invertible = False

    distances: Floats  #: units × units

    def axis(self, space: Space, wide: bool) -> Axis:
        nearest = np.partition(self.distances, 1, axis=1)[:, 1]
        return Length(nearest.min() / 20, float(np.median(nearest)), self.distances.max() * 50)

    def covariance(self, space: Space, rho: float, psi: float) -> Matrix:
        correlation = np.exp(-self.distances / rho)[np.ix_(space.unit, space.unit)]
        apart = np.abs(space.clock[:, None] - space.clock)
        in_time = apart == 0 if space.serial is None else psi**apart / (1.0 - psi**2)
        return space.weighted(correlation * in_time)

    def carry(self, space: Space, rho: float, dummies: Matrix) -> Matrix:
        return dummies @ np.linalg.cholesky(np.exp(-self.distances / rho))

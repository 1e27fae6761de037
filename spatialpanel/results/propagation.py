"""How a change in a regressor spreads: the part of the impacts that differs between models.

Every impact is Σ_c β_c m_c(γ), where c runs over the columns that the regressor enters and γ are
the parameters that spread it. A `Propagation` supplies m_c; the impacts routine does the rest.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, partial
from typing import Protocol

import numpy as np

from spatialpanel._typing import Booleans, Floats
from spatialpanel.estimators.lag import SpatialLag
from spatialpanel.estimators.model import Model
from spatialpanel.results.channels import Channel
from spatialpanel.results.multipliers import Multipliers

#: From (direct, total) to (direct, indirect, total).
SPREAD = np.array([[1.0, 0.0], [-1.0, 1.0], [0.0, 1.0]])


@dataclass(frozen=True)
class Measure:
    """The m numbers that summarise a channel, for a column with coefficient 1."""

    #: At the estimates, as m × (1 + len(γ)): the values, then their derivatives in γ.
    at: Callable[[Channel], Floats]
    #: At draws × len(γ) values of γ, as m × draws. None leaves only the delta method.
    draws: Callable[[Channel, Floats], Floats] | None = None


class Propagation(Protocol):
    """A measure that a model lacks raises a ModelError."""

    positions: list[int]  #: of γ in ``Estimate.values``

    def admissible(self, sample: Floats) -> Booleans:
        """Which rows of draws × len(γ) have impacts."""

    def average(self) -> Measure:
        """Direct, indirect and total."""

    def by_order(self, orders: int) -> Measure:
        """Those three for each order up to ``orders``, and then for all higher ones."""

    def by_unit(self) -> Measure:
        """Direct, received and emitted, for each unit."""

    def of_change(self, change: Floats) -> Measure:
        """Each unit's response to a change of this size in each unit."""


def in_range(lag: SpatialLag | None, lams: Floats) -> Booleans:
    if lag is None:
        return np.ones(len(lams), dtype=bool)
    lower, upper = lag.bounds_around(lams)
    return (lower < lams) & (lams < upper)


class SamePeriod:
    """Through (I − λW)⁻¹; γ is λ, or empty without a spatial lag.

    With ``at_once``, channels that have a delay carry nothing.
    """

    def __init__(self, model: Model, lam: float, at_once: bool = False) -> None:
        self._lag, self._lam, self._multipliers = model.lag, lam, Multipliers(model)
        self.positions = [] if model.lag is None else [len(model.design.columns)]
        self._at_once = at_once

    def admissible(self, sample: Floats) -> Booleans:
        return in_range(self._lag, sample.sum(axis=1))

    def average(self) -> Measure:
        return self._measure(self._average, self._average_draws)

    def by_order(self, orders: int) -> Measure:
        """Order q collects the paths of q steps: λ^p W^p M, where M has q − p factors."""

        @cache
        def powers(channel: Channel) -> Floats:
            count = max(orders + 1 - len(channel.chain), 0)
            return self._multipliers[channel].powers(count) @ SPREAD.T

        def table(channel: Channel, weights: Callable[[int], Floats], whole: Floats) -> Floats:
            out = np.zeros((orders + 2, *whole.shape))
            for p, row in enumerate(powers(channel)):
                out[p + len(channel.chain)] = np.outer(row, weights(p))
            rest = whole - out.sum(axis=0)
            # The whole is known to about nine digits; a smaller remainder is noise.
            out[-1] = rest * (np.abs(rest[:, :1]) > 1e-9 * np.abs(whole[:, :1]).max())
            return out.reshape(-1, whole.shape[1])

        def at(channel: Channel) -> Floats:
            return table(channel, partial(_power, self._lam), self._average(channel))

        def draws(channel: Channel, lams: Floats) -> Floats:
            return table(channel, lambda p: lams**p, self._average_draws(channel, lams))

        return self._measure(at, draws)

    def by_unit(self) -> Measure:
        return self._measure(lambda c: self._multipliers[c].by_unit(self._lam).reshape(-1, 2))

    def of_change(self, change: Floats) -> Measure:
        return self._measure(lambda c: self._multipliers[c].of_change(self._lam, change))

    def _average(self, channel: Channel) -> Floats:
        return SPREAD @ np.array(self._multipliers[channel].at(self._lam)).T

    def _average_draws(self, channel: Channel, lams: Floats) -> Floats:
        return SPREAD @ self._multipliers[channel].draws(lams)

    def _measure(
        self,
        at: Callable[[Channel], Floats],
        draws: Callable[[Channel, Floats], Floats] | None = None,
    ) -> Measure:
        """From functions of λ, which is 0 without a spatial lag."""

        def counts(channel: Channel) -> bool:
            return not (self._at_once and channel.delay)

        return Measure(
            lambda c: counts(c) * at(c)[:, : 1 + len(self.positions)],
            None if draws is None else lambda c, sample: counts(c) * draws(c, sample.sum(axis=1)),
        )


def _power(lam: float, p: int) -> Floats:
    """λ^p and its derivative."""
    return np.array([lam**p, p * lam ** max(p - 1, 0)])

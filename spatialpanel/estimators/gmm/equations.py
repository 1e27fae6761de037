"""The equations M_i u_i that a unit's rows give once its effect is removed."""

from __future__ import annotations

from typing import Protocol

import numpy as np

from spatialpanel._typing import Booleans, Floats, Integers
from spatialpanel.estimators.gmm.grid import Grid


class Equations(Protocol):
    """M, from (period, unit) arrays to (equation, unit) arrays that are zero outside ``mask``."""

    period: Integers  #: of each equation
    level: Booleans  #: the equations that keep the unit effect; they come last
    mask: Booleans  #: equations × units: which units have each
    overlap: Floats  #: M_i M_i′, between any two equations that unit i has
    reach: int  #: an equation's earliest error lies this many periods before its own

    def apply(self, values: Floats) -> Floats: ...

    def adjoint(self, values: Floats) -> Floats: ...

    def totals(self, e: int, values: Floats) -> Floats:
        """Σ_i values_i M_i[e, ·], for rows of ``values`` that are zero outside ``mask[e]``."""


class Differences:
    """First differences (Arellano and Bond 1991), and levels too (Blundell and Bond 1998)."""

    reach = 1

    def __init__(self, grid: Grid, levels: bool = False) -> None:
        present, before = grid.present, grid.earlier(1)
        both = present & present[before] & (before >= 0)[:, None]
        changes = np.flatnonzero(both.any(axis=1))
        kept = np.flatnonzero(present.any(axis=1) & levels)
        self.period = np.concatenate([changes, kept])
        self.level = np.arange(len(self.period)) >= len(changes)
        self.mask = np.concatenate([both[changes], present[kept]])
        self._before = before[changes]
        self._matrix = np.eye(len(present))[self.period]
        self._matrix[np.arange(len(changes)), self._before] = -1.0
        self.overlap = self._matrix @ self._matrix.T

    def apply(self, values: Floats) -> Floats:
        out = np.take(values, self.period, axis=-2)
        out[..., : len(self._before), :] -= values[..., self._before, :]
        out *= self.mask
        return out

    def adjoint(self, values: Floats) -> Floats:
        return self._matrix.T @ (values * self.mask)

    def totals(self, e: int, values: Floats) -> Floats:
        return np.outer(values.sum(axis=1), self._matrix[e])


class Deviations:
    """Forward orthogonal deviations (Arellano and Bover 1995), which reach across gaps.

    u*_t = √(n/(n + 1)) (u_t − the mean of the unit's n later rows).
    """

    reach = 0

    def __init__(self, grid: Grid) -> None:
        self._present = grid.present
        later = _later(grid.present.astype(float))
        mask = grid.present & (later > 0)
        self.period = np.flatnonzero(mask.any(axis=1))
        self.level = np.zeros(len(self.period), dtype=bool)
        self.mask, later = mask[self.period], later[self.period]
        self.overlap = np.eye(len(self.period))
        self._own = self.mask * np.sqrt(later / (later + 1))
        self._each = self._own / np.maximum(later, 1)

    def apply(self, values: Floats) -> Floats:
        sums = _later(values * self._present)[..., self.period, :]
        return self._own * values[..., self.period, :] - self._each * sums

    def adjoint(self, values: Floats) -> Floats:
        out, shares = np.zeros(self._present.shape), np.zeros(self._present.shape)
        out[self.period], shares[self.period + 1] = self._own * values, self._each * values
        return out - self._present * np.cumsum(shares, axis=0)

    def totals(self, e: int, values: Floats) -> Floats:
        t, out = self.period[e], np.zeros((len(values), len(self._present)))
        out[:, t] = values @ self._own[e]
        out[:, t + 1 :] = -(values * self._each[e]) @ self._present[t + 1 :].T
        return out


def _later(values: Floats) -> Floats:
    """The sum over all later periods."""
    out = np.zeros_like(values)
    for t in range(values.shape[-2] - 2, -1, -1):
        out[..., t, :] = out[..., t + 1, :] + values[..., t + 1, :]
    return out

"""A design's columns as the regressions of single units take them."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from spatialpanel._typing import Booleans, Floats
from spatialpanel.errors import ModelError, listing
from spatialpanel.estimators.model import Model
from spatialpanel.estimators.sample import TOLERANCE, stack
from spatialpanel.estimators.unitwise.regressions import SPARE, UnitRegressions, require_periods
from spatialpanel.formula.design import Design


def with_levels(design: Design) -> Floats:
    """The intercept and trend of ``fe()`` and ``trend()``, and then the regressors."""
    ones = np.ones(design.panel.n_rows)
    effects = sorted(design.fixed, key=lambda effect: effect.slope is not None)
    return stack([*(ones if e.slope is None else e.slope for e in effects), design.X])


@dataclass(frozen=True, eq=False)
class UnitColumns:
    model: Model

    @property
    def skip(self) -> int:
        """The leading columns that are fixed effects."""
        return len(self.model.design.fixed)

    @cached_property
    def values(self) -> Floats:
        """The fixed effects, the regressors, Wy if it is in the model, and y."""
        design, lag = self.model.design, self.model.lag
        return stack([with_levels(design), *([lag.lag(design.y)] if lag else []), design.y])

    @cached_property
    def scale(self) -> Floats:
        """The roots of the observation weights."""
        weights = self.model.design.row_weights
        return np.ones(len(self.values)) if weights is None else np.sqrt(weights)

    def wide(self, keep: Booleans | None = None) -> Floats:
        """Weighted, as units × periods × columns; zero on the rows that are absent or not kept."""
        panel, scale = self.model.design.panel, self.scale if keep is None else self.scale * keep
        out = np.zeros((panel.n_units, panel.n_periods, self.values.shape[1]))
        out[panel.unit, panel.period] = self.values * scale[:, None]
        return out

    def residuals(self, levels: Floats, coefficients: Floats) -> Floats:
        own = np.hstack([levels, coefficients])[self.model.design.panel.unit]
        return self.values[:, -1] - np.einsum("ij,ij->i", self.values[:, :-1], own)

    def regress(self, half: Booleans | None = None) -> UnitRegressions:
        """On all rows, or on a ``half`` for the jackknife. Refuses units that cannot be fitted."""
        panel, needed = self.model.design.panel, self.values.shape[1]
        advice = "Use fewer terms, or leave out those units."
        if half is not None:
            needed += SPARE - 1
            advice = "The jackknife needs that. Use fewer terms, or pass correction='none'."
        counts = np.bincount(panel.unit, half, panel.n_units).astype(np.int64)
        require_periods(panel, counts < needed, needed, advice, half is not None)
        found = UnitRegressions.of(self.wide(half), counts)
        lengths = np.linalg.norm(found.triangles, axis=1)
        flat = np.abs(found.triangles.diagonal(axis1=1, axis2=2)) <= TOLERANCE * lengths
        if flat.any():
            j = int(flat.any(axis=0).argmax())
            where = f"{panel.units.name} {listing(panel.units[flat[:, j]])}"
            where = where if half is None else f"one half of the series of {where}"
            raise ModelError(f"Within {where}, {self._flaw(j)} {advice}")
        return found

    def _flaw(self, j: int) -> str:
        design = self.model.design
        names = ["the trend"] * self.skip + [repr(column.name) for column in design.columns]
        names += [f"W({design.response})"] * design.spatial_lag
        if j == len(names):
            return f"{design.response!r} is constant or fitted exactly, so it has no variance."
        spatial = j >= self.skip and (
            j - self.skip == len(design.columns) or design.columns[j - self.skip].spatial
        )
        return (
            f"{names[j]} is constant or collinear with the other terms, so it has no coefficient "
            f"of its own there{', as in a unit without neighbours' if spatial else ''}."
        )

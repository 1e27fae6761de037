"""The factors that are observed: a constant, a trend and cross-sectional averages.

Each unit has its own loading on each. Columns are held as the rows of an array throughout this
package, so that in a balanced panel each reshapes to periods × units.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from spatialpanel._typing import Booleans, Floats, Integers
from spatialpanel.errors import DroppedWarning, ModelError, listing, warn
from spatialpanel.estimators.sample import TOLERANCE
from spatialpanel.formula.design import Design
from spatialpanel.panel.layout import Panel


@dataclass(frozen=True, eq=False)
class Observed:
    """H, periods × factors, and each unit's projection P_i on H over the periods that it has."""

    panel: Panel
    names: tuple[str, ...]
    series: Floats
    averages: int  #: how many of the last columns are averages
    notes: tuple[str, ...] = ()
    keep: Booleans | None = None  #: the rows to use, if not all; the others come out as zero

    @classmethod
    def of(cls, design: Design) -> Observed:
        panel, common = design.panel, design.common
        assert common is not None
        slopes = [e.slope for e in design.fixed if e.grouping.role == "unit"]
        names = ["Intercept"] * bool(slopes) + ["trend"] * any(s is not None for s in slopes)
        series = np.vander(panel.clock.astype(float), len(names), increasing=True)
        if panel.n_periods <= len(names) + len(common.names) and common.averaged:
            raise ModelError(
                f"{common.text} gives each unit {len(names) + len(common.names)} coefficients, but "
                f"there are only {panel.n_periods} periods. List fewer averages, as in "
                f"csa({design.response}), or fewer lags, as in csa(lags=0)."
            )
        deterministic, redundant = len(names), []
        for name, average in zip(common.names, common.averages.T, strict=True):
            wider = np.column_stack([series, average])
            if abs(np.linalg.qr(wider)[1][-1, -1]) > TOLERANCE * np.linalg.norm(average):
                series, names = wider, [*names, f"csa({name})"]
            else:
                redundant.append(name)
        notes: tuple[str, ...] = ()
        if redundant:
            notes = (
                f"Left out the averages of {listing(redundant)}, which are constant or follow "
                "from the others. That changes no estimate.",
            )
            warn(notes[0], DroppedWarning)
        return cls(panel, tuple(names), series, len(names) - deterministic, notes)

    @property
    def shared(self) -> bool:
        """Whether all units have the same projection."""
        return self.panel.balanced and self.keep is None

    @cached_property
    def _factored(self) -> tuple[Floats, Floats]:
        if not self.names:
            return self.series, np.empty((0, 0))
        q, r = np.linalg.qr(self.series)
        return q, r

    @cached_property
    def _own(self) -> tuple[Floats, Floats]:
        """For each unit, an orthonormal basis, and the map from it to the shared one."""
        present = self.wide(np.ones((1, self.panel.n_rows)))
        u, sizes, vt = np.linalg.svd(present * self._factored[0], full_matrices=False)
        full = sizes > TOLERANCE
        return u * full[:, None], vt.swapaxes(1, 2) / np.where(full, sizes, np.inf)[:, None]

    @property
    def basis(self) -> Floats:
        """Units × periods × factors, with one unit standing for all where they are alike."""
        return self._factored[0][None] if self.shared else self._own[0]

    def wide(self, columns: Floats) -> Floats:
        """Units × periods × columns, with zeros for the rows that are missing."""
        panel = self.panel
        out = np.zeros((panel.n_units, panel.n_periods, len(columns)))
        out[panel.unit, panel.period] = (columns if self.keep is None else columns * self.keep).T
        return out

    def remove(self, columns: Floats) -> Floats:
        """(I − P) of each column."""
        panel, basis = self.panel, self.basis
        if self.shared:
            grid = columns.reshape(len(columns), panel.n_periods, panel.n_units)
            return (grid - basis[0] @ (basis[0].T @ grid)).reshape(columns.shape)
        grid = self.wide(columns)
        grid -= basis @ (basis.swapaxes(1, 2) @ grid)
        return np.ascontiguousarray(grid[panel.unit, panel.period].T)

    def loadings(self, values: Floats) -> Floats:
        """Each unit's coefficients on H; NaN for a unit whose periods do not determine them."""
        found = self.basis.swapaxes(1, 2) @ self.wide(values[None])
        if not self.shared:
            found = self._own[1] @ found
        loadings = np.linalg.solve(self._factored[1], found[..., 0].T).T
        return np.where((self.ranks < len(self.names))[:, None], np.nan, loadings)

    @cached_property
    def leverage(self) -> Floats:
        """The diagonal of P, on the rows."""
        panel = self.panel
        return (self.basis**2).sum(axis=2)[0 if self.shared else panel.unit, panel.period]

    @cached_property
    def ranks(self) -> Integers:
        ranks = (self.basis**2).sum(axis=(1, 2)).round().astype(np.int64)
        return np.broadcast_to(ranks, self.panel.n_units)

    @property
    def left(self) -> Integers:
        """The periods that each unit has left."""
        counts = np.bincount(self.panel.unit, self.keep, self.panel.n_units)
        return counts.astype(np.int64) - self.ranks


def overlaps(basis: Floats, clock: Integers) -> Floats:
    """p_h = Σ_t P[t, t − h] for h = 0, 1, ..., averaged over the units' projections."""
    columns = basis.swapaxes(0, 1).reshape(len(clock), -1)
    later, earlier = np.tril_indices(len(clock))
    projection = columns @ columns.T / len(basis)
    return np.bincount(clock[later] - clock[earlier], projection[later, earlier]).astype(float)

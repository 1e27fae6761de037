"""Least squares for each unit, all at once, and its half-panel jackknife."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from spatialpanel._typing import Booleans, Floats, Integers
from spatialpanel.errors import ModelError, listing
from spatialpanel.estimators.unitwise.blocks import BlockMatrix
from spatialpanel.panel.layout import Panel

#: The degrees of freedom that each half needs: with fewer, its slopes may have no variance.
SPARE = 3


@dataclass(frozen=True, eq=False)
class UnitRegressions:
    """The triangles of [X_i, y_i], with X_i = Q_i R_i.

    A unit's own regressors are often nearly collinear, so the work is done on its coordinates
    c_i = R_i b_i, the coefficients of Q_i.
    """

    triangles: Floats  #: units × (m + 1) × (m + 1)
    left: Integers  #: each unit's periods, less the columns that were removed beforehand

    @classmethod
    def of(cls, wide: Floats, left: Integers) -> UnitRegressions:
        """From units × periods × columns, with zeros for the rows that are missing."""
        return cls(np.asarray(np.linalg.qr(wide, mode="r")), left)

    @property
    def size(self) -> int:
        return self.triangles.shape[2] - 1

    @property
    def R(self) -> Floats:
        return self.triangles[:, :-1, :-1]

    @cached_property
    def root(self) -> Floats:
        """R_i⁻¹, which turns coordinates into coefficients."""
        return np.asarray(np.linalg.inv(self.R), dtype=float)

    @property
    def coordinates(self) -> Floats:
        return self.triangles[:, :-1, -1:]

    @property
    def coefficients(self) -> Floats:
        return (self.root @ self.coordinates)[..., 0]

    @property
    def dof(self) -> Integers:
        return self.left - self.size

    @property
    def ssr(self) -> Floats:
        return self.triangles[:, -1, -1] ** 2

    @property
    def variances(self) -> Floats:
        return self.ssr / self.dof

    def weighted(self, variances: Floats) -> tuple[Floats, BlockMatrix]:
        """The coordinates and their precision, if the units' errors have these variances."""
        return self.coordinates, BlockMatrix(np.eye(self.size) / variances[:, None, None])

    def squares(self, coordinates: Floats) -> Floats:
        """Each unit's sum of squared errors at other coordinates."""
        return self.ssr + ((coordinates - self.coordinates) ** 2).sum(axis=(1, 2))


def require_periods(
    panel: Panel, short: Booleans, needed: int, advice: str, half: bool = False
) -> None:
    if short.any():
        raise ModelError(
            f"A regression for each unit needs {needed} periods"
            f"{' in each half of its series' if half else ''}, which {panel.units.name or 'unit'} "
            f"{listing(panel.units[short])} lack. {advice}"
        )


def jackknife(
    panel: Panel,
    whole: UnitRegressions,
    regress: Callable[[Booleans], UnitRegressions],
    level: int = 0,
) -> Floats:
    """Each unit's coefficients, extrapolated from its two halves (Chudik and Pesaran 2015).

    Their 2b − (b₁ + b₂)/2 supposes a bias in 1/T. It is nearer to 1/(T − m) with m observed
    factors, which each half loses in full, so their weights would overshoot. The first ``level``
    columns are such factors too, and are fitted again beside the corrected slopes.
    """
    present = np.zeros((panel.n_units, panel.n_periods), dtype=bool)
    present[panel.unit, panel.period] = True
    seen = present.cumsum(axis=1)
    first = (2 * seen <= seen[:, -1:])[panel.unit, panel.period]
    halves: Sequence[UnitRegressions] = [regress(first), regress(~first)]
    parts = np.mean([half.coefficients for half in halves], axis=0)
    ratio = np.mean([(whole.left - level) / (half.left - level) for half in halves], axis=0)
    change = (whole.coefficients - parts) / (ratio[:, None] - 1.0)
    moved = whole.R[:, :level, level:] @ change[:, level:, None]
    change[:, :level] = -(whole.root[:, :level, :level] @ moved)[..., 0]
    return whole.coefficients + change

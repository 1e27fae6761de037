"""Ω on all rows, as independent strata.

On a balanced panel with one W, Prais–Winsten followed by a split into each unit's (weighted)
mean and the deviations from it makes Ω block diagonal: one *between* stratum, which holds the
unit effects, and T − 1 equal *within* strata. Each has N rows (Wansbeek and Kapteyn 1982).
Any other panel is a single stratum of all its rows.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from spatialpanel._core.demean import split_periods
from spatialpanel._typing import Floats
from spatialpanel.estimators.lag import by_period
from spatialpanel.estimators.mixed import Layer, Mixed
from spatialpanel.estimators.serial import Serial
from spatialpanel.estimators.space import Theta


@dataclass(frozen=True, eq=False)
class Stratum:
    model: Mixed
    copies: int
    absorbed: bool = False  #: unit fixed effects leave nothing of it


@dataclass(frozen=True, eq=False)
class Layout:
    """How the rows fall into layers; the same for every θ."""

    within: Layer
    periods: int = 1  #: the copies of a layer that make up the panel
    between: Layer | None = None  #: None without unit-level effects
    absorbed: bool = False
    serial: Serial | None = None  #: over the periods, when it is not inside the layer


def _fresh(values: Floats) -> Floats:
    """A column-major copy. Streamed values make one by themselves."""
    return np.array(values, dtype=float, order="F") if isinstance(values, np.ndarray) else values[:]


class Covariance:
    """Ω and Π at given θ, applied to vectors or matrices over the panel's rows."""

    def __init__(self, layout: Layout, theta: Theta) -> None:
        self.layout, self.theta = layout, theta
        self.size = layout.within.space.size

    @cached_property
    def _ones(self) -> Floats:
        """A constant series after Prais–Winsten."""
        if self.layout.serial is None:
            return np.ones(self.layout.periods)
        scale, carried = self.layout.serial.steps(self.theta.psi)
        scale[1:] *= 1.0 - carried
        return scale

    @property
    def direction(self) -> Floats:
        """The unit vector over periods that defines the between stratum."""
        return self._ones / np.linalg.norm(self._ones)

    @cached_property
    def strata(self) -> tuple[Stratum, ...]:
        """The within stratum, then the between stratum if there is one."""
        layout = self.layout
        within = Mixed(layout.within, self.theta)
        if layout.between is None:
            return (Stratum(within, layout.periods),)
        between = within
        if layout.between is not layout.within:
            between = Mixed(layout.between, self.theta, float(self._ones @ self._ones))
        return Stratum(within, layout.periods - 1), Stratum(between, 1, layout.absorbed)

    def kept(self, restricted: bool) -> list[Stratum]:
        """The strata that the likelihood covers."""
        return [s for s in self.strata if not (restricted and s.absorbed)]

    def serial_logdet(self, restricted: bool) -> float:
        """The part of log|Ω| that Prais–Winsten takes out of the strata."""
        layout = self.layout
        if layout.serial is None:
            return 0.0
        series = self.size - (restricted and layout.within.D is not None)
        each = layout.serial.logdet(self.theta.psi)
        if restricted and layout.absorbed:
            each += float(np.log(self._ones @ self._ones / layout.periods))
        return series * each

    def split(self, values: Floats) -> list[Floats]:
        """Each stratum's part of a matrix. The within part keeps T periods, of rank T − 1."""
        if self.layout.between is None:
            return [values]
        within = _fresh(values)
        return [within, split_periods(within, self.direction)]

    def serial(self, values: Floats, transpose: bool = False, inverse: bool = False) -> Floats:
        """The Prais–Winsten transformation C, or its transpose, or the inverse of either."""
        if self.layout.serial is None:
            return values
        scale, carried = self.layout.serial.steps(self.theta.psi)
        out = _fresh(values)
        cube = out.reshape(self.size, len(scale), -1, order="F")
        scale, carried = scale[:, None], carried[:, None]
        if transpose != inverse:
            cube *= 1 / scale if inverse else scale
        if not inverse:
            source, target = (np.s_[1:], np.s_[:-1]) if transpose else (np.s_[:-1], np.s_[1:])
            cube[:, target] -= carried * cube[:, source]
        elif transpose:
            for t in reversed(range(len(carried))):
                cube[:, t] += carried[t] * cube[:, t + 1]
        else:
            for t in range(len(carried)):
                cube[:, t + 1] += carried[t] * cube[:, t]
        if transpose == inverse:
            cube *= 1 / scale if inverse else scale
        return out

    def each(self, action: Callable[[Stratum, Floats], Floats], values: Floats) -> Floats:
        """Apply a linear map in each stratum to values that are past Prais–Winsten."""
        matrix = values.reshape(len(values), -1, order="F")
        parts = self.split(matrix)
        out = by_period(lambda v: action(self.strata[0], v), parts[0], self.size)
        if len(parts) == 2:
            between = action(self.strata[1], parts[1])
            for t, e in enumerate(self.direction):
                out[t * self.size : (t + 1) * self.size] += e * between
        return out.reshape(values.shape, order="F")

    def apply(self, values: Floats) -> Floats:
        """Ω values."""
        values = self.serial(values, transpose=True, inverse=True)
        return self.serial(self.each(lambda s, v: s.model.apply(v), values), inverse=True)

    def solve(self, values: Floats) -> Floats:
        """Ω⁻¹ values."""
        out = self.each(lambda s, v: s.model.solve(v), self.serial(values))
        return self.serial(out, transpose=True)

    def project(self, values: Floats) -> Floats:
        """Π values, where Π = Ω⁻¹ − Ω⁻¹D(D′Ω⁻¹D)⁻¹D′Ω⁻¹."""
        out = self.each(
            lambda s, v: 0 * v if s.absorbed else s.model.project(v), self.serial(values)
        )
        return self.serial(out, transpose=True)

    def residual(self, values: Floats) -> Floats:
        """ΩΠ values: what generalised least squares on the fixed effects leaves."""
        out = self.each(
            lambda s, v: 0 * v if s.absorbed else s.model.residual(v), self.serial(values)
        )
        return self.serial(out, inverse=True)

"""Drawing the errors u, with Cov u = σ²Ω(θ), from the processes that define Ω."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from spatialpanel._typing import Floats, Integers
from spatialpanel.errors import ModelError, check_option
from spatialpanel.estimators.lag import SpatialLag
from spatialpanel.estimators.processes import Autoregressive, ExponentialDecay, Process
from spatialpanel.estimators.space import Space, Theta
from spatialpanel.estimators.structure import ErrorStructure
from spatialpanel.formula.design import RandomEffect
from spatialpanel.panel.codes import nested

#: Gives an array of this shape, of independent draws with mean 0 and variance 1.
Law = Callable[[np.random.Generator, tuple[int, ...]], Floats]


def normal(rng: np.random.Generator, shape: tuple[int, ...]) -> Floats:
    return rng.standard_normal(shape)


def _student(rng: np.random.Generator, shape: tuple[int, ...]) -> Floats:
    return rng.standard_t(5, shape) * np.sqrt(3 / 5)


def _skewed(rng: np.random.Generator, shape: tuple[int, ...]) -> Floats:
    return (rng.chisquare(3, shape) - 3) / np.sqrt(6)


_LAWS: dict[str, Law] = {"normal": normal, "student": _student, "skewed": _skewed}


def parse_law(innovations: str | Law) -> Law:
    if callable(innovations):
        return innovations
    check_option("innovations", innovations, _LAWS)
    return _LAWS[innovations]


class _Field:
    """A spatial process at one value of its parameter, on the rows of one matrix."""

    def __init__(self, process: Process, lag: SpatialLag | None, rho: float) -> None:
        self.lag, self.rho = lag if isinstance(process, Autoregressive) else None, rho
        none = np.zeros(0 if lag is None else lag.size, dtype=np.int64)
        space = Space(none, none, lag, dense=False)
        self.mixes = process.mixes(space, rho)
        self.sources = len(self.mixes) or 1
        #: A process on distances acts on all units, present or not.
        self.root = None
        if isinstance(process, ExponentialDecay):
            self.root = process.carry(space, rho, np.eye(len(process.distances)))

    def across(self, draws: Floats) -> Floats:
        """On sources × units × any: the part of the process that needs every unit."""
        return draws if self.root is None else self.root @ draws

    def __call__(self, parts: Floats) -> Floats:
        """L⁻¹ Σ M_c ν_c, on sources × rows × any."""
        mixed = [mix @ part for mix, part in zip(self.mixes, parts, strict=False)] or [parts[0]]
        total = sum(mixed[1:], mixed[0])
        return total if self.lag is None else self.lag.solve(self.rho, total)


@dataclass(frozen=True, eq=False)
class Errors:
    """One draw, over the design's rows."""

    total: Floats
    innovations: Floats  #: with variance 1
    series: Floats  #: sources × units × periods, before weights and the spatial process
    lasting: Floats  #: the random effects that stay with a unit
    passing: Floats  #: the other random effects


@dataclass(frozen=True, eq=False)
class Shocks:
    structure: ErrorStructure
    theta: Theta
    sigma: float | Floats  #: one value, or one for each row
    law: Law = normal

    def innovations(self, rng: np.random.Generator, periods: int | None = None) -> Floats:
        """Sources × units × periods; by default, the panel's periods."""
        panel = self.structure.design.panel
        shape = (self._field.sources, panel.n_units, periods or panel.n_periods)
        found = np.asarray(self.law(rng, shape), dtype=float)
        if found.shape != shape or not np.isfinite(found).all():
            raise ModelError(
                "innovations(rng, shape) must give finite numbers in an array of that shape, as "
                "lambda rng, shape: rng.standard_normal(shape) does."
            )
        return found

    def draw(self, rng: np.random.Generator, innovations: Floats | None = None) -> Errors:
        design = self.structure.design
        panel = design.panel
        innovations = self.innovations(rng) if innovations is None else innovations
        series = self._serial(innovations, np.diff(panel.clock))
        cells = np.s_[:, panel.unit, panel.period]
        remainder = self._field(self._field.across(series)[cells] * self._scale)
        lasting, passing = np.zeros((2, panel.n_rows))
        for effect, phi in zip(design.random, self.theta.phi, strict=True):
            target = lasting if nested(panel.unit, effect.grouping.codes) else passing
            target += self.sigma * np.sqrt(phi) * self._effect(effect, rng)
        return Errors(
            remainder + lasting + passing, innovations[cells][0], series, lasting, passing
        )

    def before(self, errors: Errors, t: int, periods: int, rng: np.random.Generator) -> Floats:
        """The remainder errors of period ``t``'s units in the ``periods`` that lead up to it.

        A stationary Gaussian AR(1) is the same backwards, so the past is drawn from the present.
        """
        panel, lag = self.structure.design.panel, self.structure.weights
        rows, series = panel.span(t), self.innovations(rng, periods).copy()
        if psi := self.theta.psi:
            later = errors.series[..., t]
            for s in reversed(range(periods)):
                later = series[..., s] = psi * later + series[..., s]
        field = self._field
        if lag is not None:
            single = SpatialLag.of(lag.filters[lag.weights.block_of[t]])
            field = _Field(self.structure.process, single, self.theta.rho)
        return field(field.across(series)[:, panel.unit[rows]] * self._scale[rows, None])

    def _serial(self, innovations: Floats, steps: Integers) -> Floats:
        """A stationary AR(1), seen at periods that are ``steps`` apart."""
        if not (psi := self.theta.psi):
            return innovations
        series = innovations / np.sqrt(1.0 - psi**2)
        for t, carried in enumerate(psi**steps, start=1):
            series[..., t] = carried * series[..., t - 1] + np.sqrt(1 - carried**2) * series[..., t]
        return series

    def _effect(self, effect: RandomEffect, rng: np.random.Generator) -> Floats:
        codes, levels = effect.grouping.codes, len(effect.grouping.levels)
        if effect.spatial == "none":
            return rng.standard_normal(levels)[codes]
        field = self._field if effect.spatial == "same" else self._own
        draws = field.across(rng.standard_normal((field.sources, levels, 1)))[..., 0]
        return field(draws[:, codes]) if effect.spatial == "same" else field(draws)[codes]

    @cached_property
    def _scale(self) -> Floats:
        design = self.structure.design
        if design.row_weights is None:
            return np.broadcast_to(self.sigma, design.panel.n_rows)
        return np.asarray(self.sigma / np.sqrt(design.row_weights))

    @cached_property
    def _field(self) -> _Field:
        return _Field(self.structure.process, self.structure.weights, self.theta.rho)

    @cached_property
    def _own(self) -> _Field:
        process = self.structure.effects_process
        assert process is not None
        return _Field(process, self.structure.unit_weights, self.theta.rho_mu)

"""Assembling Ω(θ) from its pieces: effects, a spatial process, AR(1) and weights."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from spatialpanel._typing import Floats, Integers
from spatialpanel.errors import DataError, ModelError, listing
from spatialpanel.estimators.absorb import FixedEffects
from spatialpanel.estimators.algebra import DENSE_ROWS, indicators, stored
from spatialpanel.estimators.axes import Axis, Interval, Ratio
from spatialpanel.estimators.coordinates import unit_points
from spatialpanel.estimators.lag import SpatialLag
from spatialpanel.estimators.mixed import Layer, RandomTerm
from spatialpanel.estimators.parameter import Parameter
from spatialpanel.estimators.processes import (
    Autoregressive,
    ErrorComponents,
    ExponentialDecay,
    MovingAverage,
    Process,
)
from spatialpanel.estimators.serial import Serial
from spatialpanel.estimators.settings import DistanceDecay, ErrorSpec
from spatialpanel.estimators.space import Space, Theta
from spatialpanel.estimators.strata import Covariance, Layout
from spatialpanel.formula.design import Design, Grouping
from spatialpanel.panel.codes import nested

#: The order of the largest dense covariance matrix.
MAX_DENSE = 4_000

_PROCESSES = {"sar": Autoregressive, "sma": MovingAverage, "sec": ErrorComponents}


@dataclass(frozen=True, eq=False)
class ErrorStructure:
    """The family Ω(θ) of a model. θ is ordered as the phis, ``rho``, ``rho_mu``, ``psi``."""

    design: Design
    spec: ErrorSpec
    fixed: FixedEffects
    weights: SpatialLag | None  #: the errors' matrix over all rows
    unit_weights: SpatialLag | None  #: and over all units, for effects with their own process
    tied: bool = False  #: restrict ``rho_mu`` to equal ``rho``

    def __getstate__(self) -> dict[str, object]:
        return {name: value for name, value in vars(self).items() if name != "_known"}

    @cached_property
    def process(self) -> Process:
        spatial = self.spec.spatial
        if isinstance(spatial, DistanceDecay):
            return ExponentialDecay(self._distances(spatial))
        return Process() if spatial is None else _PROCESSES[spatial]()

    @cached_property
    def effects_process(self) -> Process | None:
        """The unit effects' own process: of the errors' family, or else autoregressive."""
        if not any(effect.spatial == "own" for effect in self.design.random):
            return None
        return Autoregressive() if self.spec.spatial is None else self.process

    @cached_property
    def parameters(self) -> tuple[Parameter, ...]:
        found = [_variance(effect.grouping) for effect in self.design.random]
        if self.spec.spatial is not None:
            found.append(Parameter("rho", "error", self.process.meaning))
        if self.effects_process is not None and not self.tied:
            meaning = self.effects_process.meaning.replace("errors", "unit effects")
            found.append(Parameter("rho_mu", "error", meaning.replace("rho", "rho_mu")))
        if self.spec.serial:
            found.append(Parameter("psi", "error", "first-order serial correlation of the errors"))
        return tuple(found)

    def position(self, name: str) -> int | None:
        return next((j for j, p in enumerate(self.parameters) if p.name == name), None)

    def axes(self, wide: bool) -> list[Axis]:
        rows = self.design.panel.n_rows
        axes: list[Axis] = [Ratio(rows / len(e.grouping.levels)) for e in self.design.random]
        if self.spec.spatial is not None:
            axes.append(self.process.axis(self.layout.within.space, wide))
        if self.effects_process is not None and not self.tied:
            axes.append(self.effects_process.axis(self._units, wide))
        if self.spec.serial:
            axes.append(Interval(-1.0, 1.0))
        return axes

    def unpack(self, values: Floats | list[float]) -> Theta:
        count = len(self.design.random)
        named = {p.name: float(v) for p, v in zip(self.parameters, values, strict=True)}
        rho = named.get("rho", 0.0)
        rho_mu = rho if self.tied else named.get("rho_mu", 0.0)
        return Theta(tuple(map(float, values[:count])), rho, rho_mu, named.get("psi", 0.0))

    def at(self, values: Floats | list[float]) -> Covariance:
        return Covariance(self.layout, self.unpack(values)) if len(values) else self._known

    @cached_property
    def _known(self) -> Covariance:
        """Ω where it has no parameters."""
        return Covariance(self.layout, self.unpack([]))

    @cached_property
    def separable(self) -> bool:
        """Whether Ω splits into strata of N rows."""
        design, unit = self.design, self.design.panel.unit
        lags = [*design.weights.values(), design.error_weights]
        if not self.fixed.regular or any(w is not None and len(w.blocks) > 1 for w in lags):
            return False
        return all(
            not self.spec.serial if e.grouping.role == "time" else nested(unit, e.grouping.codes)
            for e in design.random
        )

    @cached_property
    def layout(self) -> Layout:
        if not self.separable:
            return Layout(self.all_rows)
        panel = self.design.panel
        space = self._cross_section(None if self.weights is None else self.weights.period)
        ones = stored(np.ones((panel.n_units, 1)), space.dense)
        D = ones if "time" in self.fixed.roles else None
        terms = self._terms(space, slice(0, panel.n_units))
        within = Layer(space, self.process, tuple(t for t in terms if t.role == "time"), D)
        absorbed = "unit" in self.fixed.roles
        between = within if absorbed else None
        if len(terms) > len(within.random):
            between = Layer(space, self.process, terms, D)
        serial = None
        if self.spec.serial:
            serial = Serial(np.zeros(panel.n_periods, dtype=np.int64), panel.clock)
        return Layout(within, panel.n_periods, between, absorbed, serial)

    @cached_property
    def all_rows(self) -> Layer:
        """The model on the panel's rows as they are, with every effect explicit."""
        design, panel = self.design, self.design.panel
        if self.process.dense and panel.n_rows > MAX_DENSE:
            raise ModelError(
                f"Here DistanceDecay needs a dense covariance of all {panel.n_rows:,} rows, and "
                f"the limit is {MAX_DENSE:,}. Use error='sar' or 'sma' with distance weights."
            )
        clock = panel.clock[panel.period]
        serial = Serial(panel.unit, clock) if self.spec.serial else None
        dense = self.process.dense or panel.n_rows <= DENSE_ROWS
        space = Space(panel.unit, clock, self.weights, dense, design.row_weights, serial)
        D = stored(self.fixed.matrix, dense) if self.fixed else None
        return Layer(space, self.process, self._terms(space, slice(None)), D)

    def _cross_section(self, weights: SpatialLag | None, dense: bool | None = None) -> Space:
        size = self.design.panel.n_units
        if dense is None:
            dense = self.process.dense or size <= DENSE_ROWS
        return Space(np.arange(size), np.zeros(size, dtype=np.int64), weights, dense)

    @cached_property
    def _units(self) -> Space:
        return self._cross_section(self.unit_weights)

    def _terms(self, space: Space, rows: slice) -> tuple[RandomTerm, ...]:
        terms = []
        for slot, effect in enumerate(self.design.random):
            codes: Integers = effect.grouping.codes[rows]
            dummies = stored(indicators(codes, int(codes.max()) + 1), space.dense)
            process, units = Process(), None
            if effect.spatial == "own" and self.effects_process is not None:
                process = self.effects_process
                units = self._cross_section(self.unit_weights, space.dense)
            role = effect.grouping.role
            terms.append(RandomTerm(slot, dummies, role, effect.spatial, process, units))
        return tuple(terms)

    def _distances(self, settings: DistanceDecay) -> Floats:
        units = self.design.panel.units
        if len(units) > MAX_DENSE:
            raise ModelError(
                f"DistanceDecay is dense and limited to {MAX_DENSE:,} units; the data have "
                f"{len(units):,}. Use error='sar' or 'sma' with distance weights."
            )
        points = unit_points(self.design, settings.coordinates, settings.metric)
        distances = points.distances(*np.ogrid[: len(units), : len(units)])
        shared = (distances == 0).sum(axis=1) > 1
        if shared.any():
            raise DataError(
                f"The units {listing(units[shared])} share a location, so DistanceDecay would "
                "make their errors equal. Merge them or move them apart."
            )
        return distances


def _variance(grouping: Grouping) -> Parameter:
    name = {"unit": "phi", "time": "phi_time"}.get(grouping.role, f"phi_{grouping.name}")
    meaning = f"variance of the {grouping.name} effects, relative to the error variance"
    return Parameter(name, "variance", meaning)

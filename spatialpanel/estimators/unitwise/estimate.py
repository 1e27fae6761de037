"""What a fit with coefficients for each unit holds."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from spatialpanel._typing import Floats
from spatialpanel.estimators.estimate import Extended
from spatialpanel.estimators.unitwise import lagged
from spatialpanel.estimators.unitwise.coefficients import UnitCoefficients
from spatialpanel.estimators.unitwise.columns import UnitColumns
from spatialpanel.estimators.unitwise.equality import System, equality_tests
from spatialpanel.estimators.unitwise.linked import Linked, Products
from spatialpanel.estimators.unitwise.regressions import UnitRegressions
from spatialpanel.inference import HypothesisTest


@dataclass(frozen=True, eq=False)
class UnitEstimate(Extended):
    """``values`` are the means of the units' coefficients, and then ρ if there is one."""

    reader = "unitwise"
    kind = "a model with coefficients for each unit"

    units: UnitCoefficients = field(kw_only=True)
    dispersion: Floats = field(kw_only=True)  #: Δ, the covariance of the true coefficients
    regressions: UnitRegressions = field(kw_only=True)
    peak: lagged.Peak | None = field(default=None, kw_only=True)  #: with a λ for each unit

    @property
    def n_parameters(self) -> int:
        """Those of every unit, with its variance."""
        shared = len(self.model.errors.parameters)
        return len(self.units.values) * (self.regressions.size + 1) + shared

    @property
    def bic(self) -> float | None:
        penalty = self.n_parameters * float(np.log(self.model.design.panel.n_rows))
        return None if self.llf is None else penalty - 2.0 * self.llf

    @property
    def slopes(self) -> list[int]:
        """The terms that vary, without the intercept unless it is the only one."""
        columns, every = self.model.design.columns, list(range(self.units.values.shape[1]))
        return [j for j in every if j == len(columns) or not columns[j].intercept] or every

    def equality(
        self, terms: Sequence[int], system: System | None = None
    ) -> tuple[HypothesisTest, ...]:
        """The tests that these are equal in all units; the one to trust comes last."""
        columns, own = UnitColumns(self.model), self.regressions
        tested, names = [columns.skip + j for j in terms], [self.labels[j].name for j in terms]
        if self.peak is not None:
            return (lagged.equality_test(columns, own, self.peak, tested, names),)
        if system is None and self.model.errors.parameters:
            system = Linked(Products(columns, own), float(self.values[-1]))
        return equality_tests(own, system or own, self.units.variances, tested, names)

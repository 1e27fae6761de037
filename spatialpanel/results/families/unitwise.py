"""The results of a fit with coefficients for each unit."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from spatialpanel._typing import Floats
from spatialpanel.display import Table, Text, numbers
from spatialpanel.errors import DataError, ModelError, WeightsError, listing
from spatialpanel.estimators.absorb import FixedEffects
from spatialpanel.estimators.estimate import Estimate
from spatialpanel.estimators.unitwise.columns import with_levels
from spatialpanel.estimators.unitwise.estimate import UnitEstimate
from spatialpanel.estimators.unitwise.filters import limit, unit_filters
from spatialpanel.estimators.unitwise.terms import named_terms
from spatialpanel.formula.effects import with_unit_intercepts
from spatialpanel.inference import HypothesisTest
from spatialpanel.results.families.borrowed import StandIn, point_predictions
from spatialpanel.results.families.unit_impacts import unit_impacts
from spatialpanel.results.impacts import ImpactRequest, Impacts
from spatialpanel.results.newrows import NewRows
from spatialpanel.results.prediction import NewData
from spatialpanel.results.reading import Reading
from spatialpanel.results.summary import Summary, effects_text, family
from spatialpanel.results.testing import lr_test


class UnitReading(Reading):
    estimate: UnitEstimate

    @property
    def effects_text(self) -> str:
        return _effects(self.estimate)

    def summary(self) -> Summary:
        return UnitSummary(self.estimate)

    def effects(self, centered: bool, alpha: float) -> pd.DataFrame:
        raise ModelError(
            "With coefficients for each unit, leave fe(unit) out of the formula, and "
            "unit_params() has each unit's Intercept."
        )

    def impacts(self, asked: ImpactRequest) -> Impacts:
        return unit_impacts(self.estimate, asked)

    def unit_params(self, alpha: float) -> pd.DataFrame:
        estimate = self.estimate
        return estimate.units.table(estimate.model.design.panel.units, _terms(estimate), alpha)

    def equations(self) -> dict[object, Estimate]:
        raise ModelError("For the coefficients of each unit, see unit_params().")

    def equality_test(self, terms: str | Sequence[str] | None) -> HypothesisTest:
        estimate = self.estimate
        if terms is None:
            return estimate.tests[-1]
        tested = named_terms(terms, estimate.model.design.columns, _terms(estimate))
        return estimate.equality(tested)[-1]

    def lr_test(self, other: Estimate) -> HypothesisTest:
        """Against another such fit, or one whose units share their coefficients and variance."""
        pair = [_as_dummies(each) for each in (self.estimate, other)]
        if not isinstance(other, UnitEstimate) and pair[1].n_parameters >= pair[0].n_parameters:
            raise ModelError("The models are not nested. Compare them by aic or bic.")
        test = lr_test(*pair)
        note = "It needs many more periods than units; with fewer, prefer equality_test()."
        return replace(test, notes=(*test.notes, note))

    def predict(
        self, new: NewData, kind: str, intervals: bool | str, alpha: float, one_step: bool
    ) -> pd.Series:
        return point_predictions(self.estimate, new, kind, intervals, one_step, self._predict)

    def _predict(self, rows: NewRows, reduced: bool) -> Floats:
        units, panel, lag = self.estimate.units, rows.design.panel, rows.model.lag
        if len(unseen := panel.units[rows.units < 0]):
            raise DataError(
                f"The fit has no coefficients for {panel.units.name} {listing(unseen)}. Leave "
                "those rows out."
            )
        X, own = with_levels(rows.design), np.hstack([units.levels, units.values])[rows.units]
        values = np.einsum("ij,ij->i", X, own[panel.unit, : X.shape[1]])
        if lag is None or not reduced or not any(f.matrix.nnz for f in lag.filters):
            return values
        if (largest := np.abs(own[:, -1]).max()) >= limit(lag):
            raise WeightsError(
                f"A unit's lambda of size {largest:.4g} is outside the range that the weights of "
                "the new data allow. Scale them as the fitted weights were."
            )
        for single in unit_filters(lag, panel):
            cells = panel.starts[single.periods] + np.arange(len(single.units))[:, None]
            values[cells] = single.factor(own[:, -1]).solve(values[cells])
        return values


def _as_dummies(estimate: Estimate) -> Estimate:
    """For the checks of nesting: each unit's own intercept is a fixed effect, left in the data."""
    if not isinstance(estimate, UnitEstimate):
        return Reading(estimate).standard("lr_test()")
    model, design = replace(estimate.model, correction="none"), estimate.model.design
    if design.columns and design.columns[0].intercept:
        effects = with_unit_intercepts((), design.panel)
        design = replace(design, X=design.X[:, 1:], columns=design.columns[1:], fixed=effects)
        fixed = FixedEffects(effects, design.panel, design.row_weights)
        model = replace(model, design=design, fixed=fixed)
    return StandIn.of(estimate, model=model)


def _terms(estimate: UnitEstimate) -> list[str]:
    return [p.name for p in estimate.parameters if p.role != "error"]


def _effects(estimate: UnitEstimate) -> str:
    fixed = f", {effects_text(estimate.model)}" if estimate.model.fixed else ""
    return f"coefficients for each unit{fixed}"


class UnitSummary(Summary):
    _estimate: UnitEstimate

    def _blocks(self) -> Iterator[Text | Table]:
        estimate, blocks = self._estimate, super()._blocks()
        next(blocks)
        yield Text(f"{estimate.method} {family(estimate.model)[1]}, {_effects(estimate)}")
        yield from blocks

    def _table(self, heading: str, *roles: str) -> Iterator[Table]:
        if "regressor" not in roles:
            yield from super()._table(heading, *roles)
            return
        yield from super()._table("Mean coefficients:", *roles)
        estimate = self._estimate
        quartiles = np.percentile(estimate.units.values, [0, 25, 50, 75, 100], axis=0)
        cells = np.vstack([quartiles, np.sqrt(estimate.dispersion.diagonal())]).T
        rows = zip(_terms(estimate), cells.round(14), strict=True)
        yield Table(
            "Coefficients of the units:",
            ("", "Min.", "1st Qu.", "Median", "3rd Qu.", "Max.", "Std. Dev."),
            tuple((name, *numbers(row, 3)) for name, row in rows),
            ("Std. Dev. is the estimated spread of the true coefficients.",),
        )

    def _fit(self) -> Iterator[str]:
        first, second, *_ = super()._fit()
        yield first.replace("Error variance", "Mean error variance")
        yield second


read = UnitReading

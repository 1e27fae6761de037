"""The results of a fit with regimes or with the expansion method."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from spatialpanel._typing import Floats, Integers
from spatialpanel.errors import ModelError
from spatialpanel.estimators.estimate import Estimate, Extended
from spatialpanel.estimators.lags.estimate import LagsEstimate
from spatialpanel.estimators.model import LAMBDA
from spatialpanel.estimators.parameter import Parameter
from spatialpanel.estimators.regimes.bases import Drift, Groups
from spatialpanel.estimators.regimes.equality import equality_test
from spatialpanel.estimators.regimes.variation import SHIFT, variation_of
from spatialpanel.estimators.unitwise.coefficients import unit_index
from spatialpanel.inference import HypothesisTest, inference_frame
from spatialpanel.panel.spatial import PanelWeights
from spatialpanel.results.channels import Rows
from spatialpanel.results.families import lag_impacts
from spatialpanel.results.families.lag_nesting import lags_lr_test
from spatialpanel.results.families.lags import LagsReading
from spatialpanel.results.families.regime_impacts import varying_impacts
from spatialpanel.results.fitted import require_stable
from spatialpanel.results.impacts import Analysis, ImpactRequest, Impacts, analyse
from spatialpanel.results.reading import Reading
from spatialpanel.results.uncertainty import delta_errors


@dataclass(frozen=True, eq=False)
class Regime(Extended):
    """One regime's coefficients, with those that all share. ``residuals`` are its rows'."""

    reader = "regimes"
    kind = "one regime of a larger fit"

    whole: Estimate = field(kw_only=True)
    code: int = field(kw_only=True)
    places: Integers = field(kw_only=True)  #: of its parameters among the whole fit's

    def intervals(self, alpha: float) -> tuple[Floats, Floats]:
        lower, upper = self.whole.intervals(alpha)
        return lower[self.places], upper[self.places]


class VaryingReading(Reading):
    def impacts(self, asked: ImpactRequest) -> Impacts:
        return varying_impacts(self.estimate, asked, self.analyse)

    def analyse(
        self,
        rows: Rows,
        weights: Mapping[str, PanelWeights],
        asked: ImpactRequest,
        notes: Sequence[str],
    ) -> Analysis:
        estimate, design = self.estimate, self.estimate.model.design
        if isinstance(estimate, LagsEstimate):
            source = estimate.family.source
            source = replace(source, weights={**source.weights, **weights})
            estimate = replace(estimate, family=replace(estimate.family, source=source))
            return lag_impacts.analyse(estimate, rows, asked, notes)
        require_stable(estimate, "impacts")
        design = replace(design, weights={**design.weights, **weights})
        estimate = replace(estimate, model=replace(estimate.model, design=design))
        return analyse(estimate, rows, asked.when, asked.method, asked.draws, asked.seed, notes)

    def equality_test(self, terms: str | Sequence[str] | None) -> HypothesisTest:
        return equality_test(self.estimate, terms)

    def lr_test(self, other: Estimate) -> HypothesisTest:
        if any(isinstance(each, LagsEstimate) for each in (self.estimate, other)):
            return lags_lr_test(self.estimate, other)
        return super().lr_test(other)

    def equations(self) -> Mapping[Any, Estimate]:
        basis = variation_of(self.estimate.model.design).basis
        if not isinstance(basis, Groups):
            raise ModelError("The coefficients drift smoothly; unit_params() has each unit's.")
        codes = basis.codes(self.estimate.model.design)
        return {label: self._regime(g, codes == g) for g, label in enumerate(basis.levels)}

    def _regime(self, g: int, rows: Any) -> Regime:
        whole, variation = self.estimate, variation_of(self.estimate.model.design)
        slots, basis = variation.slots, variation.basis
        own = sorted((slot.source, j) for j, slot in enumerate(slots) if slot.part in (None, g))
        found = {j: Parameter(slots[j].term, "regressor") for _, j in own}
        first = len(slots) + (len(basis.labels) if variation.lag else variation.spatial_lag)
        if variation.spatial_lag:
            found[len(slots) + g * variation.lag] = LAMBDA
        found.update(enumerate(whole.model.errors.parameters, start=first))
        places, ratio = np.array(list(found), dtype=np.int64), 1.0
        if variation.variance and g:
            ratio = whole.values[g - len(basis.labels)]
        design = replace(whole.model.design, spatial_lag=variation.spatial_lag)
        notes = [f"This regime, {basis.columns[0]} = {basis.labels[g]}, has {rows.sum():,} rows."]
        if variation.variance and g and design.random:
            notes.append(f"Variances of effects are relative to the errors of {basis.labels[0]}.")
        return Regime(
            model=replace(whole.model, design=design),
            method=whole.method,
            values=whole.values[places],
            covariance=whole.covariance[np.ix_(places, places)],
            covariance_name=whole.covariance_name,
            sigma2=whole.sigma2 * float(ratio),
            residuals=whole.residuals[rows],
            converged=whole.converged,
            boundary=tuple(
                p.name for j, p in found.items() if whole.parameters[j].name in whole.boundary
            ),
            notes=tuple(notes),
            labels=tuple(found.values()),
            whole=whole,
            code=g,
            places=places,
        )

    def unit_params(self, alpha: float) -> pd.DataFrame:
        estimate, design = self.estimate, self.estimate.model.design
        variation, terms = variation_of(design), dict[str, list[int]]()
        if not isinstance(variation.basis, Drift):
            raise ModelError("The coefficients differ by regime; see params, or equations().")
        for j, slot in enumerate(variation.slots):
            if slot.part is not None and slot.source != SHIFT:
                terms.setdefault(slot.term, []).append(j)
        if not terms:
            raise ModelError("Only the level drifts, and the fixed effects hold part of it.")
        h = variation.basis.of_units(design)
        values = np.column_stack([h @ estimate.values[own] for own in terms.values()])
        errors = np.column_stack([delta_errors(estimate, own, h) for own in terms.values()])
        frame = inference_frame(values.ravel(), errors.ravel(), alpha)
        return frame.set_axis(unit_index(design.panel.units, list(terms)))


class VaryingLagsReading(VaryingReading, LagsReading):
    """With a λ or a variance for each regime."""


class RegimeReading(Reading):
    estimate: Regime

    @property
    def nobs(self) -> int:
        return len(self.estimate.residuals)

    def resid(self) -> pd.Series:
        return self._own(Reading(self.estimate.whole).resid())

    def fitted(self) -> pd.Series:
        return self._own(Reading(self.estimate.whole).fitted())

    def impacts(self, asked: ImpactRequest) -> Impacts:
        whole = self.estimate.whole
        return varying_impacts(whole, asked, VaryingReading(whole).analyse, self.estimate.code)

    def refit(self, y: Any) -> Estimate:
        self.estimate.refuse("refit()")

    def _own(self, series: pd.Series) -> pd.Series:
        design = self.estimate.model.design
        inside = variation_of(design).basis.values(design)[:, self.estimate.code]
        return series[self.by_row(inside, "inside").to_numpy() > 0]


def read(estimate: Estimate) -> Reading:
    if isinstance(estimate, Regime):
        return RegimeReading(estimate)
    return (VaryingLagsReading if isinstance(estimate, LagsEstimate) else VaryingReading)(estimate)

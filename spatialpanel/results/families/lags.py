"""The reading of a fit with several spatial lags of the response or estimated weights."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import pandas as pd

from spatialpanel.display import Table
from spatialpanel.estimators.estimate import Estimate
from spatialpanel.estimators.lags.estimate import LagsEstimate
from spatialpanel.estimators.model import Model
from spatialpanel.inference import HypothesisTest
from spatialpanel.results.effects import fixed_effects
from spatialpanel.results.families.lag_impacts import analyse
from spatialpanel.results.families.lag_nesting import lags_lr_test
from spatialpanel.results.families.lag_prediction import effects_table, predict_lags
from spatialpanel.results.impacts import ImpactRequest, Impacts
from spatialpanel.results.prediction import NewData
from spatialpanel.results.random_effects import random_effects
from spatialpanel.results.reading import Reading
from spatialpanel.results.summary import Summary, family
from spatialpanel.weights import Weights


class LagsSummary(Summary):
    def _table(self, heading: str, *roles: str) -> Iterator[Table]:
        if "lag" in roles and isinstance(self._estimate, LagsEstimate):
            own = self._estimate.family
            parts = ["spatial lags of the response"] * bool(own.lags)
            heading = " and ".join(parts + ["distance decay"] * bool(own.decays)).capitalize() + ":"
        return super()._table(heading, *roles)


class LagsReading(Reading):
    estimate: LagsEstimate

    @property
    def described(self) -> Model:
        """The model as a summary should name it: with a spatial lag, if it has any."""
        estimate, own = self.estimate, self.estimate.family
        _, lam, _, kappa = estimate.split()
        design = replace(estimate.model.design, spatial_lag=bool(own.lags))
        return replace(own.with_lag(own.at(kappa), lam), design=design)

    @property
    def family(self) -> str:
        return family(self.described)[0]

    def summary(self) -> Summary:
        model = replace(self.described, correction=self.estimate.model.correction)
        return LagsSummary(replace(self.estimate, model=model))

    def impacts(self, asked: ImpactRequest) -> Impacts:
        rows, notes = asked.rows(self.estimate.model.design)
        return analyse(self.estimate, rows, asked, notes).average()

    def effects(self, centered: bool, alpha: float) -> pd.DataFrame:
        standard = partial(fixed_effects, centered=centered, alpha=alpha)
        return effects_table(self.estimate, standard, alpha)

    def random_effects(self, alpha: float) -> pd.DataFrame:
        return effects_table(self.estimate, partial(random_effects, alpha=alpha), alpha)

    def predict(
        self, new: NewData, kind: str, intervals: bool | str, alpha: float, one_step: bool
    ) -> pd.Series | pd.DataFrame:
        return predict_lags(self.estimate, new, kind, intervals, alpha, one_step)

    def lr_test(self, other: Estimate) -> HypothesisTest:
        return lags_lr_test(self.estimate, other)

    def fitted_weights(self) -> dict[str, Weights]:
        if (decays := self.estimate.family.decays) is None:
            return super().fitted_weights()
        links, pairs = decays.links, zip(decays.parameters, self.estimate.split()[3], strict=False)
        return {p.name: Weights(links.matrix(decay), links.units) for p, decay in pairs}


def read(estimate: LagsEstimate) -> LagsReading:
    return LagsReading(estimate)

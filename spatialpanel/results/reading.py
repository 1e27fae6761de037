"""How an estimate is read: the part of ``Results`` that differs between model families."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from spatialpanel._typing import Floats
from spatialpanel.errors import ModelError
from spatialpanel.estimators.dynamic.stability import Stability, stability
from spatialpanel.estimators.estimate import Estimate, Extended
from spatialpanel.estimators.refit import refit
from spatialpanel.inference import HypothesisTest
from spatialpanel.results.adjustment import Convergence, convergence, impulse_response
from spatialpanel.results.effects import fixed_effects
from spatialpanel.results.impact_table import ImpactTable
from spatialpanel.results.impacts import ImpactRequest, Impacts, impacts
from spatialpanel.results.prediction import NewData, predict
from spatialpanel.results.random_effects import random_effects
from spatialpanel.results.summary import Summary, effects_text, family
from spatialpanel.results.testing import lr_test
from spatialpanel.weights import Weights

if TYPE_CHECKING:
    from spatialpanel.diagnostics.battery import Diagnostics


class Reading:
    """For the standard form. A family overrides what it does differently, and what it leaves is
    refused if its estimate is ``Extended``."""

    def __init__(self, estimate: Estimate) -> None:
        self.estimate = estimate

    @property
    def formula(self) -> str:
        return self.estimate.model.design.formula

    @property
    def response(self) -> str:
        return self.estimate.model.design.response

    @property
    def family(self) -> str:
        return family(self.estimate.model)[0]

    @property
    def effects_text(self) -> str:
        return effects_text(self.estimate.model)

    @property
    def nobs(self) -> int:
        return self.estimate.model.design.panel.n_rows

    def resid(self) -> Any:
        return self.by_row(self.estimate.residuals, "resid")

    def fitted(self) -> Any:
        return self.by_row(self.estimate.model.design.y - self.estimate.residuals, "fitted")

    def summary(self) -> Summary:
        return Summary(self.estimate)

    def effects(self, centered: bool, alpha: float) -> pd.DataFrame:
        return fixed_effects(self.standard("effects()"), centered, alpha)

    def random_effects(self, alpha: float) -> pd.DataFrame:
        return random_effects(self.standard("random_effects()"), alpha)

    def impacts(self, asked: ImpactRequest) -> Impacts:
        return impacts(self.standard("impacts()"), asked)

    def impulse_response(self, units: Any, periods: int, cumulative: bool) -> ImpactTable:
        return impulse_response(self.standard("impulse_response()"), units, periods, cumulative)

    def convergence(self, alpha: float) -> Convergence:
        return convergence(self.standard("convergence()"), alpha)

    def stability(self) -> Stability:
        return stability(self.standard("stability()"))

    def predict(
        self, new: NewData, kind: str, intervals: bool | str, alpha: float, one_step: bool
    ) -> pd.Series | pd.DataFrame:
        return predict(self.standard("predict()"), new, kind, intervals, alpha, one_step)

    def refit(self, y: Any) -> Estimate:
        return refit(self.estimate, y)

    def diagnostics(self) -> Diagnostics:
        from spatialpanel.diagnostics.battery import battery

        return battery(self.standard("diagnostics()"))

    def lr_test(self, other: Estimate) -> HypothesisTest:
        return lr_test(self.standard("lr_test()"), Reading(other).standard("lr_test()"))

    def equations(self) -> Mapping[Any, Estimate]:
        raise ModelError("The model has one equation. See method=SUR() and method=Regimes(...).")

    def equality_test(self, terms: str | Sequence[str] | None) -> HypothesisTest:
        raise ModelError(
            "The model has one set of coefficients. To let them vary, see method=SUR(), "
            "Regimes(...) and RandomCoefficients(); to compare two of them, wald_test."
        )

    def unit_params(self, alpha: float) -> pd.DataFrame:
        raise ModelError(
            "The model has no coefficients for each unit. See method=RandomCoefficients()."
        )

    def fitted_weights(self) -> dict[str, Weights]:
        raise ModelError("The weights were given, not estimated. See W=EstimatedWeights(...).")

    def posterior(self) -> Any:
        raise ModelError("Only a fit with method='bayes' has a posterior.")

    def standard(self, what: str) -> Estimate:
        """The estimate, if it has one β, one λ and θ."""
        if isinstance(self.estimate, Extended):
            self.estimate.refuse(what)
        return self.estimate

    def by_row(self, values: Floats, name: str) -> pd.Series:
        """From the panel's row order to the caller's."""
        panel = self.estimate.model.design.panel
        order = np.argsort(panel.rows)
        return pd.Series(values[order], panel.row_index[panel.rows[order]], name=name)

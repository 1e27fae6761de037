"""A CCE fit has slopes for each unit beside the standard form."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from spatialpanel.errors import ModelError
from spatialpanel.estimators.factors.unit_slopes import CCEEstimate
from spatialpanel.estimators.unitwise.equality import equality_tests
from spatialpanel.estimators.unitwise.pooling import estimated
from spatialpanel.estimators.unitwise.regressions import UnitRegressions
from spatialpanel.estimators.unitwise.terms import named_terms
from spatialpanel.inference import HypothesisTest
from spatialpanel.results.reading import Reading


class CCEReading(Reading):
    estimate: CCEEstimate

    def unit_params(self, alpha: float) -> pd.DataFrame:
        own, slopes = self._regressions(), self.estimate.common.unit_slopes
        assert slopes is not None
        units = estimated(own, *own.weighted(own.variances), own.variances, 0)
        units = replace(units, values=slopes.to_numpy())
        return units.table(slopes.index, list(slopes.columns), alpha)

    def equality_test(self, terms: str | Sequence[str] | None) -> HypothesisTest:
        own, names = self._regressions(), [p.name for p in self.estimate.parameters]
        columns = self.estimate.model.design.columns
        tested = range(len(names)) if terms is None else named_terms(terms, columns, names)
        return equality_tests(own, own, own.variances, tested, [names[j] for j in tested])[-1]

    def _regressions(self) -> UnitRegressions:
        own = self.estimate.regressions
        if not np.all((own.dof > 0) & (own.ssr > 0)):
            raise ModelError(
                "Some units' regressions fit exactly, so their slopes have no standard errors. "
                "The slopes alone are in common_factors().unit_slopes."
            )
        return own


read = CCEReading

"""What a unit-root test returns."""

from __future__ import annotations

from dataclasses import dataclass, field

import pandas as pd

from spatialpanel.inference import HypothesisTest


@dataclass(frozen=True, repr=False, kw_only=True)
class UnitRootTest(HypothesisTest):
    """A panel unit-root test, with the regressions behind it."""

    #: from the paper's table or limit distribution, whatever ``inference`` was
    table_pvalue: float
    #: by unit: ``periods``, ``lags``, the t-ratio ``statistic``, and ``pvalue`` if those are pooled
    units: pd.DataFrame = field(compare=False)

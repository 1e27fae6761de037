"""What a fit with common factors holds beyond its parameters."""

from __future__ import annotations

from copy import deepcopy
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from spatialpanel._typing import Floats
from spatialpanel.errors import ModelError
from spatialpanel.estimators.estimate import Estimate
from spatialpanel.estimators.factors.observed import Observed
from spatialpanel.inference import HypothesisTest


@dataclass(frozen=True, eq=False)
class Factors:
    """The common component of unit i in period t is ``loadings.loc[i] @ factors.loc[t]``."""

    factors: pd.DataFrame  #: periods × factors
    loadings: pd.DataFrame  #: units × factors
    unit_slopes: pd.DataFrame | None = None  #: units × regressors, if the slopes may differ
    criteria: pd.DataFrame | None = None  #: each criterion at each r, if r was chosen


@dataclass(frozen=True, eq=False)
class FactorEstimate(Estimate):
    """Its residuals are net of the common component as well."""

    common: Factors = field(kw_only=True)
    #: the free loadings, factors and fixed effects, and the slopes of units beyond their mean
    n_incidental: int = field(kw_only=True)

    @property
    def n_parameters(self) -> int:
        return len(self.values) + 1 + self.n_incidental


def common_factors(estimate: Estimate) -> Factors:
    """A copy of a fit's factors and loadings."""
    if not isinstance(estimate, FactorEstimate):
        raise ModelError("The model has no common factors; add them as in 'y ~ x | csa()'.")
    return deepcopy(estimate.common)


def labelled(observed: Observed, explained: Floats, estimated: Floats | None = None) -> Factors:
    """The loadings of ``explained`` on the observed factors and on the ``estimated`` ones.

    Those are scaled to F′F/T = I, and each is signed so that its largest entry is positive.
    """
    panel, series, names = observed.panel, observed.series, observed.names
    if estimated is not None:
        r = estimated.shape[1]
        signs = np.sign(estimated[np.abs(estimated).argmax(axis=0), np.arange(r)])
        series = np.hstack([series, estimated * signs * np.sqrt(panel.n_periods)])
        names += tuple(f"factor {j + 1}" for j in range(r))
    loadings = Observed(panel, names, series, 0).loadings(explained)
    columns = list(names)
    return Factors(
        pd.DataFrame(series, panel.periods, columns), pd.DataFrame(loadings, panel.units, columns)
    )


def dependence_tests(
    errors: Floats, observed: Observed, lost: int, seed: int
) -> tuple[HypothesisTest, ...]:
    """The weighted CD test of innovations that have lost ``lost`` periods in each unit."""
    # The diagnostics refit models, so they import the estimators.
    from spatialpanel.diagnostics.correlations import Series, cd_test

    panel = observed.panel
    if panel.n_periods - lost < 2 or panel.n_periods < 3:
        return ()
    test = cd_test(errors, panel, demeaned=True, seed=seed, lost=max(lost, 1))
    note = (
        f"Pesaran's unweighted CD is {Series(errors, panel).all_pairs().cd(0):.4f}. Estimated "
        "factors bias it, so the test gives each unit a random sign (Juodis and Reese), which "
        "costs power."
    )
    return (replace(test, notes=(note, *test.notes[1:])),)

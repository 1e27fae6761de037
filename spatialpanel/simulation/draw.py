"""Drawing one panel."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd

from spatialpanel.api import caller_variables
from spatialpanel.estimators.factors.estimate import Factors
from spatialpanel.estimators.method import Method
from spatialpanel.estimators.settings import ErrorArgument
from spatialpanel.parallel import generator
from spatialpanel.results.results import Results
from spatialpanel.simulation.families import scenario
from spatialpanel.simulation.frames import filled
from spatialpanel.simulation.request import Request
from spatialpanel.simulation.shocks import Law


def simulate(
    formula: str | Sequence[str] | Mapping[str, str] | Results,
    data: Any = None,
    W: Any = None,
    params: Mapping[str, float] | pd.Series | None = None,
    *,
    index: Any = None,
    error: ErrorArgument = None,
    W_error: Any = None,
    method: str | Method = "ml",
    W_named: Mapping[str, Any] | None = None,
    weights: Any = None,
    periods: int | None = None,
    sigma2: Any = None,
    innovations: str | Law = "normal",
    effects: Mapping[str, Any] | None = None,
    factors: int | Factors | None = None,
    endogeneity: float | None = None,
    dispersion: Mapping[str, float] | None = None,
    start: float | str | None = None,
    burn_in: int | None = None,
    seed: int = 0,
    context: Mapping[str, Any] | None = None,
) -> pd.DataFrame:
    """A new pandas frame: ``data``, with a response drawn from the model.

    The draw goes into the response's first column, which need not exist: for ``log(y)`` that is
    ``y``. It is missing on rows that a fit would drop.

    Parameters
    ----------
    formula
        As in ``fit``. Or a fit: its rows, effects and starting values are then used, with its
        estimates wherever ``params`` and ``sigma2`` give no others.
    data
        The index and the regressors. Without data, the units are W's, there are ``periods``
        periods, and each variable is standard normal, or log-normal under a logarithm.
    params
        A value for each name that the fit's ``params`` would have.
    W, index, error, W_error, method, W_named, weights, context
        As in ``fit``. ``method`` matters only where it changes the model, as ``SUR()`` does.
    sigma2
        The innovations' variance; by default 1. For a system, a variance for each equation, or
        their covariance matrix.
    innovations
        ``"normal"``, ``"student"`` (t with 5 degrees of freedom), ``"skewed"`` (χ² with 3), or a
        function ``(rng, shape)`` that gives draws with mean 0 and variance 1.
    effects
        For each fixed effect, by its name in ``Results.effects``: a Series by level, a column's
        name, or the standard deviation of normal draws. That is σ by default, and σ/T for trends.
    factors
        With ``csa()`` or ``factors()``: how many to draw, or ``Factors(factors, loadings)``.
    endogeneity
        The correlation of each endogenous regressor's own error with the innovation; by default
        0.5. Those regressors are drawn too, and need not be in the data.
    dispersion
        By term, the standard deviation of the units' own coefficients, as ``RandomCoefficients``
        and the CCE estimators assume.
    start
        For a dynamic model: the response's column in the rows that only feed lags, as a number
        or a column's name. By default these come from a burn-in, which needs a stable model.
    burn_in
        Its periods. By default, none after a given ``start``, and else enough to forget it.
    """
    request = Request(
        formula=formula,
        data=data,
        W=W,
        params=params,
        seed=seed,
        context=caller_variables() if context is None else context,
        index=index,
        error=error,
        W_error=W_error,
        method=method,
        W_named=W_named,
        weights=weights,
        periods=periods,
        sigma2=sigma2,
        innovations=innovations,
        effects=effects,
        factors=factors,
        endogeneity=endogeneity,
        dispersion=dispersion,
        start=start,
        burn_in=burn_in,
    )
    found = scenario(request)
    return filled(found.frame, found.truth.draw(generator(found.seed, 0)))

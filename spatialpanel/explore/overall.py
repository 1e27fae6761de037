"""Moran's I, Geary's C and Getis and Ord's G for whole maps."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from spatialpanel.api import caller_variables
from spatialpanel.explore.quadratic import STATISTICS, Statistic, permutation_tails
from spatialpanel.explore.screening import RIGID, Omitted, explain, report, screen
from spatialpanel.explore.significance import Inference
from spatialpanel.explore.stacks import make_stacks
from spatialpanel.explore.variable import Variable, read_variable
from spatialpanel.panel.spatial import PanelWeights


def moran(
    variable: Any,
    data: Any,
    W: Any,
    *,
    index: Any = None,
    pooled: bool = False,
    assumption: str = "randomization",
    alternative: str = "two-sided",
    permutations: int = 0,
    seed: int = 0,
    executor: Any = None,
    missing: str = "drop",
    context: Mapping[str, Any] | None = None,
) -> pd.DataFrame:
    """Moran's I = (n/S₀) z′Wz/z′z in each period, where z is the variable less its mean.

    Parameters
    ----------
    variable
        A column, a formula expression such as ``"log(gsp)"``, or a Series such as ``res.resid``.
    data, W, index, missing, context
        As for ``fit``.
    pooled
        One statistic for all periods, each centred on its own mean. Its test shuffles the
        units' whole series, so it allows any dependence over time.
    assumption
        The moments are those under ``"randomization"`` of the values, or their ``"normality"``.
    alternative
        ``"two-sided"``, or that the statistic is ``"greater"`` or ``"less"`` than expected.
    permutations, seed, executor
        With a number of permutations, ``pvalue`` comes from them and not from ``zscore``.

    Returns
    -------
    A row for each period, indexed by period; or the one row ``"pooled"``. The columns are
    ``statistic``, ``expected``, ``variance``, ``zscore``, ``pvalue`` and ``nobs``. ``attrs`` has
    the names of the ``"statistic"`` and the ``"variable"``.
    """
    inference = Inference(pooled, alternative, permutations, seed, executor, assumption)
    context = caller_variables() if context is None else context
    found = read_variable(variable, data, W, index=index, context=context, missing=missing)
    return _table(found, STATISTICS["moran"], inference, missing)


def geary(
    variable: Any,
    data: Any,
    W: Any,
    *,
    index: Any = None,
    pooled: bool = False,
    assumption: str = "randomization",
    alternative: str = "two-sided",
    permutations: int = 0,
    seed: int = 0,
    executor: Any = None,
    missing: str = "drop",
    context: Mapping[str, Any] | None = None,
) -> pd.DataFrame:
    """Geary's C = (n − 1) Σ w_ij (x_i − x_j)² / (2 S₀ z′z); arguments and table as for `moran`.

    Similar neighbours make C less than 1, and ``zscore`` negative.
    """
    inference = Inference(pooled, alternative, permutations, seed, executor, assumption)
    context = caller_variables() if context is None else context
    found = read_variable(variable, data, W, index=index, context=context, missing=missing)
    return _table(found, STATISTICS["geary"], inference, missing)


def getis_ord(
    variable: Any,
    data: Any,
    W: Any,
    *,
    index: Any = None,
    pooled: bool = False,
    alternative: str = "two-sided",
    permutations: int = 0,
    seed: int = 0,
    executor: Any = None,
    missing: str = "drop",
    context: Mapping[str, Any] | None = None,
) -> pd.DataFrame:
    """G = Σ w_ij x_i x_j / Σ x_i x_j over i ≠ j, for x ≥ 0; arguments and table as for `moran`."""
    inference = Inference(pooled, alternative, permutations, seed, executor)
    context = caller_variables() if context is None else context
    found = read_variable(variable, data, W, index=index, context=context, missing=missing)
    return _table(found, STATISTICS["getis-ord"], inference, missing)


def _table(
    variable: Variable, statistic: Statistic, inference: Inference, missing: str
) -> pd.DataFrame:
    table, omitted = measure(variable, variable.weights, statistic, inference)
    report(explain(variable, omitted), len(table) > 0, missing)
    table.attrs.update(statistic=statistic.title, variable=variable.name)
    return table


def measure(
    variable: Variable, weights: PanelWeights, statistic: Statistic, inference: Inference
) -> tuple[pd.DataFrame, Omitted]:
    """The table under these weights, which may be empty, and the periods that it lacks."""
    usable, omitted = screen(variable, weights, statistic.shares)
    stacks = make_stacks(variable.values, variable.panel, weights, usable, inference.pooled)
    inference.check(stacks)
    forms = []
    for form in map(statistic.form, stacks):
        if form.variance:
            forms.append(form)
        else:
            omitted.setdefault(RIGID, []).extend(form.stack.periods)
    normal = statistic.normal_variance if inference.assumption == "normality" else None
    variance = np.array([normal(form.stack) if normal else form.variance for form in forms])
    expected, excess = np.array([(form.expected, form.excess) for form in forms]).reshape(-1, 2).T
    zscores = excess / np.sqrt(variance)
    tails = permutation_tails(forms, inference) if inference.permutations and forms else None
    columns = {
        "statistic": expected + excess,
        "expected": expected,
        "variance": variance,
        "zscore": zscores,
        "pvalue": inference.pvalues(zscores, tails),
        "nobs": [int(form.stack.counts.sum()) for form in forms],
    }
    if inference.pooled:
        return pd.DataFrame(columns, pd.Index(["pooled"] * len(forms))), omitted
    return pd.DataFrame(
        columns, variable.panel.periods[[f.stack.periods[0] for f in forms]]
    ), omitted

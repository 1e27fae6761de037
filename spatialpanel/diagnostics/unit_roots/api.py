"""The public functions. Each loads the machinery when called, to keep imports quick."""

from __future__ import annotations

import sys
from collections import ChainMap
from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd

from spatialpanel.diagnostics.unit_roots.result import UnitRootTest
from spatialpanel.diagnostics.unit_roots.settings import Inference, Rule


def unit_roots(
    variable: Any,
    data: Any,
    *,
    index: Any = None,
    tests: str | Sequence[str] | None = None,
    trend: str = "c",
    lags: int | str = "bic",
    max_lags: int | None = None,
    demean: bool = False,
    inference: str = "simulation",
    draws: int = 999,
    seed: int = 0,
    executor: Any = None,
    context: Mapping[str, Any] | None = None,
) -> pd.DataFrame:
    """Several panel unit-root tests of one variable. Each null is a unit root in every unit.

    Parameters
    ----------
    variable
        A column, an expression such as ``"log(gsp)"``, or a Series over the rows of ``data``.
    data, index, context
        As in ``fit``. Each unit's periods must be consecutive.
    tests
        Names of the test functions. By default all nine run, and one that cannot use this panel
        is left out with a warning.
    trend
        Each unit's deterministic terms: ``"n"`` none, ``"c"`` an intercept, ``"ct"`` also a trend.
    lags, max_lags
        The number of lagged differences, or a rule that chooses it for each unit: ``"aic"``,
        ``"bic"``, ``"hqic"`` or ``"t-stat"`` (general to specific), up to ``max_lags``, which is
        4 (T/100)^¼ by default.
    demean
        Subtract each period's mean first, in the five tests that assume independent units.
    inference, draws, seed, executor
        ``"simulation"`` ranks the statistic among ``draws`` from random walks of the panel's own
        shape and mean serial correlation, under the same lag rule. ``"tables"`` uses the paper's
        table or limit distribution, as plm does; it rejects too often in short panels.

    Returns
    -------
    A row for each test, with ``statistic``, ``pvalue``, ``table_pvalue`` and the mean of ``lags``.
    """
    from spatialpanel.diagnostics.unit_roots.run import run_several
    from spatialpanel.diagnostics.unit_roots.series import read_series

    rule, how = Rule(trend, lags, max_lags), Inference(inference, draws, seed)
    series = read_series(variable, data, index, _variables(context))
    return run_several(tests, series, rule, demean, how, executor)


def levin_lin_chu(
    variable: Any,
    data: Any,
    *,
    index: Any = None,
    trend: str = "c",
    lags: int | str = "bic",
    max_lags: int | None = None,
    demean: bool = False,
    bandwidth: int | None = None,
    inference: str = "simulation",
    draws: int = 999,
    seed: int = 0,
    executor: Any = None,
    context: Mapping[str, Any] | None = None,
) -> UnitRootTest:
    """Levin, Lin and Chu's (2002) pooled t*, for a balanced panel of independent units.

    ``bandwidth`` is the last lag in the Bartlett long-run variance, 3.21 T^⅓ by default.
    See ``unit_roots`` for the shared arguments.
    """
    rule, how = Rule(trend, lags, max_lags, False), Inference(inference, draws, seed)
    source = variable, data, index, _variables(context)
    return _test("levin_lin_chu", source, rule, how, executor, demean=demean, bandwidth=bandwidth)


def breitung(
    variable: Any,
    data: Any,
    *,
    index: Any = None,
    trend: str = "c",
    lags: int | str = "bic",
    max_lags: int | None = None,
    demean: bool = False,
    inference: str = "simulation",
    draws: int = 999,
    seed: int = 0,
    executor: Any = None,
    context: Mapping[str, Any] | None = None,
) -> UnitRootTest:
    """Breitung's (2000) pooled λ, which needs no correction for bias, for independent units.

    See ``unit_roots`` for the shared arguments.
    """
    rule, how = Rule(trend, lags, max_lags), Inference(inference, draws, seed)
    source = variable, data, index, _variables(context)
    return _test("breitung", source, rule, how, executor, demean=demean)


def im_pesaran_shin(
    variable: Any,
    data: Any,
    *,
    index: Any = None,
    trend: str = "c",
    lags: int | str = "bic",
    max_lags: int | None = None,
    demean: bool = False,
    df_correction: bool = True,
    inference: str = "simulation",
    draws: int = 999,
    seed: int = 0,
    executor: Any = None,
    context: Mapping[str, Any] | None = None,
) -> UnitRootTest:
    """Im, Pesaran and Shin's (2003) standardised mean of ADF t-ratios, for independent units.

    ``df_correction=False`` divides each residual sum of squares by the number of rows, as plm does
    by default. See ``unit_roots`` for the shared arguments.
    """
    rule, how = Rule(trend, lags, max_lags, df_correction), Inference(inference, draws, seed)
    source = variable, data, index, _variables(context)
    return _test("im_pesaran_shin", source, rule, how, executor, demean=demean)


def maddala_wu(
    variable: Any,
    data: Any,
    *,
    index: Any = None,
    trend: str = "c",
    lags: int | str = "bic",
    max_lags: int | None = None,
    demean: bool = False,
    df_correction: bool = True,
    inference: str = "simulation",
    draws: int = 999,
    seed: int = 0,
    executor: Any = None,
    context: Mapping[str, Any] | None = None,
) -> UnitRootTest:
    """Maddala and Wu's (1999) P = −2 Σ log p of the ADF p-values, for independent units.

    ``df_correction=False`` divides each residual sum of squares by the number of rows, as plm does
    by default. See ``unit_roots`` for the shared arguments.
    """
    rule, how = Rule(trend, lags, max_lags, df_correction), Inference(inference, draws, seed)
    source = variable, data, index, _variables(context)
    return _test("maddala_wu", source, rule, how, executor, demean=demean)


def choi_2001(
    variable: Any,
    data: Any,
    *,
    index: Any = None,
    trend: str = "c",
    lags: int | str = "bic",
    max_lags: int | None = None,
    demean: bool = False,
    combination: str = "normal",
    df_correction: bool = True,
    inference: str = "simulation",
    draws: int = 999,
    seed: int = 0,
    executor: Any = None,
    context: Mapping[str, Any] | None = None,
) -> UnitRootTest:
    """Choi's (2001) combinations of the ADF p-values, for independent units.

    ``combination`` is ``"normal"`` (Z), ``"logit"`` (L*), ``"modified"`` (Pm) or ``"fisher"`` (P).
    ``df_correction=False`` divides each residual sum of squares by the number of rows, as plm does
    by default. See ``unit_roots`` for the shared arguments.
    """
    rule, how = Rule(trend, lags, max_lags, df_correction), Inference(inference, draws, seed)
    source = variable, data, index, _variables(context)
    return _test("choi_2001", source, rule, how, executor, demean=demean, combination=combination)


def choi_2002(
    variable: Any,
    data: Any,
    *,
    index: Any = None,
    trend: str = "c",
    lags: int | str = "bic",
    max_lags: int | None = None,
    combination: str = "normal",
    inference: str = "simulation",
    draws: int = 999,
    seed: int = 0,
    executor: Any = None,
    context: Mapping[str, Any] | None = None,
) -> UnitRootTest:
    """Choi's (2002) combination of DF-GLS p-values, for a balanced panel with period effects.

    ``combination`` is as in ``choi_2001``. See ``unit_roots`` for the shared arguments.
    """
    rule, how = Rule(trend, lags, max_lags), Inference(inference, draws, seed)
    source = variable, data, index, _variables(context)
    return _test("choi_2002", source, rule, how, executor, combination=combination)


def chang(
    variable: Any,
    data: Any,
    *,
    index: Any = None,
    trend: str = "c",
    lags: int | str = "bic",
    max_lags: int | None = None,
    inference: str = "simulation",
    draws: int = 999,
    seed: int = 0,
    executor: Any = None,
    context: Mapping[str, Any] | None = None,
) -> UnitRootTest:
    """Chang's (2002) mean of nonlinear IV t-ratios, for weakly correlated units.

    See ``unit_roots`` for the shared arguments.
    """
    rule, how = Rule(trend, lags, max_lags), Inference(inference, draws, seed)
    source = variable, data, index, _variables(context)
    return _test("chang", source, rule, how, executor)


def phillips_sul(
    variable: Any,
    data: Any,
    *,
    index: Any = None,
    trend: str = "c",
    lags: int | str = "bic",
    max_lags: int | None = None,
    combination: str = "normal",
    inference: str = "simulation",
    draws: int = 999,
    seed: int = 0,
    executor: Any = None,
    context: Mapping[str, Any] | None = None,
) -> UnitRootTest:
    """Phillips and Sul's (2003) test, for a balanced panel whose shocks share one factor.

    It combines the ADF p-values of N − 1 series from which the factor has been removed.
    ``combination`` is as in ``choi_2001``. See ``unit_roots`` for the shared arguments.
    """
    rule, how = Rule(trend, lags, max_lags), Inference(inference, draws, seed)
    source = variable, data, index, _variables(context)
    return _test("phillips_sul", source, rule, how, executor, combination=combination)


def pesaran_cips(
    variable: Any,
    data: Any,
    *,
    index: Any = None,
    trend: str = "c",
    lags: int | str = "bic",
    max_lags: int | None = None,
    truncated: bool = False,
    inference: str = "simulation",
    draws: int = 999,
    seed: int = 0,
    executor: Any = None,
    context: Mapping[str, Any] | None = None,
) -> UnitRootTest:
    """Pesaran's (2007) CIPS, for a balanced panel whose shocks share one factor.

    It averages the t-ratios of ADF regressions that include the mean over units. ``truncated``
    bounds each of them first. See ``unit_roots`` for the shared arguments.
    """
    rule, how = Rule(trend, lags, max_lags), Inference(inference, draws, seed)
    source = variable, data, index, _variables(context)
    return _test("pesaran_cips", source, rule, how, executor, truncated=truncated)


def _variables(context: Mapping[str, Any] | None) -> Mapping[str, Any]:
    """``context``, or the variables of the code that called the public function."""
    frame = sys._getframe(2)
    return ChainMap(dict(frame.f_locals), frame.f_globals) if context is None else context


def _test(
    name: str, source: tuple[Any, ...], rule: Rule, how: Inference, executor: Any, **options: Any
) -> UnitRootTest:
    from spatialpanel.diagnostics.unit_roots.run import build, run
    from spatialpanel.diagnostics.unit_roots.series import read_series

    return run(build(name, rule, **options), read_series(*source), how, executor)

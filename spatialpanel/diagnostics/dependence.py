"""Tests for cross-sectional dependence, from the correlations ρ_ij between the units' series.

In all of them ``of`` chooses the series: ``"innovations"`` (the residuals with the fitted error
process undone), ``"residuals"``, ``"response"``, or ``"unit-regressions"`` (the residuals of a
separate regression for each unit). ``order=p`` keeps the pairs within p steps of each other in W.
``convention="plm"`` gives the textbook statistic, without corrections for small T or for period
effects.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from spatialpanel._typing import Floats
from spatialpanel.diagnostics.conventions import follows
from spatialpanel.diagnostics.correlations import (
    INDEPENDENT,
    Series,
    Sums,
    cd_test,
    left_out,
    wide,
)
from spatialpanel.diagnostics.laws import normal_test
from spatialpanel.diagnostics.refit import Fitted
from spatialpanel.diagnostics.series import Tested, neighbour_pairs, tested_values
from spatialpanel.errors import ModelError, check_seed, listing
from spatialpanel.inference import HypothesisTest, chi_squared_test


def pesaran_cd(
    res: Fitted,
    *,
    order: int | None = None,
    of: str = "innovations",
    seed: int = 0,
    convention: str | None = None,
) -> HypothesisTest:
    """Pesaran's (2004) CD test, Σ √(T_ij − 1) ρ_ij / √pairs, over all pairs or over neighbours.

    After period effects the global test is Juodis and Reese's weighted one, whose signs ``seed``
    draws, and the local test is centred on the correlation −1/(N − 1) that those effects cause.
    """
    check_seed(seed)
    lost, tested = _prepared(res, of, convention)
    panel = tested.design.panel
    if order is None:
        test = cd_test(tested.values, panel, demeaned=tested.demeaned, seed=seed, lost=lost)
        return replace(test, notes=test.notes + tested.notes)
    series, (i, j) = Series(tested.values, panel), neighbour_pairs(tested.design, order)
    sums = series.sums(*series.between(i, j))
    mean = f"The mean correlation is {sums.first.sum() / sums.pairs:.6g}."
    share = 1.0
    if tested.demeaned:
        # For the adjacency matrix A and the centring Q, ½[tr(QAQA) − tr(QA)²/(N − 1)] per pair.
        n, degrees = panel.n_units, np.bincount(np.concatenate([i, j]))
        share = 1 - degrees @ degrees / (n * len(i)) + 2 * len(i) * (n - 2) / (n**2 * (n - 1))
        if share < 1e-9:
            raise ModelError("Local CD is not defined after period effects if all are neighbours.")
        sums = replace(sums, first=sums.first - sums.count * _forced(tested))
    notes = (mean, *left_out(sums, len(i)), *tested.notes)
    return normal_test(_name("Pesaran CD", order), _null(order), sums.cd(lost) / share**0.5, notes)


def breusch_pagan(
    res: Fitted, *, order: int | None = None, of: str = "innovations", convention: str | None = None
) -> HypothesisTest:
    """Breusch and Pagan's (1980) Σ (T_ij − 1) ρ_ij², for few units and many periods."""
    lost, tested = _prepared(res, of, convention)
    if tested.demeaned and order is None:
        raise ModelError(
            "The Breusch-Pagan statistic is not chi-squared after period effects. Use scaled_lm."
        )
    sums, squares, notes = _squares(tested, order, lost)
    name = _name("Breusch-Pagan LM", order)
    return chi_squared_test(name, _null(order), squares, sums.pairs, notes=notes)


def scaled_lm(
    res: Fitted, *, order: int | None = None, of: str = "innovations", convention: str | None = None
) -> HypothesisTest:
    """The Breusch–Pagan sum, standardised for many units (Pesaran 2004).

    Under normal errors (T − 1)ρ² has mean 1 and variance 2(T − 2)/(T + 1). Using these removes
    the bias N/2(T − 1) of the textbook statistic that Baltagi, Feng and Kao (2012) subtract.
    The sum is skewed for small T, so its upper tail is that of a χ² with the same skewness.
    """
    from scipy.special import chdtrc

    lost, tested = _prepared(res, of, convention)
    sums, squares, notes = _squares(tested, order, lost)
    name, null = _name("Scaled LM", order), _null(order)
    if not lost:
        return normal_test(name, null, (squares - sums.pairs) / np.sqrt(2 * sums.pairs), notes)
    m = sums.sizes(lost)
    z = float((squares - sums.pairs) / np.sqrt(sums.count @ (2 * (m - 1) / (m + 2))))
    skewness = _skewness(sums, tested.design.panel.n_units if order is None else 2, lost)
    df = 8 / max(skewness, 1e-4) ** 2
    pvalue = float(chdtrc(df, max(df + z * np.sqrt(2 * df), 0.0)))
    return HypothesisTest(name, null, z, None, pvalue, f"standardised chi2({df:.3g})", notes)


def _skewness(sums: Sums, clique: int, lost: int = 1) -> float:
    """Of Σρ² over all pairs among ``clique`` units, or over unlinked pairs if that is 2.

    Each ρ² is Beta(½, (m − 1)/2) with m = T − lost. The triangles of pairs add the skewness of the
    χ² with (m − 1)(m + 2)/2 degrees of freedom that the sum tends to as N grows (Bingham 1974).
    """
    m = max(float(sums.count @ sums.sizes(lost)) / sums.pairs, 2.0)
    single = (m - 2) / (m + 4) * np.sqrt(8 * (m + 2) / (m - 1))
    triangles = 4 * (clique - 2) / np.sqrt((m - 1) * (m + 2) * clique * (clique - 1))
    return float(single / np.sqrt(sums.pairs) + triangles)


def friedman(res: Fitted, *, of: str = "innovations") -> HypothesisTest:
    """Friedman's (1937) (T − 1)((N − 1)R + 1), where R is the mean rank correlation."""
    tested = tested_values(res, of)
    if tested.demeaned:
        raise ModelError(
            "Friedman's test looks for a movement common to all units, which period effects have "
            "removed. Use frees or scaled_lm."
        )
    sums, panel = _rank_sums(tested, "Friedman"), tested.design.panel
    df = panel.n_periods - 1
    statistic = df * ((panel.n_units - 1) * sums.first.sum() / sums.pairs + 1)
    return chi_squared_test("Friedman", INDEPENDENT, statistic, df, notes=tested.notes)


def frees(res: Fitted, *, of: str = "innovations") -> HypothesisTest:
    """Frees's (1995) N(R² − 1/(T − 1)), where R² is the mean squared rank correlation.

    As N grows it tends to a(χ²_p − p) + b(χ²_q − q), with p = T − 1 and q = T(T − 3)/2.
    """
    tested = tested_values(res, of)
    sums, panel = _rank_sums(tested, "Frees"), tested.design.panel
    statistic = panel.n_units * (sums.second.sum() / sums.pairs - 1 / (panel.n_periods - 1))
    pvalue = frees_tail(statistic, panel.n_periods)
    law = f"Frees Q({panel.n_periods})"
    return HypothesisTest("Frees", INDEPENDENT, float(statistic), None, pvalue, law, tested.notes)


def frees_tail(statistic: float, T: int) -> float:
    from scipy.integrate import quad
    from scipy.special import chdtrc, chdtri

    a, p = 4 * (T + 2) / (5 * (T - 1) ** 2 * (T + 1)), T - 1
    b, q = 2 * (5 * T + 6) / (5 * T * (T - 1) * (T + 1)), T * (T - 3) // 2
    total = max(statistic + a * p + b * q, 0.0)
    if not q:
        return float(chdtrc(p, total / a))

    def given(tail: float) -> float:
        return float(chdtrc(q, max(total - a * chdtri(p, tail), 0.0) / b))

    alone = float(chdtrc(p, total / a))  # The first term exceeds the total by itself.
    return min(alone + quad(given, alone, 1.0, epsabs=1e-9, epsrel=1e-6, full_output=1)[0], 1.0)


def cd_exponent(res: Fitted, *, of: str = "innovations") -> float:
    """The exponent α of cross-sectional dependence (Bailey, Kapetanios and Pesaran 2019).

    α = log(1′Δ1)/(2 log N), where Δ keeps the correlations with √T|ρ| > Φ⁻¹(1 − 0.025/√pairs).
    It runs from ½, for dependence as weak as a spatial process's, to 1, for a factor in all units.
    """
    from scipy.special import ndtri

    tested = tested_values(res, of)
    series = Series(tested.values, tested.design.panel)
    n = series.units
    threshold = ndtri(0.025 / np.sqrt(n * (n - 1) / 2)) ** 2
    if threshold >= series.periods:
        raise ModelError(
            f"With {n:,} units the exponent needs more than {int(threshold)} periods: in "
            f"{series.periods}, no correlation can be significant."
        )
    kept = sum(rho[shared * rho**2 > threshold].sum() for _, rho, shared in series.blocks())
    return float(np.log(n + 2 * max(kept, 0.0)) / (2 * np.log(n)))


def _prepared(res: Fitted, of: str, convention: str | None) -> tuple[int, Tested]:
    """The periods lost to each unit's mean, and the values."""
    tested = tested_values(res, of)
    if not follows(convention, "plm"):
        _refuse_factors(tested)
        return tested.lost, tested
    note = (
        "As in plm, it ignores the bias from effects common to a period: the p-value is not valid."
    )
    notes = tested.notes + (note,) * (tested.demeaned or tested.factors)
    return 0, replace(tested, demeaned=False, notes=notes)


def _refuse_factors(tested: Tested) -> None:
    if tested.factors:
        raise ModelError(
            "Estimated common factors bias the correlations between residuals. Use the weighted "
            "CD test in the fit's own tests, or randomized_w."
        )


def _forced(tested: Tested) -> float:
    """The correlation that period effects cause, where periods have about n units each."""
    return -1 / max(float(np.diff(tested.design.panel.starts).mean()) - 1, 1.0)


def _squares(tested: Tested, order: int | None, lost: int) -> tuple[Sums, float, tuple[str, ...]]:
    """Σ (T_ij − lost) ρ_ij², less what period effects add to it."""
    series = Series(tested.values, tested.design.panel)
    if order is None:
        sums, expected = series.all_pairs(), series.units * (series.units - 1) // 2
    else:
        i, j = neighbour_pairs(tested.design, order)
        sums, expected = series.sums(*series.between(i, j)), len(i)
    m = sums.sizes(lost)
    squares = float(m @ sums.second)
    if tested.demeaned:
        squares -= _forced(tested) ** 2 * float(sums.count @ (m * (m - 1) / (m + 2)))
    return sums, squares, (*left_out(sums, expected), *tested.notes)


def _rank_sums(tested: Tested, name: str) -> Sums:
    from scipy.stats import rankdata

    _refuse_factors(tested)
    panel = tested.design.panel
    if tested.lost > 1:
        raise ModelError(f"{name}'s test does not allow for unit trends. Use scaled_lm.")
    if not panel.balanced:
        raise ModelError(f"{name}'s test needs a balanced panel. Use pesaran_cd or scaled_lm.")
    ranks: Floats = rankdata(wide(tested.values, panel), axis=1)
    series = Series(ranks.T.ravel(), panel)
    if (flat := ~Series(tested.values, panel).values.any(axis=1)).any():
        raise ModelError(
            f"{name}'s test needs variation, and {listing(panel.units[flat])} lack it."
        )
    return series.all_pairs()


def _name(test: str, order: int | None) -> str:
    return test if order is None else f"{test}, local (order {order})"


def _null(order: int | None) -> str:
    return INDEPENDENT if order is None else "no correlation between neighbours"

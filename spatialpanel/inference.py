"""The result of a hypothesis test, and normal inference on estimates."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from spatialpanel._typing import Floats
from spatialpanel.display import Printable, Table, Text, numbers, probability, stars
from spatialpanel.errors import ModelError


@dataclass(frozen=True, repr=False)
class HypothesisTest(Printable):
    """What every test returns."""

    name: str
    null: str  #: the null hypothesis, in words
    statistic: float
    df: int | tuple[int, int] | None  #: None where the distribution has no degrees of freedom
    pvalue: float
    distribution: str  #: of the statistic under the null, such as ``chi2(2)``
    notes: tuple[str, ...] = ()

    def _blocks(self) -> list[Text]:
        p = probability(self.pvalue)
        figures = (
            f"statistic = {self.statistic:.6g}, {self.distribution}, "
            f"p-value {p if p.startswith('<') else '= ' + p}"
        )
        return [Text(self.name, (f"Null hypothesis: {self.null}", figures, *self.notes))]


def test_table(heading: str, tests: Sequence[HypothesisTest]) -> Table:
    """Several tests, a line each, with their null hypotheses and notes below."""
    rows = [
        (t.name, f"{t.statistic:.4f}", t.distribution, probability(t.pvalue), stars(t.pvalue))
        for t in tests
    ]
    footer = [" ".join([f"{t.name}. Null: {t.null}.", *t.notes]) for t in tests]
    header = ("", "Statistic", "Distribution", "p-value", "")
    return Table(heading, header, tuple(rows), tuple(footer))


def chi_squared_test(
    name: str, null: str, statistic: float, df: int, variances: int = 0, notes: tuple[str, ...] = ()
) -> HypothesisTest:
    """A χ² test, in which ``variances`` of the restrictions put a variance at zero.

    Each of those is one-sided, which makes the distribution a binomial mixture of χ² (Self and
    Liang 1987): exactly for one, and for several when their estimates are uncorrelated.
    """
    from scipy.special import chdtrc, comb

    pvalue = 0.0
    for j in range(variances + 1):
        tail = chdtrc(df - j, max(statistic, 0.0)) if j < df else float(statistic <= 0)
        pvalue += comb(variances, j) * 0.5**variances * tail
    law = f"mixture of chi2({df - variances}) to chi2({df})" if variances else f"chi2({df})"
    return HypothesisTest(name, null, float(statistic), df, float(pvalue), law, notes)


def z_values(estimates: Floats, errors: Floats) -> Floats:
    """Estimate over standard error. A quantity that is zero by construction gets 0."""
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.where(estimates == 0, 0.0, estimates / errors)


def p_values(z: Floats) -> Floats:
    from scipy.special import ndtr

    return 2.0 * ndtr(-np.abs(z))


def t_quantile(dof: Floats | float, p: Floats | float) -> Floats:
    """Student's quantile. In SciPy 1.12, ``stdtrit`` never returns if two threads call it."""
    from scipy.special import betaincinv

    x = betaincinv(dof / 2, 0.5, 2 * np.minimum(p, 1 - p))
    return np.sign(p - 0.5) * np.sqrt(dof * (1 - x) / x)


def check_alpha(alpha: float) -> None:
    if not isinstance(alpha, float | np.floating) or not 0 < alpha < 1:
        raise ModelError(f"alpha={alpha!r} must lie between 0 and 1; 0.05 gives 95% intervals.")


def critical_value(alpha: float) -> float:
    from scipy.special import ndtri

    check_alpha(alpha)
    return float(-ndtri(alpha / 2))


def inference_frame(estimates: Floats, errors: Floats, alpha: float) -> pd.DataFrame:
    """The columns that every tidy table shares."""
    z, reach = z_values(estimates, errors), critical_value(alpha) * errors
    return pd.DataFrame(
        {
            "estimate": estimates,
            "std_error": errors,
            "statistic": z,
            "p_value": p_values(z),
            "conf_low": estimates - reach,
            "conf_high": estimates + reach,
        }
    )


def coefficient_table(
    heading: str, names: list[str], estimates: Floats, errors: Floats, footer: tuple[str, ...] = ()
) -> Table:
    """Estimates in the layout of R's ``printCoefmat``."""
    z = z_values(estimates, errors)
    p, cells = p_values(z), numbers([*estimates, *errors])
    columns = (cells[: len(names)], cells[len(names) :], [f"{v:.4f}" for v in z])
    rows = zip(names, *columns, map(probability, p), map(stars, p), strict=True)
    header = ("", "Estimate", "Std. Error", "t-value", "Pr(>|t|)", "")
    return Table(heading, header, tuple(rows), footer)


SIGNIFICANCE = "Signif. codes:  0 '***' 0.001 '**' 0.01 '*' 0.05 '.' 0.1 ' ' 1"

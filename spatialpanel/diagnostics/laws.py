"""Tests with a normal or an F distribution."""

from __future__ import annotations

from spatialpanel.inference import HypothesisTest


def normal_test(
    name: str, null: str, z: float, notes: tuple[str, ...] = (), one_sided: bool = False
) -> HypothesisTest:
    from scipy.special import ndtr

    pvalue = ndtr(-z) if one_sided else 2.0 * ndtr(-abs(z))
    law = "N(0,1), upper tail" if one_sided else "N(0,1)"
    return HypothesisTest(name, null, float(z), None, float(pvalue), law, notes)


def f_test(
    name: str, null: str, statistic: float, df: tuple[int, int], notes: tuple[str, ...] = ()
) -> HypothesisTest:
    from scipy.special import fdtrc

    pvalue = float(fdtrc(*df, max(statistic, 0.0)))
    return HypothesisTest(name, null, float(statistic), df, pvalue, f"F({df[0]}, {df[1]})", notes)

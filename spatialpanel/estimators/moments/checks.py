"""Tests of the instruments: their strength, and the over-identifying restrictions."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import TypeAlias

import numpy as np

from spatialpanel._typing import Floats
from spatialpanel.estimators.moments.columns import lengths
from spatialpanel.estimators.moments.conditions import inverse_root
from spatialpanel.estimators.moments.iv import Regression
from spatialpanel.inference import HypothesisTest, chi_squared_test

#: From scores on the rows to the variance of their sums; None under the model's covariance.
Meat: TypeAlias = Callable[[Floats], Floats] | None

#: Staiger and Stock's (1997) rule of thumb.
WEAK = 10.0
OVERIDENTIFICATION = "Over-identification"


def distance(moments: Floats, slopes: Floats, variance: Floats) -> float | None:
    """min over d of (m − Gd)′V⁻¹(m − Gd), or None if V is singular."""
    root = inverse_root(variance)
    if len(root) < len(variance):
        return None
    target, slopes = root @ moments, root @ slopes
    if slopes.size:
        slopes = slopes / lengths(slopes)
        target = target - slopes @ np.linalg.lstsq(slopes, target, rcond=None)[0]
    return float(target @ target)


def overidentification(statistic: float | None, df: int, robust: bool) -> list[HypothesisTest]:
    if statistic is None or df < 1:
        return []
    note = "Hansen's J." if robust else "Sargan's test, for errors with the model's covariance."
    null = "every moment condition holds"
    return [chi_squared_test(OVERIDENTIFICATION, null, statistic, df, notes=(note,))]


def instrument_tests(
    fit: Regression, names: Sequence[str], free: int, meat: Meat
) -> list[HypothesisTest]:
    """The first-stage F of each endogenous regressor, and the over-identification test.

    ``free`` counts the rows less the absorbed effects. With several endogenous regressors the F
    is conditional (Sanderson and Windmeijer 2016): it asks whether the instruments explain the
    residuals of that regressor's 2SLS fit on the others.
    """
    from scipy.special import fdtrc

    count, k = len(fit.instruments), fit.n_exogenous
    if not names or free <= count:
        return []
    basis = None if meat is None else fit.expand(np.eye(count))
    extra, tests = count - len(fit.regressors), []
    for j, name in enumerate(names, start=k):
        others = np.delete(fit.fitted, j, axis=1)
        weights = np.zeros(len(fit.r))
        weights[fit.regressors] = np.insert(-_least_squares(others, fit.fitted[:, j]), j, 1.0)
        explained = fit.coordinates(weights)
        wald: float | None
        if meat is None or basis is None:
            total, part = fit.squares(weights), float(explained @ explained)
            wald = part / max(total - part, 1e-16 * total) * (free - count)
        else:
            errors = fit.values @ weights - basis @ explained
            wald = distance(explained[k:], others[k:, k:], meat(basis[:, k:] * errors[:, None]))
        if wald is not None:
            df = (extra + 1, free - count)
            notes = ("Sanderson and Windmeijer's conditional F.",) if len(names) > 1 else ()
            null = f"the excluded instruments do not identify {name}"
            F, title = wald / df[0], f"First-stage F, {name}"
            tests.append(HypothesisTest(title, null, F, df, float(fdtrc(*df, F)), f"F{df}", notes))
    moments = fit.coordinates(fit.combination)
    statistic: float | None = free * float(moments @ moments) / fit.squares(fit.combination)
    if extra and meat is not None and basis is not None:
        variance = meat(basis[:, k:] * fit.residuals[:, None])
        statistic = distance(moments[k:], fit.fitted[k:, k:], variance)
    return tests + overidentification(statistic, extra, meat is not None)


def _least_squares(columns: Floats, target: Floats) -> Floats:
    scale = lengths(columns)
    return np.linalg.lstsq(columns / scale, target, rcond=None)[0] / scale


def remarks(tests: Sequence[HypothesisTest], expected: int) -> list[str]:
    """Notes on weak instruments, and on tests that could not be made."""
    stages = [test for test in tests if test.name != OVERIDENTIFICATION]
    notes = [
        f"{test.name} is {test.statistic:.3g}, below {WEAK:g}: the instruments are weak, so the "
        "estimates may be biased and the intervals too short."
        for test in stages
        if test.statistic < WEAK
    ]
    if len(tests) < expected:
        notes.append(
            "Some tests of the instruments are left out: there are too few independent "
            "observations or clusters for so many instruments."
        )
    return notes

"""How R's splm 1.6-5 departs from the score tests, stated as changes to them.

Nothing here is a default. It lets a published number be recovered; docs/diagnostics.md shows
what each departure does to a test's size.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from spatialpanel.diagnostics.nested import is_least_squares
from spatialpanel.diagnostics.ordinary import LeastSquares
from spatialpanel.diagnostics.refit import Form, Relatives, peak
from spatialpanel.diagnostics.scores import SCALE, Expansion, Scores
from spatialpanel.errors import ModelError, check_option


def follows(convention: str | None, package: str) -> bool:
    """Whether the caller asked for the convention of ``package``."""
    if convention is not None:
        check_option("convention", convention, (package,))
    return convention is not None


def demeaned_as_pooled(relatives: Relatives, small: Form, names: Sequence[str]) -> Scores:
    """The pooled scores of demeaned data, which count all NT rows as independent."""
    null = relatives.peak(small)
    if not is_least_squares(null):
        raise ModelError(
            "convention='splm' is for least-squares fits, pooled or with fixed effects. Fit the "
            "model without spatial terms, random effects and AR(1)."
        )
    design, fixed = null.model.design, null.model.fixed
    if not fixed:
        return LeastSquares(null).scores(names)
    pooled = replace(design, y=fixed.demeaned(design.y), X=fixed.demeaned(design.X), fixed=())
    found = LeastSquares(peak(relatives.build(pooled, small))).scores(names)
    note = "As in splm, the rows lost to the fixed effects are counted: it rejects too often."
    return replace(found, notes=(note,))


def conditional_scores(relatives: Relatives, small: Form, large: Form, tested: str) -> Scores:
    """The scores behind ``bsjktest``'s C.1, C.2 and C.3.

    All three take σ² to be the residuals' mean square over 1 + φ, although the spatial and serial
    processes make the residuals vary more than their innovations.
    """
    model, null = relatives.model(large), relatives.peak(small)
    panel = model.design.panel
    if small.lag or model.fixed or len(model.design.random) > 1 or not model.errors.separable:
        raise ModelError("convention='splm' needs a balanced panel and a pooled fit without W(y).")
    phi = null.named.get("phi", 0.0)
    sigma2 = float(np.mean(null.residuals**2)) / (1.0 + phi)
    found = Expansion(replace(null, sigma2=sigma2), model).scores()
    at, V = found.names.index, found.variance.copy()
    j, last = at(tested), at(SCALE)
    values = np.where(np.arange(len(V)) == j, found.values, 0.0)
    if tested == "psi":
        # The information lacks the term that links the unit means to the deviations from them.
        between = panel.n_units - 2 * phi * V[at("phi"), last]
        V[j, j] -= (2 * panel.n_periods - 4) / panel.n_periods**2 * between
    if tested == "phi":
        # 1′V⁻¹1 is divided by σ² once too often, so the statistic depends on the units of y.
        values[j] += V[j, last] * (1.0 - 1.0 / sigma2)
        affected = np.arange(len(V)) != at("psi")
        V[j, affected] /= sigma2
        V[affected, j] /= sigma2
    note = "As in splm, the error variance is misestimated: the p-value is not valid."
    return Scores(found.names, values, V, V, (*found.notes, note))

"""How many factors, from the eigenvalues of the errors of a fit with too many.

Superfluous factors leave the slopes consistent (Moon and Weidner 2015), so one fit serves all r.
"""

from __future__ import annotations

import numpy as np
import pandas as pd

from spatialpanel._typing import Floats

CRITERIA = {
    "ic1": "Bai and Ng's IC1",
    "ic2": "Bai and Ng's IC2",
    "er": "Ahn and Horenstein's eigenvalue ratio",
    "gr": "Ahn and Horenstein's growth ratio",
}


def criteria(spectrum: Floats, units: int, periods: int, most: int) -> pd.DataFrame:
    """Each criterion for r = 0, ..., ``most``. ``units`` and ``periods`` are net of effects.

    With V(r) the sum of the eigenvalues μ beyond the r-th (Bai and Ng 2002; Ahn and Horenstein
    2013, whose mock eigenvalue μ₀ = V(0)/log min(N, T) makes r = 0 possible):

        IC = log(V(r)/NT) + r g log(1/g or min(N, T)),  g = (N + T)/NT
        ER = μ_r/μ_{r+1},    GR = log(V(r−1)/V(r))/log(V(r)/V(r+1))
    """
    r, shorter, g = np.arange(most + 1), min(units, periods), 1 / units + 1 / periods
    mu = np.append(spectrum.sum() / np.log(shorter), spectrum)
    tails = np.cumsum(mu[::-1])[::-1][: most + 3].clip(min=1e-300)
    fit, growth = np.log(tails[r + 1] / (units * periods)), -np.diff(np.log(tails))
    table = {
        "ic1": fit - r * g * np.log(g),
        "ic2": fit + r * g * np.log(shorter),
        "er": mu[r] / mu[r + 1],
        "gr": growth[r] / growth[r + 1],
    }
    return pd.DataFrame(table, pd.Index(r, name="factors"))


def choose(table: pd.DataFrame, criterion: str) -> int:
    values = table[criterion].to_numpy()
    return int(values.argmin() if criterion.startswith("ic") else values.argmax())

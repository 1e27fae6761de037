"""What a Monte Carlo study reports. The Monte Carlo errors are those of a mean over the draws,
and for the RMSE the delta method's."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd

from spatialpanel._typing import Floats
from spatialpanel.display import Printable, Table, Text
from spatialpanel.inference import critical_value
from spatialpanel.simulation.replications import printed

_TITLES = {
    "truth": "Truth",
    "bias": "Bias",
    "bias_mcse": "(MC error)",
    "rmse": "RMSE",
    "std_dev": "Std. dev.",
    "std_error": "Mean s.e.",
    "coverage": "Coverage",
    "rejection": "Rejection",
}


@dataclass(frozen=True, repr=False, eq=False)
class MonteCarlo(Printable):
    """Columns that end in ``_mcse`` hold Monte Carlo standard errors.

    ``params`` and ``impacts`` have the ``truth``; the estimates' ``mean``, ``bias``, ``rmse`` and
    ``std_dev``; their mean ``std_error``; the ``coverage`` of their intervals; the ``rejection``
    of zero by the z-test; and the ``draws`` that count. ``tests`` has the last two.
    """

    params: pd.DataFrame
    impacts: pd.DataFrame
    tests: pd.DataFrame
    draws: pd.DataFrame  #: each draw's estimates of the parameters; NaN where its fit failed
    failures: pd.DataFrame  #: the ``draw``, ``stage`` and ``reason`` of each
    warnings: pd.Series  #: by category, the draws that gave one; they are kept
    alpha: float
    _heading: Text
    _account: Text

    def _blocks(self) -> Iterator[Text | Table]:
        yield self._heading
        for heading, table in (("Parameters:", self.params), ("Impacts:", self.impacts)):
            if len(table):
                yield printed(heading, table, _TITLES)
        if len(self.tests):
            titles = {"rejection": "Rejection", "rejection_mcse": "(MC error)", "draws": "Draws"}
            yield printed("Tests:", self.tests, titles)
        error = np.sqrt(self.alpha * (1 - self.alpha) / len(self.draws))
        note = (
            f"Intervals are at {100 * (1 - self.alpha):g}% and tests at {100 * self.alpha:g}%; a "
            f"correct rate has a Monte Carlo error of {error:.3f}. Estimates are tested against 0."
        )
        if any(table["truth"].isna().any() for table in (self.params, self.impacts)):
            note += " A truth is blank if the true model has no counterpart."
        yield Text("", (note, *self._account.lines))


def _mean(name: str, values: pd.DataFrame) -> dict[str, pd.Series]:
    return {name: values.mean(), f"{name}_mcse": values.std() / np.sqrt(values.count())}


def _rate(name: str, hits: pd.DataFrame, counted: pd.DataFrame) -> dict[str, pd.Series]:
    share = hits.astype(float).where(counted).mean()
    return {name: share, f"{name}_mcse": np.sqrt(share * (1 - share) / counted.sum())}


def performance(figures: Floats, truth: Floats, index: pd.Index, alpha: float) -> pd.DataFrame:
    """From draws × labels × (estimate, standard error, lower end, upper end)."""
    values, errors, lower, upper = (pd.DataFrame(figures[..., j]) for j in range(4))
    miss = values - truth
    rmse = np.sqrt((miss**2).mean())
    # An impact that is zero by construction is covered, whatever its rounding.
    slack = 1e-12 * np.abs(truth)
    columns = {
        "truth": truth,
        "mean": values.mean(),
        **_mean("bias", miss),
        "rmse": rmse,
        "rmse_mcse": _mean("mse", miss**2)["mse_mcse"] / (2 * rmse).mask(rmse == 0, 1.0),
        "std_dev": values.std(),
        "std_error": errors.mean(),
        **_rate("coverage", (lower <= truth + slack) & (upper >= truth - slack), miss.notna()),
        **_rate("rejection", values.abs() > critical_value(alpha) * errors, values.notna()),
        "draws": values.count(),
    }
    return pd.DataFrame(columns).set_axis(index)


def rejections(figures: Floats, index: pd.Index, alpha: float) -> pd.DataFrame:
    p = pd.DataFrame(figures[..., 0])
    return pd.DataFrame({**_rate("rejection", p <= alpha, p.notna()), "draws": p.count()}).set_axis(
        index
    )

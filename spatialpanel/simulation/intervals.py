"""A bootstrap's draws, and the intervals that they give (Davison and Hinkley 1997, chapter 5)."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd

from spatialpanel._typing import Floats
from spatialpanel.display import Printable, Table, Text
from spatialpanel.errors import InferenceWarning, ModelError, check_option, warn
from spatialpanel.inference import check_alpha
from spatialpanel.simulation.replications import printed

_TITLES = {
    "estimate": "Estimate",
    "bias": "Bias",
    "std_error": "Std. Error",
    "conf_low": "2.5%",
    "conf_high": "97.5%",
}


@dataclass(frozen=True, repr=False, eq=False)
class Resampled(Printable):
    """Estimates with their bootstrap distribution."""

    estimates: pd.Series
    draws: pd.DataFrame  #: a row for each draw; NaN where it failed
    _errors: Floats  #: the fit's own standard errors
    _draw_errors: Floats
    _floor: Floats  #: 0 for a variance, and else −∞

    @property
    def bse(self) -> pd.Series:
        """The draws' standard deviation."""
        return self.draws.std()

    @property
    def bias(self) -> pd.Series:
        """The draws' mean less the estimate."""
        return self.draws.mean() - self.estimates

    def conf_int(self, alpha: float = 0.05, method: str = "studentized") -> pd.DataFrame:
        """Intervals, in the columns ``lower`` and ``upper``.

        ``"studentized"`` takes the quantiles of t* = (θ* − θ̂)/se* in place of the normal ones,
        and ``"basic"`` those of θ* − θ̂; both remove a bias. ``"percentile"`` gives the quantiles
        of θ*, which doubles it.
        """
        check_alpha(alpha)
        check_option("method", method, ("studentized", "basic", "percentile"))
        if (count := int(self.draws.count().min())) + 1 < 2 / alpha * (1 - 1e-9):
            warn(
                f"{count:,} draws are too few for alpha={alpha:g}, so the intervals are too short. "
                f"Use at least {np.ceil(2 / alpha) - 1:,.0f}.",
                InferenceWarning,
            )
        return self._intervals(alpha, method)

    def _intervals(self, alpha: float, method: str) -> pd.DataFrame:
        estimates, ends = self.estimates.to_numpy(), []
        for j, draws in enumerate(self.draws.to_numpy().T):
            done = ~np.isnan(draws)
            moves, scale, errors = draws[done] - estimates[j], 1.0, self._draw_errors[done, j]
            # What is fixed, or not identified, has no t-ratio.
            if method == "studentized" and 0 < self._errors[j] < np.inf and (errors > 0).all():
                moves, scale = moves / errors, self._errors[j]
            # This rule takes the (B + 1)p-th of B ordered draws.
            reach = scale * np.quantile(moves, [alpha / 2, 1 - alpha / 2], method="weibull")
            ends.append(estimates[j] + (reach if method == "percentile" else -reach[::-1]))
        found = np.maximum(ends, self._floor[:, None])
        return pd.DataFrame(found, self.estimates.index, ["lower", "upper"])

    def tidy(self, alpha: float = 0.05, method: str = "studentized") -> pd.DataFrame:
        """A row for each estimate, with its ``bias``, ``std_error`` and interval."""
        return self._table(self.conf_int(alpha, method)).reset_index()

    def _table(self, ends: pd.DataFrame) -> pd.DataFrame:
        columns = (self.estimates, self.bias, self.bse, ends["lower"], ends["upper"])
        return pd.DataFrame(dict(zip(_TITLES, columns, strict=True)))

    def _printed(self, heading: str) -> Table:
        return printed(heading, self._table(self._intervals(0.05, "studentized")), _TITLES)

    def _blocks(self) -> Iterator[Text | Table]:
        yield self._printed("Bootstrap estimates, with studentized intervals:")


@dataclass(frozen=True, repr=False, eq=False)
class Bootstrap(Resampled):
    """The parameters' bootstrap distribution. ``impacts`` is the same for the impacts."""

    failures: pd.DataFrame  #: the ``draw``, ``stage`` and ``reason`` of each
    warnings: pd.Series  #: by category, the draws that gave one; they are kept
    _impacts: Resampled | str  #: or why there are none
    _heading: Text
    _account: Text

    @property
    def impacts(self) -> Resampled:
        if isinstance(self._impacts, str):
            raise ModelError(self._impacts)
        return self._impacts

    def _blocks(self) -> Iterator[Text | Table]:
        yield self._heading
        yield self._printed("Parameters:")
        if isinstance(self._impacts, Resampled):
            yield self._impacts._printed("Impacts:")
        few = len(self.draws) < 39
        note = "Intervals are studentized." + " With so few draws they are too short." * few
        yield Text("", (note, *self._account.lines))

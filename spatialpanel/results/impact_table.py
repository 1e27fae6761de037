"""A table of impacts with their standard errors: tidied, printed and drawn."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from spatialpanel._typing import Floats
from spatialpanel.display import Printable, Table, Text
from spatialpanel.errors import ModelError
from spatialpanel.inference import (
    SIGNIFICANCE,
    coefficient_table,
    inference_frame,
    p_values,
    z_values,
)

_MOST_PRINTED = 60


@dataclass(frozen=True, repr=False, eq=False)
class ImpactTable(Printable):
    """A row for each regressor, or regressor and unit or order; a column for each kind."""

    estimates: pd.DataFrame
    bse: pd.DataFrame
    method: str  #: how the standard errors were found
    draws: Floats | None  #: simulated impacts: draws × rows × kinds
    notes: tuple[str, ...]  #: how the rows are to be read

    @property
    def tvalues(self) -> pd.DataFrame:
        return self._like(z_values(self.estimates.to_numpy(), self.bse.to_numpy()))

    @property
    def pvalues(self) -> pd.DataFrame:
        return self._like(p_values(self.tvalues.to_numpy()))

    def tidy(self, alpha: float = 0.05) -> pd.DataFrame:
        """A row for each entry. Simulated intervals are percentiles of the draws."""
        frame = inference_frame(
            self.estimates.to_numpy().ravel(), self.bse.to_numpy().ravel(), alpha
        )
        if self.draws is not None:
            ends = np.quantile(self.draws, [alpha / 2, 1 - alpha / 2], axis=0)
            frame["conf_low"], frame["conf_high"] = ends.reshape(2, -1)
        rows, kinds = self.estimates.index, self.estimates.columns
        frame.insert(0, "impact", np.tile(kinds, len(rows)))
        for level in reversed(range(rows.nlevels)):
            labels = rows.get_level_values(level)
            frame.insert(0, labels.name or "term", labels.repeat(len(kinds)))
        return frame

    def plot(self, ax: Any = None, alpha: float = 0.05) -> Any:
        """Draw the impacts with their intervals on a matplotlib Axes, and return it."""
        from spatialpanel.plot.intervals import MOST_ROWS, draw_intervals

        if (count := len(self.estimates)) > MOST_ROWS:
            raise ModelError(
                f"The table has {count:,} rows, too many to label. Choose fewer with "
                "impacts(variables=...), or map the values in .estimates."
            )
        table = self.tidy(alpha)
        series = {kind: table[table["impact"] == kind] for kind in self.estimates.columns}
        return draw_intervals(series, row_names(self.estimates.index), "Impact", alpha, ax)

    def _like(self, values: Floats) -> pd.DataFrame:
        return pd.DataFrame(values, self.estimates.index, self.estimates.columns)

    def _blocks(self) -> Iterator[Text | Table]:
        yield Text(f"Impact measures (standard errors by {self.method})")
        count, notes = len(self.estimates), self.notes
        if self.estimates.index.nlevels > 1 and count > _MOST_PRINTED:
            notes += (f"These are the first {_MOST_PRINTED} of {count:,} rows; tidy() has all.",)
            count = _MOST_PRINTED
        names = row_names(self.estimates.index[:count])
        for kind in self.estimates.columns:
            values, errors = (f[kind].to_numpy()[:count] for f in (self.estimates, self.bse))
            yield coefficient_table(f"{kind.capitalize()}:", names, values, errors)
        yield Text("", (SIGNIFICANCE, *notes))


def row_names(rows: pd.Index) -> list[str]:
    """A table's rows as they are printed, such as ``x, horizon 3``."""
    if rows.nlevels == 1:
        return list(map(str, rows))
    prefixes = ["" if name == "term" else f"{name} " for name in rows.names]
    return [", ".join(map("{}{}".format, prefixes, row)) for row in rows]

"""Which periods have a statistic, and saying why the others do not."""

from __future__ import annotations

import numpy as np

from spatialpanel._typing import Floats, Sparse
from spatialpanel.errors import DataError, DroppedWarning, listing, warn
from spatialpanel.explore.variable import Variable
from spatialpanel.panel.spatial import PanelWeights

#: The periods that were left out, as positions, under each reason.
Omitted = dict[str, list[int]]

CONSTANT = "it has the same value for all units"
RIGID = "the statistic is the same however the values are arranged on the map"


def screen(variable: Variable, weights: PanelWeights, shares: bool) -> tuple[list[int], Omitted]:
    """The usable periods and the others. ``shares`` is for Getis and Ord's statistics."""
    if shares:
        refuse_negative(variable)
    faults = [_fault_of_weights(block) for block in weights.blocks]
    usable: list[int] = []
    omitted: Omitted = {}
    for t, b in enumerate(weights.block_of):
        reason = faults[b] or _fault_of_values(variable.values[variable.panel.span(t)], shares)
        (omitted.setdefault(reason, []) if reason else usable).append(t)
    return usable, omitted


def refuse_negative(variable: Variable) -> None:
    if len(rows := np.flatnonzero(variable.values < 0)):
        raise DataError(
            f"{variable.name} is negative at {variable.panel.describe(rows)}. Getis and Ord's "
            "statistics are shares of a total, and need a variable with a natural zero. Use "
            "Moran's or Geary's statistics, or eigenvector filtering."
        )


def is_constant(values: Floats) -> bool:
    """Whether only rounding tells the values apart."""
    return bool(values.max() - values.min() <= 1e-14 * np.abs(values).max())


def _fault_of_weights(block: Sparse) -> str:
    if block.shape[0] < 4:
        return "there are fewer than 4 units"
    if not block.nnz:
        return "no unit has a neighbour"
    if block.data.sum() <= 1e-12 * np.abs(block.data).sum():
        return "the weights do not have a positive sum"
    return ""


def _fault_of_values(values: Floats, shares: bool) -> str:
    if is_constant(values):
        return CONSTANT
    return "only one unit has a value above 0" if shares and np.count_nonzero(values) < 2 else ""


def explain(variable: Variable, omitted: Omitted, where: str = "") -> list[str]:
    """A sentence for each reason."""
    periods, sentences = variable.panel.periods, []
    for reason, places in omitted.items():
        when = "" if periods.name is None else f" in {periods.name} {listing(periods[places])}"
        sentences.append(f"{variable.name} has no statistic{where}{when}: {reason}.")
    return sentences


def report(sentences: list[str], any_left: bool, missing: str) -> None:
    """Warn of what was left out; it is an error if nothing is left, or nothing may be dropped."""
    if not any_left:
        raise DataError(" ".join([*sentences, "Check the variable, index and the weights."]))
    if sentences and missing == "raise":
        raise DataError(" ".join([*sentences, "Pass missing='drop' to get the rest."]))
    if sentences:
        warn(" ".join(sentences), DroppedWarning)

"""Weights from what units are, not where they are."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from spatialpanel.errors import WeightsError
from spatialpanel.weights.builders.distance import inverse_power
from spatialpanel.weights.builders.inputs import labels_of, numeric_table, refuse_units
from spatialpanel.weights.builders.points import Points
from spatialpanel.weights.core import Weights
from spatialpanel.weights.limits import check_links
from spatialpanel.weights.matrices import without_diagonal


def economic(
    values: Any, power: float = 1.0, *, cutoff: float | None = None, ids: Any = None
) -> Weights:
    """``w_ij = |x_i − x_j|^(−power)``, for a characteristic x such as mean income.

    ``values`` has one row for each unit. Several columns give their Euclidean distance, and are
    not rescaled. Pairs that differ by more than ``cutoff`` get no weight.
    """
    labels, values = labels_of(values, ids)
    return inverse_power(
        Points(numeric_table(values, labels, "values"), False, labels), power, cutoff
    )


def blocks(groups: Any, *, ids: Any = None) -> Weights:
    """Binary weights on the other units of the same group.

    ``groups`` gives each unit's group: a Series or mapping keyed by unit, or a list.
    """
    labels, groups = labels_of(groups, ids)
    if isinstance(groups, pd.DataFrame) and groups.shape[1] == 1:
        groups = groups.iloc[:, 0]
    try:
        codes, names = pd.factorize(pd.Series(groups))
    except (TypeError, ValueError):
        raise WeightsError("groups must be one column, with a group for each unit.") from None
    refuse_units(codes < 0, labels, "no group")
    n, sizes = len(codes), np.bincount(codes).astype(np.float64)
    check_links(float(sizes @ (sizes - 1)), "Use smaller groups.")
    member = sparse.csr_array((np.ones(n), codes, np.arange(n + 1)), shape=(n, len(names)))
    return Weights(without_diagonal(member @ member.T), labels)

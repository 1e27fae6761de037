"""Spatial first differences: the model times I − W (Lee and Yu 2010).

They remove the roots at W's eigenvalue 1, which are the unstable ones. The differenced errors
have the singular covariance (I − W)(I − W)′. Weighting by its pseudo-inverse turns I − W into
the projection off its null space: the constants on each connected group of units. So the
likelihood is exactly that with an effect for each group in each period, which stays sparse.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd

from spatialpanel._typing import Integers, Sparse
from spatialpanel.errors import ModelError, WeightsError
from spatialpanel.estimators.absorb import FixedEffects
from spatialpanel.estimators.identification import check_identified
from spatialpanel.estimators.model import Model
from spatialpanel.formula.design import MAIN, FixedEffect, Grouping


def spatially_differenced(model: Model) -> Model:
    design, panel = model.design, model.design.panel
    weights = design.weights.get(MAIN)
    if weights is None or len(weights.blocks) > 1 or not panel.balanced:
        raise ModelError(
            "Spatial differences need a balanced panel and one W for all periods. Time effects, "
            "as in fe(unit, time), remove the same root."
        )
    if "unit" not in model.fixed.roles:
        raise ModelError("Spatial differences need fixed effects for the units: add | fe(unit).")
    group = _groups(weights.blocks[0])
    count, time = int(group.max()) + 1, str(panel.periods.name)
    if count == 1 and "time" in model.fixed.roles:
        return model
    grouping = Grouping(time, panel.period, panel.periods, "time")
    if count > 1:
        levels = pd.MultiIndex.from_product([panel.periods, range(count)]).to_flat_index()
        codes = panel.period * count + group[panel.unit]
        grouping = Grouping(f"{time}:component", codes, levels, "other")
    design = replace(design, fixed=(*design.fixed, FixedEffect(grouping)))
    fixed = FixedEffects(design.fixed, panel, design.row_weights)
    check_identified(design, model.errors.spec, fixed)
    errors = replace(model.errors, design=design, fixed=fixed)
    return replace(model, design=design, fixed=fixed, errors=errors)


def _groups(W: Sparse) -> Integers:
    """The connected groups, if their indicators span the null space of I − W."""
    from scipy.sparse.csgraph import connected_components

    if W.data.min(initial=0.0) < 0 or not np.allclose(W.sum(axis=1), 1.0, rtol=0.0, atol=1e-10):
        raise WeightsError(
            "Spatial differences need a row-standardised W in which every unit has a neighbour. "
            "Use W.standardize('row'), and drop any islands."
        )
    count, group = connected_components(W, directed=False)
    classes, member = connected_components(W, connection="strong")
    links = W.tocoo()
    leaving = member[links.row][member[links.row] != member[links.col]]
    if classes - len(np.unique(leaving)) > count:
        raise WeightsError(
            "Spatial differences do not cover this W: a connected group holds several sets of "
            "units that no link leaves. Use symmetric links, or more neighbours."
        )
    return np.asarray(group, dtype=np.int64)

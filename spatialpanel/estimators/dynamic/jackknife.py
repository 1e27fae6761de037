"""The half-panel jackknife, 2θ̂ − ½(θ̂₁ + θ̂₂) (Dhaene and Jochmans 2015).

It removes any bias of order 1/T, so it needs no formula for that bias, but the two halves must
be alike. With odd T it averages over both ways to split, weighting each part by its length.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from spatialpanel._typing import Floats
from spatialpanel.errors import ModelError
from spatialpanel.estimators.absorb import FixedEffects
from spatialpanel.estimators.dynamic.analytic import holes
from spatialpanel.estimators.dynamic.conditional import Inference, find_peak
from spatialpanel.estimators.estimate import Estimate
from spatialpanel.estimators.identification import check_identified
from spatialpanel.estimators.lag import SpatialLag
from spatialpanel.estimators.model import Model
from spatialpanel.formula.design import FixedEffect, Grouping
from spatialpanel.panel.codes import compress
from spatialpanel.panel.spatial import PanelWeights


def check_halves(model: Model) -> None:
    if reason := holes(model.design.panel):
        other = "Use method=DynamicML('recentred'), which covers it."
        if model.errors.spec.serial:
            other = "Replace error='ar1' by further lags of the response and the regressors."
        raise ModelError(f"The half-panel jackknife does not cover {reason}. {other}")
    least, count = 6 if model.errors.spec.serial else 4, model.design.panel.n_periods
    if count < least:
        raise ModelError(
            f"The half-panel jackknife needs {least} periods beside the initial one, and the "
            f"panel has {count}."
        )


def jackknife(inference: Inference, why: str = "") -> Estimate:
    model, whole = inference.surface.model, inference.surface.start
    periods = model.design.panel.periods
    count = len(periods)
    cuts, mean = {count // 2, (count + 1) // 2}, np.zeros(len(whole))
    for first, last in [part for cut in cuts for part in ((0, cut), (cut, count))]:
        try:
            peak = find_peak(_part(model, first, last), inference.tie)
            if not peak.peak.converged:
                raise ModelError("The search did not converge.")
        except ModelError as error:
            raise ModelError(
                f"The jackknife cannot fit the half from {periods[first]} to "
                f"{periods[last - 1]}. {error}"
            ) from error
        mean += (last - first) / count / len(cuts) * peak.start
    values: Floats = np.where(inference.chart.move, 2 * whole - mean, whole)
    note = f"{why}The bias of order 1/T is removed by the half-panel jackknife."
    return inference.moved(inference.chart.complete(values), "Jackknifed QML", note)


def _part(model: Model, first: int, last: int) -> Model:
    """The model on the periods ``first:last`` of a balanced panel, with the same filters."""
    design, errors = model.design, model.errors
    panel = design.panel
    rows = slice(int(panel.starts[first]), int(panel.starts[last]))
    keep = np.zeros(panel.n_rows, dtype=bool)
    keep[rows] = True
    panel = panel.subset(keep)

    def grouping(whole: Grouping) -> Grouping:
        codes, levels = compress(whole.codes[rows], whole.levels)
        return replace(whole, codes=codes, levels=levels)

    def weights(whole: PanelWeights) -> PanelWeights:
        used, block_of = np.unique(whole.block_of[first:last], return_inverse=True)
        blocks = tuple(whole.blocks[b] for b in used)
        return PanelWeights(blocks, block_of, panel.starts, whole.whole)

    def lag(whole: SpatialLag | None) -> SpatialLag | None:
        if whole is None:
            return None
        used = np.unique(whole.weights.block_of[first:last])
        return SpatialLag(weights(whole.weights), tuple(whole.filters[b] for b in used))

    design = replace(
        design,
        panel=panel,
        y=design.y[rows],
        X=design.X[rows],
        Z=design.Z[rows],
        fixed=tuple(
            FixedEffect(grouping(e.grouping), None if e.slope is None else e.slope[rows])
            for e in design.fixed
        ),
        random=tuple(replace(e, grouping=grouping(e.grouping)) for e in design.random),
        weights={name: weights(w) for name, w in design.weights.items()},
        error_weights=design.error_weights and weights(design.error_weights),
        row_weights=None if design.row_weights is None else design.row_weights[rows],
        extras={name: s.iloc[rows].reset_index(drop=True) for name, s in design.extras.items()},
    )
    fixed = FixedEffects(design.fixed, panel, design.row_weights)
    check_identified(design, errors.spec, fixed)
    errors = replace(errors, design=design, fixed=fixed, weights=lag(errors.weights))
    return replace(model, design=design, fixed=fixed, lag=lag(model.lag), errors=errors)

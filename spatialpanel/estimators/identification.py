"""Combinations of effects and errors that the data cannot tell apart, refused with the reason."""

from __future__ import annotations

import numpy as np

from spatialpanel._typing import Floats
from spatialpanel.errors import ModelError, WeightsError, listing
from spatialpanel.estimators.absorb import FixedEffects
from spatialpanel.estimators.settings import ErrorSpec
from spatialpanel.formula.design import MAIN, Design, RandomEffect
from spatialpanel.panel.spatial import PanelWeights


def check_identified(design: Design, error: ErrorSpec, fixed: FixedEffects) -> None:
    if design.named_lags:
        # Every estimator builds its model here, so none can overlook the term.
        raise ModelError(
            f"W({design.response}, {design.named_lags[0]}) lags the response with a named matrix, "
            "which only fit() with one formula and method='ml' or 'gm' can estimate. Here the "
            f"response can have one spatial lag, W({design.response})."
        )
    if isinstance(error.spatial, str):
        _need_links(design, f"error={error.spatial!r}")
        _check_visible("rho", design.error_weights, fixed)
    if design.spatial_lag:
        check_lag("lambda", design.weights[MAIN], fixed)
    for effect in design.random:
        _check_random(design, effect, error, fixed)
    for i, first in enumerate(design.random):
        for second in design.random[:i]:
            a, b = first.grouping, second.grouping
            if len(a.levels) == len(b.levels) == len(np.unique(a.codes * len(b.levels) + b.codes)):
                raise ModelError(
                    f"{a.name!r} and {b.name!r} group the rows in the same way, so their random "
                    "effects cannot be told apart. Keep one."
                )
    if error.serial:
        _check_serial(design)


def check_lag(name: str, weights: PanelWeights, fixed: FixedEffects) -> None:
    """Refuse a spatial lag of the response whose coefficient ``name`` cannot be estimated."""
    if not any(block.nnz for block in weights.blocks):
        raise WeightsError(f"{name} is not identified: no unit in the data has a neighbour.")
    _check_visible(name, weights, fixed)


def _need_links(design: Design, what: str) -> None:
    if design.error_weights is None:
        raise WeightsError(f"{what} needs spatial weights: pass W or W_error.")
    if not any(block.nnz for block in design.error_weights.blocks):
        raise WeightsError(f"{what} is not identified: no unit in the data has a neighbour.")


def _check_visible(name: str, weights: PanelWeights | None, fixed: FixedEffects) -> None:
    """Refuse a W that is a multiple of I once the effects are removed (Kelejian et al. 2006).

    It takes units whose neighbours are their whole group, each group having its own effects.
    """
    if weights is None or fixed.roles <= {"unit"}:
        return
    if fixed.roles <= {"unit", "time"} and any(2 * b.nnz < b.shape[0] ** 2 for b in weights.blocks):
        return
    draw = fixed.demeaned(irregular(fixed.panel.n_rows))
    image = fixed.demeaned(weights.lag(draw))
    if draw @ draw > 1e-16 and (image @ draw) ** 2 >= (1 - 1e-12) * (draw @ draw) * (image @ image):
        raise ModelError(
            f"{name} is not identified: the weights treat everyone in a group alike, so the fixed "
            "effects absorb all that neighbours share. Remove those effects or use other weights."
        )


def irregular(size: int) -> Floats:
    """A fixed vector that lies in no subspace which a model could single out."""
    return np.sin(np.arange(1.0, size + 1.0) ** 1.5)


def _check_random(
    design: Design, effect: RandomEffect, error: ErrorSpec, fixed: FixedEffects
) -> None:
    grouping = effect.grouping
    term, levels = f"re({grouping.name})", len(grouping.levels)
    if levels == design.panel.n_rows:
        raise ModelError(
            f"{term} is not identified: each level has one row, so its effect cannot be told "
            "from the error. Remove the term."
        )
    if levels < 2:
        raise ModelError(f"{term} is not identified: {grouping.name!r} has only one level.")
    # Any one irregular combination of the levels lies in the span of D only if all do.
    draw = irregular(levels)[grouping.codes]
    if fixed and np.abs(fixed.demeaned(draw)).max() < 1e-8:
        names = listing(list(dict.fromkeys(e.grouping.name for e in fixed.effects)))
        raise ModelError(
            f"{term} is not identified: the fixed effects for {names} absorb it. Make each "
            "effect either fixed or random."
        )
    if effect.spatial == "none":
        return
    term = f"re({grouping.name}, spatial={effect.spatial!r})"
    nested = grouping.role == "other" and effect.spatial == "same" and not error.columns
    if grouping.role != "unit" and not nested:
        raise ModelError(f"{term}: here only the units' effects can be spatially correlated.")
    if effect.spatial == "same" and error.spatial is None:
        raise ModelError(
            f"{term} shares the errors' spatial process, but there is none. Pass error='sar', "
            "or use spatial='own' for effects that alone are spatially correlated."
        )
    if effect.spatial == "own" and not error.columns:
        _need_links(design, term)
        if design.error_weights is not None and design.error_weights.whole is None:
            raise ModelError(
                f"{term} needs one weights matrix for all periods, because the effects are "
                "constant in time. Pass a constant W_error, or use spatial='same'."
            )


def _check_serial(design: Design) -> None:
    panel = design.panel
    if not panel.ordered:
        raise ModelError(
            f"error='ar1' needs periods in order, but {panel.periods.name!r} is text with no "
            "evident order. Convert it to numbers, dates or an ordered categorical."
        )
    # Each effect of the unit uses up one period; ψ and σ² need two more.
    groupings = [e.grouping for e in design.fixed] + [e.grouping for e in design.random]
    used = sum(grouping.role == "unit" for grouping in groupings)
    longest = int(np.bincount(panel.unit).max())
    if longest < used + 2:
        raise ModelError(
            f"error='ar1' is not identified: {'with these effects ' if used else ''}it needs "
            f"units with at least {used + 2} periods, and the longest has {longest}."
        )

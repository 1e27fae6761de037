"""Combinations of effects and errors that the data cannot tell apart, refused with the reason."""

from __future__ import annotations

import numpy as np

from spatialpanel.errors import ModelError, WeightsError, listing
from spatialpanel.estimators.absorb import FixedEffects
from spatialpanel.estimators.settings import ErrorSpec
from spatialpanel.formula.design import Design, RandomEffect


def check_identified(design: Design, error: ErrorSpec, fixed: FixedEffects) -> None:
    if isinstance(error.spatial, str):
        _need_links(design, f"error={error.spatial!r}")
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


def _need_links(design: Design, what: str) -> None:
    if design.error_weights is None:
        raise WeightsError(f"{what} needs spatial weights: pass W or W_error.")
    if not any(block.nnz for block in design.error_weights.blocks):
        raise WeightsError(f"{what} is not identified: no unit in the data has a neighbour.")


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
    draw = np.sin(np.arange(1.0, levels + 1.0))[grouping.codes]
    if fixed and np.abs(fixed.demeaned(draw)).max() < 1e-8:
        names = listing(list(dict.fromkeys(e.grouping.name for e in fixed.effects)))
        raise ModelError(
            f"{term} is not identified: the fixed effects for {names} absorb it. Make each "
            "effect either fixed or random."
        )
    if effect.spatial == "none":
        return
    term = f"re({grouping.name}, spatial={effect.spatial!r})"
    if grouping.role != "unit":
        raise ModelError(f"{term}: only the units' effects can be spatially correlated.")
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

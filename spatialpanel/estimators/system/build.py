"""The two ways to a system: cut a panel into its periods, or compile several formulas."""

from __future__ import annotations

import warnings
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cache, partial
from typing import Any, cast

import numpy as np
import pandas as pd

from spatialpanel._typing import Booleans
from spatialpanel.errors import DataError, DroppedWarning, FormulaError, listing, warn
from spatialpanel.estimators.absorb import FixedEffects
from spatialpanel.estimators.call import Call
from spatialpanel.estimators.lag import SpatialLag
from spatialpanel.estimators.model import Model
from spatialpanel.estimators.parts import label_text
from spatialpanel.estimators.system import scope
from spatialpanel.estimators.system.equations import System
from spatialpanel.formula.assemble import assemble, read_inputs
from spatialpanel.formula.design import MAIN, Design, FixedEffect
from spatialpanel.formula.evaluate import Learned
from spatialpanel.formula.recipe import StoredFormula
from spatialpanel.formula.rows import count_of
from spatialpanel.panel.codes import compress
from spatialpanel.panel.spatial import PanelWeights
from spatialpanel.panel.table import Table

#: A column that no formula can name, missing on the rows that other equations lack.
_ELSEWHERE = "`other equations`"


def by_period(model: Model, equal: Sequence[str], covariance: str) -> System:
    scope.check_equation(model)
    scope.check_periods(model.design)
    single, models = cache(SpatialLag.of), []

    def one(lag: SpatialLag | None, t: int) -> SpatialLag | None:
        return None if lag is None else single(lag.filters[lag.weights.block_of[t]])

    for t in range(model.design.panel.n_periods):
        design = period_design(model.design, t)
        fixed = FixedEffects(design.fixed, design.panel)
        M = one(model.errors.weights, t)
        errors = replace(model.errors, design=design, fixed=fixed, weights=M)
        models.append(
            replace(model, design=design, fixed=fixed, lag=one(model.lag, t), errors=errors)
        )
    scope.check_effects(models)
    return System.build(model, models, model.design.panel.periods, equal, covariance)


def period_design(design: Design, t: int) -> Design:
    """One period's rows, with the columns, transforms and levels of the whole panel."""
    panel, rows = design.panel, design.panel.span(t)
    unit, units = compress(panel.unit[rows], panel.units)
    starts = np.array([0, len(unit)], dtype=np.int64)
    periods, clock = panel.periods[t : t + 1], panel.clock[t : t + 1]

    @cache
    def block(weights: PanelWeights) -> PanelWeights:
        matrix = weights.blocks[weights.block_of[t]]
        return PanelWeights((matrix,), np.zeros(1, dtype=np.int64), starts, matrix)

    def effect(whole: FixedEffect) -> FixedEffect:
        codes, levels = compress(whole.grouping.codes[rows], whole.grouping.levels)
        slope = None if whole.slope is None else whole.slope[rows]
        return FixedEffect(replace(whole.grouping, codes=codes, levels=levels), slope)

    recipe = cast(StoredFormula, design.recipe)
    keep, kept = np.zeros(recipe.sample.panel.n_rows, dtype=bool), recipe.assembled.keep
    keep[rows if kept is None else np.flatnonzero(kept)[rows]] = True
    return replace(
        design,
        panel=replace(
            panel,
            units=units,
            periods=periods,
            clock=clock,
            unit=unit,
            starts=starts,
            rows=panel.rows[rows],
        ),
        y=design.y[rows],
        X=np.asfortranarray(design.X[rows]),
        Z=design.Z[rows],
        fixed=tuple(map(effect, design.fixed)),
        weights={name: block(weights) for name, weights in design.weights.items()},
        error_weights=design.error_weights and block(design.error_weights),
        row_weights=None if design.row_weights is None else design.row_weights[rows],
        extras={name: v.iloc[rows].reset_index(drop=True) for name, v in design.extras.items()},
        recipe=replace(recipe, assembled=replace(recipe.assembled, keep=keep)),
    )


def by_response(call: Call, equal: Sequence[str], covariance: str) -> System:
    given = call.formula
    formulas = list(given.values() if isinstance(given, Mapping) else given)
    if len(formulas) < 2 or not all(isinstance(formula, str) for formula in formulas):
        raise FormulaError(
            "A system needs two or more formulas as text, as in ['y1 ~ x', 'y2 ~ x + z']. For an "
            "equation in each period, pass one formula, not in a list, and method=SUR()."
        )
    with warnings.catch_warnings():
        # Each is among its design's notes, and is given once for the system.
        warnings.simplefilter("ignore", DroppedWarning)
        designs = [replace(call, formula=formula).design() for formula in formulas]
        labels = _labels(given, designs)
        designs, notes = _on_common_rows(call, designs, labels)
    if dropped := [note for note in notes if "Dropped" in note]:
        warn(" ".join(dropped), DroppedWarning)
    first = designs[0]
    common: dict[str, Any] = {"weights": first.weights, "error_weights": first.error_weights}
    models = _sharing_filters([call.model(replace(d, notes=notes, **common)) for d in designs])
    for model in models:
        scope.check_equation(model)
    scope.check_effects(models)
    return System.build(None, models, labels, equal, covariance)


def _labels(given: Any, designs: Sequence[Design]) -> pd.Index:
    labels = list(given) if isinstance(given, Mapping) else [d.response for d in designs]
    if twice := [label for label, count in Counter(map(label_text, labels)).items() if count > 1]:
        raise FormulaError(
            f"Two equations are called {listing(twice)}. Each needs a response and a name of its "
            "own; to name them, pass a dict of formulas."
        )
    return pd.Index(labels, tupleize_cols=False)


def _on_common_rows(
    call: Call, designs: list[Design], labels: pd.Index
) -> tuple[list[Design], tuple[str, ...]]:
    """The designs on the rows that all of them have, and notes on what was left out."""
    if len({(d.panel.units.name, d.panel.periods.name) for d in designs}) > 1:
        raise DataError("The formulas imply different panels. Pass index=(unit, time).")
    notes = dict.fromkeys(
        note if all(note in d.notes for d in designs) else f"Equation {label_text(label)}: {note}"
        for label, design in zip(labels, designs, strict=True)
        for note in design.notes
    )
    rows = np.concatenate([design.panel.rows for design in designs])
    counts = np.bincount(rows, minlength=len(designs[0].panel.row_index))
    common = counts == len(designs)
    if not common.any():
        raise DataError("No row is complete in every equation, and a system needs common rows.")
    if lost := int(np.count_nonzero(counts) - common.sum()):
        notes[
            f"Dropped {count_of(lost)} from every equation, because some equation lacks them."
        ] = None
        designs = [
            d if d.panel.n_rows == common.sum() else _again(call, d, common) for d in designs
        ]
    return designs, tuple(notes)


def _again(call: Call, design: Design, common: Booleans) -> Design:
    """Compiled anew, since spatial lags and levels depend on the rows. Time lags still reach
    the rows that are left out."""
    old, learned = cast(StoredFormula, design.recipe), Learned()
    panel, matrices = old.sample.panel, old.assembled.matrices
    inputs = read_inputs(Table(call.data), panel, {}, matrices, call.weights, "drop", design.extras)
    extras = {**inputs.extras, _ELSEWHERE: np.where(common[panel.rows], 0.0, np.nan)}
    recipe = partial(StoredFormula, old.model, old.index, old.declared, old.sample, learned)
    new = assemble(old.model, old.sample, replace(inputs, extras=extras), learned, recipe)
    return replace(new, extras={name: new.extras[name] for name in design.extras})


def _sharing_filters(models: list[Model]) -> list[Model]:
    """One filter for each matrix, so that it is analysed once."""
    lag = next((model.lag for model in models if model.lag is not None), None)
    M, design = models[0].errors.weights, models[0].design
    if M is not None and lag is not None and design.error_weights is design.weights[MAIN]:
        M = lag
    return [replace(m, lag=m.lag and lag, errors=replace(m.errors, weights=M)) for m in models]

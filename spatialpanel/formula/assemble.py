"""From a model and a table to a design: the steps that fitting and prediction share."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from spatialpanel._typing import Booleans, Floats
from spatialpanel.errors import (
    DataError,
    DroppedWarning,
    WeightsError,
    check_option,
    listing,
    warn,
)
from spatialpanel.formula.coding import Coder
from spatialpanel.formula.columns import Plan, fill, plan_columns
from spatialpanel.formula.design import MAIN, Column, Common, Deferred, Design, Recipe
from spatialpanel.formula.effects import build_effects, with_unit_intercepts
from spatialpanel.formula.evaluate import Evaluator, Learned, Sample
from spatialpanel.formula.expr import term_key
from spatialpanel.formula.model import Model
from spatialpanel.formula.rows import count_of, find_causes, select
from spatialpanel.formula.values import Basis, Labels
from spatialpanel.panel.align import Aligned, align
from spatialpanel.panel.layout import Panel
from spatialpanel.panel.numbers import require_numbers
from spatialpanel.panel.spatial import PanelWeights
from spatialpanel.panel.table import Table

#: The key of the errors' own matrix among `Inputs.matrices`. No formula can name it.
ERROR = "`error`"


@dataclass(frozen=True, eq=False)
class Inputs:
    """What comes with a table. Arrays are in the order of the sample's rows."""

    matrices: Mapping[str, Any]
    row_weights: Floats | None
    extras: Mapping[str, Any]
    unindexed: Mapping[str, int]  #: for each index column, the number of rows that lack it
    missing: str
    wanted: Booleans | None = None  #: for new data, the rows that are not there only for lags


@dataclass(frozen=True, eq=False)
class Assembled:
    """What a recipe needs to know of a design."""

    keep: Booleans | None
    origin: int  #: the sample's clock less the design's, which starts at 0 in a fit
    plan: Plan
    columns: tuple[Column, ...]
    matrices: Mapping[str, Any]  #: labelled


def gather_matrices(W: Any, W_error: Any, W_named: Mapping[str, Any] | None) -> dict[str, Any]:
    """All weights that were given, by key."""
    named = {} if W_named is None else W_named
    if not isinstance(named, Mapping) or not all(isinstance(key, str) for key in named):
        raise WeightsError("W_named must map names to weights, as in W_named={'trade': W2}.")
    if MAIN in named:
        raise WeightsError(f"{MAIN!r} is the name of the main weights. Choose another in W_named.")
    given = {MAIN: W, **named, ERROR: None if W_error is W else W_error}
    return {key: matrix for key, matrix in given.items() if matrix is not None}


def read_inputs(
    table: Table,
    panel: Panel,
    unindexed: Mapping[str, int],
    matrices: Mapping[str, Any],
    weights: Any,
    missing: str,
    extras: Iterable[str],
) -> Inputs:
    check_option("missing", missing, ("drop", "raise"))
    names = [extras] if isinstance(extras, str) else extras
    further = {name: table.read(table.require(name, "An option"))[panel.rows] for name in names}
    return Inputs(matrices, _row_weights(table, panel, weights), further, unindexed, missing)


def _row_weights(table: Table, panel: Panel, weights: Any) -> Floats | None:
    if weights is None:
        return None
    if isinstance(weights, str):
        name, values = weights, table.read(table.require(weights, "weights"))
    else:
        name, values = "weights", table.outside(weights, "weights (the observation weights)")
    numbers = require_numbers(values, name, "Observation weights")[panel.rows]
    bad = np.flatnonzero((numbers < 0) | np.isinf(numbers))
    if len(bad):
        raise DataError(
            f"Observation weights must be positive and finite, but {name!r} is negative or "
            f"infinite at {panel.describe(bad)}."
        )
    return numbers


def effect_columns(model: Model, panel: Panel) -> list[str]:
    """The columns that the effects need beside the index."""
    index = (panel.units.name, panel.periods.name)
    return list(dict.fromkeys(n for e in model.effects for n in e.columns if n not in index))


def assemble(
    model: Model,
    sample: Sample,
    inputs: Inputs,
    learned: Learned,
    recipe: Callable[[Assembled], Recipe],
    fitted: Plan | None = None,
) -> Design:
    """Drop rows, lay the weights over the rest and make the columns.

    With the plan of a ``fitted`` design this is a prediction, where the response may be unknown.
    """
    evaluator = Evaluator(sample, learned)
    grouped = {name: sample.columns[name] for name in effect_columns(model, sample.panel)}
    others = {**grouped, **inputs.extras}
    if inputs.row_weights is not None:
        others["observation weights"] = inputs.row_weights
    needed = [*([model.response] if fitted is None else []), *model.factors()]
    causes = find_causes(evaluator, needed, others)
    selection = select(
        sample.panel, causes, inputs.unindexed, inputs.row_weights, inputs.missing, inputs.wanted
    )
    panel = sample.panel if selection.keep is None else sample.panel.subset(selection.keep)
    origin = int(panel.clock[0]) if fitted is None else 0
    if origin:
        panel = replace(panel, clock=panel.clock - origin)
    aligned, notes = _align_all(inputs, panel, sample.panel)
    deferred = {key: m for key, m in inputs.matrices.items() if isinstance(m, Deferred)}
    weights = {key: _identity(panel) for key in deferred}
    weights |= {key: laid.weights for key, laid in aligned.items() if key != ERROR}
    coder = Coder(sample, learned, selection.keep, panel, weights)
    coder.values.update(evaluator.values)
    y = _response(model, coder, known=fitted is None)
    plan = fitted or plan_columns(model, coder)
    X, columns, endogenous = fill(plan.regressors, plan.intercept, model, coder)
    Z, instruments, _ = fill(plan.instruments, False, model, coder)
    fixed, random = build_effects(
        model.effects, {name: coder.remaining(values) for name, values in grouped.items()}, panel
    )
    common = _common(model, plan, coder)
    if common is not None and common.averaged:
        # An average has a mean of its own, which each unit's loading would carry into its level.
        fixed = with_unit_intercepts(fixed, panel)
    labelled = {**deferred, **{key: laid.labelled for key, laid in aligned.items()}}
    return Design(
        formula=model.formula,
        panel=panel,
        response=model.response.text,
        y=y,
        spatial_lag=model.spatial_lag,
        X=X,
        columns=columns,
        endogenous=endogenous,
        Z=Z,
        instruments=instruments,
        fixed=fixed,
        random=random,
        weights=weights,
        error_weights=aligned[ERROR].weights if ERROR in aligned else weights.get(MAIN),
        row_weights=None if inputs.row_weights is None else coder.remaining(inputs.row_weights),
        extras={n: pd.Series(coder.remaining(v), name=n) for n, v in inputs.extras.items()},
        notes=selection.notes + notes,
        recipe=recipe(Assembled(selection.keep, origin, plan, columns, labelled)),
        common=common,
        named_lags=model.named_lags,
    )


def _common(model: Model, plan: Plan, coder: Coder) -> Common | None:
    if (common := model.common) is None:
        return None
    values, columns, _ = fill(plan.averaged, False, model, coder)
    starts = coder.panel.starts
    averages = np.add.reduceat(values, starts[:-1], axis=0) / np.diff(starts)[:, None]
    # Of a column that was centred in each period only rounding is left, which is no factor.
    flat = np.ptp(averages, axis=0) <= 1e-13 * np.abs(values).max(axis=0)
    averages[:, flat] = averages[0, flat]
    names = tuple(column.name for column in columns)
    response = any(term_key(term) == {model.response.key} for term in common.terms)
    return Common(common.node.text, common.averaged, common.count, names, averages, response)


def _align_all(
    inputs: Inputs, panel: Panel, every: Panel
) -> tuple[dict[str, Aligned], tuple[str, ...]]:
    if inputs.matrices and inputs.wanted is not None:
        every = every.subset(inputs.wanted)
    aligned, notes = {}, []
    for key, matrix in inputs.matrices.items():
        if isinstance(matrix, Deferred):
            continue
        name = {MAIN: "W", ERROR: "W_error"}.get(key, f"W_named[{key!r}]")
        aligned[key] = align(matrix, name, panel, every)
        if surplus := aligned[key].surplus:
            count = count_of(len(surplus), "unit")
            notes.append(f"Dropped {count} of {name} that the data lack: {listing(surplus)}.")
            warn(notes[-1], DroppedWarning)
    return aligned, tuple(notes)


def _identity(panel: Panel) -> PanelWeights:
    sizes, block_of = np.unique(np.diff(panel.starts), return_inverse=True)
    blocks = tuple(sparse.eye_array(size, format="csr") for size in sizes)
    return PanelWeights(blocks, block_of, panel.starts)


def _response(model: Model, coder: Coder, known: bool) -> Floats:
    response = model.response
    if not known and (response.late or not response.variables <= coder.sample.columns.keys()):
        return np.full(coder.panel.n_rows, np.nan)
    value = coder.factor(response)
    if isinstance(value, Labels):
        raise value.refuse_as_number()
    if isinstance(value, Basis):
        raise response.node.error("The response must be one column.")
    y = np.array(value, dtype=np.float64) if coder.keep is None else coder.remaining(value)
    return coder.finite(response.text, y, response) if known else np.where(np.isinf(y), np.nan, y)

"""A compiled model on new values of some columns, with W's factorisations kept."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from spatialpanel._typing import Floats
from spatialpanel.estimators.model import Model
from spatialpanel.estimators.regimes.variation import VaryingFormula
from spatialpanel.formula.assemble import _common, _response
from spatialpanel.formula.coding import Coder
from spatialpanel.formula.columns import fill
from spatialpanel.formula.design import Design
from spatialpanel.formula.evaluate import Learned, Sample
from spatialpanel.formula.expr import Expr
from spatialpanel.formula.recipe import StoredFormula
from spatialpanel.panel.layout import Panel
from spatialpanel.panel.table import take

#: Data columns by name, each over all the caller's rows.
Columns = dict[str, Floats]


def recipe_of(design: Design) -> StoredFormula:
    assert isinstance(design.recipe, StoredFormula)
    return design.recipe


def coder_of(design: Design) -> Coder:
    recipe = recipe_of(design)
    return Coder(recipe.sample, recipe.learned, recipe.assembled.keep, design.panel, design.weights)


def on_design(coder: Coder, expr: Expr, lag: int = 0) -> Any:
    """An expression's value ``lag`` periods before each row of the design, or its one value."""
    value = coder.remembered(expr)
    if not np.ndim(value):
        return value
    return coder.remaining(take(value, coder.earlier(lag)) if lag else value)


def on_table(design: Design, values: Any) -> Any:
    """From all rows that have a unit and a period to the caller's rows."""
    return _placed(recipe_of(design).sample.panel, values)


def on_used_rows(design: Design, values: Any) -> Any:
    """From the design's rows to the caller's."""
    return _placed(design.panel, values)


def _placed(panel: Panel, values: Any) -> Any:
    positions = np.full(len(panel.row_index), -1)
    positions[panel.rows] = np.arange(panel.n_rows)
    return take(values, positions)


def with_columns(model: Model, columns: Mapping[str, Floats], response: bool = True) -> Model:
    """The rows stay the same, so the new values must be missing only where they do not matter.

    Without ``response``, only the regressors are made again.
    """
    design, recipe = model.design, recipe_of(model.design)
    rows, old = recipe.sample.panel.rows, recipe.sample.columns
    new = {name: values[rows] for name, values in columns.items() if name in old}
    formula, plan = recipe.model, recipe.assembled.plan
    touched = any(new.keys() & factor.variables for factor in formula.factors())
    # Transforms such as scale(y) learn again, as they would in a new fit.
    learned = Learned() if touched or formula.response.op != "data" else recipe.learned
    recipe = replace(recipe, sample=Sample(recipe.sample.panel, {**old, **new}), learned=learned)
    design = replace(design, recipe=recipe)
    coder = coder_of(design)
    if response:
        design = replace(design, y=_response(formula, coder, known=True))
    if touched or learned is not recipe_of(model.design).learned:
        X, names, endogenous = fill(plan.regressors, plan.intercept, formula, coder)
        Z, instruments, _ = fill(plan.instruments, False, formula, coder)
        common = _common(formula, plan, coder) if response else design.common
        design = replace(design, X=X, Z=Z, common=common)
        if isinstance(recipe, VaryingFormula):
            plain = replace(design, columns=names, endogenous=endogenous, instruments=instruments)
            design = recipe.variation.expand(plain)
    return with_design(model, design)


def with_design(model: Model, design: Design) -> Model:
    """Ω starts afresh. Its sparse patterns grow with the values that a search has tried, so
    sharing them would make the rounding of one fit depend on the fits before it."""
    return replace(model, design=design, errors=replace(model.errors, design=design))

"""What all of splm's functions share: from an R formula, data and weights to a model."""

from __future__ import annotations

from collections import ChainMap
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from spatialpanel.diagnostics.refit import unit_means
from spatialpanel.errors import (
    DataError,
    DroppedWarning,
    InferenceWarning,
    ModelError,
    listing,
    warn,
)
from spatialpanel.estimators.absorb import FixedEffects
from spatialpanel.estimators.model import Model
from spatialpanel.estimators.sample import estimable
from spatialpanel.estimators.settings import ErrorSpec
from spatialpanel.formula import build_design
from spatialpanel.formula.design import MAIN, Design
from spatialpanel.formula.recipe import StoredFormula
from spatialpanel.panel.align import align
from spatialpanel.panel.arrange import PanelIndex, resolve_index
from spatialpanel.panel.table import Table
from spatialpanel.splm.arguments import flag
from spatialpanel.splm.labels import relabel
from spatialpanel.splm.rewrite import Rewriter, one_sided, read
from spatialpanel.weights import as_weights

#: The effects part of a formula for each value of ``effect``.
FIXED = {"individual": "fe({unit})", "time": "fe({time})", "twoways": "fe({unit}, {time})"}
RANDOM, RANDOM_KKP = "re({unit})", "re({unit}, spatial='same')"


@dataclass(frozen=True, eq=False)
class Problem:
    """The arguments that say what is to be explained, as the caller gave them."""

    formula: str
    data: Any
    index: Any
    listw: Any
    context: Mapping[str, Any]
    durbin: Any = False
    endog: str | None = None
    instruments: str | None = None
    missing: str = "drop"


@dataclass(frozen=True, eq=False)
class Specification:
    """The rest of the model, in the engine's terms."""

    effects: str = ""  #: with ``{unit}`` and ``{time}`` for the index
    lag: bool = False
    error: str | None = None
    listw2: Any = None
    correction: str = "none"
    #: ``"within"`` or ``"between"``: leave out what that transformation absorbs, as R does there
    absorb: str = ""


def build(problem: Problem, spec: Specification) -> tuple[Model, dict[str, str]]:
    """The model, with R's names; and R's name for each of the compiler's."""
    parts = read(problem.formula)
    data, index = _indexed(problem.data, problem.index)
    listw = None if problem.listw is None else as_weights(problem.listw)
    rewriter = Rewriter(Table(data), index, listw, problem.context)
    response = rewriter.text(parts.response, term=False)
    terms = rewriter.text(parts.regressors)
    if isinstance(problem.durbin, str):
        terms += " + " + rewriter.add_durbin(one_sided("Durbin", problem.durbin))
    elif flag("Durbin", problem.durbin):
        terms += " + " + rewriter.add_durbin(parts.regressors)
    ending = _ending(problem, spec, index, rewriter)

    def compiled(removed: str) -> Design:
        return build_design(
            f"{response} ~ {terms}{removed}{ending}",
            data,
            listw,
            index=index.names,
            W_error=spec.listw2,
            W_named=rewriter.matrices or None,
            missing=problem.missing,
            context=ChainMap(rewriter.functions, problem.context),  # type: ignore[arg-type]
        )

    design, notes = compiled(""), []
    if design.spatial_lag:
        raise ModelError(
            "The spatial lag of the response is endogenous, so it cannot be an ordinary "
            "regressor. Take it out of the formula, and pass lag=True."
        )
    design, names = relabel(design, rewriter)
    if absorbed := _absorbed(design, spec.absorb):
        lost = [column.name for column in design.columns if column.term in absorbed]
        notes.append(
            f"Left out, as the {spec.absorb} transformation absorbs them: {listing(lost)}."
        )
        warn(notes[-1], DroppedWarning)
        design, names = relabel(compiled("".join(f" - {term}" for term in absorbed)), rewriter)
    if past := [column.name for column in design.columns if column.dynamic]:
        notes.append(
            f"As in splm, {listing(past)} is fitted as an ordinary regressor, which is biased "
            "beside unit effects or serial correlation unless the panel is long, and impacts are "
            "short-run. sp.fit('y ~ lag(y) + W(y) + x | fe(unit)', ...) corrects the bias."
        )
        warn(notes[-1], InferenceWarning)
    design = replace(
        design,
        formula=parts.response.formula,
        spatial_lag=spec.lag,
        columns=tuple(replace(c, dynamic=False, response_lag=0) for c in design.columns),
        notes=(*design.notes, *notes),
    )
    return Model.build(design, ErrorSpec.parse(spec.error), spec.correction, "auto", 0), names


def with_weights(design: Design, listw: Any) -> Design:
    """The design with ``listw`` laid over its rows as the main matrix and that of the errors."""
    recipe = design.recipe
    every = recipe.sample.panel if isinstance(recipe, StoredFormula) else design.panel
    laid = align(as_weights(listw), "listw", design.panel, every).weights
    return replace(design, weights={**design.weights, MAIN: laid}, error_weights=laid)


def _indexed(data: Any, index: Any) -> tuple[Any, PanelIndex]:
    """plm's rules: a two-level index, else the first two columns; one name numbers the periods."""
    table = Table(data)
    if index is None and not table.index_pair:
        if len(table.columns) < 3:
            raise DataError("The data's first two columns must be the unit and the period.")
        index = table.columns[:2]
    found = resolve_index(table, index, ())
    if found.time is not None:
        return data, found
    if not isinstance(data, pd.DataFrame):
        raise DataError("Name the unit and the period, as in index=('state', 'year').")
    time, units = "time", pd.Series(table.read(str(found.unit)))
    while time in table:
        time += "_"
    counts = units.groupby(units, observed=True).cumcount().to_numpy() + 1
    return data.assign(**{time: counts}), PanelIndex(found.unit, time)


def _ending(problem: Problem, spec: Specification, index: PanelIndex, rewriter: Rewriter) -> str:
    """The effects and the instruments."""
    effects = spec.effects.format(unit=f"`{index.unit}`", time=f"`{index.time}`")
    ending = f" | {effects}" if effects else ""
    if (problem.endog is None) != (problem.instruments is None):
        raise ModelError("endog and instruments go together, as in endog='~ x', instruments='~ z'.")
    if problem.endog is not None:
        ending += f" | {rewriter.text(one_sided('endog', problem.endog))}"
        ending += f" ~ {rewriter.text(one_sided('instruments', problem.instruments))}"
    return ending


def _absorbed(design: Design, transformation: str) -> list[str]:
    """The exogenous terms of which the transformation leaves nothing."""
    if not transformation:
        return []
    X, intercept = design.X, any(column.intercept for column in design.columns)
    if transformation == "within":
        fixed = FixedEffects(design.fixed, design.panel)
        left = [bool(estimable(X[:, j : j + 1], fixed)) for j in range(X.shape[1])]
    else:
        spread = np.ptp(unit_means(X, design.panel), axis=0)
        left = list((spread > 1e-12 * np.abs(X).max(axis=0)) | (not intercept))
    kept = {
        column.term
        for j, column in enumerate(design.columns)
        if left[j] or column.intercept or j in design.endogenous
    }
    return list(dict.fromkeys(c.term for c in design.columns if c.term not in kept))

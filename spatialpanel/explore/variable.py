"""The one door from a variable, a table and weights to clean values on a panel."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from spatialpanel._typing import Floats
from spatialpanel.errors import DataError, FormulaError, WeightsError
from spatialpanel.formula import build_design
from spatialpanel.formula.design import MAIN, Design
from spatialpanel.panel.layout import Panel
from spatialpanel.panel.spatial import PanelWeights
from spatialpanel.panel.table import Table


@dataclass(frozen=True, eq=False)
class Variable:
    """One variable on the rows that have it, by period and then by unit. Values are finite."""

    name: str  #: for messages and labels
    design: Design  #: that of ``variable ~ 1``; it has the extra columns and the notes

    @property
    def values(self) -> Floats:
        return self.design.y

    @property
    def panel(self) -> Panel:
        return self.design.panel

    @property
    def weights(self) -> PanelWeights:
        """W over the rows. It is an error to ask if none was given."""
        if MAIN not in self.design.weights:
            raise WeightsError("This needs spatial weights. Pass them as W.")
        return self.design.weights[MAIN]


def read_variable(
    expression: Any,
    data: Any,
    W: Any = None,
    *,
    index: Any = None,
    context: Mapping[str, Any] | None = None,
    missing: str = "drop",
    extras: Iterable[str] = (),
) -> Variable:
    """Evaluate a formula expression, or align a Series or a vector with the rows of ``data``.

    The other arguments are those of ``fit``. A public function passes
    ``context=caller_variables() if context is None else context``.
    """
    table = Table(data)
    if isinstance(expression, str):
        name, text = expression, _as_response(expression, table)
    else:
        name = _name_of(expression, table)
        text, context = f"`{name}`", {name: _over_rows(expression, name, table, data)}
    design = build_design(
        f"{text} ~ 1", data, W, index=index, missing=missing, extras=extras, context=context
    )
    if design.panel.units.name is None:
        raise DataError(
            "Say which columns name the unit and the period, as in index=('state', 'year'); for "
            "a cross-section, index='state'."
        )
    return Variable(name, design)


def _as_response(expression: str, table: Table) -> str:
    if expression in table and not expression.isidentifier() and "`" not in expression:
        return f"`{expression}`"
    if "~" in expression.replace("(~", "(") or not expression.strip():
        raise FormulaError(
            f"{expression!r} is not one variable. Give a column or an expression, such as "
            "'log(gsp)'; for a model's residuals, pass res.resid."
        )
    return expression


def _name_of(values: Any, table: Table) -> str:
    """The vector's own name, changed if a data column has it, since the column would win."""
    given = getattr(values, "name", None)
    name = given if isinstance(given, str) and given.isprintable() else ""
    name = name.replace("`", "'").strip() or "values"
    while name in table or name in ("True", "False", "None"):
        name += "_"
    return name


def _over_rows(values: Any, name: str, table: Table, data: Any) -> Any:
    """A value for each row. A Series over some of the rows, as residuals are, lacks the others."""
    rows = table.row_index
    if isinstance(values, pd.Series) and len(values) < len(rows):
        comparable = values.index.nlevels == rows.nlevels and values.index.is_unique
        if comparable and rows.is_unique and values.index.isin(rows).all():
            values = values.reindex(rows)
    if np.ndim(values) != 1:
        raise DataError(
            "The variable must be a column's name, an expression such as 'log(gsp)', or a Series "
            f"or vector over the rows of the data; got {type(values).__name__}."
        )
    if isinstance(values, pd.Series) and not isinstance(data, pd.DataFrame):
        numbered = values.index.sort_values().equals(rows)
        values = values.sort_index() if numbered else values
    return pd.Series(table.outside(values, repr(name)), index=rows)

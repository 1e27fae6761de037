"""A compiled formula in stored form: all that new data and derivatives need."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from spatialpanel._typing import Floats
from spatialpanel.errors import DataError, listing, suggestion
from spatialpanel.formula.assemble import (
    Assembled,
    Inputs,
    assemble,
    effect_columns,
    gather_matrices,
    read_inputs,
)
from spatialpanel.formula.coding import Coder
from spatialpanel.formula.common import CommonTerms
from spatialpanel.formula.derivatives import differentiate
from spatialpanel.formula.design import Design
from spatialpanel.formula.evaluate import Learned, Sample
from spatialpanel.formula.model import Model
from spatialpanel.formula.rowwise import require_rowwise
from spatialpanel.formula.values import Labels, from_array, labels_of, with_levels
from spatialpanel.panel.arrange import PanelIndex, arrange, declared_order
from spatialpanel.panel.codes import plain_index
from spatialpanel.panel.extend import Joined, join, on_clock
from spatialpanel.panel.layout import Panel
from spatialpanel.panel.table import Table, as_array, take


@dataclass(frozen=True, eq=False)
class StoredFormula:
    """It holds its own copy of the columns in use, and can always be pickled."""

    model: Model
    index: PanelIndex
    declared: pd.Index | None  #: the categories of an ordered categorical time column
    sample: Sample
    learned: Learned
    assembled: Assembled

    def apply(
        self,
        new_data: Any,
        W: Any = None,
        *,
        W_error: Any = None,
        W_named: Mapping[str, Any] | None = None,
        weights: Any = None,
        missing: str = "drop",
        extras: tuple[str, ...] = (),
    ) -> Design:
        """The design of new rows, with the fitted columns, transforms, levels and clock.

        The response may be absent or incomplete, and instruments and averages are not made.
        Weights that are left out are the fitted ones. Lags reach back into the fitted rows, where
        the new data do not have a row or a column of their own. The new design's recipe
        remembers both.
        """
        table = Table(new_data)
        for name in self.index.names:
            table.require(name, "The fitted index")
        model = replace(self.model, instruments=(), common=self._without_averages())
        require_rowwise(model.factors(), self.sample, self.learned, "for new data")
        panel, unindexed = arrange(table, self.index)
        declared = declared_order(table, self.index)
        declared = self.declared if declared is None else declared
        panel = on_clock(panel, self._fitted_panel(), declared)
        matrices = {**self.assembled.matrices, **gather_matrices(W, W_error, W_named)}
        inputs = read_inputs(table, panel, unindexed, matrices, weights, missing, extras)
        sample = Sample(panel, self._read(table, panel, model))
        if any(k for expr in (model.response, *model.factors()) for _, k in expr.reads):
            sample, inputs = self._with_history(sample, inputs)
        learned = Learned(*(dict(part) for part in vars(self.learned).values()))
        recipe = partial(StoredFormula, model, self.index, declared, sample, learned)
        plan = replace(self.assembled.plan, instruments=(), averaged=())
        design = assemble(model, sample, inputs, learned, recipe, plan)
        if design.columns != self.assembled.columns:
            changed = set(design.columns) ^ set(self.assembled.columns) or design.columns
            raise DataError(
                "The new data do not make the fitted columns, in "
                f"{listing(sorted({column.term for column in changed}))}. For dummies, use C()."
            )
        if not all(name in table for name, k in model.response.reads if k <= 0):
            # Where new rows overlap the fitted ones, the fitted response is not theirs.
            design = replace(design, y=np.full(len(design.y), np.nan))
        return replace(design, panel=replace(design.panel, row_index=table.row_index))

    def derivatives(self, design: Design, variable: str, lag: int) -> dict[str, Floats]:
        """See `Design.derivatives`."""
        coder = Coder(self.sample, self.learned, self.assembled.keep, design.panel, design.weights)
        return differentiate(self.assembled.plan, coder, variable, lag)

    def _without_averages(self) -> CommonTerms | None:
        return self.model.common and replace(self.model.common, terms=())

    def _fitted_panel(self) -> Panel:
        """All fitted rows, on the design's clock."""
        panel = self.sample.panel
        return replace(panel, clock=panel.clock - self.assembled.origin)

    def _read(self, table: Table, panel: Panel, model: Model) -> dict[str, Any]:
        current = [name for factor in model.factors() for name, k in factor.reads if k <= 0]
        for name in current + effect_columns(model, panel):
            if name not in table:
                raise DataError(
                    f"The new data have no column {name!r}, which the formula uses."
                    + suggestion(name, table.names())
                )
        columns = {n: table.read(n)[panel.rows] for n in self.sample.columns if n in table}
        for name in {name for factor in model.factors() for name in factor.variables} & {*columns}:
            columns[name] = _like_fitted(columns[name], self.sample.columns[name], name)
        return columns

    def _with_history(self, sample: Sample, inputs: Inputs) -> tuple[Sample, Inputs]:
        joined = join(sample.panel, self._fitted_panel())
        columns = {
            name: _merged(sample.columns.get(name), old, joined)
            for name, old in self.sample.columns.items()
        }
        weights = inputs.row_weights
        inputs = replace(
            inputs,
            row_weights=None if weights is None else take(weights, joined.new),
            extras={name: values[joined.new] for name, values in inputs.extras.items()},
            wanted=joined.new >= 0,
        )
        return Sample(joined.panel, columns), inputs


def _like_fitted(new: Any, old: Any, name: str) -> Any:
    """A new column of the kind that was fitted, numbers or labels."""
    if isinstance(old, pd.Categorical):
        return _with_categories(new, old, name)
    was, now = from_array(old[:1000], name), from_array(new, name)
    if isinstance(now, Labels) and not isinstance(was, Labels) and pd.notna(old[:1000]).any():
        if now.levels.dtype.kind in "iuf":
            return np.asarray(new, dtype=np.float64)
        raise now.refuse_as_number()
    if isinstance(was, Labels) and not isinstance(now, Labels):
        if pd.notna(new).any():
            raise DataError(f"{name!r} held labels in the fitted data, but now holds numbers.")
        return take(old, np.full(len(new), -1))
    return new


def _with_categories(values: Any, old: pd.Categorical, name: str) -> pd.Categorical:
    """The fitted categories in their order, which ``<`` may rely on, and then any others."""
    labels, fitted = labels_of(values, name), plain_index(old.categories, name)
    others = [level for level in labels.levels if level not in fitted]
    labels = with_levels(labels, pd.Index([*fitted, *others]), name)
    return pd.Categorical.from_codes(labels.codes, labels.levels, ordered=old.ordered)


def _merged(new: Any, old: Any, joined: Joined) -> Any:
    """The new value on each row that has one, else the fitted value."""
    if new is None:
        return take(old, joined.old)
    if isinstance(old, pd.Categorical) and isinstance(new, pd.Categorical):
        old = old.set_categories(new.categories)
    both = as_array(pd.concat([pd.Series(new), pd.Series(old)], ignore_index=True))
    return both[np.where(joined.new >= 0, joined.new, len(new) + joined.old)]

"""The formula compiler's entry point."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from functools import partial
from typing import Any

import numpy as np

from spatialpanel.errors import DataError, WeightsError, listing
from spatialpanel.formula.assemble import assemble, effect_columns, gather_matrices, read_inputs
from spatialpanel.formula.bind import Binder
from spatialpanel.formula.design import MAIN, Design
from spatialpanel.formula.effects import index_candidates, read_effects
from spatialpanel.formula.evaluate import Learned, Sample
from spatialpanel.formula.model import Model, specify
from spatialpanel.formula.recipe import StoredFormula
from spatialpanel.formula.syntax import parse
from spatialpanel.panel.align import fits
from spatialpanel.panel.arrange import PanelIndex, arrange, declared_order, resolve_index
from spatialpanel.panel.layout import Panel
from spatialpanel.panel.table import Table


def build_design(
    formula: str,
    data: Any,
    W: Any = None,
    *,
    index: Any = None,
    W_error: Any = None,
    W_named: Mapping[str, Any] | None = None,
    weights: Any = None,
    missing: str = "drop",
    extras: Iterable[str] = (),
    context: Mapping[str, Any] | None = None,
) -> Design:
    """Evaluate a formula on a long table, and lay the weights over the rows that remain.

    Parameters
    ----------
    index
        The names of the unit and time columns, or one name for a cross-section.
    W, W_error, W_named
        Each is anything that ``Weights`` takes, or a mapping from period to that. ``W_named``
        holds, by name, the matrices of terms such as ``W(x, trade)``.
    weights
        Observation weights: a column's name, or a vector over the rows of ``data``.
    missing
        ``"drop"`` drops incomplete rows with a warning, and ``"raise"`` refuses them.
    extras
        Further columns for ``Design.extras``. Their missing values drop rows too.
    context
        The caller's variables. Data columns of the same name win.
    """
    parts, table = parse(formula), Table(data)
    matrices = gather_matrices(W, W_error, W_named)
    effects = read_effects(parts.effects, table)
    found = resolve_index(table, index, index_candidates(effects))
    binder = Binder(table, {} if context is None else context, matrices)
    reserved = (*found.names, weights) if isinstance(weights, str) else found.names
    model = specify(parts, binder, effects, reserved, lambda: arrange(table, found)[0].n_periods)
    if found.unit is None and (matrices or effects or model.common):
        raise DataError(
            "Say which columns name the unit and the period, as in index=('state', 'year'); for "
            "a cross-section, index='state'."
        )
    panel, unindexed = arrange(table, found)
    _check_time(model, panel)
    inputs = read_inputs(table, panel, unindexed, matrices, weights, missing, extras)
    names = [name for expr in (model.response, *model.factors()) for name, _ in expr.reads]
    columns = {
        name: (binder.outside[name] if name in binder.outside else table.read(name))[panel.rows]
        for name in dict.fromkeys(names + effect_columns(model, panel))
    }
    sample, learned = Sample(panel, columns), Learned()
    recipe = partial(StoredFormula, model, found, declared_order(table, found), sample, learned)
    try:
        design = assemble(model, sample, inputs, learned, recipe)
    except WeightsError as error:
        if _seems_swapped(found, matrices.get(MAIN), panel):
            raise WeightsError(
                f"W fits {found.time!r}, not {found.unit!r}. {found.swapped()}"
            ) from error
        raise
    _share(columns, design)
    return design


def _share(columns: dict[str, Any], design: Design) -> None:
    """Where the design has a data column unchanged, the recipe keeps that and not its own copy."""
    made = {design.response: design.y}
    made |= {column.name: design.X[:, j] for j, column in enumerate(design.columns)}
    for name in columns.keys() & made.keys():
        own, same = columns[name], made[name]
        if isinstance(own, np.ndarray) and own.dtype == same.dtype and np.array_equal(own, same):
            columns[name] = same


def _seems_swapped(index: PanelIndex, W: Any, panel: Panel) -> bool:
    return bool(index.inferred_from) and fits(W, panel.periods) and not fits(W, panel.units)


def _check_time(model: Model, panel: Panel) -> None:
    """Refuse lags and trends where periods have no order, and unit means without periods."""
    exprs = [expr for factor in (model.response, *model.factors()) for expr in factor.walk()]
    timed = [expr.node for expr in exprs if expr.op == "shift"]
    timed += [effect.node for effect in model.effects if effect.kind == "trend"]
    if panel.periods.name is None:
        timed += [model.common.node] if model.common else []
        for node in timed + [expr.node for expr in exprs if expr.op == "between"]:
            raise node.error("This needs a panel. Name its columns with index=(unit, time).")
    elif timed and not panel.ordered:
        raise DataError(
            f"{timed[0].text} needs periods in order, and those in {panel.periods.name!r} "
            f"({listing(panel.periods, 4)}) have none that is evident. Convert the column to "
            "numbers, dates or an ordered categorical."
        )

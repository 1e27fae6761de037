"""The table that a simulation fills in: a copy of the caller's, a fit's own, or a fresh one."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

from spatialpanel.errors import DataError, check_whole
from spatialpanel.estimators.lags import EstimatedWeights
from spatialpanel.formula.bind import _CATEGORICAL, _CONSTANTS
from spatialpanel.formula.design import Design
from spatialpanel.formula.effects import COMMON
from spatialpanel.formula.syntax import Formula, Node
from spatialpanel.panel.arrange import TIME_NAMES
from spatialpanel.panel.table import Table
from spatialpanel.simulation.redesign import on_table, on_used_rows, recipe_of
from spatialpanel.weights import as_weights

#: Under these a fresh regressor must be positive, and under these it is still a term.
_POSITIVE = ("log", "log2", "log10", "log1p", "sqrt")
_OF_TERMS = ("W", "lag", "lead", "diff", "between", "log", "csa")


def as_frame(data: Any) -> pd.DataFrame:
    table = Table(data)
    if isinstance(data, pd.DataFrame):
        return data.copy()
    return pd.DataFrame({name: table.read(name) for name in table.columns}, copy=True)


def filled(frame: pd.DataFrame, columns: Mapping[str, Any]) -> pd.DataFrame:
    """A copy with these columns added or replaced."""
    out, labels = frame.copy(), {str(label): label for label in frame.columns}
    for name, values in columns.items():
        out[labels.get(name, name)] = values
    return out


def fitted_frame(designs: list[Design]) -> pd.DataFrame:
    """The index and the columns that a fit has kept, on the caller's rows."""
    panel, columns = recipe_of(designs[0]).sample.panel, dict[str, Any]()
    for labels, codes in ((panel.units, panel.unit), (panel.periods, panel.period)):
        if labels.name is not None:
            columns[labels.name] = on_table(designs[0], labels.array[codes])
    for design in designs:
        extras = {name: on_used_rows(design, v.array) for name, v in design.extras.items()}
        kept = {name: on_table(design, v) for name, v in recipe_of(design).sample.columns.items()}
        # A name in backticks is the library's own.
        columns |= {name: v for name, v in extras.items() if name[0] != "`" and name not in columns}
        columns |= kept
    levels = panel.row_index.names
    return pd.DataFrame({n: v for n, v in columns.items() if n not in levels}, panel.row_index)


def variables(node: Node | None, context: Mapping[str, Any]) -> dict[str, set[str]]:
    """The names that stand for columns, in order, each with the functions applied to it."""
    found: dict[str, set[str]] = {}
    for name, calls in _names(node, ()) if node else ():
        head = name.partition(".")[0]
        constant = head in _CONSTANTS or (head in context and not np.ndim(context[head]))
        if name != "." and (not constant or all(call in _OF_TERMS for call in calls)):
            found.setdefault(name, set()).update(calls)
    return found


def _names(node: Node, calls: tuple[str, ...]) -> Iterator[tuple[str, tuple[str, ...]]]:
    if node.kind in ("name", "quoted"):
        yield node.value, calls
    elif node.kind == "call":
        function = (node.function or "").rpartition(".")[2]
        for j, (keyword, arg) in enumerate(zip(node.value, node.args[1:], strict=True)):
            if keyword in (None, "x") and not (j and function == "W"):
                # Later arguments, as the k of poly(x, k), may be the caller's settings.
                yield from _names(arg, (*calls, "I" if j and function != "csa" else function))
    else:
        # So may an operand of arithmetic, as the k of log(x + k).
        arithmetic = node.kind == "braces" or (node.kind == "chain" and calls[-1:] == ("log",))
        for arg in node.args:
            yield from _names(arg, (*calls, "I") if arithmetic else calls)


def random_column(calls: set[str], size: int, rng: np.random.Generator) -> Any:
    """Standard normal; log-normal under a logarithm or root; one of three labels under C()."""
    if calls & _CATEGORICAL.keys():
        return rng.choice(["a", "b", "c"], size)
    draws = rng.standard_normal(size)
    return np.exp(draws) if calls.intersection(_POSITIVE) else draws


def skeleton(
    formulas: list[Formula], W: Any, index: Any, periods: Any
) -> tuple[pd.DataFrame, tuple[str, str]]:
    """A balanced panel of W's units, by period and then unit, and the names of its index."""
    if isinstance(W, EstimatedWeights):
        raise DataError("EstimatedWeights needs data, with the units and where they are.")
    by_period = isinstance(W, Mapping) and not hasattr(W, "tocsr")
    if W is None or (by_period and not W) or (periods is None and not by_period):
        raise DataError("Without data, give W for the units and periods= for their number.")
    if by_period and periods is not None:
        raise DataError("The keys of W are the periods, so leave out periods=.")
    if not by_period:
        check_whole("periods", periods, 1)
    names = _index_names(formulas[0]) if index is None else index
    if not isinstance(names, tuple | list) or len(names) != 2 or names[0] == names[1]:
        raise DataError("Without data, index must be two names, as in index=('unit', 'time').")
    units = [as_weights(w).ids for w in W.values()] if by_period else [as_weights(W).ids] * periods
    times = pd.Index(list(W) if by_period else range(periods)).repeat([len(u) for u in units])
    frame = pd.DataFrame({names[0]: units[0].append(units[1:]), names[1]: times})
    return frame, (names[0], names[1])


def _index_names(formula: Formula) -> tuple[str, str]:
    """From the formula's effects, as far as they say."""
    calls = formula.effects.bare.joined_by("+") if formula.effects else ()
    names = [name for c in calls if c.function not in COMMON for name, _ in _names(c, ())]
    names = list(dict.fromkeys(names))
    times = [name for name in names if name.lower() in TIME_NAMES]
    others = [name for name in names if name not in times]
    if len(names) > 2 or len(times) > 1 or len(others) > 1:
        raise DataError(
            "Without data, the effects can be those of units and periods only. Name these with "
            "index=(unit, time), or pass data that hold the groups."
        )
    return (*others, "unit")[0], (*times, "time")[0]

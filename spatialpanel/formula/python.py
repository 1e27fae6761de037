"""Running the caller's own functions, and pandas methods, on a formula's columns.

They see columns as the caller holds them, as Series in the table's row order, so that a function
which refers to the caller's other data lines up with it.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import numpy as np
import pandas as pd

from spatialpanel.errors import SpatialPanelError
from spatialpanel.formula.expr import Expr
from spatialpanel.formula.kept import Barred
from spatialpanel.formula.syntax import Node
from spatialpanel.formula.values import Basis, from_array
from spatialpanel.panel.layout import Panel
from spatialpanel.panel.table import as_array, take

_FILLERS = "fillna isna isnull notna notnull nan_to_num combine_first interpolate ffill bfill"


@contextmanager
def explained(node: Node) -> Iterator[None]:
    """Report any failure as an error that points at ``node``. Non-finite results come later."""
    try:
        with np.errstate(all="ignore"):
            yield
    except (SpatialPanelError, MemoryError):
        raise
    except Exception as error:
        reason = str(error).rstrip(".")[:300] or type(error).__name__
        raise node.error(f"{node.text[:100]} could not be evaluated: {reason}.") from error


def split_arguments(expr: Expr, values: list[Any]) -> tuple[list[Any], dict[str, Any]]:
    """The values after the first, as positional and keyword arguments."""
    pairs = list(zip(expr.keywords, values, strict=True))[1:]
    return [v for word, v in pairs if word is None], {word: v for word, v in pairs if word}


def run(expr: Expr, values: list[Any]) -> Any:
    """The result of one of the operations in `PYTHON`, given the values of its ``args``."""
    if expr.op == "list":
        return values
    if expr.op == "attribute":
        if isinstance(expr.value, Barred):
            raise expr.node.error(
                f"A formula from a file may not call .{expr.value}. If you trust the file, say so: "
                "sp.load(path, context={})."
            )
        return getattr(values[0], expr.value)
    if expr.op == "item":
        return values[0][values[1]]
    positional, keywords = split_arguments(expr, values)
    return values[0](*positional, **keywords)


def handles_missing(expr: Expr) -> bool:
    """Whether this call is meant to turn missing values into something else."""
    return expr.op == "call" and expr.node.args[0].text.rpartition(".")[2] in _FILLERS.split()


def to_caller(values: Any, panel: Panel) -> Any:
    """An array over the panel's rows as a new Series or matrix over the caller's."""
    positions = np.full(len(panel.row_index), -1)
    positions[panel.rows] = np.arange(panel.n_rows)
    values = take(values, positions)
    return pd.Series(values, index=panel.row_index) if values.ndim == 1 else values


def from_caller(result: Any, panel: Panel, name: str) -> Any:
    """A function's result over the panel's rows; unchanged if it has no value for each row."""
    result = getattr(result, "__wrapped__", result)
    index = panel.row_index
    if isinstance(result, Mapping):
        result = pd.DataFrame(result)
    if isinstance(result, list):
        vector = all(np.isscalar(item) or item is None for item in result)
    else:
        vector = len(getattr(result, "shape", ())) in (1, 2)
    if not vector or len(result) != len(index):
        return result
    labelled = isinstance(result, pd.Series | pd.DataFrame) and not result.index.equals(index)
    if labelled and not isinstance(result.index, pd.RangeIndex):
        result = result.loc[index] if index.is_unique else result.reindex(index)
    if np.ndim(result) == 1:
        return from_array(as_array(result)[panel.rows], name)
    suffixes = getattr(result, "columns", range(result.shape[1]))
    return Basis(np.asarray(result, dtype=np.float64)[panel.rows], tuple(map(str, suffixes)))

"""Evaluating expressions on a panel's rows.

Values cover all rows of the sample, also those that will be dropped: a lag may need them, and R
too fits ``poly()`` and ``scale()`` before it drops rows.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from spatialpanel._typing import Booleans, Integers
from spatialpanel.formula import functions, python
from spatialpanel.formula.expr import PYTHON, Expr
from spatialpanel.formula.kept import Kept
from spatialpanel.formula.transforms import transform
from spatialpanel.formula.values import (
    Basis,
    Labels,
    from_array,
    gather,
    holes,
    is_rows,
    labels_of,
    to_array,
    with_first,
    with_levels,
)
from spatialpanel.panel.layout import Panel


@dataclass(frozen=True, eq=False)
class Sample:
    """Our own copy of the columns in use, on all rows that have a unit and a period."""

    panel: Panel
    columns: Mapping[str, Any]


@dataclass(frozen=True, eq=False)
class Learned:
    """What was learnt from the fitted data, under the key of each expression."""

    states: dict[str, dict[str, Any]] = field(default_factory=dict)  #: of stateful transforms
    summaries: dict[str, Any] = field(default_factory=dict)  #: such as ``x.mean()``
    levels: dict[str, pd.Index] = field(default_factory=dict)
    means: dict[tuple[str, str], pd.Series] = field(default_factory=dict)  #: also by column


class Evaluator:
    """Gives an expression's value: floats, `Labels`, a `Basis`, or a constant.

    It cannot evaluate W() or between(), which need to know the rows that remain.
    """

    def __init__(self, sample: Sample, learned: Learned) -> None:
        self.sample, self.learned = sample, learned
        self.values: dict[str, Any] = {}
        self._earlier: dict[int, Integers] = {}

    def earlier(self, k: int) -> Integers:
        if k not in self._earlier:
            self._earlier[k] = self.sample.panel.earlier(k)
        return self._earlier[k]

    def remembered(self, expr: Expr) -> Any:
        """The value, which is kept for the next time that it is needed."""
        if expr.key not in self.values:
            self.values[expr.key] = self.value(expr)
        return self.values[expr.key]

    def value(self, expr: Expr) -> Any:
        if expr.op == "constant":
            return expr.value.get()
        if expr.key in self.values:
            return self.values[expr.key]
        if expr.op == "data":
            return from_array(self.sample.columns[expr.value], expr.value)
        with python.explained(expr.node):
            return self.compute(expr)

    def compute(self, expr: Expr) -> Any:
        if expr.op == "pointwise":
            return functions.call(expr.value, [self.value(arg) for arg in expr.args])
        if expr.op == "shift":
            return gather(
                self.on_rows(expr.args[0], self.value(expr.args[0])), self.earlier(expr.value)
            )
        if expr.op == "C":
            return self.categorical(expr)
        if expr.op == "stateful":
            return self.stateful(expr)
        result, missing = self.in_python(expr)
        if expr.key in self.learned.summaries or expr.op == "list":
            return result
        value = python.from_caller(result, self.sample.panel, expr.text)
        if missing is None or not is_rows(value, len(missing)):
            return value
        # We cannot know that the function passes missing values on, as x > 0 does not.
        return gather(value, np.where(missing, -1, np.arange(len(missing))))

    def on_rows(self, expr: Expr, value: Any) -> Any:
        if not is_rows(value, self.sample.panel.n_rows):
            raise expr.node.error(f"{expr.text} does not give one value for each row of the data.")
        return value

    def categorical(self, expr: Expr) -> Labels:
        settings = python.split_arguments(expr, [None, *map(self.value, expr.args[1:])])[1]
        labels = self.labels(expr.args[0])
        if settings.get("levels") is not None:
            labels = with_levels(labels, pd.Index(list(settings["levels"])), expr.text)
        if "ref" in settings:
            # New data need not have the reference level, but the fitted data must.
            fitting = expr.key not in self.learned.states
            labels = with_first(labels, settings["ref"], required=fitting)
            self.learned.states[expr.key] = {}
        return replace(labels, chosen=True, contrasts=settings.get("contrasts"))

    def labels(self, expr: Expr) -> Labels:
        if expr.op == "data":  # Not through floats, which would merge long integer codes.
            return labels_of(self.sample.columns[expr.value], expr.value)
        value = self.on_rows(expr, self.value(expr))
        if isinstance(value, Basis):
            raise TypeError("several columns cannot be one categorical")
        if isinstance(value, Labels):
            return value
        labels = labels_of(value, expr.text)
        logical = expr.op == "pointwise" and expr.value in functions.LOGICAL
        return replace(labels, levels=labels.levels.astype(bool)) if logical else labels

    def stateful(self, expr: Expr) -> Any:
        values = [self.value(arg) for arg in expr.args]
        x = self.on_rows(expr.args[0], values[0])
        if isinstance(x, Labels):
            raise x.refuse_as_number()
        if isinstance(x, Basis) or any(
            is_rows(value, len(x)) and arg.reads and arg.key not in self.learned.summaries
            for arg, value in zip(expr.args[1:], values[1:], strict=True)
        ):
            raise TypeError("it takes one column")
        function = expr.value.get() if isinstance(expr.value, Kept) else expr.value
        state = self.learned.states.setdefault(expr.key, {})
        return transform(function, x, *python.split_arguments(expr, values), state)

    def in_python(self, expr: Expr) -> tuple[Any, Booleans | None]:
        """The value as the caller's code sees it, and the rows where its input was missing."""
        panel = self.sample.panel
        if expr.op not in PYTHON:
            value = self.value(expr)
            if expr.op == "constant" or not is_rows(value, panel.n_rows):
                return value, None
            return python.to_caller(self.as_given(expr, value), panel), holes(value)
        if expr.key in self.learned.summaries:
            return self.learned.summaries[expr.key], None
        values, masks = zip(*map(self.in_python, expr.args), strict=True)
        result = python.run(expr, list(values))
        small = isinstance(result, np.ndarray) and result.shape[:1] != (len(panel.row_index),)
        if small or np.isscalar(result) or isinstance(result, pd.Timestamp):
            self.learned.summaries[expr.key] = result
            return result, None
        missing = [mask for mask in masks if mask is not None]
        if not missing or python.handles_missing(expr):
            return result, None
        return result, np.logical_or.reduce(missing)

    def as_given(self, expr: Expr, value: Any) -> Any:
        """Data columns keep their type, and truth values are booleans, where they can be."""
        if expr.op == "data":
            return self.sample.columns[expr.value]
        if expr.op == "pointwise" and expr.value in functions.LOGICAL:
            return to_array(value) == 1
        return to_array(value)

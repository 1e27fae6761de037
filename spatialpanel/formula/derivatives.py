"""How the columns of a design respond to one data column, through the stored transforms."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from spatialpanel._typing import Floats
from spatialpanel.errors import DataError, ModelError, listing, suggestion
from spatialpanel.formula.coding import Coder, Named
from spatialpanel.formula.columns import Plan
from spatialpanel.formula.expr import WRAPPERS, Expr, term_text
from spatialpanel.formula.functions import STEPS
from spatialpanel.formula.rowwise import require_rowwise
from spatialpanel.formula.values import Labels, from_array, labels_of
from spatialpanel.panel.codes import compress
from spatialpanel.panel.table import take

_EPS = np.finfo(np.float64).eps


class _Moved(Coder):
    """Evaluates with other values of ``variable``, where it is read ``lag`` periods back."""

    def __init__(self, fitted: Coder, variable: str, lag: int, values: Any, smooth: bool) -> None:
        sample = replace(fitted.sample, columns={**fitted.sample.columns, variable: values})
        super().__init__(sample, fitted.learned, fitted.keep, fitted.panel, fitted.weights)
        self.fitted, self.variable, self.lag, self.smooth = fitted, variable, lag, smooth

    def unmoved(self, expr: Expr) -> bool:
        if (self.variable, self.lag) not in expr.reads or expr.op in WRAPPERS:
            return True
        return self.smooth and _is_step(expr, self.fitted)

    def value(self, expr: Expr) -> Any:
        if self.unmoved(expr):
            return self.fitted.value(expr)
        if expr.op == "shift":
            self.lag -= expr.value
            values, self.values = self.values, {}  # They hold for the other lag.
            try:
                return self.compute(expr)
            finally:
                self.lag, self.values = self.lag + expr.value, values
        return super().value(expr)

    def in_python(self, expr: Expr) -> Any:
        return self.fitted.in_python(expr) if self.unmoved(expr) else super().in_python(expr)

    def columns(self, expr: Expr, full: bool) -> Named:
        return (
            self.fitted.columns(expr, full) if self.unmoved(expr) else super().columns(expr, full)
        )

    def finite(self, name: str, values: Floats, expr: Expr) -> Floats:
        return values  # A long step may leave a function's domain; the short one then counts.


def differentiate(plan: Plan, coder: Coder, variable: str, lag: int) -> dict[str, Floats]:
    """See `Design.derivatives`."""
    factors = [factor for run in plan.regressors for factor in run.split()[2]]
    known = sorted({name for factor in factors for name in factor.variables})
    if variable not in known:
        raise ModelError(
            f"No regressor is made from {variable!r}; they use {listing(known, 20)}."
            + suggestion(variable, known)
        )
    factors = [factor for factor in factors if (variable, lag) in factor.reads]
    exprs = [expr for factor in factors for expr in factor.walk(stop=("between",))]
    for expr in exprs:
        if expr.op == "W" and (variable, lag) in expr.reads:
            raise ModelError(
                f"{variable!r} enters through {expr.text} inside an interaction or a function, so "
                "its effect on a row is not the spatial lag of a derivative. Impacts are "
                "available for terms such as W(x:z) and W(log(x))."
            )
    require_rowwise(factors, coder.sample, coder.learned, "for a small change")
    column = coder.sample.columns[variable]
    value = from_array(column, variable)
    coded = [e for e in exprs if e.op == "C" and _is_column(e.args[0], variable)]
    if isinstance(value, Labels) or coded or column.dtype.kind == "b":
        own = [f for f in factors if f.variables == {variable} and coder.is_categorical(f)]
        return _level_changes(plan, coder, variable, lag, own)
    slopes = _slopes(plan, coder, variable, lag, value)
    if not slopes.any() and any(_is_column(expr, variable) for expr in exprs):
        raise ModelError(
            f"{variable!r} enters only through steps, such as a comparison, so it has no "
            "derivative to average. Make the step a column of the data."
        )
    return {variable: slopes}


def _is_column(expr: Expr, variable: str) -> bool:
    expr = expr.args[0] if expr.op == "shift" else expr
    return expr.op == "data" and expr.value == variable


def _is_step(expr: Expr, coder: Coder) -> bool:
    if expr.op == "pointwise" and expr.value in STEPS:
        return True
    return expr.op == "C" or (expr.op == "call" and isinstance(coder.remembered(expr), Labels))


def _bases(plan: Plan, moved: _Moved) -> Floats:
    """Each column's base; zero where it does not depend on the variable."""
    fitted = moved.fitted
    widths = [fitted.width(run.scheme) for run in plan.regressors]
    out = np.zeros((fitted.panel.n_rows, plan.intercept + sum(widths)), order="F")
    at = int(plan.intercept)
    for run, width in zip(plan.regressors, widths, strict=True):
        if not run.split()[1] and not all(moved.unmoved(expr) for expr, _ in run.scheme):
            with np.errstate(invalid="ignore"):
                named = moved.product(run.scheme)
            if len(named) != width:
                raise ModelError(
                    f"{term_text(run.term)} makes other columns when {moved.variable!r} changes, "
                    "so they cannot be compared. For dummies, use C()."
                )
            for k, (_, values) in enumerate(named):
                out[:, at + k] = values
        at += width
    return out


def _slopes(plan: Plan, coder: Coder, variable: str, lag: int, x: Floats) -> Floats:
    """Central differences, (f(x + h) − f(x − h)) / 2h with h = ε^⅓ times a scale of x.

    A short step, relative to the smaller of x and its spread, keeps log(x) accurate near 0 but
    loses digits of poly(x) there. So a long one, relative to the larger of x and its mean size,
    is used wherever the two agree to within the rounding error of the first.
    """
    source = coder.remaining(coder.earlier(lag) if lag else np.arange(len(x)))

    def central(scale: Floats) -> tuple[Floats, Floats]:
        """The slopes, and the most that rounding can add to each."""
        up, down = x + _EPS ** (1 / 3) * scale, x - _EPS ** (1 / 3) * scale
        high, low = (_bases(plan, _Moved(coder, variable, lag, v, True)) for v in (up, down))
        step = (up - down)[source, None]
        step[np.isnan(step)] = 1.0  # The formula has filled in a missing value.
        size = np.abs(np.where(np.isfinite(high), high, 0.0)).mean(axis=0) + np.abs(high)
        return (high - low) / step, 8 * _EPS * size / step

    size, known = np.abs(x), x[np.isfinite(x)]
    with np.errstate(all="ignore"):
        near = np.clip(known.std(), 1e-4 * size, size)
        near[x == 0] = np.abs(known[known != 0]).min(initial=1.0)
        short, noise = central(near)
        long, _ = central(np.maximum(size, np.abs(known).mean() or 1.0))
        slopes = np.where(np.abs(long - short) <= noise, long, short)
        # Across a jump a small step changes the value by much, and half the step by as much.
        jumps = np.abs(short) > 1e-3 * noise / (8 * _EPS)
        if jumps.any():
            jumps &= np.abs(central(near / 2)[0]) > 1.9 * np.abs(short)
    bad = np.flatnonzero((jumps | ~np.isfinite(slopes)).any(axis=1))
    if len(bad):
        raise DataError(
            f"A term has no finite derivative with respect to {variable!r} at "
            f"{coder.panel.describe(bad)}, as sqrt(x) has none at 0, nor a step where it jumps."
        )
    return slopes


def _level_changes(
    plan: Plan, coder: Coder, variable: str, lag: int, own: list[Expr]
) -> dict[str, Floats]:
    column = coder.sample.columns[variable]
    labels = labels_of(column, variable)
    rows = coder.remaining(coder.earlier(lag) if lag else np.arange(len(column)))
    rows = rows[(rows >= 0) & (labels.codes[rows] >= 0)]
    codes, levels = compress(labels.codes[rows], labels.levels)
    example = rows[np.unique(codes, return_index=True)[1]]
    if len(levels) * coder.panel.n_rows * len(plan.regressors) > 10**9:
        raise ModelError(f"{variable!r} has {len(levels):,} levels, too many to compare.")

    def at(k: int) -> Floats:
        values = take(column, np.full(len(column), example[k]))
        return _bases(plan, _Moved(coder, variable, lag, values, False))

    first = _reference(levels, own[0], coder) if own else 0
    reference = at(first)
    others = [k for k in range(len(levels)) if k != first]
    return {f"{variable}[T.{levels[k]}]": at(k) - reference for k in others}


def _reference(levels: pd.Index, factor: Expr, coder: Coder) -> int:
    """The position in ``levels`` of the level that the factor's dummies leave out."""
    base = getattr(coder.factor(factor).contrasts, "base", None)
    for candidate in (base, coder.codes(factor)[1][0]):
        for k, level in enumerate(levels):
            if level == candidate:
                return k
    return 0

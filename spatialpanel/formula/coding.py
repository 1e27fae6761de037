"""From values to named columns on the rows that remain: dummies, products, W() and between()."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from spatialpanel._typing import Booleans, Floats, Integers
from spatialpanel.errors import DataError, listing
from spatialpanel.formula.evaluate import Evaluator, Learned, Sample
from spatialpanel.formula.expr import WRAPPERS, Expr
from spatialpanel.formula.limits import MAX_CELLS, MAX_COLUMNS
from spatialpanel.formula.python import explained
from spatialpanel.formula.rows import count_of
from spatialpanel.formula.schemes import Scheme
from spatialpanel.formula.transforms import coding_matrix
from spatialpanel.formula.values import Basis, Labels
from spatialpanel.panel.codes import compress
from spatialpanel.panel.layout import Panel
from spatialpanel.panel.numbers import refuse_numbers_as_text
from spatialpanel.panel.spatial import PanelWeights
from spatialpanel.weights.labels import locate

#: Columns with their names.
Named = list[tuple[str, Floats]]
_ACROSS_ROWS = ("shift", "diff", "pct_change")


class Coder(Evaluator):
    """An evaluator that knows which rows remain, and the weights over them."""

    def __init__(
        self,
        sample: Sample,
        learned: Learned,
        keep: Booleans | None,
        panel: Panel,
        weights: Mapping[str, PanelWeights],
    ) -> None:
        super().__init__(sample, learned)
        self.keep, self.panel, self.weights = keep, panel, weights
        self._codes: dict[str, tuple[Integers, pd.Index]] = {}

    def remaining(self, values: Any) -> Any:
        return values if self.keep is None else values[self.keep]

    def factor(self, expr: Expr) -> Any:
        return self.on_rows(expr, self.remembered(expr))

    def is_categorical(self, expr: Expr) -> bool:
        return expr.op not in WRAPPERS and isinstance(self.factor(expr), Labels)

    def compute(self, expr: Expr) -> Any:
        if expr.op not in WRAPPERS:
            return super().compute(expr)
        named = self.columns(expr, False)
        values = np.full((self.sample.panel.n_rows, len(named)), np.nan)
        for k, (_, column) in enumerate(named):
            values[np.s_[:] if self.keep is None else self.keep, k] = column
        return values[:, 0] if len(named) == 1 else Basis(values, tuple(n for n, _ in named))

    def width(self, scheme: Scheme) -> int:
        """The number of columns, found without making them."""
        return math.prod(self._width(expr, full) for expr, full in scheme)

    def _width(self, expr: Expr, full: bool) -> int:
        if expr.op in WRAPPERS:
            return self.width(tuple((arg, False) for arg in expr.args))
        value = self.factor(expr)
        if isinstance(value, Labels):
            count = len(self.codes(expr)[1])
            if value.contrasts is None or count > MAX_COLUMNS:
                return count - (not full)
            return len(self.contrasts(expr, full)[1])
        return len(value.suffixes) if isinstance(value, Basis) else 1

    def check_size(self, count: int, culprit: Expr) -> None:
        if count > MAX_COLUMNS or count * self.panel.n_rows > MAX_CELLS:
            raise culprit.node.error(
                f"The formula makes {count:,} columns of {self.panel.n_rows:,} rows, above the "
                f"limit of {MAX_COLUMNS:,} columns or {MAX_CELLS:,} cells. Absorb a categorical "
                "with many levels as a fixed effect, with | fe(...)."
            )

    def product(self, scheme: Scheme) -> Named:
        """The columns of an interaction. Those of its first factor vary fastest, as in R."""
        self.check_size(self.width(scheme), scheme[0][0])
        named = self.columns(*scheme[0])
        for expr, full in scheme[1:]:
            with np.errstate(over="ignore"):
                named = [(f"{a}:{b}", x * z) for b, z in self.columns(expr, full) for a, x in named]
            named = [(name, self.finite(name, values, expr)) for name, values in named]
        return named

    def columns(self, expr: Expr, full: bool) -> Named:
        if expr.op in WRAPPERS:
            return self.wrapped(expr, self.product(tuple((arg, False) for arg in expr.args)))
        value = self.factor(expr)
        if isinstance(value, Labels):
            return self.dummies(expr, full)
        if not isinstance(value, Basis):
            return [(expr.text, self.finite(expr.text, self.remaining(value), expr))]
        columns = zip(value.suffixes, self.remaining(value.values).T, strict=True)
        return [(f"{expr.text}[{s}]", self.finite(expr.text, x, expr)) for s, x in columns]

    def wrapped(self, wrapper: Expr, named: Named) -> Named:
        """W() or between() of each column."""
        if wrapper.op == "W":
            lag: Callable[[Floats], Floats] = self.weights[wrapper.value].lag
            named = [(wrapper.wrap_name(name), lag(x)) for name, x in named]
        else:
            named = [(wrapper.wrap_name(name), self.means(wrapper, name, x)) for name, x in named]
        return [(name, self.finite(name, values, wrapper)) for name, values in named]

    def means(self, wrapper: Expr, name: str, x: Floats) -> Floats:
        """Units that were fitted keep the mean that they had then."""
        unit, units = self.panel.unit, self.panel.units
        means = np.bincount(unit, x) / np.bincount(unit)
        fitted = self.learned.means.setdefault((wrapper.key, name), pd.Series(means, units))
        if not fitted.index.equals(units):
            known = locate(fitted.index, units)
            return np.where(known >= 0, fitted.to_numpy()[known], means)[unit]
        return fitted.to_numpy()[unit]

    def finite(self, name: str, values: Floats, expr: Expr) -> Floats:
        good = np.isfinite(values)
        if not good.all():
            raise self.not_finite(name, ~good, expr)
        return values

    def not_finite(self, name: str, bad: Booleans, expr: Expr) -> DataError:
        rows = np.flatnonzero(bad)
        advice = (
            "Correct these values, or set them to missing to drop the rows."
            if expr.op == "data"
            else "The usual causes are the log of zero or of a negative number, and division by "
            "zero. Change the term, or remove these rows."
        )
        if any(e.op == "attribute" and e.value in _ACROSS_ROWS for e in expr.walk()):
            advice = "Use lag() or diff(), which keep within a unit and go by its periods."
        return DataError(
            f"{name} is infinite or undefined in {count_of(len(rows))}: "
            f"{self.panel.describe(rows)}. {advice}"
        )

    def codes(self, expr: Expr) -> tuple[Integers, pd.Index]:
        """Each remaining row's position among the fitted levels, and those levels."""
        if expr.key not in self._codes:
            labels = self.factor(expr)
            codes, levels = compress(self.remaining(labels.codes), labels.levels)
            if codes.min() < 0:
                raise self.not_finite(expr.text, codes < 0, expr)
            if expr.key not in self.learned.levels:
                _check_labels(labels, levels, expr)
            fitted = self.learned.levels.setdefault(expr.key, levels)
            if fitted is not levels:
                codes = _fitted_positions(levels, fitted, expr)[codes]
            self._codes[expr.key] = codes, fitted
        return self._codes[expr.key]

    def dummies(self, expr: Expr, full: bool) -> Named:
        codes, levels = self.codes(expr)
        if len(levels) == 1 and not full:
            raise DataError(
                f"{expr.text} has the one level {listing(levels)} on the rows that are used, so "
                "its effect cannot be estimated. Remove it from the formula."
            )
        if self.factor(expr).contrasts is None:
            return [
                (f"{expr.text}[{'T.' * (not full)}{level}]", (codes == k).astype(np.float64))
                for k, level in enumerate(levels)
                if k or full
            ]
        matrix, suffixes = self.contrasts(expr, full)
        return [(expr.text + suffix, matrix[codes, k]) for k, suffix in enumerate(suffixes)]

    def contrasts(self, expr: Expr, full: bool) -> tuple[Floats, list[str]]:
        with explained(expr.node):
            return coding_matrix(self.factor(expr).contrasts, self.codes(expr)[1].tolist(), full)


def _check_labels(labels: Labels, levels: pd.Index, expr: Expr) -> None:
    """Refuse dummies that the caller can hardly have meant."""
    if labels.chosen:
        return
    refuse_numbers_as_text(labels.levels, labels.name, labels.declared)
    dated = levels.inferred_type.startswith(("date", "period", "timedelta"))
    if dated and not labels.declared:
        raise expr.node.error(
            f"{expr.text} holds dates. Write C({expr.text}) for a dummy for each, or make a "
            "column of numbers for a trend."
        )


def _fitted_positions(levels: pd.Index, fitted: pd.Index, expr: Expr) -> Integers:
    places = {level: k for k, level in enumerate(fitted)}
    positions = np.array([places.get(level, -1) for level in levels], dtype=np.int64)
    if (positions < 0).any():
        raise DataError(
            f"{expr.text} has levels that the fitted data did not have: "
            f"{listing(levels[positions < 0])}. The model has coefficients for {listing(fitted)}."
        )
    return positions

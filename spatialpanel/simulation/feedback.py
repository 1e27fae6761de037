"""The terms that hold the response's past, evaluated one period at a time."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np

from spatialpanel._typing import Floats
from spatialpanel.errors import ModelError
from spatialpanel.formula import functions
from spatialpanel.formula.coding import Coder
from spatialpanel.formula.design import Design
from spatialpanel.formula.expr import Expr
from spatialpanel.simulation.inverse import Inverse
from spatialpanel.simulation.redesign import coder_of, on_design, recipe_of

#: For one period's units, the response's column so many periods before.
Past = Mapping[int, Floats]


@dataclass(frozen=True, eq=False)
class _Term:
    """The columns at ``positions``: Π ``factors`` times ``rest``, lagged by ``matrices``."""

    positions: list[int]
    factors: tuple[Expr, ...]
    rest: Floats
    matrices: tuple[str, ...]


class Feedback:
    def __init__(self, design: Design, inverse: Inverse) -> None:
        self._design, self._inverse, self._outcome = design, inverse, inverse.column
        #: by key and lag, the parts of the expressions that the response does not change
        self._known: dict[tuple[str, int], Any] = {}
        self.terms: list[_Term] = []
        coder, assembled = coder_of(design), recipe_of(design).assembled
        # Regimes put the formula's columns in another order, among others.
        place = {column.name: j for j, column in enumerate(design.columns)}
        at = int(assembled.plan.intercept)
        for run in assembled.plan.regressors:
            own = assembled.columns[at : (at := at + len(run.base(coder)))]
            factors = tuple(e for e, _ in run.scheme if self._outcome in e.variables)
            if factors:
                (lags, inner, _), positions = run.split(), [place[c.name] for c in own]
                others = tuple(pair for pair in run.scheme if pair[0] not in factors)
                rest = [x for _, x in coder.product(others)] if others else [np.ones(len(design.y))]
                matrices = tuple(wrapper.value for wrapper in lags)
                self.terms.append(_Term(positions, factors, np.column_stack(rest), matrices))
                for expr in (*inner, *factors):
                    self._prepare(expr, 0, coder)
        for expr in inverse.others:
            self._prepare(expr, 0, coder)

    def _prepare(self, expr: Expr, lag: int, coder: Coder) -> None:
        if self._outcome not in expr.variables:
            self._known[expr.key, lag] = on_design(coder, expr, lag)
        elif expr.op not in ("data", "shift", "pointwise", "W") or (expr.op == "data" and lag < 1):
            raise ModelError(
                f"{expr.text} cannot be worked out from the earlier values of {self._outcome!r} "
                "alone, so the model cannot be run forward. On the right of the formula, use that "
                "column only within lag(), and there only with arithmetic, functions such as "
                "log(), and W()."
            )
        else:
            for arg in expr.args:
                self._prepare(arg, lag + (expr.value if expr.op == "shift" else 0), coder)

    def carried(self, t: int, past: Past, beta: Floats) -> Floats:
        """These terms' part of Xβ in period ``t``; ``beta`` has a row for each of the design's."""
        rows = self._design.panel.span(t)
        total = np.zeros(rows.stop - rows.start)
        for term in self.terms:
            columns = self._product(term.factors, t, past, 0)[:, None] * term.rest[rows]
            for key in term.matrices:
                columns = self._lagged(key, t, columns)
            total += (columns * beta[rows, term.positions]).sum(axis=1)
        return total

    def outcome(self, t: int, past: Past, response: Floats) -> Floats:
        """The response's column, from the response as the formula writes it."""
        return self._inverse(response, lambda expr: self._value(expr, t, past, 0))

    def _value(self, expr: Expr, t: int, past: Past, lag: int) -> Any:
        if (known := self._known.get((expr.key, lag))) is not None:
            return known[self._design.panel.span(t)] if np.ndim(known) else known
        if expr.op == "data":
            return past[lag]
        if expr.op == "shift":
            return self._value(expr.args[0], t, past, lag + expr.value)
        if expr.op == "W":
            return self._lagged(expr.value, t, self._product(expr.args, t, past, lag))
        return functions.call(expr.value, [self._value(arg, t, past, lag) for arg in expr.args])

    def _product(self, factors: tuple[Expr, ...], t: int, past: Past, lag: int) -> Any:
        return reduce(np.multiply, [self._value(factor, t, past, lag) for factor in factors])

    def _lagged(self, key: str, t: int, values: Floats) -> Floats:
        weights = self._design.weights[key]
        return np.asarray(weights.blocks[weights.block_of[t]] @ values)

"""Rows for impacts over time, in which a regressor's lags are that regressor, arriving late."""

from __future__ import annotations

from dataclasses import replace
from functools import cache

import numpy as np

from spatialpanel.formula.expr import Expr
from spatialpanel.results.channels import Base, Channel, Part, Regressors, Rows

#: A quantity, the periods by which it is lagged, and its weight.
Piece = tuple[Expr, int, float]


class FoldedRegressors(Regressors):
    """``x``, ``lag(x)`` and ``W(lag(x, 2))`` make the one row ``x``."""

    def usual(self) -> Rows:
        rows: Rows = {}
        for family in self._groups(lambda read: read[0]):
            if not any(back for base in family for _, back in base.reads):
                for group in self._groups(among=family):
                    rows.update(self._together(group))
            else:
                plain = self._folded(family, False) or self._folded(family, True)
                rows.update(plain or self._by_variable(family))
        return dict(sorted(rows.items(), key=lambda row: min(part.column for part in row[1])))

    def _variable(self, name: str) -> Rows:
        rows: Rows = {}
        for back in sorted({k for base in self._bases for read, k in base.reads if read == name}):
            for label, parts in self._slopes((name, back)).items():
                late = [replace(part, channel=_late(part.channel, back)) for part in parts]
                rows.setdefault(label, []).extend(late)
        return rows

    def _folded(self, family: list[Base], differences: bool) -> Rows:
        """A row for each quantity whose lags the terms are, if these can change separately."""
        if any(len(b.factors) > 1 or len(b.names) > 1 or b.enclosed for b in family):
            return {}
        if any(map(self._dummies, family)):
            return {}
        found: dict[str, list[tuple[Base, Piece]]] = {}
        for base in family:
            for piece in _pieces(base.factors[0], differences):
                found.setdefault(piece[0].key_at(-_newest(piece[0])), []).append((base, piece))
        rows: Rows = {}
        heads, late = [], cache(_late)
        for members in found.values():
            head = min((piece[0] for _, piece in members), key=_newest)
            heads.append(Base((head,), [], [head.text], False))
            rows[head.text] = [
                Part(j, late(self._channel(j), back + _newest(expr) - _newest(head)), weight)
                for base, (expr, back, weight) in members
                for j in base.columns
            ]
        if len(heads) > 1:
            if any(back for head in heads for _, back in head.reads) or self._tangled(heads):
                return {}
            self._note_shared(heads)
        return rows

    def _by_variable(self, family: list[Base]) -> Rows:
        rows: Rows = {}
        for name in dict.fromkeys(name for base in family for name, _ in base.reads):
            with self._or_noted(name):
                rows.update(self._variable(name))
        self._note_averaged(rows, family)
        return rows


def _late(channel: Channel, delay: int) -> Channel:
    return replace(channel, delay=delay) if delay else channel


def _newest(expr: Expr) -> int:
    return min((back for _, back in expr.reads), default=0)


def _pieces(expr: Expr, differences: bool) -> list[Piece]:
    """An expression as a sum of lags; ``diff(x)`` stays whole unless ``differences``."""
    if expr.op == "shift":
        return [(e, k + expr.value, w) for e, k, w in _pieces(expr.args[0], differences)]
    if differences and expr.op == "pointwise" and expr.value is np.subtract:
        now, then = expr.args
        gap = _newest(then) - _newest(now)
        if gap and now.key_at(gap) == then.key:
            first = _pieces(now, True)
            return first + [(e, k + gap, -w) for e, k, w in first]
    return [(expr, 0, 1.0)]

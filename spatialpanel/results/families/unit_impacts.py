"""Impacts when each unit has its own coefficients: S = A⁻¹ Σ_c diag(β_c) M_c, with A = I − ΛW.

A change in the coefficient of unit j moves S by A⁻¹e_j e_j′K, where K is M_c for a slope and WS
for λ. So every summary of S has derivatives of one form, and is linear in the slopes.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from spatialpanel._typing import Floats, Integers
from spatialpanel.errors import ModelError
from spatialpanel.estimators.algebra import indicators
from spatialpanel.estimators.unitwise.estimate import UnitEstimate
from spatialpanel.estimators.unitwise.filters import UnitFilter
from spatialpanel.results.channels import Part, Rows
from spatialpanel.results.equation import is_dynamic
from spatialpanel.results.families.borrowed import StandIn
from spatialpanel.results.impact_table import ImpactTable
from spatialpanel.results.impacts import (
    KINDS,
    Analysis,
    ImpactRequest,
    Impacts,
    analyse,
    read_change,
)
from spatialpanel.results.multipliers import Multipliers
from spatialpanel.results.propagation import SamePeriod

_DELTA = "the delta method"


@dataclass(frozen=True, eq=False)
class _Piece:
    """One term's derivatives in the periods that share their units and weights."""

    term: int
    units: Integers
    inverse: Any  #: A⁻¹; it and K are sparse without a spatial lag
    K: Any  #: summed over those periods

    def direct(self) -> Any:
        return self.inverse * self.K.T

    def effect(self, change: Floats) -> Any:
        return self.inverse @ sparse.diags_array(self.K @ change[self.units])

    def received(self) -> Any:
        return self.effect(np.ones(self.units.max() + 1)) - self.direct()

    def emitted(self) -> Any:
        return self.K.T @ sparse.diags_array(self.inverse.sum(axis=0)) - self.direct()


#: From a piece to the derivatives of a quantity for each unit, as units × units.
_Kind = Callable[[_Piece], Any]


class _Spread:
    def __init__(self, estimate: UnitEstimate) -> None:
        self.estimate, self.panel = estimate, estimate.model.design.panel
        self._multipliers, self._slopes = Multipliers(estimate.model), estimate.units.values
        self._lam = len(estimate.model.design.columns)
        self._inverses: dict[Any, Any] = {}

    def pieces(self, parts: list[Part]) -> Iterator[_Piece]:
        for part in parts:
            for block in self._multipliers.blocks(part.channel.chain):
                units = self._multipliers.units(block)
                K = block.M @ sparse.diags_array(part.scale * block.summed(part.channel.slopes))
                if block.filter is None:
                    yield _Piece(part.column, units, sparse.eye_array(len(units), format="csr"), K)
                    continue
                W = block.filter.matrix
                if block.filter not in self._inverses:
                    factor = UnitFilter(W, units, block.firsts).factor(self._slopes[:, self._lam])
                    self._inverses[block.filter] = factor.solve(np.eye(len(units)))
                inverse = self._inverses[block.filter]
                yield _Piece(part.column, units, inverse, K)
                S = inverse * self._slopes[units, part.column] @ K
                yield _Piece(self._lam, units, inverse, W @ S)

    def for_units(self, parts: list[Part], kind: _Kind) -> tuple[Floats, Floats]:
        """Each unit's mean over its periods, and the standard error."""
        gradients: dict[int, Any] = {}
        means = sparse.diags_array(1 / np.bincount(self.panel.unit))
        for piece in self.pieces(parts):
            place = indicators(piece.units, self.panel.n_units)
            found = means @ place.T @ kind(piece) @ place
            gradients[piece.term] = gradients.get(piece.term, 0) + found
        return self._value(gradients), np.sqrt(self.estimate.units.variance(gradients))

    def average(self, parts: list[Part]) -> tuple[Floats, Floats]:
        """Direct, indirect and total. Like the mean coefficients they describe the population
        that the units come from, so the spread Δ adds to the errors of estimation."""
        g = np.zeros((self._slopes.shape[1], len(KINDS), self.panel.n_units))
        for piece in self.pieces(parts):
            direct = piece.direct().sum(axis=0)
            total = piece.inverse.sum(axis=0) * piece.K.sum(axis=1)
            g[piece.term][:, piece.units] += [direct, total - direct, total]
        g /= self.panel.n_rows
        gradients = dict(enumerate(g))
        spread = np.einsum("aki,ab,bki->k", g, self.estimate.dispersion, g)
        return self._value(gradients), np.sqrt(self.estimate.units.variance(gradients) + spread)

    def _value(self, gradients: Mapping[int, Any]) -> Floats:
        return np.sum([g @ self._slopes[:, j] for j, g in gradients.items() if j != self._lam], 0)


@dataclass(frozen=True, repr=False, eq=False)
class UnitImpacts(Impacts):
    """``by_unit`` and ``of_change`` use each unit's own coefficients."""

    _estimate: UnitEstimate

    def by_order(self, orders: int = 5) -> ImpactTable:
        if self._estimate.model.lag is not None:
            self._estimate.refuse("by_order()")
        return super().by_order(orders)

    def by_unit(self) -> ImpactTable:
        kinds = {"direct": _Piece.direct, "received": _Piece.received, "emitted": _Piece.emitted}
        return self._table(kinds)

    def of_change(self, units: Any) -> ImpactTable:
        change = read_change(units, self._units)
        return self._table({"effect": partial(_Piece.effect, change=change)})

    def _table(self, kinds: Mapping[str, _Kind]) -> ImpactTable:
        rows, spread = self._analysis.rows, _Spread(self._estimate)
        found = [[spread.for_units(p, kind) for kind in kinds.values()] for p in rows.values()]
        cells = np.array(found).transpose(2, 0, 3, 1).reshape(2, -1, len(kinds))
        codes = np.indices((len(rows), len(self._units))).reshape(2, -1)
        index = pd.MultiIndex([pd.Index(list(rows)), self._units], codes, names=["term", "unit"])
        values, errors = (pd.DataFrame(part, index, list(kinds)) for part in cells)
        return ImpactTable(values, errors, _DELTA, None, self._analysis.notes)


def unit_impacts(estimate: UnitEstimate, asked: ImpactRequest) -> Impacts:
    model, means = estimate.model, StandIn.of(estimate)
    rows, notes = _rows(estimate, asked)
    if model.lag is None:  # S is then linear in the coefficients, so their means suffice.
        found = analyse(means, rows, None, asked.method, asked.draws, asked.seed, notes).average()
        return UnitImpacts(**vars(found), _estimate=estimate)
    if asked.method != "delta":
        raise ModelError(
            "Impacts cannot be simulated with a lambda for each unit: nearly every draw would "
            "have one out of range. Use the delta method."
        )
    spread = _Spread(estimate)
    cells = np.array([spread.average(parts) for parts in rows.values()]).swapaxes(0, 1)
    values, errors = (pd.DataFrame(part, list(rows), list(KINDS)) for part in cells)
    notes += ("They average the impacts under each unit's own coefficients.",)
    analysis = Analysis(means, rows, SamePeriod(model, means.lam), notes)
    return UnitImpacts(values, errors, _DELTA, None, notes, analysis, estimate)


def _rows(estimate: UnitEstimate, asked: ImpactRequest) -> tuple[Rows, tuple[str, ...]]:
    """With a horizon, only the parts that have arrived by then."""
    (rows, notes), when = asked.rows(estimate.model.design), asked.when
    if when is None:
        short = ("These are short-run impacts, within the period of the change.",)
        return rows, (*short * is_dynamic(estimate), *notes)
    if when.several or (is_dynamic(estimate) and when.periods != (0,)):
        raise ModelError(
            "With coefficients for each unit, ask for one horizon at a time. With a lag of the "
            "response only horizon='short' is available: later impacts are dominated by the units "
            "whose estimated dynamics are nearest a unit root."
        )

    def counts(part: Part) -> bool:
        since = 0 if when.long else when.periods[0] - part.channel.delay
        return since >= 0 if when.cumulative else since == 0

    arrived = {
        name: [replace(part, scale=part.scale * counts(part)) for part in parts]
        for name, parts in rows.items()
    }
    return arrived, (when.note, *notes)

"""Impacts when a coefficient is Σ_p γ_p h_p: S = A⁻¹ Σ_c Σ_p γ_cp diag(h_p) M_c diag(d_c).

A regime's impacts are those of a change in its own rows: the mean diagonal entry and the mean
column sum of S over them. So they follow the spillovers across the regime's borders, and their
mean, weighted by rows, is the usual average.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np

from spatialpanel.estimators.estimate import Estimate
from spatialpanel.estimators.identification import irregular
from spatialpanel.estimators.regimes.bases import Groups, scaled_rows
from spatialpanel.estimators.regimes.variation import plain_terms, variation_of
from spatialpanel.formula.design import Design
from spatialpanel.panel.spatial import PanelWeights
from spatialpanel.results.channels import Channel, Part, Rows
from spatialpanel.results.families.parts import stack_tables
from spatialpanel.results.impact_table import ImpactTable
from spatialpanel.results.impacts import Analysis, ImpactRequest, Impacts

#: Analyses rows whose channels may use these further matrices.
Analyse = Callable[[Rows, Mapping[str, PanelWeights], ImpactRequest, Sequence[str]], Analysis]

_BY_REGIME = (
    "A regime's impacts are those of a change in its own rows, and its indirect impact includes "
    "what spills into other regimes. The average weights the regimes by their rows."
)
_LASTING = "At later horizons, each row is taken to stay in its regime."


class _Expander:
    """From rows over the formula's columns to rows over the expanded ones."""

    def __init__(self, design: Design) -> None:
        self._design, self._variation = design, variation_of(design)
        self._h = self._variation.basis.values(design)
        self.weights: dict[str, PanelWeights] = {}
        # Regressors that shared a channel still do, and with it the work on its multipliers.
        self._channel = cache(self._make)

    def rows(self, plain: Rows, regime: int | None = None) -> Rows:
        return {name: self._parts(parts, regime) for name, parts in plain.items()}

    def _parts(self, parts: list[Part], regime: int | None) -> list[Part]:
        return [
            Part(j, channel, part.scale)
            for part in parts
            for j, slot in enumerate(self._variation.slots)
            if slot.source == part.column
            and (channel := self._channel(part.channel, slot.part, regime)) is not None
        ] or [Part(0, parts[0].channel, 0.0)]

    def _make(self, channel: Channel, part: int | None, regime: int | None) -> Channel | None:
        """None if nothing passes through it."""
        chain, slopes, h = channel.chain, channel.slopes, self._h
        if regime is not None:
            slopes = (1.0 if slopes is None else slopes) * h[:, regime] / h[:, regime].mean()
        if part is None:
            return replace(channel, slopes=slopes)
        if not chain:
            slopes = (1.0 if slopes is None else slopes) * h[:, part]
            return replace(channel, slopes=slopes) if slopes.any() else None
        reach = irregular(len(h)) * (1.0 if slopes is None else slopes)
        for key in chain:
            reach = self._design.weights[key].lag(reach)
        if not (reach * h[:, part]).any():
            return None
        # h_p stands left of M, so it joins the outermost matrix.
        if (key := f"{chain[-1]} {part}`") not in self.weights:
            self.weights[key] = scaled_rows(self._design.weights[chain[-1]], h[:, part])
        return Channel((*chain[:-1], key), slopes, channel.delay)


def varying_impacts(
    estimate: Estimate, asked: ImpactRequest, analyse: Analyse, only: int | None = None
) -> Impacts:
    """For each regime and on average, or for ``only`` one regime."""
    design = estimate.model.design
    (plain, notes), expander = asked.rows(plain_terms(design)), _Expander(design)
    basis, overall = variation_of(design).basis, expander.rows(plain)
    if not isinstance(basis, Groups):
        return analyse(overall, expander.weights, asked, notes).average()
    notes = (*notes, _BY_REGIME, *[_LASTING] * (asked.when is not None))
    regimes = range(len(basis.levels)) if only is None else [only]
    each = [*(expander.rows(plain, g) for g in regimes), overall]
    joined = {
        f"{name} {g}`": parts for g, own in enumerate(each[:-1]) for name, parts in own.items()
    }
    # One analysis, so that each draw and each factorisation serves all the regimes.
    joint = analyse(joined | overall, expander.weights, asked, notes)
    tables = _split(joint.average(), len(each))
    table, label = tables[0], "(average)" if "average" in basis.labels else "average"
    if only is None:
        labels: list[Any] = [*basis.levels, label]
        table = stack_tables("regime", dict(zip(labels, tables, strict=True)))
    whole = analyse(overall, expander.weights, replace(asked, method="delta"), notes)
    note = "This table is for all the regimes together."
    whole = replace(
        whole, sample=joint.sample, notes=(*(n for n in whole.notes if n != _BY_REGIME), note)
    )
    return Impacts(table.estimates, table.bse, table.method, table.draws, table.notes, whole)


def _split(table: ImpactTable, count: int) -> list[ImpactTable]:
    """Equal runs of its rows, each labelled as the last."""
    runs = np.arange(len(table.estimates)).reshape(count, -1)
    index = table.estimates.index[runs[-1]]
    index = index.remove_unused_levels() if index.nlevels > 1 else index
    return [
        ImpactTable(
            table.estimates.iloc[run].set_axis(index),
            table.bse.iloc[run].set_axis(index),
            table.method,
            None if table.draws is None else table.draws[:, run],
            table.notes,
        )
        for run in runs
    ]

"""How a coefficient varies over the rows: as Σ_p γ_p h_p, for known functions h_p."""

from __future__ import annotations

from dataclasses import dataclass
from itertools import combinations_with_replacement, groupby

import numpy as np
import pandas as pd
from scipy import sparse

from spatialpanel._typing import Floats, Integers, Sparse
from spatialpanel.errors import DataError, ModelError, listing
from spatialpanel.estimators.coordinates import unit_points
from spatialpanel.estimators.parts import label_text
from spatialpanel.formula.design import Design
from spatialpanel.linalg import csr
from spatialpanel.panel.codes import encode
from spatialpanel.panel.spatial import PanelWeights
from spatialpanel.panel.table import as_array
from spatialpanel.weights.labels import locate


@dataclass(frozen=True, eq=False)
class Groups:
    """The h_p are the indicators of the regimes."""

    column: str
    levels: pd.Index

    @classmethod
    def of(cls, design: Design, column: str) -> Groups:
        levels = _encoded(design, column)[1]
        if len(levels) < 2:
            raise ModelError(
                f"{column!r} is {listing(levels)} in every row that is used, so there is only one "
                "regime. Choose another column, or leave Regimes out."
            )
        return cls(column, levels)

    @property
    def columns(self) -> tuple[str, ...]:
        return (self.column,)

    @property
    def labels(self) -> list[str]:
        return [label_text(level) for level in self.levels]

    def codes(self, design: Design) -> Integers:
        codes, levels = _encoded(design, self.column)
        known = locate(self.levels, levels)
        if len(unseen := levels[known < 0]):
            raise DataError(
                f"The fit has no coefficients for {self.column} {listing(unseen)}. Leave those "
                "rows out."
            )
        return known[codes]

    def values(self, design: Design) -> Floats:
        return 1.0 * (self.codes(design) == np.arange(len(self.levels))[:, None]).T


def _encoded(design: Design, column: str) -> tuple[Integers, pd.Index]:
    panel = design.panel
    if column == panel.periods.name:
        return panel.period, panel.periods
    return encode(as_array(design.extras[column]), column)


@dataclass(frozen=True, eq=False)
class Drift:
    """The h_p are 1 and the monomials in the coordinates, measured from their centre."""

    columns: tuple[str, ...]
    degree: int
    centre: Floats

    @classmethod
    def of(cls, design: Design, columns: tuple[str, ...], degree: int) -> Drift:
        points = _points(design, columns)
        if flat := [name for name, own in zip(columns, points.T, strict=True) if not np.ptp(own)]:
            raise DataError(f"The coordinate {listing(flat)} is the same for every unit.")
        return cls(columns, degree, points.mean(axis=0))

    @property
    def _monomials(self) -> list[tuple[int, ...]]:
        axes, degrees = range(len(self.columns)), range(self.degree + 1)
        return [m for degree in degrees for m in combinations_with_replacement(axes, degree)]

    @property
    def labels(self) -> list[str]:
        powers = ([(self.columns[j], len([*g])) for j, g in groupby(m)] for m in self._monomials)
        return ["*".join(n if p == 1 else f"{n}^{p}" for n, p in own) for own in powers]

    def of_units(self, design: Design) -> Floats:
        points = _points(design, self.columns) - self.centre
        return np.array([points[:, list(m)].prod(axis=1) for m in self._monomials]).T

    def values(self, design: Design) -> Floats:
        return self.of_units(design)[design.panel.unit]


def _points(design: Design, columns: tuple[str, ...]) -> Floats:
    # One at a time, for a pair that is named as latitude and longitude would be swapped.
    return np.hstack([unit_points(design, [name], "euclidean").xyz for name in columns])


def scaled_rows(weights: PanelWeights, scale: Floats) -> PanelWeights:
    """diag(scale) W, still with each distinct block stored once."""
    found: dict[tuple[int, bytes], int] = {}
    blocks: list[Sparse] = []
    block_of = []
    for b, own in zip(weights.block_of, np.split(scale, weights.starts[1:-1]), strict=True):
        block_of.append(found.setdefault((b, own.tobytes()), len(found)))
        if len(found) > len(blocks):
            blocks.append(csr.canonical(sparse.diags_array(own) @ weights.blocks[b]))
            blocks[-1].eliminate_zeros()
    whole = blocks[0] if len(blocks) == 1 and weights.whole is not None else None
    return PanelWeights(tuple(blocks), np.array(block_of, dtype=np.int64), weights.starts, whole)

"""Correlations over time between the units' series, without an N × N matrix.

A pair's correlation is Pearson's, over the periods that both units have. This module works on
arrays and imports no estimator, so that summaries can use it.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from spatialpanel._typing import Booleans, Floats, Integers
from spatialpanel.diagnostics.laws import normal_test
from spatialpanel.errors import ModelError
from spatialpanel.inference import HypothesisTest
from spatialpanel.panel.layout import Panel

INDEPENDENT = "no correlation between units"
#: The limit for work that visits every pair of units in turn.
MAX_UNITS = 50_000
#: Up to this many patterns of missing periods, it is quicker to visit their pairs.
_MAX_PATTERNS = 1_100
#: The number of entries in a working array.
_BLOCK = 1_000_000
#: A series counts as constant if its variance is below this share of its mean square.
_FLAT = 1e-12


@dataclass(frozen=True, eq=False)
class Sums:
    """Over pairs of units, by the number of periods that they share: their count, Σρ and Σρ²."""

    count: Floats
    first: Floats
    second: Floats

    @property
    def pairs(self) -> int:
        return round(self.count.sum())

    def sizes(self, lost: int) -> Floats:
        """T − ``lost``. Between independent series that are centred, Var ρ = 1/(T − 1)."""
        return (np.arange(len(self.count), dtype=float) - lost).clip(min=1.0)

    def cd(self, lost: int) -> float:
        return float(np.sqrt(self.sizes(lost)) @ self.first / np.sqrt(self.pairs))


class Series:
    """One series for each unit, with zeros where it is not ``present``."""

    def __init__(self, values: Floats, panel: Panel) -> None:
        if panel.n_units < 2 or panel.n_periods < 3:
            raise ModelError("Correlations between units need two units and three periods.")
        self.present: Booleans = wide(np.ones(panel.n_rows), panel) > 0
        self.values = wide(values, panel)
        self.values -= self.present * (self.values.sum(axis=1) / self.present.sum(axis=1))[:, None]
        # What centring leaves of a constant is rounding error.
        flat = np.abs(self.values).max(axis=1) <= 1e-13 * np.abs(values).max()
        self.values[flat] = 0.0
        self.units, self.periods = self.values.shape
        self._standard = _standardised(self.values) if panel.balanced else None

    def between(self, i: Integers, j: Integers) -> tuple[Floats, Integers]:
        """ρ and the shared periods for the listed pairs; 0 and 0 where ρ is undefined."""
        rho, shared = np.empty(len(i)), np.empty(len(i), dtype=np.int64)
        step = max(1, _BLOCK // self.periods)
        for part in (slice(start, start + step) for start in range(0, len(i), step)):
            if self._standard is not None:
                a, b, sizes = self._standard[i[part]], self._standard[j[part]], self.periods
            else:
                both = self.present[i[part]] & self.present[j[part]]
                a, b = (_standardised(self.values[k[part]], both) for k in (i, j))
                sizes = both.sum(axis=1)
            rho[part] = np.einsum("ij,ij->i", a, b)
            shared[part] = sizes * (a.any(axis=1) & b.any(axis=1))
        return rho, shared

    def blocks(self) -> Iterator[tuple[slice, Floats, Integers]]:
        """The same for some units against all later ones; the columns start at the first row."""
        if self.units > MAX_UNITS:
            raise ModelError(
                f"Here every pair of units must be visited, which is limited to {MAX_UNITS:,} "
                f"units; the data have {self.units:,}. Test neighbours with order=1, or a sample."
            )
        x, p, step = self.values, self.present.astype(float), max(1, _BLOCK // self.units)
        for start in range(0, self.units, step):
            rows, rest = slice(start, start + step), slice(start, None)
            shared = p[rows] @ p[rest].T
            n, a, b = shared.clip(min=1.0), x[rows] @ p[rest].T, p[rows] @ x[rest].T
            aa, bb = x[rows] ** 2 @ p[rest].T, p[rows] @ (x[rest] ** 2).T
            left, right = aa - a * a / n, bb - b * b / n
            defined = np.triu((left > _FLAT * aa) & (right > _FLAT * bb), 1)
            spread = np.sqrt(np.where(defined, left * right, np.inf))
            yield rows, (x[rows] @ x[rest].T - a * b / n) / spread, (shared * defined).astype(int)

    def sums(self, rho: Floats, shared: Integers) -> Sums:
        return _checked(self._tally(rho, shared))

    def all_pairs(self, signs: Floats | None = None) -> Sums:
        """With ``signs``, each unit's series is multiplied by its own."""
        signs = np.ones(self.units) if signs is None else signs
        groups = self._patterns()
        if len(groups) > np.clip(self.units // 30, 1, _MAX_PATTERNS):
            parts = (
                self._tally(rho * np.outer(signs[rows], signs[rows.start :]), shared)
                for rows, rho, shared in self.blocks()
            )
            return _checked(sum(parts, np.zeros((3, self.periods + 1))))
        totals, signed = np.zeros((3, self.periods + 1)), self.values * signs[:, None]
        for g, one in enumerate(groups):
            for other in groups[g:]:
                both = self.present[one[0]] & self.present[other[0]]
                if both.sum() > 1:
                    a = _standardised(signed[one][:, both])
                    b = None if other is one else _standardised(signed[other][:, both])
                    totals[:, both.sum()] += _group_sums(a, b)
        return _checked(totals)

    def _patterns(self) -> list[Integers]:
        """The units, grouped by the periods that they have."""
        if self._standard is not None:
            return [np.arange(self.units)]
        packed = np.ascontiguousarray(np.packbits(self.present, axis=1))
        codes = np.unique(packed.view(f"V{packed.shape[1]}").ravel(), return_inverse=True)[1]
        return np.split(np.argsort(codes, kind="stable"), np.cumsum(np.bincount(codes))[:-1])

    def _tally(self, rho: Floats, shared: Integers) -> Floats:
        rho, shared, size = rho.ravel(), shared.ravel(), self.periods + 1
        totals = np.array([np.bincount(shared, w, size) for w in (None, rho, rho**2)], dtype=float)
        totals[:, 0] = 0.0
        return totals


def wide(values: Floats, panel: Panel) -> Floats:
    """Units × periods, with zeros for the rows that are missing."""
    out = np.zeros((panel.n_units, panel.n_periods))
    out[panel.unit, panel.period] = values
    return out


def sums_to_zero(values: Floats, panel: Panel) -> bool:
    """Whether the values are deviations from each period's mean."""
    totals = np.add.reduceat(values, panel.starts[:-1])
    return bool(np.abs(totals).sum() <= 1e-8 * np.abs(values).sum())


def left_out(sums: Sums, expected: int) -> tuple[str, ...]:
    if sums.pairs == expected:
        return ()
    return (
        f"{expected - sums.pairs:,} of {expected:,} pairs of units have no correlation, for want "
        "of two shared periods or of variation, and are left out.",
    )


def cd_test(
    values: Floats, panel: Panel, *, demeaned: bool = False, seed: int = 0, lost: int = 1
) -> HypothesisTest:
    """Pesaran's (2004) CD = Σ √(T_ij − lost) ρ_ij / √pairs, for values in the panel's row order.

    Period effects or estimated common factors force the correlations to average about −1/(N − 1),
    and CD to about −√(T/2). For such ``demeaned`` values each unit gets a random sign, which
    removes the bias (Juodis and Reese 2022).
    """
    series, name, signs = Series(values, panel), "Pesaran CD", None
    notes: tuple[str, ...] = ()
    if demeaned:
        name, signs = "Weighted CD", np.random.default_rng(seed).choice([-1.0, 1.0], series.units)
        notes = (
            "Effects common to a period bias Pesaran's CD, so each unit has a random sign "
            "(Juodis and Reese). That has little power: see the local CD and scaled LM tests.",
        )
    sums = series.all_pairs(signs)
    if not demeaned:
        notes = (f"The mean correlation is {sums.first.sum() / sums.pairs:.6g}.",)
    notes += left_out(sums, series.units * (series.units - 1) // 2)
    return normal_test(name, INDEPENDENT, sums.cd(lost), notes)


def _standardised(values: Floats, present: Booleans | None = None) -> Floats:
    """Rows with mean 0 and length 1 over the entries present; zeros where they are constant."""
    if present is None:
        centred = values - values.mean(axis=1, keepdims=True)
    else:
        values = values * present
        centred = values - present * (values.sum(axis=1) / present.sum(axis=1).clip(1))[:, None]
    squares = np.einsum("ij,ij->i", centred, centred)
    varies = squares > _FLAT * np.einsum("ij,ij->i", values, values)
    return centred / np.sqrt(np.where(varies, squares, np.inf))[:, None]


def _group_sums(a: Floats, b: Floats | None) -> Floats:
    """The count, Σρ and Σρ² between two groups of standardised rows, or within one."""
    if b is None:
        return (_group_sums(a, a) - a.any(axis=1).sum()) / 2
    if len(a) * len(b) < a.shape[1] ** 2:
        squares = ((a @ b.T) ** 2).sum()
    else:
        squares = np.vdot(a.T @ a, b.T @ b)
    count = float(a.any(axis=1).sum()) * float(b.any(axis=1).sum())
    return np.array([count, a.sum(axis=0) @ b.sum(axis=0), squares])


def _checked(totals: Floats) -> Sums:
    if not totals[0, 3:].any():
        raise ModelError("No pair of the units to be tested varies over three shared periods.")
    return Sums(*totals)

"""Augmented Dickey–Fuller regressions for many series at once.

Time is the first axis and the series are the last, so each step of the algebra is one array
operation over all series. A series whose regression is degenerate gets NaN; the caller names it.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from spatialpanel._typing import Floats, Integers
from spatialpanel.diagnostics.unit_roots.settings import Rule

#: Residual degrees of freedom. With fewer than 3, a t-ratio has no variance to average over.
LEAST_FREEDOM = 3
#: A search that nobody has limited keeps more, so that the t-ratios have four moments.
_SEARCH_FREEDOM = 5
#: A column that keeps less of its length than this lies in the span of those before it.
_COLLINEAR = 1e-9


@dataclass(frozen=True, eq=False)
class Regression:
    """Δy_t on y_{t−1} and controls. The sums are of what the controls leave of those two."""

    level: Floats  #: Σ y²_{t−1}
    cross: Floats  #: Σ y_{t−1} Δy_t
    rss: Floats
    rows: int
    freedom: int

    def t_ratio(self, df_correction: bool) -> Floats:
        variance = self.rss / (self.freedom if df_correction else self.rows)
        return self.cross / np.sqrt(self.level * variance)


def periods_needed(lags: int, terms: int, common: bool, freedom: int = LEAST_FREEDOM) -> int:
    """The shortest series that leaves ``freedom``. ``common`` adds a mean's level and changes."""
    return (1 + lags) + terms + (1 + lags) + common * (2 + lags) + freedom


def most_lags(rule: Rule, periods: int, common: bool = False) -> int:
    """The fixed order, or the limit of the search: by default Schwert's 4 (T/100)^¼."""
    if not isinstance(rule.lags, str):
        return int(rule.lags)
    if rule.max_lags is not None:
        return int(rule.max_lags)
    spare = periods - periods_needed(0, rule.terms, common, _SEARCH_FREEDOM)
    return max(0, min(int(4 * (periods / 100) ** 0.25), spare // (2 + common)))


def dot(a: Floats, b: Floats) -> Floats:
    return np.einsum("tm,tm->m", a, b)


def detrend(values: Floats, terms: int) -> Floats:
    """A copy, less each series' least-squares intercept (1 term) or line (2 terms)."""
    left = values - values.mean(axis=0) if terms else values.copy()
    if terms == 2:
        time = np.arange(len(values)) - (len(values) - 1) / 2
        left -= np.outer(time, time @ left / (time @ time))
    return left


def lagged(changes: Floats, lags: int) -> list[Floats]:
    """Δy_{t−1}, …, Δy_{t−p}, on the rows of ``changes[lags:]``."""
    return [changes[lags - j : len(changes) - j] for j in range(1, lags + 1)]


def residuals(targets: list[Floats], controls: list[Floats], terms: int) -> list[Floats]:
    """Each target, less its fit on the controls and deterministic terms (Gram–Schmidt)."""
    basis: list[Floats] = []
    for control in controls:
        basis.append(_unit_length(_remove(control, basis, terms)))
    return [_remove(target, basis, terms) for target in targets]


def _remove(column: Floats, basis: list[Floats], terms: int) -> Floats:
    left = detrend(column, terms)
    for direction in basis:
        left -= direction * dot(direction, left)
    lost = dot(left, left) <= _COLLINEAR**2 * dot(column, column)
    left[:, lost] = np.nan
    return left


def _unit_length(column: Floats) -> Floats:
    return column / np.sqrt(dot(column, column))


def _columns(y: Floats, lags: int) -> tuple[Floats, Floats, list[list[Floats]]]:
    """Δy_t, y_{t−1}, and the controls that come with each lag from 0 to ``lags``.

    With three axes, ``y[:, 1]`` is the cross-sectional mean of Pesaran's regression.
    """
    own = y if y.ndim == 2 else y[:, 0]
    changes = np.diff(own, axis=0)
    controls: list[list[Floats]] = [[], *([column] for column in lagged(changes, lags))]
    if y.ndim == 3:
        common = np.diff(y[:, 1], axis=0)
        controls[0] = [y[lags:-1, 1], common[lags:]]
        for group, column in zip(controls[1:], lagged(common, lags), strict=True):
            group.insert(0, column)
    return changes[lags:], own[lags:-1], controls


def dickey_fuller(y: Floats, lags: int, terms: int) -> Regression:
    """Δy_t = δ y_{t−1} + Σ θ_j Δy_{t−j} + deterministic terms + ε_t, on all the rows it can use."""
    change, level, groups = _columns(y, lags)
    controls = [column for group in groups for column in group]
    change, level = residuals([change, level], controls, terms)
    error = _remove(change, [_unit_length(level)], 0)
    freedom = len(error) - terms - len(controls) - 1
    return Regression(dot(level, level), dot(level, change), dot(error, error), len(error), freedom)


def choose_lags(y: Floats, rule: Rule) -> Integers:
    """Each series' order. All orders are compared on the rows that the longest one can use."""
    most = most_lags(rule, len(y), y.ndim == 3)
    if not isinstance(rule.lags, str) or most == 0:
        return np.full(y.shape[-1], most)
    rss, last, counts = _nested_fits(y, most, rule.terms)
    n = len(y) - 1 - most
    if rule.lags == "t-stat":  # Hall (1994): drop the last lag until it is significant at 5%
        significant = last / np.sqrt(rss / (n - counts * rule.df_correction)) >= 1.96
        significant[0] = True
        return most - significant[::-1].argmax(axis=0)
    penalty = {"aic": 2.0, "bic": np.log(n), "hqic": 2.0 * np.log(np.log(n))}[rule.lags]
    criterion = n * np.log(rss) + penalty * counts
    return np.where(np.isnan(criterion), np.inf, criterion).argmin(axis=0)


def _nested_fits(y: Floats, most: int, terms: int) -> tuple[Floats, Floats, Floats]:
    """By order: the RSS, the length that the last lag explains, and the number of coefficients."""
    change, level, groups = _columns(y, most)
    groups[0].append(level)
    error = detrend(change, terms)
    basis: list[Floats] = []
    rss, last, counts = [], [], []
    for group in groups:
        for column in group:
            basis.append(_unit_length(_remove(column, basis, terms)))
            explained = dot(basis[-1], error)
            error -= basis[-1] * explained
        rss.append(dot(error, error))
        last.append(np.abs(explained))
        counts.append([terms + len(basis)])
    return np.array(rss), np.array(last), np.array(counts, dtype=float)


def by_order(y: Floats, lags: Integers, work: Callable[[Floats, int], Floats]) -> Floats:
    """``work(series, order)`` for the series of each order, put back in place on the last axis."""
    orders = np.unique(lags)
    if len(orders) == 1:
        return work(y, int(orders[0]))
    parts = [work(y.compress(lags == p, axis=-1), int(p)) for p in orders]
    merged = np.empty((*parts[0].shape[:-1], len(lags)))
    merged[..., np.argsort(lags, kind="stable")] = np.concatenate(parts, axis=-1)
    return merged

"""Running a dynamic model forward, from given or burnt-in starting values.

A *starting row* is one that lags reach and the model does not cover: a unit's first period, or
the period after a gap. A burn-in repeats the cross-section of the period that needs such rows.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable
from functools import cached_property

import numpy as np

from spatialpanel._typing import Floats, Integers
from spatialpanel.errors import DataError, ModelError
from spatialpanel.formula.design import Design
from spatialpanel.simulation.feedback import Feedback, Past
from spatialpanel.simulation.inverse import Inverse
from spatialpanel.simulation.redesign import coder_of, recipe_of
from spatialpanel.simulation.spread import Spread

#: For a period, its units' right-hand sides in the periods before it, but for the feedback.
BurnIn = Callable[[int], Iterable[Floats]]


def response_lags(design: Design) -> list[int]:
    """How far back the formula reads the response's column."""
    formula = recipe_of(design).model
    reads = [pair for expr in (formula.response, *formula.factors()) for pair in expr.reads]
    return sorted({k for name, k in reads if name == reads[0][0] and k > 0})


class Recursion:
    def __init__(self, design: Design, inverse: Inverse, spread: Spread) -> None:
        self.feedback, self._spread = Feedback(design, inverse), spread
        coder, self._panel, self._name = coder_of(design), design.panel, inverse.column
        self._sample = coder.sample.panel
        self._own: Integers = coder.remaining(np.arange(self._sample.n_rows))
        self._sources = {k: coder.earlier(k)[self._own] for k in response_lags(design)}

    def run(self, right: Floats, beta: Floats, start: Floats, burn_in: BurnIn | None) -> Floats:
        """The response's column on all rows, from ``right`` = the rest of Xβ + Dα + u.

        Starting rows have the values in ``start``, unless a burn-in begins from those.
        """
        # A last entry, at −1, stands for rows that do not exist.
        given = np.append(start, np.nan)
        column = given.copy() if burn_in is None else np.full(len(given), np.nan)
        settled = np.arange(len(given)) == len(start)
        for t in range(self._panel.n_periods):
            rows = self._panel.span(t)
            sources = {k: source[rows] for k, source in self._sources.items()}
            lacking = {k: ~settled[source] for k, source in sources.items()}
            if any(mask.any() for mask in lacking.values()):
                self._require(given, [sources[k][mask] for k, mask in lacking.items()])
                if burn_in is not None:
                    first = np.where(settled, column, given)[sources[min(sources)]]
                    past = self.burn(t, first, burn_in(t), beta)[0]
                    for k, mask in lacking.items():
                        column[sources[k][mask]], settled[sources[k][mask]] = past[k][mask], True
            past = {k: column[source] for k, source in sources.items()}
            column[self._own[rows]] = self._step(t, past, right[rows], beta)[0]
            settled[self._own[rows]] = True
        return column[:-1]

    def burn(
        self, t: int, first: Floats, rights: Iterable[Floats], beta: Floats
    ) -> tuple[Past, Floats]:
        """The past that period ``t`` then has, and the last response."""
        history, response = [first] * max(self._sources), first
        for right in rights:
            latest, response = self._step(t, dict(enumerate(history, 1)), right, beta)
            history = [latest, *history[:-1]]
        return dict(enumerate(history, 1)), response

    def _step(self, t: int, past: Past, right: Floats, beta: Floats) -> tuple[Floats, Floats]:
        with np.errstate(all="ignore"):
            total = right + self.feedback.carried(t, past, beta)
            if not np.isfinite(total).all():
                raise ModelError(
                    f"The simulated {self._name!r} has exploded, or left the range in which the "
                    "terms made from its past are defined. Choose other parameters or start=."
                )
            response = self._spread.in_period(t, total)
            return self.feedback.outcome(t, past, response), response

    def _require(self, given: Floats, rows: list[Integers]) -> None:
        needed = np.unique(np.concatenate(rows))
        if len(bad := needed[~np.isfinite(given[needed])]):
            raise DataError(f"start has no finite value for {self._sample.describe(bad)}.")

    def resample(self, t: int, count: int, rng: np.random.Generator) -> Integers:
        """``count`` × the period's units: rows of the same units, at random.

        All units take the same place in their series, which keeps any pattern in space.
        """
        order, firsts, sizes = self._by_unit
        units = self._panel.unit[self._panel.span(t)]
        places = (rng.random((count, 1)) * sizes[units]).astype(np.int64)
        return np.asarray(order[firsts[units] + places])

    @cached_property
    def _by_unit(self) -> tuple[Integers, Integers, Integers]:
        sizes = np.bincount(self._panel.unit)
        return np.argsort(self._panel.unit, kind="stable"), np.cumsum(sizes) - sizes, sizes

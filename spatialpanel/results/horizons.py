"""What ``horizon=`` asks for: the `Propagation`, and the words that describe it."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from spatialpanel._typing import Booleans, Floats
from spatialpanel.errors import ModelError, check_flag
from spatialpanel.estimators.estimate import Estimate
from spatialpanel.results.channels import Channel
from spatialpanel.results.equation import Equation
from spatialpanel.results.long_run import LongRun
from spatialpanel.results.over_time import OverTime
from spatialpanel.results.propagation import Measure, Propagation, SamePeriod

MOST_PERIODS = 500


@dataclass(frozen=True)
class Horizons:
    """Periods after the change, which itself is in period 0."""

    periods: tuple[int, ...]
    long: bool  #: the long run follows them
    cumulative: bool
    several: bool  #: the tables have a level for the horizon

    @classmethod
    def read(cls, horizon: Any, cumulative: Any) -> Horizons:
        check_flag("cumulative", cumulative)
        several = pd.api.types.is_list_like(horizon)
        periods, long = set(), False
        for h in horizon if several else [horizon]:
            whole = isinstance(h, int | np.integer) and not isinstance(h, bool)
            if isinstance(h, str) and h == "long":
                long = True
            elif (isinstance(h, str) and h == "short") or (whole and 0 <= h <= MOST_PERIODS):
                periods.add(int(h) if whole else 0)
            else:
                raise ModelError(
                    f"horizon={h!r} must be 'short', 'long', a whole number of periods from 0 to "
                    f"{MOST_PERIODS}, or a list of these."
                )
        if not periods and not long:
            raise ModelError("horizon is empty; give some, as in horizon=range(11).")
        if long and not cumulative:
            raise ModelError(
                "The long run is that of a lasting change, so horizon='long' cannot go with "
                "cumulative=False."
            )
        return cls(tuple(sorted(periods)), long, bool(cumulative), several)

    @property
    def labels(self) -> pd.Index | None:
        labels = [*self.periods, *["long"] * self.long]
        return pd.Index(labels, name="horizon") if self.several else None

    @property
    def note(self) -> str:
        change = "a lasting change" if self.cumulative else "a change that lasts one period"
        if self.several:
            return f"These are the impacts of {change}; horizon 0 is the period of the change."
        if self.long:
            return f"These are long-run impacts, of {change}."
        if (h := self.periods[0]) == 0:
            return "These are short-run impacts, within the period of the change."
        return f"These are the impacts of {change}, {h} period{'s' * (h > 1)} after it began."

    def propagation(
        self, estimate: Estimate, channels: Sequence[Channel]
    ) -> tuple[Propagation, tuple[str, ...]]:
        """The propagation, and notes on how to read it."""
        if self.periods and any(channel.delay < 0 for channel in channels):
            raise ModelError(
                "With a lead among the regressors, the response starts before the change. Use "
                "horizon='long', or choose other regressors with variables=."
            )
        if self.periods == (0,) and not self.long:
            return SamePeriod(estimate.model, estimate.lam, at_once=True), (self.note,)
        equation = Equation(estimate)
        parts: list[Propagation] = [LongRun(equation)] if self.long else []
        notes = (self.note, *equation.notes)
        if self.periods:
            parts.insert(0, OverTime(equation, self.periods, self.cumulative, channels))
        return parts[0] if len(parts) == 1 else _Joined(parts), notes


class _Joined:
    """One propagation's rows after another's, for the same γ."""

    def __init__(self, parts: Sequence[Propagation]) -> None:
        self._parts, self.positions = parts, parts[0].positions

    def admissible(self, sample: Floats) -> Booleans:
        return np.all([part.admissible(sample) for part in self._parts], axis=0)

    def average(self) -> Measure:
        return self._measure(lambda part: part.average())

    def by_order(self, orders: int) -> Measure:
        return self._measure(lambda part: part.by_order(orders))

    def by_unit(self) -> Measure:
        return self._measure(lambda part: part.by_unit())

    def of_change(self, change: Floats) -> Measure:
        return self._measure(lambda part: part.of_change(change))

    def _measure(self, ask: Callable[[Propagation], Measure]) -> Measure:
        measures = [ask(part) for part in self._parts]
        draws = [m.draws for m in measures if m.draws is not None]
        return Measure(
            lambda channel: np.vstack([m.at(channel) for m in measures]),
            (lambda *given: np.vstack([f(*given) for f in draws])) if draws else None,
        )

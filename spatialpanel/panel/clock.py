"""Placing period labels on a regular grid of time, so that a lag is one step back."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from spatialpanel._typing import Floats, Integers
from spatialpanel.errors import DataError, listing
from spatialpanel.panel.dates import read_packed, read_text


def place_periods(labels: pd.Index, declared: pd.Index | None = None) -> Integers | None:
    """Each distinct label's number of steps after the first; None if there is no evident order.

    The step is the largest that puts all labels on one grid. ``declared`` holds the categories
    of an ordered categorical, whose order overrules that of the labels themselves.
    """
    instants = read_periods(labels)
    ticks = None if instants is None else _ticks(instants)
    if declared is not None:
        rank = declared.get_indexer(labels).astype(np.int64)
        if ticks is None or (np.diff(ticks[np.argsort(rank)]) <= 0).any():
            return rank - rank.min()
    if ticks is None:
        return None
    steps = np.diff(np.sort(ticks))
    if (steps == 0).any():
        same = labels[ticks == np.sort(ticks)[np.argmin(steps)]]
        raise DataError(
            f"In the time column {labels.name!r}, {listing(same)} are the same period. "
            "Spell each period in one way."
        )
    return (ticks - ticks.min()) // max(np.gcd.reduce(steps), 1)


def read_periods(labels: pd.Index, numbered: bool = True) -> pd.Index | None:
    """Labels as numbers, pandas periods, dates or durations; None if they are none of these.

    With ``numbered``, text such as t1, t2, ..., t10 counts as its numbers.
    """
    if labels.dtype.kind == "O" and not isinstance(labels, pd.PeriodIndex):
        kind = pd.api.types.infer_dtype(labels)
        if kind in ("date", "datetime"):
            if getattr(labels[0], "tzinfo", None) is not None:
                return pd.to_datetime(labels, utc=True)
            # Nanoseconds, the unit that pandas 2 would choose, reach back only to 1677.
            return pd.DatetimeIndex(np.array(labels.tolist(), dtype="datetime64[us]"))
        meant = read_text([str(label) for label in labels], numbered)
        if meant is None or (meant.dtype.kind == "O" and not isinstance(meant, pd.PeriodIndex)):
            return None
        labels = meant
    if labels.dtype.kind not in "iufb":
        return labels
    numbers = labels.to_numpy(dtype=np.float64 if labels.dtype.kind == "f" else np.int64)
    if labels.dtype.kind == "f":
        if not (np.abs(numbers) < 2.0**62).all():
            raise DataError(f"The time column {labels.name!r} has infinite or enormous values.")
        if (numbers != numbers.round()).any():
            return labels
    packed = read_packed(numbers.astype(np.int64))
    if packed is not None:
        return packed
    return labels if labels.dtype == np.int64 else pd.Index(numbers.astype(np.int64))


def _ticks(instants: Any) -> Integers:
    """Integers that are evenly spaced wherever the periods are."""
    if isinstance(instants, pd.DatetimeIndex):
        return _date_ticks(instants)
    if isinstance(instants, pd.PeriodIndex | pd.TimedeltaIndex):
        return np.asarray(instants.asi8)
    if instants.dtype.kind == "f":
        return _float_ticks(instants.to_numpy(dtype=np.float64))
    return instants.to_numpy()


def _float_ticks(times: Floats) -> Integers:
    """Fractions of a year are often rounded, as in 2001.08, 2001.17, 2001.25."""
    order = np.argsort(times)
    steps = np.diff(times[order])
    if len(steps) and steps.min() > 1e-9 * np.ptp(times):
        counts = np.round(steps / steps[steps < 1.2 * steps.min()].mean())
        if np.abs(steps * counts.sum() / steps.sum() - counts).max() < 0.15:
            ticks = np.zeros(len(times), dtype=np.int64)
            ticks[order[1:]] = np.cumsum(counts)
            return ticks
    digits = 11 - np.ceil(np.log10(np.abs(times).max()))
    return np.round(times * 10.0 ** min(digits, 300)).astype(np.int64)


def _date_ticks(dates: pd.DatetimeIndex) -> Integers:
    # Days go by the wall clock, which daylight saving leaves regular; hours go by UTC.
    wall = dates.tz_localize(None).to_numpy()
    days = wall.astype("datetime64[D]").astype(np.int64)
    gaps = np.diff(np.sort(days))
    if not len(gaps):
        return days
    if gaps.min() == 0:
        return np.asarray(dates.asi8)
    months = wall.astype("datetime64[M]").astype(np.int64)
    anchored = len(set(dates.day)) == 1 or dates.is_month_end.all()
    # Last trading days are monthly too, but every fourth Monday is not.
    even = gaps.min() % 7 == 0 and not (gaps % gaps.min()).any()
    if len(set(months)) == len(months) and (anchored or (gaps.min() >= 25 and not even)):
        yearly = not anchored and gaps.min() > 300 and len(set(months // 12)) == len(months)
        return months // 12 if yearly else months
    if gaps.min() == 1 and dates.day_of_week.max() < 5:  # Friday is the working day before Monday.
        return np.busday_count(np.datetime64("1970-01-01"), days.astype("datetime64[D]"))
    return days


def match_periods(keys: list[Any], periods: pd.Index, within: bool = True) -> Integers:
    """For each period, the position of the key that names it; −1 where there is none.

    Keys match by equality, else by meaning: 1970, 1970.0 and "1970"; "2001Q3" and the pandas
    period. With ``within``, 1970 also matches a date in 1970 if no other period is in that year.
    """
    exact = {key: k for k, key in enumerate(keys)}
    found = np.array([exact.get(period, -1) for period in periods], dtype=np.int64)
    if (found >= 0).all():
        return found
    spans, key_spans = _spans(periods.tolist()), _spans(keys)
    for k in np.setdiff1d(np.arange(len(keys)), found):
        span = key_spans[k]
        hits = [t for t, other in enumerate(spans) if span == other]
        if within and not hits:
            hits = [t for t, other in enumerate(spans) if _nested(span, other)]
        if len(hits) == 1 and found[hits[0]] >= 0:
            raise DataError(
                f"W's keys {listing([keys[found[hits[0]]], keys[k]])} both name the period "
                f"{listing(periods[hits])}. Give one matrix for each period."
            )
        if len(hits) == 1:
            found[hits[0]] = k
    return found


def _spans(labels: list[Any]) -> list[Any]:
    """Labels are read together if they can be, since 2001-02 alone may be a month or a year."""
    meant = read_periods(pd.Index(labels, tupleize_cols=False), False) if labels else None
    if meant is None and len(labels) != 1:
        return [_spans([label])[0] for label in labels]
    return [_span(value) for value in (labels if meant is None else meant)]


def _span(value: Any) -> Any:
    """The first and last moment of a period that is in the calendar, else its plain text."""
    if isinstance(value, int) and 1700 <= value <= 2250:
        value = pd.Period(year=int(value), freq="Y")
    if isinstance(value, pd.Period):
        return value.start_time, value.end_time
    if isinstance(value, pd.Timestamp):
        return (value.tz_localize(None),) * 2
    return " ".join(str(value).lower().split())


def _nested(a: Any, b: Any) -> bool:
    if isinstance(a, str) or isinstance(b, str):
        return False
    return bool(a[0] <= b[0] <= b[1] <= a[1] or b[0] <= a[0] <= a[1] <= b[1])

"""Python's own containers, and the single values that serve as labels."""

from __future__ import annotations

import datetime as dt
from collections.abc import Iterable
from decimal import Decimal
from typing import Any
from uuid import UUID

import numpy as np
import pandas as pd

from spatialpanel.storage.kind import Kind, Unsavable


def zone_name(zone: dt.tzinfo | None) -> str | None:
    """A name by which pandas finds the time zone again."""
    if zone is None:
        return None
    if (offset := zone.utcoffset(None)) is not None:
        return str(dt.timezone(offset))
    if file := getattr(zone, "_filename", None):  # dateutil's zones know nothing else.
        return "dateutil/" + file.rpartition("zoneinfo/")[2]
    if name := getattr(zone, "key", None) or getattr(zone, "zone", None):
        return str(name)
    raise Unsavable(zone)


def _container(tag: str, make: Any, order: Any = tuple) -> Kind:
    return Kind(tag, lambda value: {"items": tuple(order(value))}, lambda items: make(items))


def _as_text(tag: str, write: Any, read: Any) -> Kind:
    return Kind(tag, lambda value: {"text": write(value)}, lambda text: read(text))


def _sorted(items: Iterable[Any]) -> list[Any]:
    return sorted(items, key=repr)


def _number_parts(value: np.generic) -> dict[str, Any]:
    number = value.astype(np.int64) if value.dtype.kind in "mM" else value
    if isinstance(item := number.item(), np.generic):  # a long double
        raise Unsavable(value)
    return {"dtype": value.dtype.str, "value": item}


def _moment_parts(value: pd.Timestamp) -> dict[str, Any]:
    return {"utc": value.to_datetime64(), "zone": zone_name(value.tzinfo)}


def _moment(utc: np.datetime64, zone: str | None) -> pd.Timestamp:
    return pd.Timestamp(utc) if zone is None else pd.Timestamp(utc, tz="UTC").tz_convert(zone)


KINDS: dict[type, Kind] = {
    list: _container("list", list),
    set: _container("set", set, _sorted),
    frozenset: _container("frozenset", frozenset, _sorted),
    dict: Kind(
        "dict",
        lambda value: {"keys": tuple(value), "values": tuple(value.values())},
        lambda keys, values: dict(zip(keys, values, strict=True)),
    ),
    range: Kind("range", lambda r: {"ends": (r.start, r.stop, r.step)}, lambda ends: range(*ends)),
    float: _as_text("float", repr, float),  # JSON has no NaN and no infinity.
    bytes: _as_text("bytes", bytes.hex, bytes.fromhex),
    Decimal: _as_text("decimal", str, Decimal),
    UUID: _as_text("uuid", str, UUID),
    dt.date: _as_text("date", dt.date.isoformat, dt.date.fromisoformat),
    dt.time: _as_text("time", dt.time.isoformat, dt.time.fromisoformat),
    dt.datetime: _as_text("datetime", dt.datetime.isoformat, dt.datetime.fromisoformat),
    dt.timedelta: Kind(
        "timedelta",
        lambda span: {
            "days": span.days,
            "seconds": span.seconds,
            "microseconds": span.microseconds,
        },
        dt.timedelta,
    ),
    np.generic: Kind(
        "number", _number_parts, lambda dtype, value: np.array(value).astype(dtype)[()]
    ),
    type(pd.NA): Kind("na", lambda _: {}, lambda: pd.NA),
    type(pd.NaT): Kind("nat", lambda _: {}, lambda: pd.NaT),
    pd.Timestamp: Kind("timestamp", _moment_parts, _moment),
    pd.Timedelta: Kind("duration", lambda span: {"value": span.to_timedelta64()}, pd.Timedelta),
    pd.Period: Kind("period", lambda p: {"ordinal": p.ordinal, "freq": p.freqstr}, pd.Period),
    pd.Interval: Kind(
        "interval", lambda i: {"left": i.left, "right": i.right, "closed": i.closed}, pd.Interval
    ),
}

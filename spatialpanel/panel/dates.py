"""Periods written as text or as packed integers, read as numbers, pandas periods or dates."""

from __future__ import annotations

import datetime
import re
from collections.abc import Callable

import numpy as np
import pandas as pd

_MONTHS = "january february march april may june july august september october november december"
_MONTH = {
    name: k
    for k, full in enumerate(_MONTHS.split(), start=1)
    for name in (full, full[:3], full[:4])
}
_YEAR, _GAP = r"(?P<year>\d{4})", r"[-_/:. ]?"


def _quarter(found: re.Match[str]) -> pd.Period:
    return pd.Period(year=int(found["year"]), quarter=int(found["part"]), freq="Q")


def _month(year: str, month: int) -> pd.Period:
    return pd.Period(datetime.date(int(year), month, 1), freq="M")


def _fiscal(found: re.Match[str]) -> int:
    if not str(int(found["year"]) + 1).endswith(found["part"]):
        raise ValueError("not a fiscal year")
    return int(found["year"])


def _week(found: re.Match[str]) -> pd.Period:
    return pd.Period(datetime.date.fromisocalendar(int(found["year"]), int(found["part"]), 1), "W")


#: Patterns that all labels must share, with what one label means. The first that fits wins, so
#: 2001-02, 2002-03, 2003-04 are fiscal years, and 2001-02, 2001-03 are months.
_FORMS: list[tuple[str, Callable[[re.Match[str]], object]]] = [
    (r"[-+]?\d{1,18}", lambda m: int(m[0])),
    (r"[-+]?\d{1,18}(\.\d+)?", lambda m: float(m[0])),
    (rf"{_YEAR}{_GAP}q(?P<part>[1-4])", _quarter),
    (rf"q(?P<part>[1-4]){_GAP}{_YEAR}", _quarter),
    (rf"{_YEAR}{_GAP}[hs](?P<part>[12])", lambda m: _month(m["year"], 6 * int(m["part"]) - 5)),
    (rf"{_YEAR}[-/](?P<part>\d\d|\d{{4}})", _fiscal),
    (rf"{_YEAR}(?:{_GAP}m|[-_/: ])(?P<part>\d\d?)", lambda m: _month(m["year"], int(m["part"]))),
    (rf"(?P<part>\d\d?)[-/]{_YEAR}", lambda m: _month(m["year"], int(m["part"]))),
    (rf"(?P<part>[a-z]{{3,9}}){_GAP}{_YEAR}", lambda m: _month(m["year"], _MONTH[m["part"]])),
    (rf"{_YEAR}{_GAP}(?P<part>[a-z]{{3,9}})", lambda m: _month(m["year"], _MONTH[m["part"]])),
    (rf"{_YEAR}{_GAP}w(?P<part>\d\d?)", _week),
    (r"\d{4}[-/]\d\d?[-/]\d\d?([ t][\d:.]+(z|[-+][\d:]+)?)?", lambda m: pd.Timestamp(m[0].upper())),
]


def read_text(texts: list[str], numbered: bool = False) -> pd.Index | None:
    """What the labels stand for, or None if they show no order that is beyond doubt.

    03/04/2001 is not read: nothing says which number is the month.
    """
    texts = [text.strip().lower() for text in texts]
    for pattern, meaning in _FORMS:
        if not re.fullmatch(pattern, texts[0]) or (meaning is _fiscal and len(texts) == 1):
            continue
        found = [re.fullmatch(pattern, text) for text in texts]
        if all(found):
            try:
                return pd.Index([meaning(match) for match in found if match])
            except (ValueError, KeyError):
                continue
    found = [re.fullmatch(r"(\D+)(\d{1,18})", text) for text in texts]
    if numbered and all(found) and len({match[1] for match in found if match}) == 1:
        return pd.Index([int(match[2]) for match in found if match])
    return None


def read_packed(numbers: np.ndarray) -> pd.Index | None:
    """Integers such as 20013, 200103 or 20010331 as quarters, months or dates, else None."""
    low, high = int(numbers.min()), int(numbers.max())
    for scale, form in ((10, "{}q{}"), (100, "{}-m{}")):
        if 1800 * scale <= low <= high < 2200 * scale:
            return read_text([form.format(*divmod(number, scale)) for number in numbers.tolist()])
    if 1800_00_00 <= low <= high < 2200_00_00:
        dates = pd.to_datetime(numbers.astype(str), format="%Y%m%d", errors="coerce")
        return None if dates.hasnans else dates
    return None
